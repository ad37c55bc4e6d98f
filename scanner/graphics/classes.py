"""Charts of fields whose values are classes, such as periods, each marked on its large regions."""

from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, to_hex, to_rgb
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from scipy import ndimage

from scanner.common.arrays import Values
from scanner.common.palette import Swatch
from scanner.graphics.fitting import MARK
from scanner.graphics.view import View
from scanner.measures.chart import Classes, Classified, PointSet, by_name, own_classes

_MISSING = Swatch("#ffffff", "not computed", "", "0.15")
_MARKERS, _MOST_KEYS = "osD^vPX", 6
_MARKS_A_CLASS = 4
_FONT_POINTS = (4.5, 11.0)
_PIXELS_A_POINT = 2
_MOST_PIXELS = 1000


def classify(view: View, chart: Classes) -> Classified:
    """The last swatch is for cells that have not been computed."""
    if chart.classify:
        codes, palette = chart.classify(view)
    elif chart.swatches:
        codes, palette = by_name(view, chart.field, chart.swatches)
    else:
        codes, palette = own_classes(view, chart.field)
    codes = np.where(np.ma.getmaskarray(view.read(chart.field)), len(palette), codes)
    return Classified(codes, [*palette, _MISSING])


def _recoloured(palette: list[Swatch], colours: Colormap) -> list[Swatch]:
    """A short list of colours is taken in turn. Along a continuous scale, classes lie a golden
    section apart, which keeps a few far from each other. Greys keep their meaning."""

    def colour(place: int) -> str:
        return to_hex(colours(place % colours.N if colours.N <= 32 else (0.15 + 0.618 * place) % 1))

    return [
        swatch._replace(colour=colour(place)) if np.ptp(to_rgb(swatch.colour)) > 0.1 else swatch
        for place, swatch in enumerate(palette)
    ]


def draw_classes(ax: Axes, view: View, chart: Classes, cmap: Colormap | None) -> dict[int, Swatch]:
    """Returns the classes that occur, keyed by their order in a legend."""
    codes, palette = classify(view, chart)
    palette = _recoloured(palette, cmap) if cmap else palette
    present, classes = np.unique(codes, return_inverse=True)
    swatches = [palette[code] for code in present]

    if len(view.axes) == 1:
        _draw_strip(ax, view, classes, swatches, chart.label)
    else:
        colours = ListedColormap([swatch.colour for swatch in swatches])
        view.paint(ax, classes, cmap=colours, vmin=-0.5, vmax=len(swatches) - 0.5)
        _mark_regions(ax, view, classes, swatches)
    return dict(zip(present.tolist(), swatches, strict=True))


def draw_point_sets(ax: Axes, view: View, sets: list[PointSet]) -> list[Line2D]:
    """Projected onto the chart's axes, which are state variables. Returns their keys."""
    keys = []
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    for (key, label, points, colour), marker in zip(sets, cycle(_MARKERS)):
        draw = partial(ax.plot, *(points[name] for name in view.names), lw=0, gid=key, zorder=3)
        if colour:
            draw(marker=marker, ms=7.5, color="white", mew=0)
            keys += draw(marker=marker, ms=5.5, color=colour, mec="black", label=label)
            continue
        for size, shade in ((3.6, "white"), (1.6, "black")):
            draw(marker="o", ms=size, mew=0, color=shade, rasterized=True)
        keys.append(Line2D([], [], marker="o", ms=2, lw=0, color="black", label=label))
    ax.set(**limits)
    return keys[:_MOST_KEYS]


def _draw_strip(ax: Axes, view: View, classes: Values, swatches: list[Swatch], title: str) -> None:
    """One row for each class, with a tick wherever the axis is in it."""
    for row, swatch in enumerate(swatches):
        places = view.axes[0].values[classes == row]
        colour = swatch.ink or swatch.colour
        ax.plot(places, np.full(places.size, row), "|", color=colour, markersize=6, rasterized=True)
    ax.set_yticks(
        range(len(swatches)), [swatch.legend or "others" for swatch in swatches], fontsize="small"
    )
    ax.set(ylabel=title, ylim=(-0.7, len(swatches) - 0.3))
    ax.grid(axis="y", linewidth=0.4, color="0.9")


def _mark_regions(ax: Axes, view: View, classes: Values, swatches: list[Swatch]) -> None:
    """Works on the chart as the page shows it, so that a mark is sized to fit its region."""
    points = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    scale = min(_PIXELS_A_POINT, _MOST_PIXELS / points.max())
    (xs, ys), cells = view.on_page(points * scale)
    page = classes[cells]
    for index, swatch in enumerate(swatches):
        if not swatch.mark:
            continue
        # The radius of the disc that the mark needs, for each point of font size.
        radius = scale * (0.36 + 0.19 * len(swatch.mark))
        for (i, j), room in roomiest_places(page == index, radius * _FONT_POINTS[0]):
            ax.text(
                xs[i],
                ys[j],
                swatch.mark,
                color="black" if _is_light(swatch.colour) else "white",
                fontsize=min(room / radius, _FONT_POINTS[1]),
                ha="center",
                va="center_baseline",
                clip_on=True,
                gid=MARK,
            )


def roomiest_places(region: NDArray[np.bool_], least: float) -> list[tuple[Any, float]]:
    """The centres and radii of the largest discs, one to a connected part, well apart."""
    if np.count_nonzero(region) < 3 * least**2:
        return []
    # A little speckle does not stop a region from taking a mark.
    solid = ndimage.uniform_filter(region.astype(np.float32), 5) > 0.6
    room = ndimage.distance_transform_edt(np.pad(solid, 1))[1:-1, 1:-1] * region
    parts = ndimage.label(ndimage.binary_dilation(room >= least, iterations=3))[0]
    places = np.argwhere(room >= least)
    places = places[np.argsort(-room[*places.T], kind="stable")]
    centres = map(tuple, places[np.unique(parts[*places.T], return_index=True)[1]])
    chosen: list[tuple[Any, float]] = []
    for centre in sorted(centres, key=lambda centre: -room[centre]):
        if room[centre] < room.max() / 3:
            break
        distances = (np.hypot(*np.subtract(centre, other)) for other, _ in chosen)
        if min(distances, default=np.inf) > max(region.shape) / 5:
            chosen.append((centre, float(room[centre])))
    return chosen[:_MARKS_A_CLASS]


def _is_light(colour: str) -> bool:
    return float(np.dot(np.power(to_rgb(colour), 2.2), (0.2126, 0.7152, 0.0722))) > 0.24
