"""Writing each class's mark on its large regions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from numpy.typing import NDArray
from scipy import ndimage

from scanner.plots.palette import Swatch
from scanner.plots.view import DrawnAxis, View

_MARKS_A_CLASS = 4
_FONT_POINTS = (4.5, 11.0)
_PIXELS_A_POINT = 2
_MOST_PIXELS = 1000


def mark_regions(ax: Axes, view: View, classes: NDArray[Any], swatches: list[Swatch]) -> None:
    """Works on the chart as the page shows it, so that a mark is sized to fit its region."""
    points = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    scale = min(_PIXELS_A_POINT, _MOST_PIXELS / points.max())
    (xs, columns), (ys, rows) = (
        page_grid(axis, max(int(length * scale), 2))
        for axis, length in zip(view.axes, points, strict=True)
    )
    page = classes[np.ix_(columns, rows)]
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
            )


def page_grid(axis: DrawnAxis, pixels: int) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Evenly spaced places on the page, and the cell under each."""
    edges = axis.to_page(axis.edges)
    places = edges[0] + (np.arange(pixels) + 0.5) / pixels * (edges[-1] - edges[0])
    return axis.from_page(places), np.searchsorted(edges, places) - 1


def roomiest_places(region: NDArray[np.bool_], least: float) -> list[tuple[Any, float]]:
    """The centres and radii of the largest discs, one to a connected part, well apart."""
    if region.sum() < 3 * least**2:
        return []
    # A little speckle does not stop a region from taking a mark.
    solid = ndimage.uniform_filter(region.astype(np.float32), 5) > 0.6
    room = ndimage.distance_transform_edt(np.pad(solid, 1))[1:-1, 1:-1] * region
    parts, count = ndimage.label(ndimage.binary_dilation(room >= least, iterations=3))
    centres = ndimage.maximum_position(room, parts, range(1, count + 1)) if count else []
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
