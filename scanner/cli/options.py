"""Options that several commands share, and reading them into the tables of a job."""

import re
from collections.abc import Callable, Iterable
from functools import reduce, wraps
from pathlib import Path
from typing import Any

import click

from scanner.common import limits
from scanner.common.errors import InputError, shorten, unknown
from scanner.common.tables import Table, as_integer, as_table

Command = Callable[..., None]
PATH = click.Path(path_type=Path)

_JOB_OPTIONS = (
    click.argument("job", required=False, type=PATH),
    click.option(
        "--model", metavar="NAME", help="A built-in name, mine.toml, mine.ode or mine.py:name."
    ),
    click.option(
        "-e",
        "--equation",
        "equations",
        multiple=True,
        metavar="TEXT",
        help='An equation, such as "x[n+1] = r x (1 - x)". Give one for each variable.',
    ),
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
    click.option("--seed", type=int, metavar="N", help="Of a map's noise. [default: 0]"),
)
_INNER_TABLES = {
    f"{outer}.{inner}": ("model" if inner == "wrap" else outer, inner)
    for outer in ("model", "flow")
    for inner in ("wrap", "section", "pulse")
} | {"model.indices": ("model", "indices")}
_AXIS_FORMS = "NAME=FROM:TO:POINTS, NAME=FROM:TO:POINTS:log or NAME=V1,V2,..."


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


scan_options = _together(
    click.option("-o", "--output", type=PATH, help="[default: results/NAME.h5]"),
    click.option(
        "--measure",
        multiple=True,
        metavar="NAME",
        help="Such as orbit, rotation, spectrum or paradox. An unknown name lists them all.",
    ),
    click.option("--precision", metavar="[float64|float32]", help="[default: float64]"),
    click.option("--tile", type=int, metavar="N", help="Cells along a tile's side."),
    click.option("--overwrite", is_flag=True, help="Replace what the output holds."),
)


def _size(_: click.Context, __: click.Parameter, given: str | None) -> list[str] | None:
    return re.split("[x×,]", given) if given else None


style_option = click.option(
    "--style", multiple=True, metavar="NAME", help="A Matplotlib style, or a .mplstyle file."
)
mean_option = click.option(
    "--mean/--no-mean", default=True, help="A diagram's line. [default: yes]"
)
picture_options = _together(
    click.option("--title", help="Replaces the default title; '' removes it."),
    click.option("--math", is_flag=True, help="Typeset what is between dollar signs in the title."),
    click.option("--size", metavar="W[xH]", callback=_size, help="In inches, such as 3.4 or 7x4."),
    style_option,
    click.option("--dpi", type=int, default=300, show_default=True),
)


result_argument = click.argument("result", type=PATH)
backend_option = click.option(
    "--backend",
    default="auto",
    metavar="[auto|native|opencl|xla]",
    show_default=True,
    help="How to compute on the device.",
)
device_options = _together(
    click.option("--device", default="auto", metavar="[auto|cpu|gpu]", show_default=True),
    backend_option,
)


def _periods(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> list[int] | None:
    periods: list[int] = []
    for text in (part for one in given for part in one.split(",")):
        ends = re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–:]\s*(\d{1,9})\s*)?", text)
        if not ends or int(ends[1]) > int(ends[2] or ends[1]):
            raise InputError(f"--period {shorten(text)} must be a whole number, or a range as 1-8.")
        first, last = (as_integer(x, "--period", 0, limits.PERIOD) for x in ends.groups(ends[1]))
        periods += range(first, last + 1)
    return periods or None


global_option = click.option(
    "--global", "chaos", is_flag=True, help="Also find crises, band mergings and tangencies."
)
period_option = click.option(
    "--period",
    "periods",
    multiple=True,
    metavar="N",
    callback=_periods,
    help="Follow the cycles of this period, or of a range such as 1-8. Steady states are 0.",
)


def job_options(command: Command) -> Command:
    """The command receives `job`, and the job's `tables` that the options override."""

    @wraps(command)
    def with_tables(
        axes: tuple[str, ...], values: tuple[str, ...], equations: tuple[str, ...], **options: Any
    ) -> None:
        from scanner.job.reading import JOB_KEYS

        tables: Table = {**_value_tables(values), "axes": _axis_tables(axes)}
        for key in tables.keys() - JOB_KEYS:
            raise unknown("table", key, JOB_KEYS, "--set")
        keys = {key: options.pop(key, None) for key in ("model", "measure", "precision", "seed")}
        if equations and keys["model"]:
            raise InputError("--model and --equation each give the whole map. Keep one of them.")
        if equations:
            keys["model"] = _typed_model("\n".join(equations), tables)
        elif keys["model"] and "model" in tables:
            keys["model"] = {"base": keys["model"]} | tables["model"]
        given = {key: value for key, value in keys.items() if value or value == 0}
        command(tables=tables | given, **options)

    return _together(*_JOB_OPTIONS)(with_tables)


def _typed_model(equations: str, tables: Table) -> Table:
    """Takes the model's keys out of the tables, and moves its variables' values to the start."""
    from scanner.common.tables import as_named
    from scanner.model.lines import read_equations, sides_of
    from scanner.model.subscripts import without_sites

    values = tables["parameters"] = as_named(tables.get("parameters", {}), "--set")
    started = [*values, *tables.get("start", ()), *tables["axes"]]
    indices = as_table(tables.get("model", {}).get("indices", {}), "[model] indices")

    def is_site(item: str) -> bool:
        return bool(indices) and (item in indices or item in values or item.isdecimal())

    sides = {without_sites(left, is_site)[0]: right for left, right in sides_of(equations)}
    for name in {
        line.variable for line in read_equations(list(sides.items()), started)
    } & values.keys():
        tables.setdefault("start", {})[name] = values.pop(name)
    return {"equations": equations} | tables.pop("model", {})


def default_result(job: Path | None, tables: Table, ending: str = ".h5") -> Path:
    model = tables.get("model")
    model = model.get("base") if isinstance(model, dict) else model
    return Path("results", Path(job or (model if isinstance(model, str) else "scan")).stem + ending)


def format_options(command: Command) -> Command:
    """The command receives `form`: "table", "json" or "csv"."""

    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
    @wraps(command)
    def with_form(as_json: bool, as_csv: bool, **options: Any) -> None:
        if as_json and as_csv:
            raise InputError("choose one of --json and --csv.")
        command(form="json" if as_json else "csv" if as_csv else "table", **options)

    return with_form


def split_assignments(given: Iterable[str], option: str, form: str) -> dict[str, str]:
    assignments = {}
    for text in given:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} {shorten(text)} must have the form {form}.")
        if name in assignments:
            raise InputError(f"{option} gives '{name}' twice. Keep one.")
        assignments[name] = value
    return assignments


def _axis_tables(given: Iterable[str]) -> Table:
    axes: Table = {}
    for name, text in split_assignments(given, "--axis", _AXIS_FORMS).items():
        parts = [_typed(part) for part in text.split(":")]
        if len(parts) == 1:
            axes[name] = {"values": [_typed(value) for value in text.split(",")]}
        elif len(parts) in (3, 4):
            axes[name] = dict(zip(("from", "to", "points", "scale"), parts, strict=False))
        else:
            raise InputError(f"--axis {shorten(f'{name}={text}')} must have the form {_AXIS_FORMS}")
    return axes


def _value_tables(given: Iterable[str]) -> dict[str, Table]:
    """NAME is a parameter or a state variable; TABLE.KEY is any other key of a job."""
    tables: dict[str, Table] = {}
    for name, text in split_assignments(given, "--set", "NAME=VALUE").items():
        table, _, key = name.rpartition(".")
        if table in _INNER_TABLES:
            outer, inner = _INNER_TABLES[table]
            as_table(tables.setdefault(outer, {}).setdefault(inner, {}), f"--set {table}")
            tables[outer][inner][key] = _typed(text)
            continue
        if table in ("axes", "measure", "precision", "seed"):
            raise InputError(f"--set cannot change '{table}'. See 'scanner scan --help'.")
        tables.setdefault(table or "parameters", {})[key] = _typed(text)
    return tables


def _typed(text: str) -> Any:
    """A number or truth value if the text is one; otherwise the text, as an expression."""
    if text in ("true", "false"):
        return text == "true"
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()
