"""The commands that scan, and that tell where: scan, submit, bench and devices."""

import json
import logging
import time
from pathlib import Path
from typing import Any

import click

import scanner
from scanner.cli.options import (
    PATH,
    backend_option,
    default_result,
    device_options,
    job_options,
    scan_options,
)
from scanner.cli.printing import advice, share_lines
from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.common.wording import aligned, as_command


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for a program to read.")
def devices(as_json: bool) -> None:
    """List every CPU and GPU with the back ends that can use it, and what stands in the way."""
    from scanner.backend.choosing.inventory import take_inventory

    found = take_inventory()
    if as_json:
        lists = {key: [x._asdict() for x in items] for key, items in found._asdict().items()}
        click.echo(json.dumps(lists, indent=2))
        return
    rows = [["device", "kind", "back end", "precisions"]]
    rows += [[x.name, x.kind, x.backend, ", ".join(x.precisions)] for x in found.devices]
    click.echo("\n".join(aligned(rows)))
    for obstacle in found.obstacles:
        click.echo(f"\nObstacle: {obstacle.what}.\n  Remedy: {obstacle.remedy}.")
    if not found.obstacles and all(x.kind == "cpu" for x in found.devices):
        click.echo("\nNo GPU was found.")


@click.command()
@click.argument("files", nargs=-1, type=PATH)
@click.option("-o", "--output", type=PATH, default="results/bench", show_default=True)
@click.option("--job", type=PATH, help="A job with two axes. [default: the reference plane]")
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


@click.command()
@job_options
@scan_options
@device_options
@click.option("--shard", metavar="I/N", help="Compute one share of the tiles; I counts from 0.")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def scan(job: Path | None, output: Path | None, tables: Table, quiet: bool, **options: Any) -> None:
    """Scan a map, as a JOB file or the options describe it.

    Options override the job file. Run the same command again to resume an interrupted scan.
    """
    began = time.monotonic()
    if quiet:
        logging.getLogger("scanner").setLevel(logging.WARNING)
    output = output or default_result(job, tables)

    result = scanner.scan(job, output, progress=not quiet, **options, **tables)
    if options["shard"] and not quiet:
        click.echo(
            f"Shard {options['shard']} is done, in {time.monotonic() - began:.1f} s. "
            f"When all are, run: scanner merge {as_command(output)}",
            err=True,
        )
    elif not quiet:
        info = result.info()
        lines = [
            f"{output}: {info['progress']['cells']:,} cells, {time.monotonic() - began:.1f} s",
            *share_lines(info),
            *advice(info),
            f"Draw it with: scanner plot {as_command(output)}",
        ]
        click.echo("\n".join(lines), err=True)


@click.command()
@job_options
@scan_options
@click.option("--shards", type=int, required=True, metavar="N", help="Tasks in the array.")
@click.option("-p", "--partition", metavar="NAME")
@click.option("-t", "--time", metavar="H:MM:SS", help="The limit for each task.")
@click.option("--memory", "--mem", metavar="SIZE", help="For each task, such as 4G.")
@click.option("-A", "--account", metavar="NAME")
@click.option(
    "-c",
    "--cpus",
    "--cpus-per-task",
    "cpus",
    type=int,
    help="Cores for each task. [default: 4 for each GPU]",
)
@click.option("--gpus", metavar="[KIND:]N", help="GPUs for each task.")
@click.option("--at-once", type=int, metavar="N", help="The most tasks to run at a time.")
@click.option("--sbatch", multiple=True, metavar="OPTION", help="Such as --sbatch=--qos=long.")
@click.option("--merge-sbatch", multiple=True, metavar="OPTION", help="For the merge alone.")
@click.option("--device", metavar="[auto|cpu|gpu]", help="[default: gpu with --gpus, else auto]")
@backend_option
@click.option("--dry-run", is_flag=True, help="Print the script, and send nothing.")
def submit(job: Path | None, output: Path | None, tables: Table, **options: Any) -> None:
    """Send a scan to Slurm, as a job array and its merge.

    Run the same command again to send only the shards that have work left.
    """
    output = output or default_result(job, tables)
    sent = scanner.submit(job, output, **options, **tables)
    if not sent["scripts"]:
        return
    if options["dry_run"]:
        # Only the first script is live, so that the output can go to sbatch as it is.
        first, *later = sent["scripts"]
        click.echo(first + "".join(f"\n# Then:\n{_commented(s)}" for s in later), nl=False)
        return
    *arrays, merge = sent["jobs"]
    tasks = f"{len(sent['shards'])} of {options['shards']} shards as job {', '.join(arrays)}, and "
    click.echo(" ".join(sent["jobs"]))
    click.echo(
        f"Sent {tasks if arrays else ''}the merge as job {merge}. Logs: {sent['logs']}\n"
        f"Watch it with: scanner info {as_command(output)}",
        err=True,
    )


def _commented(script: str) -> str:
    return "".join(f"#   {line}\n" for line in script.rstrip().split("\n"))
