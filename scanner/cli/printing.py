"""Results as text: tables, CSV and JSON, and the summary of a scan with its advice."""

import csv
import io
import json
import math
from typing import Any

import click

from scanner.common.tables import Table
from scanner.common.wording import (
    aligned,
    assignments,
    describe_axis,
    describe_sampling,
    equation_lines,
    is_flow,
    variables_of,
)

Row = list[tuple[str, Any]]
_MANY_UNDECIDED = 0.05
_MANY_DIVERGENT = 0.2
_MANY_WITHOUT_EQUILIBRIUM = 0.5
_NEARLY_ALL = 0.9
_PERIODS_LISTED, _CLASSES_LISTED = 8, 16
_CAUSES = {
    "blew_up": "{} overflowed or became undefined.",
    "stopped_crossing": "{} did not meet the section again within [flow] max_steps. Where another "
    "could be found, their periods count its crossings. If they are undecided, something drifts "
    "for ever: list angles under [model.wrap].",
    "chatter": "{} met pulses or switches that come ever faster, or slid on two surfaces at once. "
    "Smooth one jump, as with tanh, or let the pulse leave a gap.",
    "too_stiff": "{} needed more than [flow] max_steps for one return. Raise that. A "
    'stiff flow of over 64 variables may do better with [flow] method = "implicit".',
    "coarse_history": "{} changed too quickly for the points that hold the history. Double "
    "[flow] history.",
}


def as_json(data: Any) -> str:
    return json.dumps(_finite(data), indent=1)


def print_json(data: Any) -> None:
    click.echo(as_json(data))


def print_listing(
    data: Any, rows: list[Row], form: str, if_empty: str = "", digits: int = 6
) -> None:
    if form == "json":
        print_json(data)
    elif not rows:
        click.echo(if_empty, err=True, nl=bool(if_empty))
    elif form == "csv":
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(name for name, _ in rows[0])
        writer.writerows([value for _, value in row] for row in rows)
        click.echo(text.getvalue(), nl=False)
    else:
        cells = [[_shown(value, digits) for _, value in row] for row in rows]
        click.echo("\n".join(aligned([[name for name, _ in rows[0]], *cells])))


def _shown(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else str(value)


def _finite(data: Any) -> Any:
    """JSON has no infinity and no NaN, so they become text and null."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list):
        return list(map(_finite, data))
    if isinstance(data, float) and not math.isfinite(data):
        return None if math.isnan(data) else str(data)
    return data


def describe(info: Table) -> list[str]:
    job, progress = info["job"], info["progress"]
    model = job["model"]
    rows = [("Model", model["name"])]
    rows += [("", line) for line in equation_lines(model)]
    rows += [("Sampled", describe_sampling(model))] if is_flow(model) else []
    rows += [("Axis", f"{name}: {describe_axis(table)}") for name, table in job["axes"].items()]
    for key in filter(job.get, ("parameters", "start", "control", "flow", *job["measure"])):
        rows.append((key.title(), ", ".join(assignments(job[key]))))
    rows += [("Seed", str(job["seed"]))] if "seed" in job else []
    backend = f" with {info['backend']}" if info["backend"] else ""
    rows += [
        ("Fields", ", ".join(info["fields"])),
        ("Computed", f"in {job['precision']} on {info['device'] or 'no device yet'}{backend}"),
        (
            "Progress",
            f"{'complete' if info['complete'] else 'unfinished'}: "
            f"{progress['cells_done']:,} of {progress['cells']:,} cells, "
            f"{progress['tiles_done']:,} of {progress['tiles']:,} tiles",
        ),
    ]
    return [f"{label:<13}{text}" for label, text in rows] + ["", *share_lines(info), *advice(info)]


def describe_orbit(found: Table) -> list[str]:
    def listed(values: dict[str, float]) -> str:
        return ", ".join(f"{name} = {value:.8g}" for name, value in values.items())

    rows = [
        ("Parameters", listed(found["parameters"])),
        ("Start", listed(found["start"]) + (", ..." if "sites" in found else "")),
        ("Regime", found["regime"]),
    ]
    if found.get("cause", "none") != "none":
        rows.append(("Cause", _CAUSES[found["cause"]].format("it")))
    if found.get("return_time"):
        rows.append(("Return time", f"{found['return_time']:.8g}"))
    if found["period"] or found["pieces"] > 1:
        rows.append(("Period" if found["period"] else "Pieces", str(found["pieces"])))
    if found["lyapunov"] is not None:
        rows.append(("Exponent", f"{found['lyapunov']:.6g} +/- {found['lyapunov_error']:.1g}"))
    if found["spectrum"]:
        ranked, sure = enumerate(found["spectrum"]), found["spectrum_resolved"]
        values = (("at most " if rank >= sure else "") + f"{value:.6g}" for rank, value in ranked)
        rows.append(("Spectrum", ", ".join(values)))
    if found["rotation"] is not None:
        locked = found["locked"]
        rows.append(("Rotation", "{}/{}".format(*locked) if locked else f"{found['rotation']:.9f}"))
    rows += [
        (
            "Fixed sample" if "cause" in found else "Equilibrium",
            f"{listed(e['state'])}: {e['stability']}",
        )
        for e in found["equilibria"]
    ]
    rows += [
        ("Virtual", f"{listed(e['state'])}: {e['stability']}") for e in found["virtual_equilibria"]
    ]
    if defined := {name: x for name, x in found["quantities"].items() if x is not None}:
        rows.append(("Quantities", listed(defined)))
    return [f"{label:<13}{text}" for label, text in rows]


def share_lines(info: Table) -> list[str]:
    from scanner.measures import MEASURES

    lines = []
    for key in {summary.key: None for each in MEASURES.values() for summary in each.summaries}:
        shares = [(name, share) for name, share in info.get(key, {}).items() if share]
        if key == "causes":
            shares = [(name, share) for name, share in shares if name != "none"]
        if key != "periods" and shares:
            lines += [
                f"{key.title()}:",
                *(f"  {n:<18}{share:8.2%}" for n, share in shares[:_CLASSES_LISTED]),
                *(["  ..."] if len(shares) > _CLASSES_LISTED else []),
            ]
    commonest = sorted(info["periods"].items(), key=lambda item: -item[1])[:_PERIODS_LISTED]
    if commonest:
        lines.append("Commonest periods: " + ", ".join(f"{p} ({s:.1%})" for p, s in commonest))
    return lines


def advice(info: Table) -> list[str]:
    lines = []
    if info.get("stability", {}).get("none", 0) > _MANY_WITHOUT_EQUILIBRIUM:
        lines.append(
            "Advice: no equilibrium was found in most cells. If you expect one, give a guess under "
            "[equilibrium]; positive = false there admits populations of 0."
        )
        if is_flow(info["job"]["model"]) and "steady" not in info["job"]["measure"]:
            lines[-1] += ' These are a flow\'s cycles; for its steady states, use measure "steady".'
    ended = {n: x for n, x in info.get("causes", {}).items() if x and n not in ("none", "blew_up")}
    lines += ["Advice: " + _CAUSES[name].format("some orbits") for name in ended]
    if "causes" in info and info["regimes"].get("long_period", 0) > _MANY_UNDECIDED:
        lines.append(
            "Advice: many orbits are stable and never repeat. If a variable is an angle that keeps "
            "turning, list it under [model.wrap]. Otherwise raise max_period under [orbit]."
        )
    if (without_slope := info.get("no_exponent", 0)) > _MANY_UNDECIDED:
        lines.append(
            "Advice: many cells are undecided and have no exponent, since the model's slope is "
            "undefined or infinite on their orbits, as that of sqrt(x) is at 0. More steps will "
            "not help; keep the argument off that point, as in sqrt(x + 1e-12)."
        )
    if info["regimes"].get("undecided", 0) - sum(ended.values()) - without_slope > _MANY_UNDECIDED:
        also = " or use float64" if info["job"]["precision"] == "float32" else ""
        lines.append(
            f"Advice: many cells are undecided. Raise transient and samples under [orbit]{also}. "
            "If that does not help, the orbits may sit on an unstable cycle: they start there, or "
            "land on it exactly. List angles under [model.wrap]."
        )
    if info["regimes"].get("divergent", 0) > _MANY_DIVERGENT:
        lines.append(
            "Advice: many cells are divergent: their orbits overflowed or became undefined. "
            "Try a [start] nearer the attractor, and check the axes' ranges and the equations."
        )
    model = info["job"]["model"]
    is_typed_map = "equations" in model and not is_flow(model) and not model.get("source")
    if is_typed_map and info["regimes"].get("divergent", 0) >= _NEARLY_ALL:
        name = variables_of(model)[0]
        lines.append(
            f"Advice: {name}' = ... gives a map's next value. If these are differential equations, "
            f"write d{name}/dt = ..."
        )
    return lines


def describe_saddles(saddles: list[Table]) -> list[str]:
    """A table, and then why each manifold ends."""
    rows, notes = [["saddle", "period", "first point", "multipliers", "homoclinic points"]], []
    for number, saddle in enumerate(saddles, 1):
        point = [f"{name} = {row[0]:.6g}" for name, row in saddle["points"].items()]
        values = [f"{a:.4g}{b:+.4g}i" if b else f"{a:.4g}" for a, b in saddle["multipliers"]]
        lists = [", ".join(x[:4] + ["..."] * (len(x) > 4)) for x in (point, values)]
        met = saddle["homoclinic"] and str(len(next(iter(saddle["homoclinic"].values()))))
        rows.append([str(number), str(saddle["period"]), *lists, met or ""])
        ends = saddle["ends"].items()
        notes += [f"Saddle {number}'s {kind} manifold ends because {why}." for kind, why in ends]
    return [*aligned(rows), "", *notes] if saddles else []
