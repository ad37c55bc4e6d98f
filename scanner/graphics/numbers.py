"""Charts of fields whose values are numbers: the Lyapunov chart above all."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from scanner.common.errors import InputError
from scanner.common.palette import Swatch
from scanner.common.types import Masked
from scanner.graphics.view import View
from scanner.measures.charts import (
    Numbers,
)

Limits = tuple[float, float]

_MISSING = Swatch("#a6a6a6", "not computed")
_OUTLIERS = 0.5  # the percentage at each end that may run off the colour scale


def draw_numbers(
    ax: Axes, view: View, chart: Numbers, norm: Normalize, bar_beside: Axes | list[Axes] | None
) -> None:
    values = view.read(chart.field)
    numbers = np.ma.filled(values.astype(float), np.nan)
    low, high = norm.vmin, norm.vmax
    assert low is not None and high is not None
    colours = colormaps["RdBu_r" if isinstance(norm, TwoSlopeNorm) else "viridis"]
    # Clipping gives -inf, a superstable cell, the end colour; Matplotlib would leave it blank.
    image = view.paint(ax, numbers.clip(low, high), cmap=colours, norm=norm)
    keys = _cover_gaps(ax, view, chart.gaps, values)
    if bar_beside is not None:
        ends = (bool((numbers < low).any()), bool((numbers > high).any()))
        extend = {(0, 0): "neither", (1, 0): "min", (0, 1): "max", (1, 1): "both"}[ends]
        bar = ax.figure.colorbar(image, ax=bar_beside, label=chart.label, extend=extend, pad=0.02)
        if isinstance(norm, TwoSlopeNorm):
            bar.set_ticks(_ticks_on_both_sides(low, norm.vcenter, high))
        if keys:
            ax.legend(handles=keys, loc="upper right", fontsize="small")


def colour_scale(chart: Numbers, views: list[View], limits: Limits | None) -> Normalize:
    numbers = np.concatenate([view.read(chart.field).compressed() for view in views]).astype(float)
    finite = numbers[np.isfinite(numbers)]
    is_log = chart.is_log and (finite > 0).any()
    finite = finite[finite > 0] if is_log else finite
    percentiles = (_OUTLIERS, 100 - _OUTLIERS)
    low, high = limits or (np.percentile(finite, percentiles) if finite.size else (0, 0))
    if (centre := chart.split_at) is not None and (chart.splits_always or low < centre < high):
        if limits and not low < centre < high:
            raise InputError(f"this scale is split at {centre}. Give limits on both sides of it.")
        # A side that holds only the rounding noise of tori must not be stretched to full colour.
        least = 0 if limits else 0.05 * max(centre - low, high - centre) or 1
        return TwoSlopeNorm(centre, min(low, centre - least), max(high, centre + least))
    if is_log and low > 0:
        return LogNorm(low, high) if low < high else LogNorm(low / 10, high * 10)
    margin = 0 if low < high else 0.05 * abs(low) or 1
    return Normalize(low - margin, high + margin)


def _cover_gaps(ax: Axes, view: View, undefined: Swatch, values: Masked) -> list[Patch]:
    """Paint the cells that have no number, and return their keys."""
    keys, missing = [], np.ma.getmaskarray(values)
    for cells, swatch in ((np.isnan(values.data) & ~missing, undefined), (missing, _MISSING)):
        if cells.any():
            view.paint(ax, np.ma.masked_equal(cells, False), cmap=ListedColormap([swatch.colour]))
            keys.append(Patch(color=swatch.colour, label=swatch.legend))
    return keys


def _ticks_on_both_sides(low: float, centre: float, high: float) -> list[float]:
    locator = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10])
    ticks = {*locator.tick_values(low, centre), *locator.tick_values(centre, high), centre}
    return sorted(tick for tick in ticks if low <= tick <= high)
