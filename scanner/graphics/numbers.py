"""Charts of fields whose values are numbers: colours over a plane, or lines and densities along an
axis."""

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import (
    Colormap,
    LinearSegmentedColormap,
    ListedColormap,
    LogNorm,
    Normalize,
    TwoSlopeNorm,
    to_rgba,
)
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from scanner.common.arrays import Masked, Values
from scanner.common.errors import InputError
from scanner.common.palette import INK, LINE_COLOURS, Swatch
from scanner.common.tables import Table
from scanner.graphics.legends import font_points
from scanner.graphics.style import dots, thickness
from scanner.graphics.view import View
from scanner.measures.chart import Density, Numbers

Limits = tuple[float, float]

_MISSING = Swatch("#a6a6a6", "not computed")
_OUTLIERS = 0.5  # the percentage at each end that may run off the colour scale
_FULL_WIDTH = 5.5  # inches of a diagram that fills a page; a narrower one has smaller dots
_ROWS, _MOST_COLUMNS = 400, 2048
_DARKEST = 8  # the density that takes full ink, as a multiple of an even spread
_INKS = (INK, *LINE_COLOURS[2:])


def draw_numbers(
    ax: Axes,
    view: View,
    chart: Numbers,
    colouring: tuple[Normalize, Colormap | None],
    bar_beside: Axes | list[Axes] | None,
) -> list[Patch]:
    """Returns the keys of the cells that have no number."""
    norm, cmap = colouring
    values = view.read(chart.field)
    numbers = np.ma.filled(values.astype(float), np.nan)
    low, high = norm.vmin, norm.vmax
    assert low is not None and high is not None
    # Clipping gives -inf, a superstable cell, the end colour; Matplotlib would leave it blank.
    image = view.paint(ax, numbers.clip(low, high), cmap=cmap or colours_for(norm), norm=norm)
    keys = []
    for cells, swatch in gaps_in(view, chart):
        view.paint(ax, np.ma.masked_equal(cells, False), cmap=ListedColormap([swatch.colour]))
        keys.append(Patch(color=swatch.colour, label=swatch.legend))
    if bar_beside is not None:
        ends = (bool((numbers < low).any()), bool((numbers > high).any()))
        extend = {(0, 0): "neither", (1, 0): "min", (0, 1): "max", (1, 1): "both"}[ends]
        bar = ax.figure.colorbar(image, ax=bar_beside, label=chart.label, extend=extend, pad=0.02)
        if isinstance(norm, TwoSlopeNorm):
            bar.set_ticks(_ticks_on_both_sides(low, norm.vcenter, high))
    return keys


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


def colours_for(norm: Normalize) -> Colormap:
    return colormaps["RdBu_r" if isinstance(norm, TwoSlopeNorm) else rcParams["image.cmap"]]


def gaps_in(view: View, chart: Numbers) -> list[tuple[Values, Swatch]]:
    """The cells that have no number, for each reason that occurs."""
    values = view.read(chart.field)
    missing = np.ma.getmaskarray(values)
    undefined = chart.gaps(view) if callable(chart.gaps) else chart.gaps
    reasons = ((np.isnan(values.data) & ~missing, undefined), (missing, _MISSING))
    return [(cells, swatch) for cells, swatch in reasons if cells.any()]


def _ticks_on_both_sides(low: float, centre: float, high: float) -> list[float]:
    locator = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10])
    ticks = {*locator.tick_values(low, centre), *locator.tick_values(centre, high), centre}
    return sorted(tick for tick in ticks if low <= tick <= high)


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
    is_stable = (lines(chart.is_stable(view)) if chart.is_stable else np.ones(heights.shape)) == 1
    slope_field, turning = chart.turning or (None, "")
    slopes = lines(view.read(slope_field)) if slope_field else np.full(heights.shape, np.nan)

    keys, has_turn = [], False
    # Lines added to the same Axes by later calls go on to the next colours.
    used = sum(line.get_gid() == "response" for line in ax.lines)
    for i, (height, stable, slope) in enumerate(zip(heights, is_stable, slopes, strict=True)):
        colour = LINE_COLOURS[(used + i) % len(LINE_COLOURS)]
        style = ".-" if x.size <= 50 else "-"
        width = thickness(1.5 if chart.is_stable else 0.8)
        ax.plot(x, np.where(stable, height, np.nan), style, color=colour, lw=width, gid="response")
        joins = np.convolve(~stable, [1, 1, 1])[1:-1] > 0
        ax.plot(x, np.where(joins, height, np.nan), "--", color=colour, lw=thickness(1))
        for place, level in _turning_points(x, height, slope):
            has_turn = True
            ax.plot(place, level, "o", color=colour, mec="black", gid="turning", zorder=3)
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
        beside: Table = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(keys) > 3 else {}
        ax.legend(handles=keys, frameon=False, fontsize=font_points(), **beside)


def _turning_points(x: Values, height: Values, slope: Values) -> list[tuple[float, float]]:
    """Where the slope passes through 0, by linear interpolation."""
    left, right = slope[:-1], slope[1:]
    before = np.flatnonzero(((left > 0) & (right <= 0)) | ((left < 0) & (right >= 0)))
    share = slope[before] / (slope[before] - slope[before + 1])
    places = x[before] + share * (x[before + 1] - x[before])
    return list(zip(places, np.interp(places, x, height), strict=True))


def draw_density(ax: Axes, view: View, chart: Density, limits: Limits | None) -> list[Line2D]:
    """Drawn again on the same Axes, it takes another colour. Returns the key of the mean."""
    axis, states = view.axes[0], view.read(chart.field).filled(np.nan)
    period = view.read(chart.period).filled(0)
    earlier = sum(mesh.get_gid() == "density" for mesh in ax.get_children())
    ink = _INKS[earlier % len(_INKS)]
    low, high = limits or state_range(states)
    if earlier and not limits:
        low, high = min(low, ax.get_ylim()[0]), max(high, ax.get_ylim()[1])

    # A cycle is a few exact points, which bins would blur.
    is_cycle = (period > 0) & (period <= states.shape[1])
    cell, step = np.nonzero(is_cycle[:, None] & (np.arange(states.shape[1]) < period[:, None]))
    room = min(ax.bbox.width / ax.figure.dpi / _FULL_WIDTH, 1)
    size = float(np.clip(30 * np.sqrt(room / axis.values.size), 0.7 * room**0.5, 3))
    ax.plot(axis.values[cell], states[cell, step], color=ink, rasterized=True, **dots(size))
    edges, shade = shades(view, np.where(is_cycle[:, None], np.nan, states), low, high)
    colours = LinearSegmentedColormap.from_list("ink", [to_rgba(ink, 0), to_rgba(ink, 1)])
    style: Table = {"cmap": colours, "vmin": 0, "vmax": 1, "gid": "density"}
    if axis.values.size > 1 and axis.is_even:  # an image draws many times faster than a mesh
        extent = (edges[0], edges[-1], low, high)
        ax.imshow(shade.T, origin="lower", extent=extent, aspect="auto", **style)
    else:
        ax.pcolormesh(edges, np.linspace(low, high, _ROWS + 1), shade.T, rasterized=True, **style)
    ax.set(xlim=edges[[0, -1]], ylim=(low, high), ylabel=chart.label)
    if chart.mean is None or earlier:
        return []
    mean = view.read(chart.mean).filled(np.nan)
    return ax.plot(axis.values, mean, color="#d55e00", lw=thickness(0.7), label="mean", gid="mean")


def state_range(states: Values) -> Limits:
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


def shades(view: View, states: Values, low: float, high: float) -> tuple[Values, Values]:
    axis, cells = view.axes[0], len(states)
    firsts = np.linspace(0, cells, min(cells, _MOST_COLUMNS) + 1).astype(int)
    edges = axis.edges[firsts] if cells > 1 else axis.values[0] + np.array([-0.5, 0.5])
    columns = np.split(states, firsts[1:-1])
    shares = [np.histogram(x[np.isfinite(x)], _ROWS, (low, high))[0] / x.size for x in columns]
    return edges, np.minimum(np.array(shares) * _ROWS / _DARKEST, 1) ** 0.55
