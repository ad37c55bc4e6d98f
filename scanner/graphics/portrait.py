"""One orbit: its phase portrait with nullclines, and its time series."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import AsinhLocator, MaxNLocator
from numpy.typing import NDArray

from scanner.common.arrays import Values
from scanner.common.palette import INK, LINE_COLOURS
from scanner.common.tables import Table
from scanner.common.wording import symbol
from scanner.graphics.overlays import zero_line
from scanner.graphics.solid import label_solid
from scanner.graphics.style import Size, dots, inches, read_size

_MOST_SERIES, _SETTLED_STEPS, _COBWEB_STEPS = 4, 60, 150
_NARROW = 5  # inches
_STEEP = 4  # times the change in the cells on either side
_VIRTUAL: Table = {"marker": "X", "color": "white", "mec": "0.35", "ms": 7, "lw": 0}
_EQUILIBRIA = {"sink": ("o", "#009e73"), "saddle": ("D", "white"), "source": ("o", "white")}


class StepField(NamedTuple):
    """One step of the map over the portrait's window."""

    names: list[str]  # of its one or two variables
    grid: list[Values]  # their values
    change: Values | None  # of each, in a step from every point of the grid; None if it is forced


def new_figure(series: int, size: Size, *, is_solid: bool) -> tuple[Axes, Any]:
    """The portrait's Axes, and a pair for each time series. In a narrow figure those go beneath."""
    count, is_narrow = min(series, _MOST_SERIES), (read_size(size)[0] or _NARROW) < _NARROW
    usual = (3.4, 3.6 + 0.8 * count) if is_narrow else (9.6, 4.8)
    figure = Figure(figsize=inches(size, usual), layout="constrained")
    if is_narrow:
        halves = figure.add_gridspec(2, 1, height_ratios=(3, 0.8 * count))
    else:
        halves = figure.add_gridspec(1, 2, width_ratios=(1, 1.05))
    rows = halves[1].subgridspec(count, 2, width_ratios=(3, 2))
    ax = figure.add_subplot(halves[0], projection="3d" if is_solid else None)
    return ax, rows.subplots(sharex="col", sharey="row", squeeze=False)


def draw_series(panels: Any, found: Table, job: Table, names: list[str]) -> None:
    shown = list(dict.fromkeys([*names, *found["series"]]))
    for (early, late), name in zip(panels, shown, strict=False):
        settled = found["attractor"][name][: max(_SETTLED_STEPS, 2 * found["period"])]
        for ax, values in ((early, found["series"][name]), (late, settled)):
            ax.plot(values, "o-", color=INK, lw=0.4, ms=2 if values.size <= 300 else 0, mew=0)
            ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        early.set_ylabel(symbol(name, job))
        if found["regime"] == "divergent":
            early.set_yscale("asinh")
            early.yaxis.set_major_locator(AsinhLocator(1, numticks=5, base=10))
            late.set_visible(False)
    for ax, text in zip(panels[0], ("From the start", "On the attractor"), strict=True):
        ax.set_title(text, fontsize="medium")
    for ax in panels[-1]:
        ax.set_xlabel("Step")


def draw_portrait(
    ax: Axes, found: Table, job: Table, moves: StepField, *, nullclines: bool
) -> list[Line2D]:
    """Returns the keys for a legend. One variable is drawn as a cobweb."""
    labels = [symbol(name, job) for name in moves.names]
    early, late = ([found[part][name] for name in moves.names] for part in ("series", "attractor"))
    keys: list[Line2D] = []
    if len(moves.names) == 1:
        (x,) = moves.grid
        if moves.change is not None:
            image = x + moves.change[0]
            image[1:][np.abs(np.diff(image)) > np.ptp(x) / 4] = np.nan  # a jump is no part of it
            keys += ax.plot(x, image, color=LINE_COLOURS[0], lw=1.3, label="the map")
        ax.plot(x, x, color="0.5", lw=0.7)
        for values, colour, name in ((early[0], "0.7", "first steps"), (late[0], INK, "attractor")):
            web = np.repeat(values[:_COBWEB_STEPS], 2)
            keys += ax.plot(web[:-1], web[1:], color=colour, lw=0.5, label=name)
        labels.append(f"next {labels[0]}")
    else:
        if nullclines and moves.change is not None:
            keys += _draw_nullclines(
                ax, moves.grid, moves.change, labels, is_slice=len(found["series"]) > 2
            )
        keys += _draw_points(ax, found, moves.names)

    x, y = moves.grid[0], moves.grid[-1]
    names = [moves.names[0], moves.names[-1]]
    keys += _mark_equilibria(ax, found, names, [x[[0, -1]], y[[0, -1]]])
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]], xlabel=labels[0], ylabel=labels[1])
    return keys


def draw_cloud(ax: Any, found: Table, job: Table, names: list[str]) -> list[Line2D]:
    """Draws the portrait in three dimensions, and returns its keys."""
    keys = _draw_points(ax, found, names)
    keys += _mark_equilibria(ax, found, names, [ax.get_xlim(), ax.get_ylim(), ax.get_zlim()])
    label_solid(ax, [symbol(name, job) for name in names])
    return keys


def _draw_points(ax: Axes, found: Table, names: list[str]) -> list[Line2D]:
    early, late = ([found[part][name] for name in names] for part in ("series", "attractor"))
    keys = ax.plot(*early, color="0.65", label="first steps", **dots(2))
    count = found["period"] or late[0].size
    size = 5 if found["period"] else 3 if found["regime"] == "long_period" else 1
    ax.plot(*(x[:count] for x in late), color=INK, rasterized=count > 200, zorder=3, **dots(size))
    return keys + [Line2D([], [], color=INK, label="attractor", **dots(4))] * (count > 0)


def _mark_equilibria(ax: Axes, found: Table, names: list[str], window: list[Any]) -> list[Line2D]:
    keys = []
    for point in [*found["equilibria"], *found["virtual_equilibria"]]:
        place = [point["state"].get(name, np.nan) for name in names]
        if all(low <= x <= high for x, (low, high) in zip(place, window, strict=True)):
            marker, face = _EQUILIBRIA.get(label := point["stability"], ("s", "white"))
            style: Table = {"marker": marker, "color": face, "mec": "black", "ms": 6, "lw": 0}
            if point not in found["equilibria"]:
                style, label = _VIRTUAL, f"virtual {label}"
            keys += ax.plot(*place, label=label, zorder=4, **style)
    return keys


def _draw_nullclines(
    ax: Axes, grid: list[Values], changes: Values, labels: list[str], *, is_slice: bool
) -> list[Line2D]:
    keys, note = [], " (slice)" if is_slice else ""
    styles = zip(LINE_COLOURS, ("-", "--"), strict=False)
    for change, label, (colour, dashes) in zip(changes, labels, styles, strict=True):
        smooth, name = np.where(_jumps(change), np.nan, change), f"{label} unchanged{note}"
        keys += zero_line(ax, grid, smooth, name, colour, linestyle=dashes, lw=1)
    return keys


def _jumps(change: Values) -> NDArray[np.bool_]:
    """Where the sign flips with no zero. Towards a pole it grows, and across a jump it changes far
    more than on either side."""
    found = np.zeros(change.shape, bool)
    with np.errstate(invalid="ignore"):
        for values, marks in ((change, found), (change.T, found.T)):
            size, sign = np.abs(values), np.sign(values)
            flips = sign[1:-2] * sign[2:-1] < 0
            rises = np.abs(np.diff(values, axis=0))
            is_steep = rises[1:-1] > _STEEP * np.minimum(rises[:-2], rises[2:])
            is_steep &= rises[1:-1] > np.maximum(rises[:-2], rises[2:]) * _STEEP / 2
            marks[1:-2] |= flips & (is_steep | ((size[1:-2] > size[:-3]) & (size[2:-1] > size[3:])))
            # At an edge there is only one side to go by.
            for edge, inner in ((0, 1), (-1, -2)):
                marks[edge] |= (sign[edge] * sign[inner] < 0) & (
                    rises[edge] > _STEEP * rises[inner]
                )
    return found
