"""The commands that compute and draw: diagram, orbit, manifolds, figures and explore."""

import gc
from collections import Counter
from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import (
    PATH,
    default_result,
    device_options,
    job_options,
    mean_option,
    period_option,
    picture_options,
    split_assignments,
    style_option,
)
from scanner.cli.printing import describe_orbit, describe_saddles, print_json
from scanner.common.tables import Table

_MOST_PROCESSES = 4  # each scan takes every core anyway
_SERVING_THRESHOLD = 20_000  # unlike other commands, a server lives long enough to pile up garbage


@click.command()
@job_options
@click.option("-o", "--output", type=PATH, help="[default: results/NAME-diagram.png]")
@click.option("--data", type=PATH, help="Also save the points, as .csv or .h5.")
@click.option("--bifurcations/--no-bifurcations", default=True, help="Mark them. [default: yes]")
@click.option("--unstable", is_flag=True, help="Add the unstable branches, dashed.")
@period_option
@click.option("--intervals", is_flag=True, help="Draw the times between a flow's samples.")
@mean_option
@click.option("--overwrite", is_flag=True, help="Replace what a .h5 data file holds.")
@device_options
@picture_options
def diagram(job: Path | None, tables: Table, output: Path | None, **options: Any) -> None:
    """Draw the bifurcation diagram along one axis, with the mean and the exponent."""
    output = output or default_result(job, tables, "-diagram.png")
    scanner.diagram(job, output, **options, **tables)
    click.echo(f"Wrote {output}", err=True)


@click.command()
@job_options
@click.option("-o", "--output", type=PATH, help="[default: results/NAME-orbit.png]")
@click.option("--data", type=PATH, help="Also save the points, as .csv.")
@click.option("--steps", type=int, default=100, show_default=True, help="First steps to keep.")
@click.option("--variables", metavar="X,Y", help="Two or three to draw. [default: the first two]")
@click.option("--nullclines/--no-nullclines", default=True, help="Draw them. [default: yes]")
@click.option("--json", "as_json", is_flag=True, help="Print the classification as JSON.")
@picture_options
def orbit(
    job: Path | None,
    tables: Table,
    output: Path | None,
    variables: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Classify one orbit, and draw its phase portrait, nullclines and time series."""
    output = output or default_result(job, tables, "-orbit.png")
    options["variables"] = variables.split(",") if variables else None
    found = scanner.orbit(job, output, **options, **tables)
    found = {key: x for key, x in found.items() if key not in ("series", "attractor", "paths")}
    if as_json:
        print_json(found)
    else:
        click.echo("\n".join(describe_orbit(found)))
    click.echo(f"Wrote {output}", err=True)


@click.command()
@job_options
@click.option("-o", "--output", type=PATH, help="[default: results/NAME-manifolds.png]")
@click.option("--data", type=PATH, help="Also save the points, as .csv.")
@period_option
@click.option("--length", type=float, help="Of each manifold, in widths of the window.")
@click.option(
    "--gap", type=float, help="Between points, as a share of the window. [default: 0.002]"
)
@click.option("--images", type=int, metavar="N", help="Critical curves to draw. [default: 4]")
@click.option("--window", multiple=True, metavar="NAME=LOW:HIGH", help="A variable's range.")
@click.option("--variables", metavar="X,Y", help="Two or three to draw. [default: the first two]")
@picture_options
def manifolds(
    job: Path | None,
    tables: Table,
    output: Path | None,
    window: tuple[str, ...],
    variables: str | None,
    **options: Any,
) -> None:
    """Draw saddles, their manifolds and critical curves. JOB may be a scan of basins."""
    output = output or default_result(job, tables, "-manifolds.png")
    ranges = split_assignments(window, "--window", "NAME=LOW:HIGH")
    options["window"] = {name: ends.split(":") for name, ends in ranges.items()}
    options["variables"] = variables.split(",") if variables else None
    found = scanner.manifolds(job, output, **options, **tables)
    click.echo("\n".join(describe_saddles(found["saddles"])))
    click.echo(f"Wrote {output}", err=True)


@click.command()
@click.argument("files", nargs=-1, type=PATH)
@click.option("-o", "--output", type=PATH, default="results/figures", show_default=True)
@click.option("--paper", "papers", multiple=True, metavar="NAME", help="Only this paper.")
@click.option("--figure", "numbers", multiple=True, type=int, metavar="N", help="Only this figure.")
@click.option("--quick", is_flag=True, help="Compute and draw at low resolution.")
@click.option(
    "--compare/--no-compare",
    default=None,
    help="Check the printed numbers. [default: unless --figure]",
)
@click.option("--dpi", type=int, help="[default: 300, or 120 with --quick]")
@click.option("--width", type=float, metavar="INCHES", help="[default: each file's own]")
@style_option
@device_options
@click.option("--list", "only_list", is_flag=True, help="List the papers' figures, and build none.")
def figures(files: tuple[Path, ...], output: Path, only_list: bool, **options: Any) -> None:
    """Rebuild the figures of four papers and check their numbers, or build your own FILES."""
    if only_list:
        _print_list(options["papers"])
        return
    from scanner.backend.hardware import usable_cores

    processes = min(usable_cores(), _MOST_PROCESSES)
    built = scanner.figures(output, files, progress=True, processes=processes, **options)
    if verdicts := Counter(row["verdict"] for row in built["comparison"]):
        counts = ", ".join(f"{verdict}: {count}" for verdict, count in verdicts.items())
        click.echo(f"Printed numbers ({counts})", err=True)
    click.echo(f"Wrote {len(built['pictures'])} figure(s). Open {built['index']}", err=True)


def _print_list(names: tuple[str, ...]) -> None:
    from scanner.apps.figures.library import select_papers
    from scanner.common.text import read_toml

    for paper in select_papers(names):
        click.echo(f"{paper.name}: {paper.about['citation']}")
        titles = {n: read_toml(path)["figure"]["title"] for n, path in paper.files.items()}
        titles |= {n: f"Not rebuilt. {reason}" for n, reason in paper.omitted.items()}
        click.echo("".join(f"{number:4}  {titles[number]}\n" for number in sorted(titles)))


@click.command()
@job_options
@click.option("--port", type=int, metavar="N", help="To listen on. [default: a free one]")
@click.option("--browser/--no-browser", default=True, help="Open the page. [default: yes]")
@device_options
def explore(job: Path | None, tables: Table, **options: Any) -> None:
    """Zoom into a plane in a browser, and click to see orbits. JOB may be a result, or left out."""
    gc.set_threshold(_SERVING_THRESHOLD)
    scanner.explore(job, wait=True, **options, **tables)
