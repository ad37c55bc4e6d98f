"""Bifurcation points along one axis, on every branch of equilibria."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import root

from scanner.analysis.bifurcation.continuation import Curve, LostCurveError, Vector, sign_changes
from scanner.analysis.bifurcation.system import (
    BRANCH,
    FOLD,
    System,
    crossing_equations,
    crossing_unknowns,
    holds,
    test_value,
)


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
        places = self.places.copy()
        places[self.axis] = unknowns[-1]
        return np.append(unknowns[:-1], places)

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
        branches: list[list[Vector]] = []
        for seed in seeds:
            is_new = not any(curve.passes_through(branch, seed) for branch in branches)
            if is_new and curve.bounds(seed).min() > 0:
                branches.append(curve.follow(seed))
        found: list[Bifurcation] = []
        for branch in branches:
            for new in (*self._on_branch(branch, kinds), *self._extinctions(branch)):
                if holds(self.system, new.kind, new.point) and not any(
                    self._is_same(new, old) for old in found
                ):
                    found.append(new)
        return sorted(found, key=lambda b: b.point[self.system.dimension + self.axis])

    def _is_same(self, one: Bifurcation, other: Bifurcation) -> bool:
        gap = np.abs(self.system.difference(one.point, other.point)).max()
        return one.kind == other.kind and gap < 1e-6

    def _on_branch(self, branch: list[Vector], kinds: list[str]) -> Iterator[Bifurcation]:
        if len(branch) < 2:
            return
        curve, system = self.curve, self.system
        headings = np.gradient(np.array(branch), axis=0)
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
        if (
            kind == FOLD
            and np.prod([curve.tangent(u, after - before)[-1] for u in (before, after)]) > 0
        ):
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

    def _extinctions(self, branch: list[Vector]) -> Iterator[Bifurcation]:
        for end in (branch[0], branch[-1]):
            for row in np.flatnonzero(self.system.positive & (np.abs(end[:-1]) < 1e-10)):
                point = self.whole(end)
                point[row] = 0
                yield Bifurcation(BRANCH, point, self.axis, extinct=int(row))
