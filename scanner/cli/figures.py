"""scanner figures"""

from collections import Counter
from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import device_options

_MOST_PROCESSES = 4  # each scan takes every core anyway


@click.command()
@click.argument("files", nargs=-1, type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), default="results/figures", show_default=True
)
@click.option("--paper", "papers", multiple=True, metavar="NAME", help="Only this paper.")
@click.option("--figure", "numbers", multiple=True, type=int, metavar="N", help="Only this figure.")
@click.option("--quick", is_flag=True, help="Compute and draw at low resolution.")
@click.option(
    "--compare/--no-compare",
    default=None,
    help="Check the printed numbers. [default: unless --figure]",
)
@click.option("--dpi", type=int, help="[default: 300, or 120 with --quick]")
@device_options
@click.option("--list", "only_list", is_flag=True, help="List the papers' figures, and build none.")
def figures(files: tuple[Path, ...], output: Path, only_list: bool, **options: Any) -> None:
    """Rebuild the figures of four papers and check their numbers, or build your own FILES."""
    if only_list:
        _print_list(options["papers"])
        return
    from scanner.backend.allocation import usable_cores

    processes = min(usable_cores(), _MOST_PROCESSES)
    built = scanner.figures(output, files, progress=True, processes=processes, **options)
    if verdicts := Counter(row["verdict"] for row in built["comparison"]):
        counts = ", ".join(f"{verdict}: {count}" for verdict, count in verdicts.items())
        click.echo(f"Printed numbers ({counts})", err=True)
    click.echo(f"Wrote {len(built['pictures'])} figure(s). Open {built['index']}", err=True)


def _print_list(names: tuple[str, ...]) -> None:
    from scanner.publishing.library import select_papers
    from scanner.text.toml import read_toml

    for paper in select_papers(names):
        click.echo(f"{paper.name}: {paper.about['citation']}")
        titles = {n: read_toml(path)["figure"]["title"] for n, path in paper.files.items()}
        titles |= {n: f"Not rebuilt. {reason}" for n, reason in paper.omitted.items()}
        click.echo("".join(f"{number:4}  {titles[number]}\n" for number in sorted(titles)))
