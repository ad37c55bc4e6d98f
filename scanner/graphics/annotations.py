"""What a user asks to see on top of a chart: contours, a condition, and the best cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from scanner.analysis.formulas import meets
from scanner.common.errors import InputError
from scanner.common.tables import Table, as_choice, as_integer, as_text
from scanner.common.wording import plain
from scanner.graphics.fitting import MARK
from scanner.graphics.legends import Key, font_points
from scanner.graphics.style import thickness
from scanner.graphics.view import View
from scanner.measures.chart import Chart, Numbers
from scanner.model.expression import as_number

_VEIL = (1, 1, 1, 0.62)
_MOST_POINTS = 300  # along an axis of contours; in finer detail they would trace a chart's noise
_STAR: Table = {"marker": "*", "color": "#e4002b", "mec": "white", "mew": 0.7, "ms": 12, "lw": 0}


class Annotations(NamedTuple):
    contours: str | None  # their field
    levels: int | list[float]
    where: str | None
    goal: str | None


def read_annotations(
    view: View,
    charts: list[Chart],
    *,
    is_flat: bool,
    contours: bool | str = False,
    levels: int | Sequence[float] | None = None,
    where: str | None = None,
    best: str | None = None,
) -> Annotations:
    """The last four are arguments of `plot`."""
    is_numbers = len(charts) == 1 and isinstance(charts[0], Numbers) and not charts[0].parts
    wants_contours = bool(contours) or levels is not None
    if (wants_contours or where or best) and not is_flat:
        raise InputError(
            "contours, where and best go on a flat chart. Leave out lines or a region."
        )
    if wants_contours and view.as_lines:
        raise InputError("contours need a plane, and this chart runs along one axis.")
    if not is_numbers and (best or (wants_contours and isinstance(contours, bool))):
        raise InputError(
            f"contours and best need one field of numbers, which '{charts[0].field}' is not. "
            "Choose another, or name a field for the contours."
        )
    field = charts[0].field if isinstance(contours, bool) else as_text(contours, "contours")
    for name in (field if wants_contours else None, where):
        if name is not None and view.field(as_text(name, "where")).index:
            raise InputError(f"'{name}' has several values a cell. Choose one, as in {name}_1.")
    chosen: int | list[float] = 6
    if isinstance(levels, list | tuple | np.ndarray):
        chosen = [as_number(level, "a level") for level in levels]
    elif levels is not None:
        chosen = as_integer(levels, "the number of levels", 1, 100)
    goal = None if best is None else as_choice(best, "goal", ("min", "max"))
    return Annotations(field if wants_contours else None, chosen, where, goal)


def draw_contours(ax: Axes, view: View, field: str, levels: int | Sequence[float]) -> list[Key]:
    picks = [
        np.unique(np.linspace(0, len(a.values) - 1, _MOST_POINTS).round().astype(int))
        for a in view.axes
    ]
    values = np.ma.masked_invalid(view.read(field).astype(float)[np.ix_(*picks)])
    if not values.count() or values.min() == values.max():
        return []
    if isinstance(levels, int):
        levels = list(MaxNLocator(levels).tick_values(*np.percentile(values.compressed(), (1, 99))))
    if not (levels := sorted({x for x in levels if values.min() < x < values.max()})):
        return []
    grid, width = [a.values[pick] for a, pick in zip(view.axes, picks, strict=True)], thickness(0.6)
    lines = ax.contour(*grid, values.T, levels, colors="black", linewidths=width, linestyles="-")
    lines.set(
        gid="contours", path_effects=[withStroke(linewidth=2.2 * width, foreground=(1, 1, 1, 0.7))]
    )
    for label in ax.clabel(lines, fmt="%g", fontsize=0.9 * font_points()):
        label.set(gid=MARK, path_effects=[withStroke(linewidth=2, foreground="white")])
    return [Line2D([], [], color="black", lw=width, label=plain(field))]


def draw_condition(ax: Axes, view: View, condition: str) -> list[Key]:
    """Pales the cells that do not meet it."""
    fails = ~meets(view.read(condition))
    if not fails.any():
        return []
    if view.as_lines:
        style: Table = {
            "transform": ax.get_xaxis_transform(),
            "step": "mid",
            "lw": 0,
            "zorder": 2.5,
        }
        ax.fill_between(view.axes[0].values, 0, fails, color=(0.85, 0.85, 0.85, 0.6), **style)
    else:
        view.paint(ax, np.ma.masked_equal(fails, False), cmap=ListedColormap([_VEIL]))
    shade = "shaded" if view.as_lines else "pale"
    return [
        Patch(facecolor="0.9", edgecolor="0.5", lw=0.4, label=f"{shade}: fails {plain(condition)}")
    ]


def draw_best(ax: Axes, view: View, found: Table, goal: str) -> list[Key]:
    place = [found["cell"][name] for name in view.names]
    at = ", ".join(f"{axis.label} = {x:.4g}" for axis, x in zip(view.axes, place, strict=True))
    label = f"{'least' if goal == 'min' else 'greatest'}: {found['value']:.4g} at {at}"
    point = (place[0], found["value"]) if view.as_lines else place
    style: Table = {"gid": "best", "zorder": 6, "clip_on": False, "in_layout": False}
    ax.plot(*point, scalex=False, scaley=False, **style, **_STAR)
    return [Line2D([], [], label=label, **_STAR)]
