"""Rotation numbers: the labels of Arnold tongues, and the devil's staircase."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from scanner.analysis.listings import as_fraction, deepest_cells, tongue_codes
from scanner.common.arrays import Values
from scanner.common.palette import LINE_COLOURS
from scanner.common.tables import Table
from scanner.graphics.classes import roomiest_places
from scanner.graphics.fitting import MARK
from scanner.graphics.style import dots
from scanner.graphics.view import View
from scanner.measures.chart import Fractions, Staircase

_MOST_LABELS, _MOST_REPEATED = 24, 4
_ROOMY = 10  # the radius in points of a part that gets a label of its own
_MOST_HIDDEN = 0.2  # the share of a label that may cover tongues
_LEAST_AREA = 12  # of a labelled tongue, in square points
_PIXELS_A_POINT = 2
_HALO = [withStroke(linewidth=2, foreground="white")]
_LEAST_PLATEAU = 0.008  # of a labelled step, as a share of the axis


def _codes(view: View, fractions: Fractions) -> Values:
    return tongue_codes(*(view.read(field).filled(0) for field in fractions))


def _name(code: int, turns: int = 0) -> str:
    return "{}/{}".format(*(as_fraction(code) + turns).as_integer_ratio())


def label_fractions(ax: Axes, view: View, fractions: Fractions) -> None:
    """Largest first. One that is too thin to hold its label gets it nearby, on a leader line."""
    points = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    (xs, ys), cells = view.on_page(points * _PIXELS_A_POINT)
    page = _codes(view, fractions)[cells]
    codes, areas = np.unique(page[page > 0], return_counts=True)
    order = np.argsort(-areas, kind="stable")[:_MOST_LABELS]
    large = codes[order][areas[order] >= _LEAST_AREA * _PIXELS_A_POINT**2].tolist()
    deepest, placer = deepest_cells(page), _Placer(np.isin(page, large), points)
    spots = [(code, *deepest[code]) for code in large]
    for code in large[:_MOST_REPEATED]:  # a tongue can have several large parts
        others = roomiest_places(page == code, _ROOMY * _PIXELS_A_POINT)[1:]
        spots += [(code, *spot) for spot in others]
    for code, (i, j), depth in spots:
        text = _name(code)
        fitting = depth / _PIXELS_A_POINT / (0.2 + 0.17 * len(text))
        size = float(np.clip(fitting, 6.5, 10))
        half = np.array([0.3 * len(text), 0.5]) * size + 2
        offset = placer.place(np.array([i, j]) / _PIXELS_A_POINT, half, is_inside=fitting >= 4.5)
        if offset is None:
            continue
        leader = {"arrowstyle": "-", "lw": 0.5, "shrinkA": 0, "shrinkB": 0}
        ax.annotate(
            text,
            (xs[i], ys[j]),
            offset,
            textcoords="offset points",
            fontsize=size,
            ha="center",
            va="center_baseline",
            path_effects=_HALO,
            bbox={"pad": 0.5, "facecolor": "none", "linewidth": 0},
            arrowprops=leader if any(offset) else None,
            zorder=5,
            gid=MARK,
        )


class _Placer:
    """Finds room for labels, clear of each other and of the tongues. Lengths are in points."""

    def __init__(self, is_tongue: NDArray[np.bool_], page: Values) -> None:
        self.is_tongue, self.page = is_tongue, page
        self.taken: list[Bbox] = []

    def place(self, anchor: Values, half: Values, *, is_inside: bool) -> tuple[float, float] | None:
        """The label's offset from its anchor; None if there is no room."""
        best, least = None, np.inf
        for offset in _offsets(half, is_inside=is_inside):
            corners = np.array([anchor + offset - half, anchor + offset + half])
            is_off = (corners < 0).any() or (corners > self.page).any()
            if is_off or Bbox(corners).count_overlaps(self.taken):
                continue
            under = tuple(slice(*ends) for ends in (corners.T * _PIXELS_A_POINT).astype(int))
            hidden = self.is_tongue[under].mean() if offset.any() else 0
            if hidden < _MOST_HIDDEN and (cost := hidden + np.hypot(*offset) / 100) < least:
                best, least = offset, cost
        if best is None:
            return None
        self.taken.append(Bbox([anchor + best - half, anchor + best + half]))
        return best[0], best[1]


def _offsets(half: Values, *, is_inside: bool) -> Iterator[Values]:
    if is_inside:
        yield np.zeros(2)
    for gap, angle in product((5, 12, 22, 34), np.arange(12) * np.pi / 6):
        yield (half + gap) * [np.cos(angle), np.sin(angle)]


def draw_staircase(ax: Axes, view: View, chart: Staircase) -> None:
    axis, codes = view.axes[0], _codes(view, chart.fractions)
    rotation = view.read(chart.field).filled(np.nan).astype(float)
    turns, defined = np.zeros(codes.size, int), np.flatnonzero(np.isfinite(rotation))
    if chart.climbs:
        jumps = np.diff(rotation[defined])
        turns[defined[1:]] = np.cumsum(np.where(np.abs(jumps) > 0.75, -np.sign(jumps), 0))
    rotation += turns
    size = float(np.clip(60 / np.sqrt(axis.values.size), 1.2, 5))
    kinds = ((codes == 0, "0.45", "not locked"), (codes > 0, LINE_COLOURS[0], "locked"))
    for cells, colour, name in kinds:
        style: Table = {"color": colour, "label": name, "rasterized": True}
        ax.plot(axis.values[cells], rotation[cells], **dots(size), **style)
    edges = axis.to_page(axis.edges) if axis.values.size > 1 else np.zeros(2)
    for run in np.split(np.arange(codes.size), np.flatnonzero(np.diff(codes)) + 1):
        left, right = edges[[run[0], run[-1] + 1]]
        if codes[run[0]] and run.size > 2 and right - left >= _LEAST_PLATEAU * np.ptp(edges):
            place = (axis.from_page((left + right) / 2), rotation[run[0]])
            text = _name(int(codes[run[0]]), int(turns[run[0]]))
            ax.annotate(
                text,
                place,
                (-2, 4),
                textcoords="offset points",
                ha="center",
                size="small",
                gid=MARK,
            )
    ax.update_datalim([(axis.values[0], 0), (axis.values[-1], 0)], updatey=False)
    ax.margins(x=0.01, y=0.06)
    ax.set_ylabel(chart.label)
