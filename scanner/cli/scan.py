"""scanner scan"""

import shlex
import time
from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.assignments import axis_tables, value_tables
from scanner.cli.reports import advice, regime_lines
from scanner.errors import unknown


@click.command()
@click.argument("job", required=False, type=click.Path(path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), help="[default: results/NAME.h5]")
@click.option("--model", metavar="NAME", help="A built-in map, mine.toml or mine.py:name.")
@click.option(
    "--axis",
    "axes",
    multiple=True,
    metavar="NAME=FROM:TO:POINTS",
    help="An axis, ends included. Add :log for a log scale, or list values as NAME=1,2,5.",
)
@click.option(
    "--set",
    "values",
    multiple=True,
    metavar="NAME=VALUE",
    help="A parameter, a start, or a key such as orbit.transient.",
)
@click.option("--precision", metavar="[float64|float32]", help="[default: float64]")
@click.option("--device", default="auto", metavar="[auto|cpu|gpu]", show_default=True)
@click.option("--tile", type=int, metavar="N", help="Cells along a tile's side.")
@click.option("--overwrite", is_flag=True, help="Replace what the output holds.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def scan(
    job: Path | None,
    output: Path | None,
    model: str | None,
    axes: tuple[str, ...],
    values: tuple[str, ...],
    precision: str | None,
    device: str,
    tile: int | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Scan a map, as a JOB file or the options describe it.

    Options override the job file. Run the same command again to resume an interrupted scan.
    """
    import logging

    from scanner.job.reading import JOB_KEYS

    began = time.monotonic()
    if quiet:
        logging.getLogger("scanner").setLevel(logging.WARNING)
    tables: dict[str, Any] = {**value_tables(values), "axes": axis_tables(axes)}
    for key in tables:
        if key not in JOB_KEYS:
            raise unknown("table", key, JOB_KEYS, "--set")
    tables |= {key: value for key, value in (("model", model), ("precision", precision)) if value}
    output = output or Path("results", f"{Path(job or model or 'scan').stem}.h5")

    result = scanner.scan(
        job, output, device=device, tile=tile, overwrite=overwrite, progress=not quiet, **tables
    )
    if not quiet:
        info = result.info()
        lines = [
            f"{output}: {info['progress']['cells']:,} cells, {time.monotonic() - began:.1f} s",
            *regime_lines(info),
            *advice(info),
            f"Draw it with: scanner plot {shlex.quote(str(output))}",
        ]
        click.echo("\n".join(lines), err=True)
