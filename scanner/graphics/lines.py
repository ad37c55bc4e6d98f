"""Equilibria against a parameter: solid where stable, with the turning dose marked."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from scanner.common.errors import InputError
from scanner.common.palette import LINE_COLOURS
from scanner.common.types import Masked, Values
from scanner.graphics.view import View
from scanner.measures.charts import (
    Numbers,
)


def draw_lines(ax: Axes, view: View, chart: Numbers, legend: bool) -> None:
    """One line for each value of the second axis, if there is one."""
    x = view.axes[0].values
    names = [f"{axis.label} = {value:.6g}" for axis in view.axes[1:] for value in axis.values]
    names = list(chart.parts[: len(LINE_COLOURS)]) or names
    if len(names) > len(LINE_COLOURS):
        raise InputError(
            f"lines need a second axis of at most {len(LINE_COLOURS)} values, and this one has "
            f"{len(names)}. Pick one with --at, or scan a list of values."
        )

    def lines(values: Masked) -> Values:
        return np.ma.filled(values.astype(float), np.nan).reshape(x.size, -1).T

    heights = lines(view.read(chart.field))[: len(LINE_COLOURS)]
    is_stable = (
        lines(chart.is_stable(view)) == 1 if chart.is_stable else np.ones(heights.shape, bool)
    )
    slope_field, turning = chart.turning or (None, "")
    slopes = lines(view.read(slope_field)) if slope_field else np.full(heights.shape, np.nan)

    keys, has_turn = [], False
    # Lines added to the same Axes by later calls go on to the next colours.
    used = sum(line.get_gid() == "response" for line in ax.lines)
    for i, (height, stable, slope) in enumerate(zip(heights, is_stable, slopes, strict=True)):
        colour = LINE_COLOURS[(used + i) % len(LINE_COLOURS)]
        style = ".-" if x.size <= 50 else "-"
        width = 1.5 if chart.is_stable else 0.8
        ax.plot(x, np.where(stable, height, np.nan), style, color=colour, lw=width, gid="response")
        joins = np.convolve(~stable, [1, 1, 1])[1:-1] > 0
        ax.plot(x, np.where(joins, height, np.nan), "--", color=colour, lw=1)
        for place, level in _turning_points(x, height, slope):
            has_turn = True
            ax.plot(
                place, level, "o", color=colour, markeredgecolor="black", gid="turning", zorder=3
            )
            if not names:
                text = f"{turning} = {place:.4g}"
                ax.annotate(text, (place, level), (0, 7), textcoords="offset points", ha="center")
        keys += [Line2D([], [], color=colour, label=name) for name in names[i : i + 1]]

    if (~is_stable & np.isfinite(heights)).any():
        keys.append(Line2D([], [], color="0.2", label="stable"))
        keys.append(Line2D([], [], color="0.2", lw=1, linestyle="--", label="unstable"))
    if has_turn and names:
        keys.append(Line2D([], [], color="0.2", marker="o", lw=0, label=turning))
    if chart.has_zero_line:
        ax.axhline(0, color="0.3", linewidth=0.6)
    ax.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)
    ax.margins(x=0.01 if x.size <= 50 else 0, y=0.08)
    ax.set_ylabel(chart.label)
    if legend and keys:
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(keys) > 3 else {}
        ax.legend(handles=keys, frameon=False, fontsize="small", **beside)


def _turning_points(x: Values, height: Values, slope: Values) -> list[tuple[float, float]]:
    """Where the slope passes through 0, by linear interpolation."""
    before = np.flatnonzero(
        ((slope[:-1] > 0) & (slope[1:] <= 0)) | ((slope[:-1] < 0) & (slope[1:] >= 0))
    )
    share = slope[before] / (slope[before] - slope[before + 1])
    places = x[before] + share * (x[before + 1] - x[before])
    return list(zip(places, np.interp(places, x, height), strict=True))
