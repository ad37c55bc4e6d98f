"""Following a curve of cycles that meet a condition, by pseudo-arclength steps.

Each step goes along the tangent, and Newton's method then returns to the curve within the plane
normal to it. No unknown is singled out as the parameter, so the curve can be followed round a fold
(Allgower and Georg 2003, doi:10.1137/1.9780898719154). A step is halved if the tangent turns too
much, since it may have jumped to another branch.

Unknowns are of order 1, so the tolerances are absolute. A point is solved to 1e-11, a hundredth of
the 1e-9 to which bifurcations are compared with printed values.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq

from scanner.analysis.bifurcation.cycles import MEETS_BORDER, SHRINKS, SHRUNK, Cycles
from scanner.analysis.bifurcation.cyclic import Bordered, Factors
from scanner.analysis.bifurcation.keeping import kept
from scanner.analysis.bifurcation.stepper import PLACES, Local
from scanner.common.arrays import Values

CLOSES = "closes on itself"
STALLS = "Newton's method fails beyond it"
TOO_UNSTABLE = "grows too unstable to follow"
TOO_LONG = "has used up its steps"

NEARLY_SHRUNK = 1e-2  # a curve that stalls this near to a shorter cycle has run into it
_FIRST_STEP = 1e-3
_MOST_TRAVERSES = 40  # a curve gets as many steps as would cross the axes so often
_MOST_TURN = 0.15  # of the tangent in a step, in radians
_SOLVED, _NOISY = 1e-11, 1e-8
_NOISE = 1e-12  # a test function this small has no sign


class LostCurveError(Exception):
    pass


class Equations(NamedTuple):
    """Those that a condition adds to the cycle's own."""

    values: Values
    slopes: Values  # by every unknown
    renewed: "Condition"  # the same condition, fitted to this point for the next step
    columns: Values | None = None  # of the cycle's equations, which are linear in added unknowns


@dataclass(frozen=True)
class Condition(ABC):
    """What singles out a curve among all cycles over the plane. It has one equation more than it
    adds unknowns."""

    cycles: Cycles

    @abstractmethod
    def equations(self, point: Values, local: Local) -> Equations: ...

    @property
    def resolution(self) -> float:
        """The longest step, as a share of an axis."""
        return 0.01

    @property
    def shortest_step(self) -> float:
        return self.cycles.stepper.shortest_step

    @property
    def most_sag(self) -> float:
        """Of a step's chord from its arc, as a share of an axis."""
        return 1e-4

    def reach(self, node: "Node") -> float:
        """Any limit of its own on a step of the state."""
        return math.inf

    def bounds(self, point: Values, local: Local | None) -> dict[str, Values]:
        """By the reason for ending there. The end is located exactly."""
        return self.cycles.bounds(point, local)

    def halt(self, node: "Node") -> str:
        """A reason to end at this node, or none."""
        cycles = self.cycles
        if (most := cycles.stepper.most_multiplier) and abs(node.multipliers[0]) > most:
            return TOO_UNSTABLE
        return SHRINKS if node.gap < SHRUNK else cycles.stepper.why_ended(cycles.site(node.point))

    def why_stuck(self, node: "Node") -> str:
        return SHRINKS if node.gap < NEARLY_SHRUNK else STALLS

    def correct(self, guess: Values, normal: Values) -> "Node":
        """The solution in the plane through the guess, by Newton's method."""
        cycles, point, previous = self.cycles, guess.copy(), math.inf
        # One solution gives the change, the response to the last equation, and the tangent.
        sides = np.zeros((guess.size, 3))
        sides[-2, 1] = sides[-1, 2] = 1
        for _ in range(20):
            local = cycles.evaluate(point)
            residual, columns = cycles.residual(point, local), local.slopes[..., -PLACES:]
            added, columns = self.equations(point, local), columns.reshape(-1, PLACES)
            if added.columns is not None:
                residual = residual + added.columns @ point[cycles.size + PLACES :]
                columns = np.concatenate([columns, added.columns], axis=1)
            rows = np.concatenate([added.slopes, normal[None]])
            factors = factorise(Bordered(local.slopes[..., :-PLACES], cycles.corner, columns, rows))
            sides[: cycles.size, 0], sides[cycles.size : -1, 0] = residual, added.values
            change, response, tangent = factors.solve(sides).T
            length = float(np.abs(change).max())
            if length < min(previous, 1):
                point -= change
                remaining = length if previous == math.inf else length**3 / previous**2 * 100
                if remaining > _SOLVED or length > 1e-5:
                    previous = length
                    continue
            elif not length < _NOISY:  # or else it has gone as far as rounding allows
                break
            tangent = tangent / math.sqrt(tangent @ tangent)
            return Node(added.renewed, point, tangent, response, factors.sign)
        raise LostCurveError


def factorise(matrix: Bordered) -> Factors:
    try:
        return Factors(matrix)
    except np.linalg.LinAlgError:
        raise LostCurveError from None


@dataclass(frozen=True)
class Node:
    """A solution on the curve."""

    condition: Condition
    point: Values
    tangent: Values
    response: Values  # how the point would move off the curve if the last equation's value rose
    orientation: int  # changes where another curve crosses

    @property
    def cycles(self) -> Cycles:
        return self.condition.cycles

    def reversed(self) -> Self:
        return replace(self, tangent=-self.tangent, orientation=-self.orientation)

    @cached_property
    def gaps(self) -> Values:
        return self.cycles.gaps(self.point)

    @cached_property
    def gap(self) -> float:
        return float(self.gaps.min(initial=np.inf))

    @cached_property
    def multipliers(self) -> Values:
        return self.cycles.multipliers(self.point[None])[0]

    def bounds(self) -> dict[str, Values]:
        local = self.cycles.evaluate(self.point) if self.cycles.sides.size else None
        return self.condition.bounds(self.point, local)

    def settled(self) -> tuple[Self, dict[str, Values]]:
        """On the pieces that it has reached through any seams; and its bounds."""
        if not self.cycles.sides.size:
            return self, self.bounds()
        cycles, local = self.cycles.past_seams(self.point, self.cycles.evaluate(self.point))
        node = self.on(cycles)
        return node, node.condition.bounds(self.point, local)

    def smoothly_across(self) -> Self | None:
        """On the next piece, if the map has no corner at the border that this node is on."""
        here = self.cycles.evaluate(self.point)
        beyond = self.cycles.across(self.point, here)
        is_new = (beyond.sides != self.cycles.sides).any()
        is_smooth = self.cycles.is_joined(here, beyond.evaluate(self.point), smoothly=True)
        return self.on(beyond) if is_new and is_smooth else None

    def on(self, cycles: Cycles) -> Self:
        if cycles is self.cycles:
            return self
        return replace(self, condition=replace(self.condition, cycles=cycles))

    @property
    def is_inside(self) -> bool:
        return all((values >= 0).all() for values in self.settled()[1].values())

    def step_limit(self) -> float:
        """A step covers at most the resolution of an axis, and a tenth of the state's size. It
        stays short of a shorter cycle, beyond which the same points come again in another order."""
        cycles, pace = self.cycles, np.abs(self.tangent)
        largest = np.abs(cycles.held(self.point) * ~cycles.stepper.is_circle).max()
        rates = [
            cycles.places(pace).max() / self.condition.resolution,
            pace[: cycles.size].max()
            / min(0.1 * max(1, largest**2 / 4), self.condition.reach(self)),
            (cycles.gaps(self.tangent, wrapped=False) / (0.7 * self.gaps)).max(initial=1),
        ]
        return float(1 / max(rates))


class Path:
    """Successive nodes, and the reason for each end."""

    def __init__(self, nodes: list[Node], ends: tuple[str, str]) -> None:
        self.nodes, self.ends, self.cycles = nodes, ends, nodes[0].cycles
        self.points = np.array([self.cycles.bare(node.point) for node in nodes])
        self._signatures = self.cycles.signature(self.points)
        # A chord strays from its arc by an eighth of its length times its turn.
        lengths = np.linalg.norm(np.diff(self.points, axis=0), axis=1)
        self._reach = _MOST_TURN / 4 * lengths + 1e-6
        margin = self._reach.max(initial=0)
        self._box = self._signatures.min(axis=0) - margin, self._signatures.max(axis=0) + margin

    def contains(self, point: Values, signature: Values) -> bool:
        """Whether a solution lies on the path, from whichever of the cycle's points it starts."""
        if (signature < self._box[0]).any() or (signature > self._box[1]).any():
            return False
        gaps = _gaps_to_chords(signature - self._signatures[:-1], np.diff(self._signatures, axis=0))
        near = np.flatnonzero(gaps <= self._reach)
        return any(_lies_between(point, *self.nodes[i : i + 2]) for i in near[gaps[near].argsort()])


def _gaps_to_chords(offsets: Values, chords: Values) -> Values:
    squares = np.maximum((chords**2).sum(axis=-1), 1e-300)
    shares = ((offsets * chords).sum(axis=-1) / squares).clip(0, 1)
    return np.linalg.norm(offsets - shares[..., None] * chords, axis=-1)


def _lies_between(point: Values, before: Node, after: Node) -> bool:
    cycles, chord = before.cycles, after.point - before.point
    offset = cycles.difference(cycles.aligned(point, before.point + chord / 2), before.point)
    bare = cycles.bare(chord)
    if _gaps_to_chords(offset, bare) > _MOST_TURN / 4 * np.linalg.norm(bare) + 1e-6:
        return False
    normal = np.pad(bare, (0, chord.size - bare.size))
    with suppress(LostCurveError):
        found = before.condition.correct(
            before.point + chord * (offset @ bare) / (bare @ bare), normal
        )
        return bool(np.abs(cycles.difference(found.point, before.point) - offset).max() < 1e-6)
    return True


def follow(start: Node) -> Path:
    """The curve through a solution, both ways, until it closes, ends or meets a bound."""
    cores = start.cycles.stepper.cores
    if cores.overlaps:
        (forward, last), (backward, first) = cores.overlap(follow_on, [start, start.reversed()])
    else:
        forward, last = follow_on(start)
        backward, first = ([], CLOSES) if last == CLOSES else follow_on(start.reversed())
    backward, first = ([], CLOSES) if last == CLOSES else (backward, first)
    return Path([*(node.reversed() for node in backward[::-1]), start, *forward], (first, last))


def follow_on(start: Node) -> tuple[list[Node], str]:
    """The nodes after this one, and why they end."""
    return kept("nodes", start, partial(_steps_from, start))


def _steps_from(start: Node) -> tuple[list[Node], str]:
    nodes: list[Node] = []
    node, step, bend, cycles = start, _FIRST_STEP, 0 * start.tangent, start.cycles
    limit = start.step_limit()
    for _ in range(round(_MOST_TRAVERSES / start.condition.resolution)):
        step = min(step, limit)
        if not step > node.condition.shortest_step:
            return nodes, node.condition.why_stuck(node)
        try:
            guess = node.point + step * node.tangent + step**2 / 2 * bend
            new, bounds = node.condition.correct(guess, node.tangent).settled()
            turn = new.tangent - node.tangent
            swerve = new.point - node.point - step * node.tangent
            strain = max(
                math.sqrt(max(turn @ turn, swerve @ swerve / step**2)) / _MOST_TURN,
                math.sqrt(step * np.abs(cycles.places(turn)).max() / 8 / node.condition.most_sag),
            )
            if not strain <= 1:
                raise LostCurveError
            ended = _end_between(node, new, bounds)
        except LostCurveError:
            step, bend = step / 2, bend / 2
            continue
        if ended:
            end, reason = ended
            if end is node:
                return nodes, reason
            if not (reason == MEETS_BORDER and (beyond := end.smoothly_across())):
                return [*nodes, end], reason
            nodes, new = [*nodes, end], beyond
        is_near = np.abs(cycles.places(start.point) - cycles.places(node.point)).max() <= step
        if is_near and len(nodes) > 3 and _lies_between(start.point, node, new):
            return [*nodes, _closing(start, node, new)], CLOSES
        nodes.append(new)
        if reason := new.condition.halt(new):
            return nodes, reason
        node, bend, limit = new, turn / step, new.step_limit()
        step *= 0.8 / max(strain, 0.3)
    return nodes, TOO_LONG


def _closing(start: Node, before: Node, after: Node) -> Node:
    """The start again, as it lies on this last step."""
    cycles, guess = start.cycles, before.point.copy()
    offset = cycles.difference(cycles.aligned(start.point, before.point), before.point)
    guess[: offset.size] += offset
    normal = np.pad(cycles.bare(before.tangent), (0, guess.size - offset.size))
    with suppress(LostCurveError):
        return before.condition.correct(guess, normal)
    return after


def _end_between(before: Node, after: Node, bounds: dict[str, Values]) -> tuple[Node, str] | None:
    """At the bound that is passed first, if any is."""
    if min(values.min(initial=1) for values in bounds.values()) >= 0:
        return None
    earlier = before.bounds()
    share, reason, index = min(
        (earlier[reason][i] / (earlier[reason][i] - values[i]), reason, i)
        for reason, values in bounds.items()
        for i in np.flatnonzero(values < 0)
    )
    if not share > 0:
        return before, reason
    end, bounds = locate(before, after, lambda node: node.bounds()[reason][index]).settled()
    if min(values.min(initial=1) for values in bounds.values()) < -_NOISY:
        raise LostCurveError
    return end, reason


def locate(before: Node, after: Node, test: Callable[[Node], float | Values]) -> Node:
    """The node between two neighbours at which a test function changes sign."""
    chord = after.point - before.point
    length = float(np.linalg.norm(chord))
    nodes = {0.0: before, 1.0: after.on(before.cycles)}

    def at(share: float) -> Node:
        if share not in nodes:
            # Hermite's cubic is so near the curve that one or two iterations do.
            leaning = (1 - share) * (length * before.tangent - chord)
            leaning -= share * (length * after.tangent - chord)
            guess = before.point + share * chord + share * (1 - share) * leaning
            nodes[share] = before.condition.correct(guess, chord / length)
        return nodes[share]

    try:
        root = brentq(lambda share: test(at(share)), 0, 1, xtol=1e-14 / length, disp=False)
    except ValueError:
        raise LostCurveError from None
    return at(root)


def sign_changes(values: Values, noise: float | Values = _NOISE) -> list[tuple[int, int]]:
    """Places before and after each change of sign, passing over values that have none."""
    signed = np.flatnonzero(np.abs(values) > noise).tolist()
    return [
        (i, j) for i, j in pairwise(signed) if (values[i] > 0) != (values[j] > 0) and j - i <= 2
    ]


def zeros(
    nodes: Sequence[Node], test: Callable[[Sequence[Node]], Values], noise: float = _NOISE
) -> list[tuple[int, Node]]:
    """Where a test of nodes changes sign, each after the node of this index."""
    found = []
    for i, j in sign_changes(test(nodes), noise):
        with suppress(LostCurveError):
            found.append((i, locate(nodes[i], nodes[j], lambda node: test([node])[0])))
    return found


def stacked(nodes: Sequence[Node]) -> tuple[Cycles, Values]:
    """Their points as one array, with equations that take each on its own pieces."""
    sides = np.array([node.cycles.sides for node in nodes])
    return replace(nodes[0].cycles, sides=sides), np.array([node.point for node in nodes])
