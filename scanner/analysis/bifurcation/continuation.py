"""Following the solution curve of n equations in n + 1 unknowns, by pseudo-arclength steps.

Each step goes along the tangent, and Newton's method then returns to the curve within the plane
normal to it. No unknown is singled out as the parameter, so the curve can be followed round a fold
(Allgower and Georg 2003, doi:10.1137/1.9780898719154). A step is halved if the tangent turns too
much, since it may have jumped to another branch.

Unknowns are of order 1, so the tolerances are absolute. A point is solved to 1e-11, a hundredth of
the 1e-9 to which bifurcations are compared with printed values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from scanner.common.arrays import Values

Vector = Values
Function = Callable[[Vector], Any]

_SHORTEST_STEP = 1e-9
_MOST_STEPS = 20_000
_STRAIGHT = np.cos(0.1)  # the most that the tangent may turn in a step
_SOLVED = 1e-11
_NOISE = 1e-12  # a test function this small has no sign


class LostCurveError(Exception):
    pass


@dataclass(frozen=True)
class Curve:
    """Unknowns are scaled to be of order 1. `bounds` are positive where the curve is wanted."""

    equations: Function
    jacobian: Function
    bounds: Function
    difference: Callable[[Vector, Vector], Vector]  # the short way round on a circle
    step_limit: Callable[[Vector, Vector], float]  # from a point, along a unit tangent

    def correct(self, guess: Vector, normal: Vector) -> Vector:
        """The solution in the plane through the guess, by Newton's method."""
        point, previous = guess.copy(), np.inf
        matrix = np.vstack([self.jacobian(point), normal])
        for _ in range(30):
            try:
                change = np.linalg.solve(matrix, np.append(self.equations(point), 0))
            except np.linalg.LinAlgError:
                break
            length = np.abs(change).max()
            if not length < min(previous, 1):
                if previous <= 100 * _SOLVED:  # as far as rounding allows
                    return point
                break
            point -= change
            remaining = length if previous == np.inf else length**2 / previous
            if remaining <= _SOLVED / 100:
                return point
            if length > previous / 100:
                matrix[:-1] = self.jacobian(point)
            previous = length
        raise LostCurveError

    def tangent(self, point: Vector, along: Vector | None = None) -> Vector:
        matrix = self.jacobian(point)
        if not np.isfinite(matrix).all():
            raise LostCurveError
        direction = np.linalg.qr(matrix.T, mode="complete")[0][:, -1]
        return -direction if along is not None and direction @ along < 0 else direction

    def follow(self, start: Vector) -> list[Vector]:
        """The curve through a solution, both ways, until it closes, ends or meets a bound."""
        try:
            direction = self.tangent(start)
        except LostCurveError:
            return [start]
        forward, is_closed = self._follow_one_way(start, direction)
        backward = [] if is_closed else self._follow_one_way(start, -direction)[0]
        return [*backward[::-1], start, *forward]

    def _follow_one_way(self, start: Vector, direction: Vector) -> tuple[list[Vector], bool]:
        points: list[Vector] = []
        point, step = start, 1e-3
        while step > _SHORTEST_STEP and len(points) < _MOST_STEPS:
            step = min(step, self.step_limit(point, direction))
            try:
                following = self.correct(point + step * direction, direction)
                turned = self.tangent(following, direction)
                chord = following - point
                if min(turned @ direction, step / np.linalg.norm(chord)) < _STRAIGHT:
                    raise LostCurveError
                if self.bounds(following).min() < 0:
                    end = self.locate(point, following, lambda u: self.bounds(u).min())
                    return [*points, end], False
            except (LostCurveError, ValueError):
                step /= 2
                continue
            # A cheap test first: the start can lie on this step only if it is that near.
            is_near = np.abs(self.difference(start, point)).max() < 2 * step + 1e-7
            if len(points) > 3 and is_near and self.passes_through([point, following], start):
                return [*points, point + self.difference(start, point)], True
            points.append(following)
            point, direction, step = following, turned, 1.5 * step
        return points, False

    def passes_through(self, points: list[Vector] | Vector, other: Vector) -> bool:
        """Whether a solution lies on this stretch of the curve."""
        if len(points) < 2:
            return False
        path = np.asarray(points)
        chords, offsets = np.diff(path, axis=0), self.difference(other, path[:-1])
        squares = np.maximum((chords**2).sum(axis=1), 1e-300)
        shares = ((offsets * chords).sum(axis=1) / squares).clip(0, 1)
        gaps = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
        # A chord that turns by under 0.1 strays from its arc by under 1/80 of its length.
        return bool((gaps <= 0.02 * np.sqrt(squares) + 1e-7).any())

    def locate(self, before: Vector, after: Vector, test: Function) -> Vector:
        """The point between two neighbours at which a test function changes sign."""
        chord = after - before
        normal = chord / np.linalg.norm(chord)

        def at(share: float) -> Vector:
            if share in (0, 1):
                return after if share else before
            return self.correct(before + share * chord, normal)

        return at(brentq(lambda share: test(at(share)), 0, 1, xtol=1e-14, disp=False))


def sign_changes(values: list[float]) -> list[tuple[int, int]]:
    """Places before and after each change of sign, passing over values that have none."""
    signed = [i for i, value in enumerate(values) if abs(value) > _NOISE]
    return [(i, j) for i, j in pairwise(signed) if values[i] * values[j] < 0 and j - i <= 2]


def by_differences(equations: Function, step: float = 1e-7) -> Function:
    """A Jacobian that is good enough for Newton's method, which still finds the exact root.

    The step is near the root of rounding, where a forward difference is most accurate.
    """

    def jacobian(point: Vector) -> Vector:
        value = equations(point)
        return np.array([equations(point + h) - value for h in step * np.eye(point.size)]).T / step

    return jacobian
