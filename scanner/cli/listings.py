"""scanner tongues and scanner attractors

scanner bifurcations
"""

from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import format_options, job_options, job_tables, result_argument
from scanner.cli.printing import Row, print_listing
from scanner.common.types import Table


@click.command()
@result_argument
@click.option("--most", type=click.IntRange(1), metavar="N", help="Keep only the N largest.")
@format_options
def tongues(result: Path, most: int | None, form: str) -> None:
    """List the Arnold tongues, with area, an interior point and Farey parents."""
    found = scanner.tongues(result)
    largest = sorted(found, key=lambda tongue: -tongue["area"])[:most]
    found = sorted(largest, key=lambda tongue: tongue["rotation"])
    rows = []
    for tongue in found:
        parents = tongue["parents"] or [[None, None]] * 2
        # A spreadsheet would read 1/5 as a date.
        if form == "csv":
            names = ("lower_p", "lower_q", "upper_p", "upper_q")
            first = [("p", tongue["p"]), ("q", tongue["q"])]
            last = list(zip(names, parents[0] + parents[1], strict=True))
        else:
            first = [("tongue", "{p}/{q}".format(**tongue))]
            last = [("parents", " ".join(f"{p}/{q}" for p, q in tongue["parents"]) or None)]
        middle = [(key, tongue[key]) for key in ("rotation", "area", "share")]
        periods = ("periods", " ".join(map(str, tongue["periods"])))
        rows.append([*first, *middle, *tongue["interior"].items(), *last, periods])
    print_listing(found, rows, form, "No cell has a locked rotation number.")


@click.command()
@result_argument
@format_options
def attractors(result: Path, form: str) -> None:
    """List a basin scan's attractors: kind, share and a point on each."""
    found = scanner.attractors(result)
    keys = ("label", "kind", "period", "pieces", "lyapunov", "share")
    rows = [[*((key, item[key]) for key in keys), *item["point"].items()] for item in found]
    for item in found:
        del item["points"]
    print_listing(found, rows, form, "No start led to an attractor.")


Found = list[Table]


@click.command()
@job_options
@click.option("--turning", is_flag=True, help="Also find where the paradox ends.")
@format_options
def bifurcations(
    job: Path | None,
    model: str | None,
    axes: tuple[str, ...],
    values: tuple[str, ...],
    turning: bool,
    form: str,
) -> None:
    """Find fold, flip, Neimark-Sacker and branch points along one axis, or curves over two."""
    found = scanner.bifurcations(job, turning=turning, **job_tables(axes, values, model=model))
    rows = (_csv_rows if form == "csv" else _table_rows)(found) if found else []
    print_listing(found, rows, form, digits=10)


def _labelled(found: Found, *, every_point: bool) -> list[tuple[Table, Table]]:
    """Each point, after the columns that say which curve it is on."""
    if "points" not in found[0]:
        return [({}, point) for point in found]
    rows = []
    for number, curve in enumerate(found, 1):
        points = curve["points"]
        chosen = points if every_point else [points[i] | {"label": "end"} for i in (0, -1)]
        rows += [
            ({"curve": number, "label": point.get("label", "")}, point)
            for point in (*chosen, *curve["special"])
        ]
    return rows


def _csv_rows(found: Found) -> list[Row]:
    rows = []
    for place, point in _labelled(found, every_point=True):
        parts = [
            (f"multiplier{i}_{part}", value)
            for i, pair in enumerate(point["multipliers"], 1)
            for part, value in zip(("real", "imag"), pair, strict=True)
        ]
        # A spreadsheet would read 1:3 as a time of day.
        place |= {key: f"resonance {v}" for key, v in place.items() if ":" in str(v)}
        rows.append(_columns(place, point, parts))
    return rows


def _table_rows(found: Found) -> list[Row]:
    rows = []
    for place, point in _labelled(found, every_point=False):
        shown = [f"{a:.6g}{b:+.6g}i" if b else f"{a:.6g}" for a, b in point["multipliers"][:4]]
        more = ["..."] * (len(point["multipliers"]) > 4)
        rows.append(_columns(place, point, [("multipliers", ", ".join(shown + more))]))
    return rows


def _columns(place: Table, point: Table, multipliers: list[tuple[str, Any]]) -> Row:
    return [
        *place.items(),
        ("kind", point["kind"]),
        *point["parameters"].items(),
        *point["state"].items(),
        *multipliers,
        ("coefficient", point["coefficient"]),
        ("criticality", point["criticality"]),
    ]
