"""Growing a saddle's manifolds from short segments along its eigenvectors.

The image of an unstable segment contains that segment, and so does the preimage of a stable one. So
the whole line is mapped again and again. An error across the line shrinks at each step.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.manifolds.lines import Move, bridged, image_of, is_known, joined, tidied
from scanner.analysis.manifolds.window import Window, size
from scanner.common.arrays import Values

LONG_ENOUGH = "it has the length that was asked for"
COMPLETE = "it grows no further in this window"
LOST = "it could not be followed from the saddle"
OUT_OF_POINTS = "it has used up its points"
OUT_OF_STEPS = "it grows too slowly"

_SEGMENT = 1e-4  # half the length of the first ones; they stray by its square
_MOST_STEPS = 1500
_MOST_POINTS = 1_500_000
_WHOLE = 12_000  # points; a longer stable manifold is grown only where it enters new pixels
_PATIENCE, _FEW_PIXELS = 7, 3e-4  # steps, and the share of new pixels in them that ends the growth
_OVERLAP = 3  # points
_SLOW, _STILL = 1e-2, 1e-5  # growth in a step, as a share of the length


class Grown(NamedTuple):
    line: Values
    end: str


def segments(plain: PlainMap, window: Window, states: Values, *, is_stable: bool) -> Values:
    """Returns one through each point of a cycle, of such lengths that every step stretches them."""
    jacobians, product = plain.linearised(states)[1], np.eye(states.shape[1])
    for jacobian in jacobians:
        product = jacobian @ product
    values, vectors = np.linalg.eig(product)
    found = [vectors[:, (np.argmin if is_stable else np.argmax)(np.abs(values))].real]
    # Each direction is carried the way in which its errors shrink.
    for jacobian in jacobians[::-1] if is_stable else jacobians:
        found.append(np.linalg.lstsq(jacobian, found[-1])[0] if is_stable else jacobian @ found[-1])
    growth = (size(found[-1]) / size(found[0])) ** (np.arange(len(found)) / len(states))
    offsets = (np.array(found) / growth[:, None])[:: -1 if is_stable else 1][:-1]
    widths = window.high - window.low
    offsets *= _SEGMENT / size(offsets / widths).max()
    shares = np.array([-1, -1e-3, 1e-3, 1])[:, None]  # a saddle at extinction keeps one half
    return joined(window.placed(states[:, None] + shares * offsets[:, None]), len(widths))


def forwards(plain: PlainMap, window: Window, furthest: float) -> Move:
    def move(places: Values, _: Values) -> Values:
        images = window.placed(plain.images(window.states(places)))
        return np.where((size(window.beyond(images)) < furthest)[:, None], images, np.nan)

    return move


class Growth:
    """Once a stable manifold is long, a part of it is dropped when it has entered no new pixel for
    some steps. Two strands in one pixel have nearly the same preimages."""

    def __init__(self, window: Window, forwards: Move, length: float, thrift: int) -> None:
        self._window, self._forwards, self._length = window, forwards, length
        self._most_points = _MOST_POINTS // thrift
        self._covered: set[int] = set()  # by any of the stable manifolds

    def unstable(self, line: Values) -> Grown:
        return self._whole(line, [self._forwards], self._most_points)

    def stable(self, line: Values, sheets: Sequence[Move]) -> Grown:
        line, end = self._whole(self._primary(line, sheets), sheets, _WHOLE)
        parts, window = [line], self._window
        recent = deque([self._cover(line)], _PATIENCE)
        while end == OUT_OF_POINTS and sum(map(len, parts)) < self._most_points:
            line = self._step(line, sheets)
            recent.appendleft(self._cover(line))
            is_new, images = [], line
            for pixels in recent:
                is_new.append(np.isin(window.pixels(images), pixels, kind="sort"))
                images = self._forwards(images, images)
            parts.append(_near(line, is_new[0]))
            line = _near(line, np.any(is_new, axis=0))
            if sum(map(len, recent)) <= _FEW_PIXELS * len(self._covered):
                end = COMPLETE
            elif sum(map(window.length, parts)) >= self._length:
                end = LONG_ENOUGH
        return Grown(joined(parts, 2), end)

    def _primary(self, line: Values, sheets: Sequence[Move]) -> Values:
        """Grows just the pieces through the saddle, since the preimages of short ones are dust."""
        window, saddle = self._window, line[is_known(line)]
        while (length := window.length(line)) < min(self._length, 1):
            grown = self._step(line, sheets)
            gaps = size(window.offset(grown[:, None], saddle)).min(axis=1, initial=np.inf)
            pieces = np.cumsum(~is_known(grown))
            is_own = np.isin(pieces, pieces[gaps < window.gap])
            grown = tidied(np.where(is_own[:, None], grown, np.nan))
            if window.length(grown) <= length * (1 + _SLOW):
                break
            line = grown
        return line

    def _cover(self, line: Values) -> Values:
        """Returns the pixels that are new."""
        new = set(self._window.pixels(line[is_known(line)]).tolist()) - self._covered
        self._covered |= new
        return np.array(list(new), np.int64)

    def _whole(self, line: Values, moves: Sequence[Move], most_points: int) -> Grown:
        window, longest, still = self._window, 0.0, 0
        for _ in range(_MOST_STEPS):
            if not len(line):
                return Grown(line, LOST)
            if still > 3:
                return Grown(line, COMPLETE)
            if window.length(line) >= self._length:
                return Grown(line, LONG_ENOUGH)
            if len(line) > most_points:
                return Grown(line, OUT_OF_POINTS)
            line = self._step(line, moves)
            length = np.nansum(size(window.offset(line[1:], line[:-1])) / window.gaps(line[1:]))
            still = 0 if length > longest * (1 + _STILL) else still + 1
            longest = max(longest, length)
        return Grown(line, OUT_OF_STEPS)

    def _step(self, line: Values, moves: Sequence[Move]) -> Values:
        return bridged([image_of(line, move, self._window) for move in moves], self._window)


def _near(line: Values, is_wanted: Values) -> Values:
    """Returns those parts of a line, with a few points on either side."""
    is_kept = ndimage.maximum_filter1d(is_wanted, 2 * _OVERLAP + 1)
    return tidied(np.where(is_kept[:, None], line, np.nan))
