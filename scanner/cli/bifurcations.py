"""scanner bifurcations"""

from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import format_options, job_options, job_tables
from scanner.cli.tables import Row, print_listing

Found = list[dict[str, Any]]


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


def _labelled(found: Found, *, every_point: bool) -> list[tuple[dict[str, Any], dict[str, Any]]]:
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


def _columns(
    place: dict[str, Any], point: dict[str, Any], multipliers: list[tuple[str, Any]]
) -> Row:
    return [
        *place.items(),
        ("kind", point["kind"]),
        *point["parameters"].items(),
        *point["state"].items(),
        *multipliers,
        ("coefficient", point["coefficient"]),
        ("criticality", point["criticality"]),
    ]
