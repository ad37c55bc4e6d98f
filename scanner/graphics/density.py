"""The bifurcation diagram: where a variable spends its time, against a parameter."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.lines import Line2D

from scanner.common.arrays import Values
from scanner.common.palette import INK, LINE_COLOURS
from scanner.graphics.numbers import Limits
from scanner.graphics.view import View
from scanner.measures.chart import Density

_ROWS, _MOST_COLUMNS = 400, 2048
_DARKEST = 8  # the density that takes full ink, as a multiple of an even spread
_INKS = (INK, *LINE_COLOURS[2:])


def draw_density(ax: Axes, view: View, chart: Density, limits: Limits | None) -> list[Line2D]:
    """Drawn again on the same Axes, it takes another colour. Returns the key of the mean."""
    axis, states = view.axes[0], view.read(chart.field).filled(np.nan)
    period = view.read(chart.period).filled(0)
    earlier = sum(mesh.get_gid() == "density" for mesh in ax.get_children())
    ink = _INKS[earlier % len(_INKS)]
    low, high = limits or _range(states)
    if earlier and not limits:
        low, high = min(low, ax.get_ylim()[0]), max(high, ax.get_ylim()[1])

    # A cycle is a few exact points, which bins would blur.
    is_cycle = (period > 0) & (period <= states.shape[1])
    cell, step = np.nonzero(is_cycle[:, None] & (np.arange(states.shape[1]) < period[:, None]))
    size = float(np.clip(30 / np.sqrt(axis.values.size), 0.7, 3))
    ax.plot(axis.values[cell], states[cell, step], "o", ms=size, mew=0, color=ink, rasterized=True)
    edges, shade = _shades(view, np.where(is_cycle[:, None], np.nan, states), low, high)
    colours = LinearSegmentedColormap.from_list("ink", [to_rgba(ink, 0), to_rgba(ink, 1)])
    style: Any = {"cmap": colours, "vmin": 0, "vmax": 1, "gid": "density"}
    if axis.values.size > 1 and axis.is_even:  # an image draws many times faster than a mesh
        extent = (edges[0], edges[-1], low, high)
        ax.imshow(shade.T, origin="lower", extent=extent, aspect="auto", **style)
    else:
        ax.pcolormesh(edges, np.linspace(low, high, _ROWS + 1), shade.T, rasterized=True, **style)
    ax.set(xlim=edges[[0, -1]], ylim=(low, high), ylabel=chart.label)
    if chart.mean is None or earlier:
        return []
    mean = view.read(chart.mean).filled(np.nan)
    return ax.plot(axis.values, mean, color="#d55e00", lw=0.7, label="mean", gid="mean")


def _range(states: Values) -> Limits:
    finite = states[np.isfinite(states)]
    if not finite.size:
        return 0, 1
    low, high = float(finite.min()), float(finite.max())
    # A few vast outbreaks must not flatten everything else.
    usual_low, usual_high = np.percentile(finite, (0.2, 99.8))
    if high - low > 4 * (usual_high - usual_low) > 0:
        low, high = usual_low, usual_high
    margin = 0.04 * (high - low) or 0.05 * abs(low) or 1
    return low - margin, high + margin


def _shades(view: View, states: Values, low: float, high: float) -> tuple[Values, Values]:
    axis, cells = view.axes[0], len(states)
    firsts = np.linspace(0, cells, min(cells, _MOST_COLUMNS) + 1).astype(int)
    edges = axis.edges[firsts] if cells > 1 else axis.values[0] + np.array([-0.5, 0.5])
    counts = np.array(
        [
            np.histogram(part[np.isfinite(part)], _ROWS, (low, high))[0] / part.size
            for part in np.split(states, firsts[1:-1])
        ]
    )
    return edges, np.minimum(counts * _ROWS / _DARKEST, 1) ** 0.55
