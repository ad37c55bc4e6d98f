"""The argument and options that describe a job, for every command that takes one."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from scanner.cli.assignments import axis_tables, value_tables
from scanner.errors import unknown

_JOB_OPTIONS = (
    click.argument("job", required=False, type=click.Path(path_type=Path)),
    click.option("--model", metavar="NAME", help="A built-in map, mine.toml or mine.py:name."),
    click.option(
        "--axis",
        "axes",
        multiple=True,
        metavar="NAME=FROM:TO:POINTS",
        help="An axis, ends included. Add :log for a log scale, or list values as NAME=1,2,5.",
    ),
    click.option(
        "--set",
        "values",
        multiple=True,
        metavar="NAME=VALUE",
        help="A parameter, a start, or a key such as orbit.transient.",
    ),
)


def job_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_JOB_OPTIONS):
        command = option(command)
    return command


def job_tables(axes: tuple[str, ...], values: tuple[str, ...], **keys: Any) -> dict[str, Any]:
    from scanner.job.reading import JOB_KEYS

    tables: dict[str, Any] = {**value_tables(values), "axes": axis_tables(axes)}
    for key in tables:
        if key not in JOB_KEYS:
            raise unknown("table", key, JOB_KEYS, "--set")
    return tables | {key: value for key, value in keys.items() if value}
