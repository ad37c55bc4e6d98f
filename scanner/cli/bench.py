"""scanner bench"""

import logging
from pathlib import Path
from typing import Any

import click

import scanner
from scanner.common.errors import InputError

_path = click.Path(path_type=Path)


@click.command()
@click.argument("files", nargs=-1, type=_path)
@click.option("-o", "--output", type=_path, default="results/bench", show_default=True)
@click.option("--job", type=_path, help="A job with two axes. [default: the reference plane]")
@click.option("--sizes", metavar="N,N,...", help="Points a side. [default: 64 to 512; GPU 2048]")
@click.option("--repeats", type=int, default=2, show_default=True, help="The fastest counts.")
@click.option("--label", default="", help="A name for this machine.")
@click.option("--backend", default="auto", metavar="NAME", help="Time only this back end.")
@click.option("--combine", is_flag=True, help="Report earlier bench.json FILES together.")
def bench(
    files: tuple[Path, ...], output: Path, sizes: str | None, combine: bool, **options: Any
) -> None:
    """Time each device and back end present, in float64 and float32, and compare their answers."""
    if combine != bool(files):
        raise InputError("--combine and the bench.json files go together. Give a job with --job.")
    scans = logging.getLogger("scanner.run")
    scans.setLevel(logging.WARNING)
    click.get_current_context().call_on_close(lambda: scans.setLevel(logging.NOTSET))
    listed: Any = sizes.split(",") if sizes else None
    click.echo(scanner.bench(output, sizes=listed, combine=files, **options)["table"], nl=False)
    click.echo(f"Wrote bench.txt, bench.json and bench.png in {output}", err=True)
