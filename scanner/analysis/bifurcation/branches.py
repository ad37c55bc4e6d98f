"""Bifurcation points along a line in the parameters.

A branch of cycles is followed, and a point is located wherever a test function changes sign. Points
within 1e-6 are one: where branches cross, an error of 1e-12 in the equations moves a point by its
root.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.borders import collisions
from scanner.analysis.bifurcation.budget import Budget
from scanner.analysis.bifurcation.centre_manifold import eigenvectors
from scanner.analysis.bifurcation.conditions import (
    Critical,
    Crossing,
    Extinction,
    Line,
    OnBorder,
    Turning,
    along,
    unit_vector,
)
from scanner.analysis.bifurcation.continuation import (
    Condition,
    LostCurveError,
    Node,
    Path,
    follow,
    follow_on,
    locate,
    sign_changes,
    stacked,
)
from scanner.analysis.bifurcation.cycles import (
    DIES,
    LEAVES,
    MEETS_BORDER,
    SHRINKS,
    SHRUNK,
    SLACK,
    Cycles,
    distances,
)
from scanner.analysis.bifurcation.spectra import (
    BORDER,
    BRANCH,
    FLIP,
    FOLD,
    NEUTRAL,
    NOISE,
    PAIRS,
    TURNING,
    Spectra,
)
from scanner.analysis.bifurcation.stepper import PLACES
from scanner.common.arrays import Values

_SAME = 1e-6
_DOUBLED = 3 * SHRUNK  # the amplitude at which a doubled cycle is first solved for
_MOST_UNSTABLE = 2  # multipliers, at the ends of a step within which a cycle may be stable
_SWITCHED = 1e-3  # and that of a branch which crosses another


class Bifurcation(NamedTuple):
    kind: str
    condition: Condition  # of the curve on which it lies
    point: Values  # with that condition's own unknowns

    @property
    def cycles(self) -> Cycles:
        return self.condition.cycles

    @property
    def is_edge(self) -> bool:
        return bool(is_edge(self.kind, self.cycles, self.point[None])[0])

    def is_same(self, other: "Bifurcation") -> bool:
        cycles = self.cycles
        if (self.kind, cycles.period) != (other.kind, other.cycles.period):
            return False
        if np.abs(cycles.places(self.point) - cycles.places(other.point)).max() > _SAME:
            return False
        offset = cycles.difference(cycles.aligned(other.point, self.point), self.point)
        return bool(np.abs(offset).max() < _SAME)


def edge_test(kind: str, cycles: Cycles, points: Values) -> Values:
    """Positive where the bifurcation bounds a region in which a cycle is stable."""
    if kind == BORDER:
        return collisions(cycles, points).edge
    if kind == TURNING:
        return -np.ones(len(points))
    return cycles.spectra.stability(cycles.spectra.others(kind, cycles.multipliers(points), points))


def is_edge(kind: str, cycles: Cycles, points: Values) -> Values:
    """Counting the points at which an edge ends."""
    return edge_test(kind, cycles, points) > -NOISE


def _stays_real(spectra: Spectra, ends: Values) -> bool:
    """Says whether the pair is far from complex at both ends of a step, as at a neutral saddle."""
    return bool((ends.imag == 0).all() and (spectra.rotation(spectra.unknown(ends)) < -0.5).all())


def _unexplained(path: Path, explained: list[int]) -> list[Values]:
    """Lists where the stability changes with no bifurcation after a node close by."""
    cycles, points = stacked(path.nodes)
    changes = np.flatnonzero(np.diff(cycles.stability(points) > 0))
    return [cycles.places(points[i]) for i in changes if all(abs(i - j) > 2 for j in explained)]


class Branch(NamedTuple):
    path: Path
    found: list[tuple[int, Bifurcation]]  # in order along it, each after the node of this index


@dataclass
class Sweep:
    """All that has been found along one line, on which the other axis is held at `other`."""

    axis: int
    other: float
    resolution: float = 0.01  # the longest step along a branch of equilibria
    turning: bool = False
    while_stable: bool = False
    # Or else it seeks bifurcations, and switches branches, only where a cycle may be stable.
    wants_all: bool = False
    branches: dict[int, list[Branch]] = field(default_factory=lambda: defaultdict(list))
    found: list[Bifurcation] = field(default_factory=list)
    budget: Budget = field(default_factory=Budget)
    unexplained: list[Values] = field(default_factory=list)  # places where stability is lost

    def explore(self, cycles: Cycles, point: Values) -> list[Bifurcation]:
        """The new bifurcations on the branch through a cycle."""
        if self.budget.is_spent(cycles.period) or self._contains(cycles, point):
            return []
        with suppress(LostCurveError):
            start = self._line(cycles.on_pieces_of(point)).start(point)
            if start.is_inside and start.gap > SHRUNK and not self._contains(cycles, start.point):
                return self._add(follow(start))
        return []

    def double(self, flip: Bifurcation) -> list[Bifurcation]:
        """The same, for the branch of twice the period that starts at a flip."""
        cycles, points = flip.cycles, flip.point[None]
        jacobians = cycles.evaluate(points).jacobians
        vector = eigenvectors(cycles, points, jacobians, -np.ones(1)).real.ravel()
        direction = np.concatenate([vector, -vector, np.zeros(PLACES)]) / np.abs(vector).max()
        doubled, point = cycles.repeated(flip.point, 2)
        with suppress(LostCurveError):
            start = self._line(doubled).correct(point + _DOUBLED * direction, direction)
            if start.is_inside and not self._contains(doubled, start.point):
                nodes, reason = follow_on(start)
                return self._add(Path([start, *nodes], (SHRINKS, reason)))
        return []

    def leave(self, cycles: Cycles, point: Values, centre: Values) -> list[Bifurcation]:
        """The same, from a guess of a small cycle round the steady state at a Hopf point."""
        direction = unit_vector(np.append(cycles.held(point)[0] - centre, np.zeros(PLACES)))
        with suppress(LostCurveError):
            start = self._line(cycles.on_pieces_of(point)).correct(point, direction)
            if start.is_inside and not self._contains(cycles, start.point):
                return self._add(follow(start))
        return []

    def in_order(self) -> list[Bifurcation]:
        return sorted(self.found, key=lambda one: one.cycles.places(one.point)[self.axis])

    def _line(self, cycles: Cycles) -> Line:
        resolution = self.resolution if cycles.is_fixed else 0.01
        return Line(cycles, self.axis, self.other, resolution, self.while_stable)

    def _contains(self, cycles: Cycles, point: Values) -> bool:
        signature = cycles.signature(point)
        return any(known.path.contains(point, signature) for known in self.branches[cycles.period])

    def _add(self, first: Path) -> list[Bifurcation]:
        """A branch, what it becomes beyond each border that it meets, and those that cross it."""
        known, waiting = len(self.found), [first]
        while waiting:
            path = waiting.pop()
            found = sorted([*self._on_path(path), *self._at_ends(path)], key=lambda pair: pair[0])
            found = [(i, new) for i, new in found if new.cycles.gap(new.point) > 3 * _DOUBLED]
            self.budget.spend(path, len(found))
            self.unexplained += (
                _unexplained(path, [i for i, _ in found]) if path.cycles.is_steady else []
            )
            self.branches[path.cycles.period].append(Branch(path, found))
            for i, new in found:
                if not any(map(new.is_same, self.found)):
                    self.found.append(new)
                    if not self.budget.is_spent(path.cycles.period):
                        waiting += self._beyond(new) if new.kind == BORDER else []
                        waiting += self._crossed(new, path.nodes[i])
        return self.found[known:]

    def _on_path(self, path: Path) -> Iterator[tuple[int, Bifurcation]]:
        nodes, crossed = path.nodes, set()
        for i, (before, after) in enumerate(pairwise(nodes)):
            if before.orientation != after.orientation:
                with suppress(LostCurveError):
                    yield i, self._crossing_near(before.cycles, (before.point + after.point) / 2)
                    crossed.add(i)
        cycles, points = stacked(nodes)
        multipliers = cycles.multipliers(points)
        unstable = (cycles.spectra.growth(multipliers) > NEUTRAL).sum(axis=1)
        noise = np.full(len(nodes), NOISE)
        # A branch goes only just beyond a bifurcation that lies at the very end of an axis.
        noise[[end for end in (0, -1) if path.ends[end] == LEAVES]] = SLACK / 100
        for kind in cycles.spectra.kinds:
            for i, j in sign_changes(cycles.spectra.test(kind, multipliers), noise):
                if kind in PAIRS and _stays_real(cycles.spectra, multipliers[[i, j]]):
                    continue
                if not self.wants_all and min(unstable[i], unstable[j]) > _MOST_UNSTABLE:
                    continue
                if kind != FOLD or crossed.isdisjoint(range(i, j)):
                    with suppress(LostCurveError):
                        yield i, self._locate(kind, nodes[i], nodes[j])
        if self.turning and cycles.period == 1:
            for i, j in sign_changes(Turning.test(cycles, points)):
                with suppress(LostCurveError):
                    node = locate(nodes[i], nodes[j], lambda at: Turning.test(at.cycles, at.point))
                    yield i, Bifurcation(TURNING, Turning.of(node.cycles), node.point)

    def _locate(self, kind: str, before: Node, after: Node) -> Bifurcation:
        spectra = before.cycles.spectra
        node = locate(before, after, lambda at: spectra.test(kind, at.multipliers[None])[0])
        point, condition = node.point, Critical.of(node.cycles, kind)
        if kind in PAIRS:
            point = np.append(point, spectra.unknown(node.multipliers[None]))
        is_zero = abs(spectra.test(kind, node.multipliers[None])[0]) < _SAME
        if not is_zero or (kind in PAIRS and spectra.rotation(point[-1]) < 1e-12):
            raise LostCurveError
        # Exponential control can take a multiplier through 1 on a branch that goes straight on.
        index, has_aims = node.cycles.size + self.axis, node.cycles.stepper.job.model.aims
        if kind == FOLD and has_aims and before.tangent[index] * after.tangent[index] > 0:
            kind = BRANCH
        return Bifurcation(kind, condition, point)

    def _crossing_near(self, cycles: Cycles, guess: Values) -> Bifurcation:
        guess = np.append(guess, 0)
        held_axis = along(cycles.size + 1 - self.axis, guess.size)
        node = Crossing.near(cycles, self.axis, guess).correct(guess, held_axis)
        if not node.is_inside:
            raise LostCurveError
        return Bifurcation(BRANCH, node.condition, node.point)

    def _at_ends(self, path: Path) -> Iterator[tuple[int, Bifurcation]]:
        for index, reason in zip((0, len(path.nodes) - 1), path.ends, strict=True):
            with suppress(LostCurveError):
                if reason == DIES:
                    yield index, self._extinction(path.nodes[index])
                elif reason == MEETS_BORDER:
                    yield index, self._collision(path.nodes[index])

    def _extinction(self, end: Node) -> Bifurcation:
        """There the branch crosses that of the cycles without this population."""
        cycles, point = end.cycles, end.point.copy()
        row = int(np.where(cycles.alive, cycles.held(point).max(axis=0), np.inf).argmin())
        if cycles.held(point)[:, row].max() > _SAME:
            raise LostCurveError
        cycles.held(point)[:, row] = 0
        if cycles.is_fixed:
            return Bifurcation(BRANCH, Extinction(cycles, row), point)
        alive = cycles.alive & (np.arange(cycles.alive.size) != row)
        return self._crossing_near(replace(cycles, alive=alive), point)

    def _collision(self, end: Node) -> Bifurcation:
        cycles, gaps = end.cycles, distances(end.cycles.evaluate(end.point))
        condition = OnBorder(cycles, *map(int, np.unravel_index(gaps.argmin(), gaps.shape)))
        held_axis = along(cycles.size + 1 - self.axis, end.point.size)
        return Bifurcation(BORDER, condition, condition.correct(end.point, held_axis).point)

    def _beyond(self, border: Bifurcation) -> list[Path]:
        """The branch on the other side, if the map is continuous. It may turn back."""
        cycles, point = border.cycles, border.point
        here = cycles.evaluate(point)
        beyond = cycles.across(point, here)
        if not cycles.is_joined(here, beyond.evaluate(point), smoothly=False):
            return []
        with suppress(LostCurveError):
            start = self._line(beyond).start(point)
            ahead = beyond.evaluate(start.point + _SAME * start.tangent)
            start = start if distances(ahead).min() >= 0 else start.reversed()
            nodes, reason = follow_on(start)
            return [Path([start, *nodes], (MEETS_BORDER, reason))] if nodes else []
        return []

    def _crossed(self, crossing: Bifurcation, near: Node) -> list[Path]:
        """The other branch through a branch point. It is met in the plane that lies a short way
        along the null vector that is normal to this branch (Keller 1977)."""
        condition, cycles = crossing.condition, crossing.cycles
        if not isinstance(condition, Crossing) or not (self.wants_all or crossing.is_edge):
            return []
        own = [*range(cycles.size), cycles.size + self.axis]
        first, second = condition.rights @ near.tangent[own]
        direction = np.zeros(cycles.size + PLACES)
        direction[own] = unit_vector(np.array([second, -first]) @ condition.rights)
        with suppress(LostCurveError):
            guess = cycles.bare(crossing.point) + _SWITCHED * direction
            start = self._line(cycles).correct(guess, direction)
            if start.is_inside and start.gap > SHRUNK and not self._contains(cycles, start.point):
                return [follow(start)]
        return []

    def feigenbaum_ratio(self, flip: Bifurcation) -> float | None:
        """In a cascade, the stretch of the axis before the last flip over the stretch since."""
        parent = self._parent(flip)
        if not (parent and (grandparent := self._parent(parent))):
            return None
        axis = flip.cycles.stepper.job.axes[self.axis]
        places = [one.cycles.places(one.point)[self.axis] for one in (grandparent, parent, flip)]
        earlier, later = np.diff(axis.at(np.array(places)))
        return float(earlier / later) if later else None

    def _parent(self, flip: Bifurcation) -> Bifurcation | None:
        """The flip at which this one's cycle was born, if no other lies between them."""
        period = flip.cycles.period
        for path, found in self.branches[period] if period % 2 == 0 else []:
            flips = [one for _, one in found if one.kind == FLIP]
            for end in (0, -1):
                if flips and path.ends[end] == SHRINKS and flips[end].is_same(flip):
                    birth = path.cycles.signature(path.points[end])
                    for one in self.found:
                        is_half = one.kind == FLIP and 2 * one.cycles.period == period
                        if (
                            is_half
                            and np.abs(one.cycles.signature(one.point) - birth).max() < _SAME
                        ):
                            return one
        return None
