"""scanner info, scanner merge and scanner plot"""

import json
from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import picture_options, result_argument, split_assignments
from scanner.cli.printing import describe


@click.command()
@result_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def info(result: Path, as_json: bool) -> None:
    """Show a scan's job, progress and share of each regime."""
    found = scanner.open_result(result).info()
    click.echo(json.dumps(found, indent=2) if as_json else "\n".join(describe(found)))


@click.command()
@result_argument
def merge(result: Path) -> None:
    """Join a scan's tiles into one file, or name the missing ones."""
    scanner.merge(result)
    click.echo(f"{result} is complete.", err=True)


@click.command()
@result_argument
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="A .png, .pdf or .svg file. [default: a PNG beside the result]",
)
@click.option(
    "--field", metavar="NAME", help="A field, tongues or diagram. [default: by the measures]"
)
@click.option("--at", multiple=True, metavar="AXIS=VALUE", help="Draw the slice nearest a value.")
@click.option("--limits", nargs=2, type=float, metavar="LOW HIGH", help="Ends of the colour scale.")
@click.option(
    "--bifurcations/--no-bifurcations",
    default=None,
    help="Find them and draw them on top. [default: on tongues and diagrams]",
)
@click.option("--overlay", metavar="FILE", help="Draw the output of 'bifurcations --json' on top.")
@click.option("--lines", is_flag=True, help="Draw a line for each value of the second axis.")
@click.option("--slices", type=int, metavar="N", help="Draw N panels across the third axis.")
@click.option("--region", metavar="CLASS", help="Draw a class, such as sink, as a solid.")
@picture_options
def plot(
    result: Path,
    output: Path | None,
    field: str | None,
    at: tuple[str, ...],
    bifurcations: bool | None,
    overlay: str | None,
    **options: Any,
) -> None:
    """Draw a period chart, a Lyapunov chart or any other field."""
    held = split_assignments(at, "--at", "AXIS=VALUE")
    opened = scanner.open_result(result)
    if output is None:
        suffix = "" if field in (None, "period") else f"-{field}"
        output = result.with_name(f"{result.stem}{suffix}.png".replace("/", "-"))
    scanner.plot(opened, output, field=field, at=held, overlay=overlay or bifurcations, **options)
    click.echo(f"Wrote {output}", err=True)
