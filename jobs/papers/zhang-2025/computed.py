"""The quantities that paper.toml lists, computed afresh."""

import tomllib
from pathlib import Path

import numpy as np

import scanner

PRINTED = tomllib.loads(Path(__file__).with_name("paper.toml").read_text("utf-8"))["printed"]
NAMES = ("r", "k", "beta", "eta", "rho", "delta", "Smax")
PARAMETERS = {
    "printed_1": (10, 10000, 14.96, 7.54, 0.9, 0.6, 50),
    "printed_2": (5, 50000, 5.77, 1.54, 1, 0.9, 10),
    "printed_3": (10, 10000, 14.97, 7.54, 0.9, 0.6, 50),
    "printed_5": (5, 50000, 8.47, 3.72, 1, 0.9, 10),
    "recovered_1": (10, 1000, 0.96, 7.54, 0.9, 0.6, 50),
    "recovered_2": (0.9, 5000, 5.77, 1.54, 5, 1, 10),
    "recovered_5": (0.9, 50000, 8.47, 3.72, 5, 1, 10),
}


def compute():
    found = {}
    for case, values in PARAMETERS.items():
        point, step = (PRINTED[f"{case}_{what}"]["value"] for what in ("point", "step"))
        job = {
            "model": "spruce-aphid",
            "parameters": dict(zip(NAMES, values, strict=True)),
            "start": {name: 1.001 * float(value) for name, value in zip("NS", point, strict=True)},
            "axes": {"h": float(step) + np.linspace(0.001, 0.1, 199)},
        }
        result = scanner.scan(job, measure=["orbit", "equilibrium"])
        # An Euler step's multipliers leave 1 in straight lines, so a source at a small h stays one.
        small = scanner.scan(job, measure="equilibrium", axes={"h": [1e-4]})
        points = []
        if small.classes("stability")[small["stability"][0]] != "source":
            points = scanner.bifurcations(job, axes={"h": [1e-4, 2 * float(step)]})
        regimes = [result.classes("regime")[code] for code in result["regime"]]
        commonest = max(regimes, key=regimes.count)
        found |= {
            f"{case}_point": [result[f"equilibrium_{name}"][0].item() for name in "NS"],
            f"{case}_step": points[0]["parameters"]["h"] if points else "none",
            f"{case}_beyond": "chaotic" if "chaotic" in regimes else commonest,
        }
        if points and points[0]["kind"] == "neimark-sacker" and points[0]["coefficient"] < 0:
            found["negative_coefficient"] = regimes[0]
    return found | {"recovered_3_beyond": found["recovered_1_beyond"]}
