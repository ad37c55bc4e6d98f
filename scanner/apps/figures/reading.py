"""A figure file: a job's keys, which its panels share, and a table for each panel."""

from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase
from typing import Any

from scanner.apps.chart import plan_chart
from scanner.apps.figures.curves import Curves, read_curves
from scanner.apps.orbit import drawn_variables
from scanner.common import limits
from scanner.common.errors import InputError, unknown
from scanner.common.tables import (
    Table,
    as_boolean,
    as_choice,
    as_integer,
    as_table,
    as_text,
    as_texts,
)
from scanner.common.text import read_toml
from scanner.graphics.style import Size, read_size, read_style, users_text
from scanner.job.job import Job
from scanner.job.loading import check_file_keys
from scanner.job.reading import JOB_KEYS, merge_tables, read_job
from scanner.model import data_tables
from scanner.model.expression import as_number
from scanner.store.header import Header
from scanner.store.sources import BlankSource

_MOST_PANELS = 26
_MARKED = ("contours", "levels", "where", "best", "cmap")
PLANNED = ("field", "at", "limits", "lines", "region", *_MARKED)  # of the arguments of `plot`
_OPTIONS = {
    "chart": (
        "field",
        "at",
        "limits",
        "lines",
        "region",
        "overlay",
        "edges",
        "mean",
        "label",
        *_MARKED,
    ),
    "portrait": ("variables", "steps", "nullclines"),
    "series": ("variable", "steps", "settled"),
    "curves": ("crossings",),
}
_COMMON = ("draw", "title", "xlabel", "ylabel", "xlim", "ylim", "curves", "marks", "box", "legend")
# The most points along an axis of a quick figure, by the number of axes.
_QUICK_POINTS = {1: 400, 2: 100, 3: 24}


@dataclass(frozen=True)
class Panel:
    kind: str
    tables: Table  # its job, ready for the public functions
    job: Job | None  # None for curves alone
    options: Table
    curves: Curves


@dataclass(frozen=True)
class FigureFile:
    path: Path
    base: Path | None  # the job that it builds on
    title: str
    notes: list[str]
    stamp: str
    columns: int
    size: Size
    style: Table
    math: bool  # its titles and labels may hold some
    shares_legend: bool
    panels: list[Panel]


def read_figure(path: Path, quick: bool) -> FigureFile:
    tables = as_table(read_toml(path), str(path), ("figure", "panel", "job", *JOB_KEYS))
    try:
        keys = ("title", "notes", "stamp", "columns", "size", "legend", "style", "math")
        about = as_table(tables.pop("figure", {}), "[figure]", keys)
        given, base = tables.pop("panel", [{}]), None
        if "job" in tables:
            base = path.parent / as_text(tables.pop("job"), "job")
            tables = merge_tables(_job_tables(base), tables)
        if not isinstance(given, list) or not 1 <= len(given) <= _MOST_PANELS:
            raise InputError(f"give from 1 to {_MOST_PANELS} panels, each under [[panel]].")
        columns = about.get("columns", min(len(given), 2))
        legend = as_choice(about.get("legend", "shared"), "[figure] legend", ("shared", "each"))
        math, panels = as_boolean(about.get("math", False), "[figure] math"), []
        for letter, table in zip(ascii_lowercase, given, strict=False):
            try:
                panels.append(_panel(tables, table, path.parent, quick))
                _try_panel(panels[-1], math=math)
            except InputError as error:
                raise InputError(f"{f'panel ({letter}): ' * (len(given) > 1)}{error}") from None
        return FigureFile(
            path=path,
            base=base,
            title=as_text(about.get("title", path.stem), "[figure] title"),
            notes=as_texts(about.get("notes", []), "[figure] notes"),
            stamp=as_text(about.get("stamp", ""), "[figure] stamp"),
            columns=as_integer(columns, "[figure] columns", 1, _MOST_PANELS),
            size=[x for x in read_size(about.get("size")) if x] or None,
            style=read_style(about.get("style"), path.parent),
            math=math,
            shares_legend=legend == "shared",
            panels=panels,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _job_tables(path: Path) -> Table:
    tables = check_file_keys(read_toml(path), JOB_KEYS, str(path))
    if "tables" in tables:
        tables["tables"] = data_tables.located(tables["tables"], path.parent)
    return _with_model_in(tables, path.parent.absolute())


def _with_model_in(tables: Table, folder: Path) -> Table:
    model = tables.get("model")
    if isinstance(model, str) and (
        model.lower().endswith((".toml", ".ode")) or ".py:" in model.lower()
    ):
        return tables | {"model": str(folder / model)}
    return tables


def _panel(shared: Table, given: object, folder: Path, quick: bool) -> Panel:
    table = as_table(given, "[[panel]]")
    usual = "chart" if "model" in shared | table else "curves"
    kind = as_choice(table.get("draw", usual), "[[panel]] draw", _OPTIONS)
    as_table(table, f"a {kind} [[panel]]", (*_COMMON, *_OPTIONS[kind], *JOB_KEYS))
    tables = merge_tables(shared, {key: table.pop(key) for key in JOB_KEYS if key in table})
    tables = _with_model_in(tables, folder)
    if quick:
        tables["axes"] = _coarse(tables["axes"])
    job = None if kind == "curves" else read_job(tables, {}, fewest_axes=int(kind == "chart"))
    options = _checked(table)
    return Panel(kind, tables, job, options, read_curves(table.get("curves", []), tables, job))


def _try_panel(panel: Panel, *, math: bool) -> None:
    """Finds what would otherwise fail only after the scans."""
    options, job = panel.options, panel.job
    for key in ("title", "xlabel", "ylabel", "label"):
        users_text(options.get(key, ""), math=math)
    if "steps" in options:
        as_integer(options["steps"], "[[panel]] steps", 1, limits.TRAJECTORY_POINTS)
    if job and panel.kind == "portrait":
        drawn_variables(job, options.get("variables"))
    elif job and panel.kind == "series":
        if (name := options.get("variable", job.model.drawn[0])) not in job.model.drawn:
            raise unknown("state variable", name, job.model.drawn, "[[panel]] variable")
    elif job:
        blank = BlankSource(Header.of(job, None))
        plan = plan_chart(blank, **{key: options[key] for key in PLANNED if key in options})
        if len(plan.charts) > 1:
            raise InputError(
                f"this chart has several panels. Choose one, such as {plan.charts[0].field}."
            )
        if options.get("overlay") or options.get("edges"):
            if options.get("lines") or "region" in options:
                raise InputError("an overlay goes on a flat chart. Leave out lines or the region.")
            if options.get("edges") and set(plan.views[0].names) & {*job.model.fielded}:
                raise InputError("edges are curves over parameters, and this chart is over starts.")


def _checked(options: Table) -> Table:
    for key, value in options.items():
        where = f"[[panel]] {key}"
        if key in (
            "title",
            "xlabel",
            "ylabel",
            "field",
            "region",
            "variable",
            "where",
            "best",
            "cmap",
            "label",
        ):
            as_text(value, where)
        elif key in ("lines", "edges", "legend", "nullclines", "settled", "crossings", "mean"):
            as_boolean(value, where)
        elif key in ("xlim", "ylim", "limits"):
            options[key] = _pair(value, where)
        elif key == "box":
            options[key] = [_pair(ends, where) for ends in _two(value, where)]
        elif key == "marks":
            options[key] = {text: _pair(at, where) for text, at in as_table(value, where).items()}
        elif key == "overlay" and not isinstance(value, bool):
            kinds = ("fold", "flip", "neimark-sacker", "hopf", "branch", "border")
            options[key] = [as_choice(kind, where, kinds) for kind in as_texts(value, where)]
    return options


def _two(value: object, where: str) -> list[Any]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{where} must be a list of two, as in [1, 2].")
    return value


def _pair(value: object, where: str) -> tuple[float, float]:
    first, second = (as_number(item, where) for item in _two(value, where))
    return first, second


def _coarse(axes: Table) -> Table:
    ranges = [
        n for n, a in axes.items() if isinstance(a, dict) and isinstance(a.get("points"), int)
    ]
    most = _QUICK_POINTS.get(len(ranges), 2)
    return axes | {n: axes[n] | {"points": min(axes[n]["points"], most)} for n in ranges}
