"""scanner info, scanner merge and scanner plot"""

import json
from pathlib import Path

import click

import scanner
from scanner.cli.assignments import split_assignments
from scanner.cli.reports import describe

_result = click.argument("result", type=click.Path(path_type=Path))


@click.command()
@_result
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def info(result: Path, as_json: bool) -> None:
    """Show a scan's job, progress and share of each regime."""
    found = scanner.open_result(result).info()
    click.echo(json.dumps(found, indent=2) if as_json else "\n".join(describe(found)))


@click.command()
@_result
def merge(result: Path) -> None:
    """Join a scan's tiles into one file, or name the missing ones."""
    scanner.merge(result)
    click.echo(f"{result} is complete.", err=True)


@click.command()
@_result
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="A .png, .pdf or .svg file. [default: a PNG beside the result]",
)
@click.option("--field", default="period", show_default=True, help="The field to draw.")
@click.option("--at", multiple=True, metavar="AXIS=VALUE", help="Draw the slice nearest a value.")
@click.option("--limits", nargs=2, type=float, metavar="LOW HIGH", help="Ends of the colour scale.")
@click.option("--title", help="Replaces the default title; '' removes it.")
@click.option("--dpi", type=int, default=300, show_default=True)
def plot(
    result: Path,
    output: Path | None,
    field: str,
    at: tuple[str, ...],
    limits: tuple[float, float] | None,
    title: str | None,
    dpi: int,
) -> None:
    """Draw a period chart, a Lyapunov chart or any other field."""
    slices = split_assignments(at, "--at", "AXIS=VALUE")
    opened = scanner.open_result(result)
    if output is None:
        output = result.with_name(
            f"{result.stem}{'' if field == 'period' else '-' + field}.png".replace("/", "-")
        )
    scanner.plot(opened, output, field=field, at=slices, limits=limits, title=title, dpi=dpi)
    click.echo(f"Wrote {output}", err=True)
