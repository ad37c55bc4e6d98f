"""The bifurcations command, and its tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import PATH, format_options, global_option, job_options, period_option
from scanner.cli.printing import Row, as_json, print_listing
from scanner.common.errors import InputError
from scanner.common.files import prepare_output, write_text
from scanner.common.tables import Table

Found = list[Table]

_SPECTRA = ("multipliers", "eigenvalues")
_OF_CHAOS = ("crisis", "bands", "connection")


@click.command()
@job_options
@period_option
@global_option
@click.option("--turning", is_flag=True, help="Also find where the paradox ends.")
@click.option("-o", "--output", type=PATH, help="Save as .json, for 'plot --overlay'.")
@format_options
def bifurcations(
    job: Path | None, tables: Table, output: Path | None, form: str, **options: Any
) -> None:
    """Find bifurcation points along one axis, or curves over two. JOB may be a scan's result."""
    if output is not None:
        if output.suffix.lower() != ".json":
            raise InputError(f"curves are saved as JSON. Name the file {output.stem}.json.")
        output = prepare_output(output)
    found = scanner.bifurcations(job, progress=True, **options, **tables)
    if output is not None:
        write_text(output, as_json(found) + "\n")
        click.echo(f"Wrote {output}", err=True)
        if form == "table":
            return
    rows = _rows(found, is_csv=form == "csv") if found and form != "json" else []
    print_listing(found, rows, form, digits=10)
    if form == "table" and (lines := list(_explanations(found))):
        click.echo("\n".join(["", *lines]))


def _rows(found: Found, *, is_csv: bool) -> list[Row]:
    points = _labelled(found, every_point=is_csv)
    wanted = ("edge", "collision", "feigenbaum", "end") if is_csv else ("collision", "feigenbaum")
    last = [
        key
        for key in (*wanted, *_OF_CHAOS)
        if any(point.get(key) is not None for _, point in points)
    ]
    spectra = {name: max(len(point.get(name, ())) for _, point in points) for name in _SPECTRA}
    spectra = {name: count for name, count in spectra.items() if count}
    return [
        [
            # A spreadsheet would read 1:3 as a time of day.
            *((k, f"resonance {v}" if is_csv and ":" in str(v) else v) for k, v in place.items()),
            ("kind", point["kind"]),
            *point["parameters"].items(),
            *point["state"].items(),
            *(
                column
                for name in spectra
                for column in (_parts if is_csv else _as_text)(
                    name, point.get(name, []), spectra[name]
                )
            ),
            *((key, point.get(key)) for key in ("coefficient", "criticality", "period", *last)),
        ]
        for place, point in points
    ]


def _labelled(found: Found, *, every_point: bool) -> list[tuple[Table, Table]]:
    """Each point, after the columns that say which curve it is on."""
    if "points" not in found[0]:
        return [({}, point) for point in found]
    rows = []
    for number, curve in enumerate(found, 1):
        first, last = (curve["points"][end] | {"end": curve["ends"][end]} for end in (0, -1))
        chosen = [first, *curve["points"][1:-1], last]
        if not every_point:
            chosen = [point | {"label": "end"} for point in (first, last)]
        rows += [
            ({"curve": number, "label": point.get("label", "")}, point)
            for point in (*chosen, *curve["special"])
        ]
    return rows


def _parts(name: str, values: list[Any], count: int) -> Row:
    return [
        (f"{name[:-1]}{i}_{part}", value)
        for i, pair in enumerate(values or [(None, None)] * count, 1)
        for part, value in zip(("real", "imag"), pair, strict=True)
    ]


def _as_text(name: str, values: list[Any], count: int) -> Row:
    shown = [f"{a:.6g}{b:+.6g}i" if b else f"{a:.6g}" for a, b in values[:4]]
    return [(name, ", ".join(shown + (["..."] if len(values) > 4 else [])) or None)]


def _explanations(found: Found) -> Iterator[str]:
    for number, curve in enumerate(found, 1):
        if "ends" in curve:
            yield f"Curve {number}: {'; '.join(dict.fromkeys(curve['ends']))}."
        for point in curve.get("special", []):
            pairs = point["normal_form"].items()
            terms = ", ".join(f"{name} = {x:.6g}" for name, x in pairs if x is not None)
            yield f"  {point['name']}{f' ({terms})' * bool(terms)}: {point['meaning']}"
