"""One orbit of a flow: its continuous path with the samples marked, as a portrait and over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from scanner.common.arrays import Values
from scanner.common.palette import INK, LINE_COLOURS
from scanner.common.tables import Table
from scanner.common.wording import symbol
from scanner.graphics.solid import label_solid
from scanner.graphics.style import dots, thickness

_EARLY_RETURNS, _LATE_RETURNS = 20, 12  # of a time series, which more would smother


def _samples(size: float) -> Table:
    return dots(size) | {"color": LINE_COLOURS[1]}


def _line(path: Table, name: str, job: Table) -> Values:
    """With a gap where it wraps round."""
    values = path["state"][name].copy()
    if length := job["model"].get("wrap", {}).get(name):
        values[1:][np.abs(np.diff(values)) > length / 2] = np.nan
    return values


def _draw_over_time(ax: Axes, path: Table, name: str, job: Table, returns: int) -> None:
    time, marked = path["time"], path["samples"][: returns + 1]
    shown = slice(marked[-1] + 1 if len(path["samples"]) > returns else None)
    ax.plot(time[shown], _line(path, name, job)[shown], color=INK, lw=0.6)
    ax.plot(time[marked], path["state"][name][marked], **_samples(3))
    ax.xaxis.set_major_locator(MaxNLocator(4))


def draw_series(panels: Any, found: Table, job: Table, names: list[str]) -> None:
    early, late = found["paths"]["series"], found["paths"]["attractor"]
    for (left, right), name in zip(panels, dict.fromkeys([*names, *found["series"]]), strict=False):
        _draw_over_time(left, early, name, job, _EARLY_RETURNS)
        _draw_over_time(right, late, name, job, 2 * found["period"] or _LATE_RETURNS)
        left.set_ylabel(symbol(name, job))
        if found["regime"] == "steady":
            right.axhline(found["attractor"][name][0], color=INK, lw=0.6)
            right.set_xticks([])
        right.set_visible(found["regime"] == "steady" or len(late["time"]) > 0)
    for ax, text in zip(panels[0], ("From the start", "On the attractor"), strict=True):
        ax.set_title(text, fontsize="medium")
    for ax in panels[-1]:
        ax.set_xlabel("Time")


def draw_portrait(ax: Axes, found: Table, job: Table, names: list[str]) -> list[Line2D]:
    """Returns the keys for a legend. A lone variable is drawn over time."""

    def plane(path: Table) -> list[Values]:
        return ([path["time"]] if len(names) == 1 else []) + [
            _line(path, name, job) for name in names
        ]

    early, late = found["paths"]["series"], found["paths"]["attractor"]
    keys: list[Line2D] = []
    has_attractor = len(late["time"]) > 0
    if not has_attractor or (found["period"] and len(names) > 1):
        colour = "0.78" if has_attractor else INK
        keys += ax.plot(*plane(early), color=colour, lw=0.5, label="from the start")
    if has_attractor:
        keys += ax.plot(
            *plane(late),
            color=INK,
            lw=thickness(1.1 if found["period"] else 0.25),
            label="attractor",
        )
        marks = [x[late["samples"]] for x in plane(late)]
        if len(names) > 1 and not found["period"]:
            marks = [found["attractor"][name] for name in names]
        ax.plot(*marks, rasterized=len(marks[0]) > 200, **_samples(6 if found["period"] else 2))
        keys.append(Line2D([], [], label="samples", **_samples(5)))
    if found["regime"] == "steady" and len(names) > 1:
        place = (found["attractor"][name][0] for name in names)
        keys += ax.plot(*place, "o", color="#009e73", mec="black", ms=6, label="equilibrium")
    labels = ["Time", *(symbol(name, job) for name in names)]
    if len(names) == 3:
        label_solid(ax, labels[1:])
    else:
        ax.set(xlabel=labels[-2], ylabel=labels[-1])
    return keys
