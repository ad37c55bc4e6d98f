"""Rotation numbers: the labels of Arnold tongues, and the devil's staircase."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from scanner.listings.tongues import as_fraction, deepest_cells, tongue_codes
from scanner.plots.palette import LINE_COLOURS
from scanner.plots.regions import page_grid
from scanner.plots.view import View

_MOST_LABELS = 30
_LEAST_AREA = 12  # of a labelled tongue, in square points
_PIXELS_A_POINT = 2
_HALO = [withStroke(linewidth=2, foreground="white")]
_LEAST_PLATEAU = 0.008  # of a labelled step, as a share of the axis


def _codes(view: View) -> NDArray[Any]:
    return tongue_codes(view.read("rotation_p").filled(0), view.read("rotation_q").filled(0))


def _name(code: int) -> str:
    return "{}/{}".format(*as_fraction(code).as_integer_ratio())


def label_tongues(ax: Axes, view: View) -> None:
    """Largest first. One that is too thin to hold its label gets it nearby, on a leader line."""
    points = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    (xs, columns), (ys, rows) = (
        page_grid(axis, max(int(length * _PIXELS_A_POINT), 2))
        for axis, length in zip(view.axes, points, strict=True)
    )
    page = _codes(view)[np.ix_(columns, rows)]
    codes, areas = np.unique(page[page > 0], return_counts=True)
    large = [
        c
        for a, c in sorted(zip(-areas, codes.tolist(), strict=True))[:_MOST_LABELS]
        if -a >= _LEAST_AREA * _PIXELS_A_POINT**2
    ]
    deepest, frame = deepest_cells(page), Bbox.from_bounds(0, 0, *points)
    is_labelled, taken = np.isin(page, large), list[Bbox]()
    for code in large:
        (i, j), depth = deepest[code]
        text, anchor = _name(code), np.array([i, j]) / _PIXELS_A_POINT
        fitting = depth / _PIXELS_A_POINT / (0.2 + 0.17 * len(text))
        size = float(np.clip(fitting, 6.5, 10))
        half = np.array([0.3 * len(text), 0.5]) * size + 1
        best = None
        for offset in _offsets(half, is_inside=fitting >= 4.5):
            box = Bbox([anchor + offset - half, anchor + offset + half])
            if box.count_overlaps(taken) or not all(frame.contains(*c) for c in box.get_points()):
                continue
            under = tuple(
                slice(*(ends * _PIXELS_A_POINT).astype(int)) for ends in box.get_points().T
            )
            hidden = (is_labelled[under] & (page[under] != code)).mean()
            cost = hidden + np.hypot(*offset) / 60 if offset.any() else -1
            best = min(best or (np.inf,), (cost, tuple(offset), len(taken)))
        if best is None:
            continue
        offset = np.array(best[1])
        taken.append(Bbox([anchor + offset - half, anchor + offset + half]))
        leader = {"arrowstyle": "-", "lw": 0.5, "shrinkA": 0, "shrinkB": 0}
        ax.annotate(
            text,
            (xs[i], ys[j]),
            best[1],
            textcoords="offset points",
            fontsize=size,
            ha="center",
            va="center_baseline",
            path_effects=_HALO,
            bbox={"pad": 0.5, "facecolor": "none", "linewidth": 0},
            arrowprops=leader if offset.any() else None,
            zorder=5,
        )


def _offsets(half: NDArray[Any], *, is_inside: bool) -> Iterator[NDArray[Any]]:
    if is_inside:
        yield np.zeros(2)
    for gap, angle in product((6, 12, 20), np.arange(12) * np.pi / 6):
        yield (half + gap) * [np.cos(angle), np.sin(angle)]


def draw_staircase(ax: Axes, view: View) -> None:
    axis, codes = view.axes[0], _codes(view)
    rotation = view.read("rotation").filled(np.nan).astype(float)
    size = float(np.clip(60 / np.sqrt(axis.values.size), 1.2, 5))
    for cells, colour, name in (
        (codes == 0, "0.45", "not locked"),
        (codes > 0, LINE_COLOURS[0], "locked"),
    ):
        style: Any = {"color": colour, "ms": size, "mew": 0, "label": name, "rasterized": True}
        ax.plot(axis.values[cells], rotation[cells], "o", **style)
    edges = axis.to_page(axis.edges) if axis.values.size > 1 else np.zeros(2)
    for run in np.split(np.arange(codes.size), np.flatnonzero(np.diff(codes)) + 1):
        left, right = edges[[run[0], run[-1] + 1]]
        if codes[run[0]] and run.size > 2 and right - left >= _LEAST_PLATEAU * np.ptp(edges):
            place = (axis.from_page((left + right) / 2), rotation[run[0]])
            ax.annotate(
                _name(int(codes[run[0]])),
                place,
                (-2, 4),
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
    ax.update_datalim([(axis.values[0], 0), (axis.values[-1], 0)], updatey=False)
    ax.margins(x=0.01, y=0.06)
    ax.set_ylabel("Rotation number")
