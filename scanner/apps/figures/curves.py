"""Curves that a panel gives as expressions: the graph of one, or the places where one is 0."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from scanner.common.errors import InputError
from scanner.common.palette import LINE_COLOURS
from scanner.common.tables import Table, as_table, as_text
from scanner.common.wording import rich, symbol
from scanner.graphics.overlays import zero_line
from scanner.job.axes import Axis, read_axis
from scanner.job.job import Job
from scanner.model.expression import Expression, as_expression, evaluate_all, in_dependency_order

_POINTS = 500
_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")


@dataclass(frozen=True)
class Curves:
    axes: list[Axis]
    definitions: dict[str, Expression]
    graphs: list[tuple[Expression, str]]
    zeros: list[tuple[Expression, str]]

    def evaluate(self, expression: Expression, places: Sequence[Any]) -> Any:
        given = {axis.name: axis.values[len(axis) // 2] for axis in self.axes}
        given |= {axis.name: place for axis, place in zip(self.axes, places, strict=False)}
        with np.errstate(all="ignore"):
            values = expression.evaluate(evaluate_all(self.definitions, given))
        return np.broadcast_to(values, np.shape(places[0]))


def read_curves(given: object, tables: Table, job: Job | None) -> Curves:
    if job is None:
        axes = [read_axis(name, table) for name, table in tables["axes"].items()]
        values = {n: as_expression(v, f"[parameters] {n}") for n, v in tables["parameters"].items()}
        if not axes or not given:
            raise InputError("a panel needs a model, or else an axis and some curves.")
    else:
        axes, values = list(job.axes), job.definitions
    if not isinstance(given, list):
        raise InputError('curves must be a list, as in [{ y = "2*r", label = "twice r" }].')
    found: dict[str, list[tuple[Expression, str]]] = {"y": [], "zero": []}
    for item in given:
        table = as_table(item, "a curve", ("y", "zero", "label"))
        label = as_text(table.pop("label", ""), "a curve's label")
        if len(table) != 1 or len(axes) < 1 + ("zero" in table):
            raise InputError("a curve needs either y, along an axis, or zero, over two axes.")
        ((key, text),) = table.items()
        found[key].append((as_expression(text, f"the curve's {key}"), label))
    for expression in [*values.values(), *(e for listed in found.values() for e, _ in listed)]:
        expression.require_names([*tables["axes"], *values], "Give it under [parameters].")
    return Curves(axes, in_dependency_order(values), found["y"], found["zero"])


def draw_curves(ax: Axes, curves: Curves, *, is_alone: bool, crossings: bool) -> list[Line2D]:
    """Returns the keys of those that have labels."""
    if not curves.graphs and not curves.zeros:
        return []
    grid = [axis.at(np.linspace(0, 1, _POINTS)) for axis in curves.axes[:2]]
    keys, heights = [], []
    colours = cycle(LINE_COLOURS[0 if is_alone else 2 :])
    for (expression, label), colour, dashes in zip(curves.graphs, colours, cycle(_DASHES)):
        heights.append(curves.evaluate(expression, grid[:1]))
        keys += ax.plot(grid[0], heights[-1], color=colour, linestyle=dashes, label=rich(label))
    for expression, label in curves.zeros:
        values = curves.evaluate(expression, np.meshgrid(*grid, indexing="ij"))
        keys += zero_line(ax, grid, values, rich(label), linestyle=":", lw=1.2)
    if is_alone:
        ax.set(xlim=grid[0][[0, -1]], xlabel=symbol(curves.axes[0].name, {"model": {}}))
    if crossings and len(heights) > 1:
        keys += _mark_crossings(ax, curves, grid[0], heights[0] - heights[1])
    return [key for key in keys if str(key.get_label())[:1] not in ("", "_")]


def _mark_crossings(ax: Axes, curves: Curves, x: Any, gap: Any) -> list[Line2D]:
    from scipy.optimize import brentq

    def height(place: float, index: int) -> float:
        return float(curves.evaluate(curves.graphs[index][0], [np.float64(place)]))

    keys = []
    for i in np.flatnonzero(gap[:-1] * gap[1:] < 0):
        place = brentq(lambda at: height(at, 0) - height(at, 1), x[i], x[i + 1])
        point = (place, height(place, 0))
        label = "({:.4g}, {:.4g})".format(*point)
        keys += ax.plot(*point, "o", color="white", mec="black", zorder=4, label=label)
    return keys
