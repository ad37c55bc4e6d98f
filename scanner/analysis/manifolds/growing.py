"""Growing a saddle's manifolds from short segments along its eigenvectors.

The image of an unstable segment contains that segment, and so does the preimage of a stable one. So
the whole line is mapped again and again. An error across the line shrinks at each step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.manifolds.lines import Move, image_of, is_known, joined, tidied
from scanner.analysis.manifolds.window import Window, size
from scanner.common.arrays import Values

LONG_ENOUGH = "it has the length that was asked for"
COMPLETE = "it grows no further in this window"
OUT_OF_POINTS = "it has used up its points"
OUT_OF_STEPS = "it grows too slowly"

_SEGMENT = 1e-4  # half the length of the first ones; they stray by its square
_MOST_STEPS = 1500
_MOST_POINTS = 1_500_000
_WHOLE = 12_000  # points; a longer stable manifold is grown only where it enters new pixels
_OVERLAP = 3  # points
_STILL = 1e-5  # growth in a step, as a share of the length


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
    """Once a stable manifold is long, it leaves out the pixels that it or an earlier one has
    covered. Two strands in one pixel have nearly the same preimages."""

    def __init__(self, window: Window, length: float, thrift: int) -> None:
        self._window, self._length, self._most_points = window, length, _MOST_POINTS // thrift
        self._covered = np.zeros(0, np.int64)

    def unstable(self, line: Values, move: Move) -> Grown:
        return self._whole(line, [move], self._most_points)

    def stable(self, line: Values, sheets: Sequence[Move]) -> Grown:
        line, end = self._whole(line, sheets, _WHOLE)
        parts, window = [line], self._window
        self._covered = np.union1d(self._covered, window.pixels(line))
        while end == OUT_OF_POINTS and sum(map(len, parts)) < self._most_points:
            line = self._step(line, sheets)
            pixels = window.pixels(line)
            is_new = ~np.isin(pixels, self._covered) & is_known(line)
            self._covered = np.union1d(self._covered, pixels)
            is_kept = np.convolve(is_new, np.ones(2 * _OVERLAP + 1))[_OVERLAP:-_OVERLAP] > 0
            parts.append(line := tidied(np.where(is_kept[:, None], line, np.nan)))
            if not len(line):
                end = COMPLETE
            elif sum(map(window.length, parts)) >= self._length:
                end = LONG_ENOUGH
        return Grown(joined(parts, 2), end)

    def _whole(self, line: Values, moves: Sequence[Move], most_points: int) -> Grown:
        window, longest, still = self._window, 0.0, 0
        for _ in range(_MOST_STEPS):
            if not len(line) or still > 3:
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
        return joined((image_of(line, move, self._window) for move in moves), line.shape[1])
