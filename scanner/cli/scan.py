"""scanner scan"""

import logging
import shlex
import time
from pathlib import Path

import click

import scanner
from scanner.cli.options import device_option, job_options, job_tables
from scanner.cli.reports import advice, share_lines


@click.command()
@job_options
@click.option("-o", "--output", type=click.Path(path_type=Path), help="[default: results/NAME.h5]")
@click.option(
    "--measure",
    multiple=True,
    metavar="NAME",
    help="orbit, rotation, spectrum, coexistence, trajectory, equilibrium or paradox.",
)
@click.option("--precision", metavar="[float64|float32]", help="[default: float64]")
@device_option
@click.option("--tile", type=int, metavar="N", help="Cells along a tile's side.")
@click.option("--overwrite", is_flag=True, help="Replace what the output holds.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def scan(
    job: Path | None,
    output: Path | None,
    model: str | None,
    axes: tuple[str, ...],
    values: tuple[str, ...],
    measure: tuple[str, ...],
    precision: str | None,
    device: str,
    tile: int | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Scan a map, as a JOB file or the options describe it.

    Options override the job file. Run the same command again to resume an interrupted scan.
    """
    began = time.monotonic()
    if quiet:
        logging.getLogger("scanner").setLevel(logging.WARNING)
    tables = job_tables(axes, values, model=model, measure=measure, precision=precision)
    output = output or Path("results", f"{Path(job or model or 'scan').stem}.h5")

    result = scanner.scan(
        job, output, device=device, tile=tile, overwrite=overwrite, progress=not quiet, **tables
    )
    if not quiet:
        info = result.info()
        lines = [
            f"{output}: {info['progress']['cells']:,} cells, {time.monotonic() - began:.1f} s",
            *share_lines(info),
            *advice(info),
            f"Draw it with: scanner plot {shlex.quote(str(output))}",
        ]
        click.echo("\n".join(lines), err=True)
