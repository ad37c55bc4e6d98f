"""scanner scan"""

import logging
import shlex
import time
from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import (
    default_result,
    device_options,
    job_options,
    job_tables,
    scan_options,
)
from scanner.cli.reports import advice, share_lines


@click.command()
@job_options
@scan_options
@device_options
@click.option("--shard", metavar="I/N", help="Compute one share of the tiles; I counts from 0.")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def scan(
    job: Path | None,
    output: Path | None,
    model: str | None,
    axes: tuple[str, ...],
    values: tuple[str, ...],
    measure: tuple[str, ...],
    precision: str | None,
    quiet: bool,
    **options: Any,
) -> None:
    """Scan a map, as a JOB file or the options describe it.

    Options override the job file. Run the same command again to resume an interrupted scan.
    """
    began = time.monotonic()
    if quiet:
        logging.getLogger("scanner").setLevel(logging.WARNING)
    tables = job_tables(axes, values, model=model, measure=measure, precision=precision)
    output = output or default_result(job, model)

    result = scanner.scan(job, output, progress=not quiet, **options, **tables)
    if options["shard"] and not quiet:
        click.echo(
            f"Shard {options['shard']} is done, in {time.monotonic() - began:.1f} s. "
            f"When all are, run: scanner merge {shlex.quote(str(output))}",
            err=True,
        )
    elif not quiet:
        info = result.info()
        lines = [
            f"{output}: {info['progress']['cells']:,} cells, {time.monotonic() - began:.1f} s",
            *share_lines(info),
            *advice(info),
            f"Draw it with: scanner plot {shlex.quote(str(output))}",
        ]
        click.echo("\n".join(lines), err=True)
