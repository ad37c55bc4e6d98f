"""scanner bifurcations"""

import csv
import io
import json
from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import job_options, job_tables
from scanner.cli.reports import aligned
from scanner.errors import InputError

Found = list[dict[str, Any]]


@click.command()
@job_options
@click.option("--turning", is_flag=True, help="Also find where the paradox ends.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def bifurcations(
    job: Path | None,
    model: str | None,
    axes: tuple[str, ...],
    values: tuple[str, ...],
    turning: bool,
    as_json: bool,
    as_csv: bool,
) -> None:
    """Find fold, flip, Neimark-Sacker and branch points along one axis, or curves over two."""
    if as_json and as_csv:
        raise InputError("choose one of --json and --csv.")
    found = scanner.bifurcations(job, turning=turning, **job_tables(axes, values, model=model))
    if as_json:
        click.echo(json.dumps(found, indent=1))
    elif found:
        click.echo(_as_csv(found) if as_csv else _as_table(found), nl=False)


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


def _as_csv(found: Found) -> str:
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
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(name for name, _ in rows[0])
    writer.writerows([value for _, value in row] for row in rows)
    return text.getvalue()


def _as_table(found: Found) -> str:
    rows = []
    for place, point in _labelled(found, every_point=False):
        shown = [f"{a:.6g}{b:+.6g}i" if b else f"{a:.6g}" for a, b in point["multipliers"][:4]]
        more = ["..."] * (len(point["multipliers"]) > 4)
        rows.append(_columns(place, point, [("multipliers", ", ".join(shown + more))]))
    cells = [
        [f"{v:.10g}" if isinstance(v, float) else "-" if v is None else str(v) for _, v in row]
        for row in rows
    ]
    return "\n".join(aligned([[name for name, _ in rows[0]], *cells])) + "\n"


def _columns(
    place: dict[str, Any], point: dict[str, Any], multipliers: list[tuple[str, Any]]
) -> list[tuple[str, Any]]:
    return [
        *place.items(),
        ("kind", point["kind"]),
        *point["parameters"].items(),
        *point["state"].items(),
        *multipliers,
        ("coefficient", point["coefficient"]),
        ("criticality", point["criticality"]),
    ]
