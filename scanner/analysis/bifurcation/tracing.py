"""Bifurcation points along one axis, and the curves that they trace over two.

Every branch of equilibria is followed along a line, and a point is located wherever a test function
changes sign. Adding that function to the equations, and freeing the second axis, gives one more
curve to follow (Kuznetsov 2004, doi:10.1007/978-1-4757-3978-7, ch. 10). Points within 1e-6 are one:
where branches cross, an error of 1e-12 in the equations moves a point by its root.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import root

from scanner.analysis.bifurcation.continuation import (
    Curve,
    LostCurveError,
    Vector,
    by_differences,
    sign_changes,
)
from scanner.analysis.bifurcation.normal_forms import coefficient
from scanner.analysis.bifurcation.system import (
    BRANCH,
    FLIP,
    FOLD,
    NEIMARK_SACKER,
    System,
    cosine,
    crossing_equations,
    crossing_unknowns,
    holds,
    is_double,
    test_value,
)

CRITICALITY = "criticality"

_RESOLUTION = 0.01  # the longest step along a curve, as a share of an axis
_INNER_RESONANCES = {"1:3": -0.5, "1:4": 0.0}  # the cosine of the multipliers' angle


class Bifurcation(NamedTuple):
    kind: str
    point: Vector
    axis: int  # along which it was found
    extinct: int | None = None  # the population that is 0 at a branch point
    is_crossing: bool = False  # whether the fixed-point equations are singular here


@dataclass(frozen=True)
class Sweep:
    """A line along one axis, with the other axis (if any) held at `places`."""

    system: System
    axis: int
    places: Vector
    resolution: float  # the longest step along the axis

    def whole(self, unknowns: Vector) -> Vector:
        point = np.concatenate([unknowns[:-1], self.places])
        point[unknowns.size - 1 + self.axis] = unknowns[-1]
        return point

    @property
    def curve(self) -> Curve:
        system = self.system
        columns = [*range(system.dimension), system.dimension + self.axis]
        return Curve(
            equations=lambda u: system.linearise(self.whole(u)).residual,
            jacobian=lambda u: system.linearise(self.whole(u)).slopes[:, columns],
            bounds=lambda u: system.bounds(self.whole(u)),
            difference=system.difference,
            step_limit=lambda u, tangent: system.step_limit(u, tangent, 1, self.resolution),
        )

    def bifurcations(self, seeds: Iterable[Vector], kinds: list[str]) -> list[Bifurcation]:
        """`seeds` are equilibria on the line, each as its state and its place on the axis."""
        curve = self.curve
        branches: list[Vector] = []
        for seed in seeds:
            is_new = not any(curve.passes_through(branch, seed) for branch in branches)
            if is_new and curve.bounds(seed).min() > 0:
                branches.append(np.array(curve.follow(seed)))
        found: list[Bifurcation] = []
        for branch in branches:
            for new in (*self._on_branch(branch, kinds), *self._extinctions(branch)):
                is_known = any(self._is_same(new, old) for old in found)
                if not is_known and holds(self.system, new.kind, new.point):
                    found.append(new)
        return sorted(found, key=lambda b: b.point[self.system.dimension + self.axis])

    def _is_same(self, one: Bifurcation, other: Bifurcation) -> bool:
        gap = np.abs(self.system.difference(one.point, other.point)).max()
        return one.kind == other.kind and gap < 1e-6

    def _on_branch(self, branch: Vector, kinds: list[str]) -> Iterator[Bifurcation]:
        if len(branch) < 2:
            return
        curve, system = self.curve, self.system
        headings = np.gradient(branch, axis=0)
        crossing, tests = [], []
        for point, heading in zip(branch, headings, strict=True):
            crossing.append(np.linalg.slogdet(np.vstack([curve.jacobian(point), heading]))[0])
            tests.append([test_value(system, kind, self.whole(point)) for kind in kinds])

        crossed = set()
        for i, j in sign_changes(crossing):
            with suppress(LostCurveError):
                point = self._crossing_near((branch[i] + branch[j]) / 2)
                crossed.add(i)
                yield Bifurcation(BRANCH, point, self.axis, is_crossing=True)
        for kind, values in zip(kinds, zip(*tests, strict=True), strict=True):
            for i, j in sign_changes(list(values)):
                if kind == FOLD and i in crossed:
                    continue
                with suppress(LostCurveError, ValueError):
                    yield self._locate(kind, branch[i], branch[j])

    def _locate(self, kind: str, before: Vector, after: Vector) -> Bifurcation:
        curve = self.curve
        found = curve.locate(before, after, lambda u: test_value(self.system, kind, self.whole(u)))
        # Exponential control can take a multiplier through 1 on a branch that goes straight on.
        headings = (curve.tangent(u, after - before)[-1] for u in (before, after))
        if kind == FOLD and math.prod(headings) > 0:
            kind = BRANCH
        return Bifurcation(kind, self.whole(found), self.axis)

    def _crossing_near(self, guess: Vector) -> Vector:
        size = self.system.dimension + 1

        def equations(unknowns: Vector) -> Vector:
            whole = np.append(self.whole(unknowns[:size]), unknowns[size:])
            return crossing_equations(self.system, whole, self.axis)

        extra = crossing_unknowns(self.system, self.whole(guess))[-size:]
        # The shift keeps the solver's relative differences away from unknowns that are 0.
        solution = root(lambda u: equations(u - 1), np.append(guess, extra) + 1, tol=1e-15).x - 1
        point = solution[:size]
        is_solved = np.abs(np.append(equations(solution), solution[-1])).max() < 1e-9
        if not (is_solved and self.curve.bounds(point).min() >= 0):
            raise LostCurveError
        return self.whole(point)

    def _extinctions(self, branch: Vector) -> Iterator[Bifurcation]:
        for end in (branch[0], branch[-1]):
            for row in np.flatnonzero(self.system.positive & (np.abs(end[:-1]) < 1e-10)):
                point = self.whole(end)
                point[row] = 0
                yield Bifurcation(BRANCH, point, self.axis, extinct=int(row))


class Traced(NamedTuple):
    kind: str
    points: list[Vector]
    special: list[tuple[str, Vector]]


def trace_curves(system: System, seeds: Iterable[Bifurcation]) -> list[Traced]:
    traced: list[Traced] = []
    size = system.dimension + 2
    for seed in seeds:
        curve = _curve(system, seed)
        if any(t.kind == seed.kind and curve.passes_through(t.points, seed.point) for t in traced):
            continue
        start = crossing_unknowns(system, seed.point) if seed.is_crossing else seed.point
        points = [point[:size] for point in curve.follow(start)]
        if len(points) > 1:
            special = _special_points(system, seed.kind, curve, points)
            traced.append(Traced(seed.kind, points, special))
    return traced


def _curve(system: System, seed: Bifurcation) -> Curve:
    def equations(point: Vector) -> Vector:
        if seed.is_crossing:
            return crossing_equations(system, point, seed.axis)
        if seed.extinct is not None:
            return np.append(system.linearise(point).residual, point[seed.extinct])
        test = test_value(system, seed.kind, point)
        return np.append(system.linearise(point).residual, test)

    def bounds(point: Vector) -> Vector:
        if seed.extinct is not None:  # that population is 0 all along the curve
            point = point + np.eye(point.size)[seed.extinct]
        if seed.kind != NEIMARK_SACKER:
            return system.bounds(point)
        return np.append(system.bounds(point), 1 - abs(cosine(system, point)))

    step_limit = partial(system.step_limit, axes=2, resolution=_RESOLUTION)
    return Curve(equations, by_differences(equations), bounds, system.difference, step_limit)


def _special_points(
    system: System, kind: str, curve: Curve, points: list[Vector]
) -> list[tuple[str, Vector]]:
    special = []
    inner = points
    if kind == NEIMARK_SACKER:
        cosines = np.array([cosine(system, point) for point in points])
        is_end = is_double(cosines)
        special += [("1:1" if cosines[i] > 0 else "1:2", points[i]) for i in np.flatnonzero(is_end)]
        inner = [point for point, skip in zip(points, is_end, strict=True) if not skip]
        for label, value in _INNER_RESONANCES.items():
            for i, j in sign_changes(list(cosines - value)):
                with suppress(LostCurveError, ValueError):
                    test = partial(lambda at, point: cosine(system, point) - at, value)
                    special.append((label, curve.locate(points[i], points[j], test)))
    if kind in (FLIP, NEIMARK_SACKER):
        values = [coefficient(system, kind, point) for point in inner]
        for i, j in sign_changes(list(np.sign(values))):
            with suppress(LostCurveError, ValueError):
                point = curve.locate(inner[i], inner[j], lambda u: coefficient(system, kind, u))
                # The sign also changes through a pole, where a second multiplier is critical.
                if abs(coefficient(system, kind, point)) < min(abs(values[i]), abs(values[j])):
                    special.append((CRITICALITY, point))
    return special
