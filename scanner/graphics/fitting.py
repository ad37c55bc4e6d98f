"""Making a figure's text fit: Matplotlib's layout makes room across a label, but not along it."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox

from scanner.graphics.legends import gather_legends, legends_fit

MARK = "mark"  # the gid of a text that was sized to fit a region of its chart
_WORD = re.compile(r"(\s*)((?:\\\$|\$[^$]*\$| [=±] |\S)+)")  # a formula is one word
_ROUNDS = 5
_LEAST_POINTS = 4.0  # of a font
_TICK_GAP = 0.4  # between two labels along an axis, in font sizes
_MARGIN = 4  # points, at a figure's edge


def fit(
    figure: Figure, panels: list[Axes], *, shares_legends: bool = False, may_grow: bool = True
) -> None:
    """Lays the figure out, and leaves no text over another or beyond its edges."""
    for ax in figure.axes:
        _keep_tick_sizes(ax)
    drawn_at = [np.array(ax.bbox.size) for ax in panels]
    if shares_legends or not legends_fit(figure, panels):
        gather_legends(figure, panels, may_grow=may_grow)
    for _ in range(_ROUNDS):
        lay_out(figure)
        changes = [
            _fit_axes(ax, is_alone=len(panels) == 1) for ax in figure.axes if ax.get_visible()
        ]
        changes += [
            _wrap(text, figure.bbox.width - _pixels(figure, 2 * _MARGIN)) for text in figure.texts
        ]
        if not any(changes):
            break
    else:
        lay_out(figure)
    for ax, size in zip(panels, drawn_at, strict=True):
        _fit_marks(ax, min(*(ax.bbox.size / size), 1))


def lay_out(figure: Figure) -> None:
    engine = figure.get_layout_engine()
    assert engine
    engine.execute(figure)


def _keep_tick_sizes(ax: Axes) -> None:
    """Ticks are chosen anew at each drawing, when the style may no longer be in force."""
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_tick_params(labelsize=axis.get_major_ticks(1)[0].label1.get_fontsize())


def _pixels(figure: Any, points: float) -> float:
    return points * figure.dpi / 72


def _fit_axes(ax: Axes, *, is_alone: bool) -> bool:
    """Returns whether anything changed."""
    box, page = ax.bbox, ax.figure.bbox
    room = 2 * (
        min(box.x0 + box.x1, 2 * page.width - box.x0 - box.x1) / 2 - _pixels(ax.figure, _MARGIN)
    )
    titles = (x for x in ax.get_children() if isinstance(x, Text) and x not in ax.texts)
    is_bar = box.width < box.height / 5
    changes = [
        _wrap(x, room if is_bar or (is_alone and x is ax.title) else box.width) for x in titles
    ]
    if ax.name == "3d":
        return any(changes)
    changes += [_wrap(ax.xaxis.label, box.width), _wrap(ax.yaxis.label, 1.05 * box.height)]
    return any([*changes, _thin_ticks(ax.xaxis), _thin_ticks(ax.yaxis)])


def _wrap(text: Text, room: float) -> bool:
    """Breaks its lines between words. A word that is still too long is made smaller."""

    def length(line: str) -> float:
        text.set_text(line)
        box = text.get_window_extent()
        return box.height if text.get_rotation() else box.width

    whole = text.get_text()
    if not whole or not text.get_visible() or length(whole) <= room + 1:
        return False
    lines: list[str] = []
    for gap, word in _WORD.findall(whole):
        joined = f"{lines[-1]}{gap.replace(chr(10), ' ')}{word}" if lines else word
        lines[-1:] = [joined] if not lines or length(joined) <= room else [lines[-1], word]
    if (longest := length("\n".join(lines))) > room:
        text.set_fontsize(max(float(text.get_fontsize()) * room / longest, _LEAST_POINTS))
    return text.get_text() != whole or longest > room


def tick_labels(axis: Axis) -> list[tuple[float, Text]]:
    """Lists those that show, in order along it, each with its value."""
    low, high = sorted(axis.get_view_interval())
    slack, found = 1e-10 * (high - low), []
    for is_minor in (False, True):
        labels = axis.get_ticklabels(minor=is_minor)
        places = ((label.get_position()[axis.axis_name == "y"], label) for label in labels)  # type: ignore[attr-defined]
        found += [
            (x, label)
            for x, label in places
            if low - slack <= x <= high + slack and label.get_text()
        ]
    return sorted(found, key=lambda pair: pair[0])


def _thin_ticks(axis: Axis) -> bool:
    def touch(one: Text, other: Text) -> bool:
        gap = _pixels(axis.figure, _TICK_GAP * float(one.get_fontsize())) * (
            axis is axis.axes.xaxis
        )
        return one.get_window_extent().padded(gap, 0).overlaps(other.get_window_extent())

    def is_crowded() -> bool:
        return any(touch(one, other) for (_, one), (_, other) in pairwise(tick_labels(axis)))

    if not is_crowded():
        return False
    for remedy in _remedies(axis, touch):
        remedy()
        if not is_crowded():
            break
    return True


def _remedies(axis: Axis, touch: Callable[[Text, Text], bool]) -> list[Callable[[], Any]]:
    """Lists them from the mildest."""

    def drop() -> None:
        (first, kept), *others = sorted(tick_labels(axis), key=lambda pair: pair[0] != 0)
        values, labels = [first], [kept]
        for value, label in others:
            if not any(touch(label, other) for other in labels):
                values, labels = [*values, value], [*labels, label]
        axis.set_major_locator(FixedLocator(sorted(values)))

    def shrink() -> None:
        size = max(0.85 * float(tick_labels(axis)[0][1].get_fontsize()), _LEAST_POINTS)
        axis.set_tick_params(labelsize=size)

    def fewer() -> None:
        locator.set_params(nbins=max(len(tick_labels(axis)) - 2, 1), min_n_ticks=2)  # type: ignore[call-arg]

    locator = axis.get_major_locator()
    if isinstance(axis.get_major_formatter(), FuncFormatter):  # they are names, and all are needed
        return [*[shrink] * 5, drop]
    return [
        lambda: axis.set_minor_formatter(NullFormatter()),
        *[fewer] * 4 * isinstance(locator, MaxNLocator),
        drop,
    ]


def _fit_marks(ax: Axes, scale: float) -> None:
    """The panel has shrunk since they were sized. One that has lost its room is left out."""
    taken: list[Bbox] = [line.get_window_extent() for line in ax.lines if line.get_gid() == "best"]
    for text in sorted(ax.texts, key=lambda text: text.get_gid() == MARK):
        if text.get_gid() == MARK:
            text.set_fontsize(max(float(text.get_fontsize()) * scale, _LEAST_POINTS))
        box = Text.get_window_extent(text) if text.get_window_extent().width else Bbox.null()
        is_inside = ax.bbox.padded(1).contains(*box.p0) and ax.bbox.padded(1).contains(*box.p1)
        if text.get_gid() == MARK and (box.count_overlaps(taken) or not is_inside):
            text.remove()
        else:
            taken.append(box)
