"""The budmoth map with any number of sprays in a season."""

from collections.abc import Mapping
from typing import Any

from scanner.common import limits
from scanner.common.tables import Table, as_integer
from scanner.model.expression import as_number


def tables(parameters: Mapping[str, Any]) -> Table:
    """Spray i, at time theta_i, leaves the share P_i alive for the part w_i of the season."""
    where = "[parameters] sprays"
    count = as_integer(as_number(parameters.get("sprays", 2), where), where, 1, limits.SPRAYS)
    sprays = range(1, count + 1)

    let = {"w0": "theta1"}
    growth, grazing = ["w0*exp(r*(Q - N/k))"], ["w0*c*N/(d + N)"]
    for i in sprays:
        let[f"P{i}"] = f"P{i - 1}*(1 - q{i})" if i > 1 else "1 - q1"
        let[f"w{i}"] = f"theta{i + 1} - theta{i}" if i < count else f"1 - theta{i}"
        growth.append(f"w{i}*exp(r*(Q - P{i}*N/k))")
        grazing.append(f"w{i}*c*P{i}*N/(d + P{i}*N)")

    # name: (default, valid range, meaning)
    described: dict[str, tuple[Any, list[Any], str]] = {
        "sprays": (count, [count, count], "number of sprays; fixed for a whole scan"),
        "r": (3, [0, "inf"], "intrinsic growth rate of the budmoth"),
        "k": (0.5, [0, "inf"], "carrying capacity"),
        "b": (0.1, [0, 1], "share of plant quality carried over to the next year"),
        "c": (0.1, [0, "inf"], "greatest loss of quality to feeding"),
        "d": (0.1, [0, "inf"], "density at which feeding is half its greatest"),
        "q": (0.5, [0, 1], "kill rate of each spray that has none of its own"),
        "theta": ("dtheta", [0, 1], "time of the first spray"),
        "dtheta": (min(0.1, 1 / count), [0, 1], "time between sprays that have none of their own"),
    }
    for i in sprays:
        time, earliest = (f"theta + {i - 1}*dtheta", f"theta{i - 1}") if i > 1 else ("theta", 0)
        described[f"q{i}"] = ("q", [0, 1], f"kill rate of spray {i}")
        described[f"theta{i}"] = (time, [earliest, 1], f"time of spray {i} within the season")

    return {
        "model": {
            "description": "Larch budmoth and plant quality, sprayed several times a season",
            "source": "Ren, Xiang and Yang (2022), Bifurcation analysis and hormetic effects in "
            "a discrete-time plant quality and larch budmoth interaction model, eq. (26)",
            "populations": ["N"],
            "equations": {
                "N": f"P{count}*N*({' + '.join(growth)})",
                "Q": f"1 - b + b*Q - {' - '.join(grazing)}",
            },
            "let": let,
            "ranges": {"N": [0, "inf"]} | {name: entry[1] for name, entry in described.items()},
            "meanings": {"N": "budmoth density", "Q": "plant quality"}
            | {name: entry[2] for name, entry in described.items()},
            "symbols": {"dtheta": "Δθ"},
        },
        "parameters": {name: entry[0] for name, entry in described.items()},
        "start": {"N": 0.5, "Q": 0.9},
        "paradox": {"of": "N", "dose": "q"},
    }
