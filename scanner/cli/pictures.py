"""scanner diagram and scanner orbit"""

from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import (
    default_result,
    device_options,
    job_options,
    job_tables,
    picture_options,
)
from scanner.cli.reports import describe_orbit
from scanner.cli.tables import print_json

_file = click.Path(path_type=Path)


@click.command()
@job_options
@click.option("-o", "--output", type=_file, help="[default: results/NAME-diagram.png]")
@click.option("--data", type=_file, help="Also save the points, as .csv or .h5.")
@click.option("--bifurcations/--no-bifurcations", default=True, help="Mark them. [default: yes]")
@click.option("--overwrite", is_flag=True, help="Replace what a .h5 data file holds.")
@device_options
@picture_options
def diagram(
    job: Path | None,
    model: str | None,
    axes: tuple[str, ...],
    values: tuple[str, ...],
    output: Path | None,
    **options: Any,
) -> None:
    """Draw the bifurcation diagram along one axis, with the mean and the exponent."""
    output = output or default_result(job, model, "-diagram.png")
    scanner.diagram(job, output, **options, **job_tables(axes, values, model=model))
    click.echo(f"Wrote {output}", err=True)


@click.command()
@job_options
@click.option("-o", "--output", type=_file, help="[default: results/NAME-orbit.png]")
@click.option("--data", type=_file, help="Also save the points, as .csv.")
@click.option("--steps", type=int, default=100, show_default=True, help="First steps to keep.")
@click.option("--variables", metavar="X,Y", help="The two to draw. [default: the first two]")
@click.option("--nullclines/--no-nullclines", default=True, help="Draw them. [default: yes]")
@click.option("--json", "as_json", is_flag=True, help="Print the classification as JSON.")
@picture_options
def orbit(
    job: Path | None,
    model: str | None,
    axes: tuple[str, ...],
    values: tuple[str, ...],
    output: Path | None,
    variables: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Classify one orbit, and draw its phase portrait, nullclines and time series."""
    output = output or default_result(job, model, "-orbit.png")
    options["variables"] = variables.split(",") if variables else None
    found = scanner.orbit(job, output, **options, **job_tables(axes, values, model=model))
    del found["series"], found["attractor"]
    if as_json:
        print_json(found)
    else:
        click.echo("\n".join(describe_orbit(found)))
    click.echo(f"Wrote {output}", err=True)
