"""The equations of a cycle, by multiple shooting.

Every point of the cycle is an unknown, and each must be the image of the one before. An error then
grows by one step of the map and no more, however long or unstable the cycle is (Kuznetsov and
Meijer 2019, doi:10.1017/9781108585804). A *point* of the continuation is one vector: the cycle's
held states, the places on the axes, and any unknowns that a condition adds. A flow's steady state
is taken as a cycle of one point, whose image must be 0.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from scanner.analysis.bifurcation import cyclic
from scanner.analysis.bifurcation.spectra import (
    Spectra,
)
from scanner.analysis.bifurcation.stepper import PLACES, Local, Site, Stepper
from scanner.common.arrays import Values, short_way

# Why a branch or a curve ends.
LEAVES = "leaves the axes' ranges"
ESCAPES = "runs off to infinity"
DIES = "a population dies out"
MEETS_BORDER = "meets a border"
SHRINKS = "shrinks onto a shorter cycle"

SLACK = 1e-10  # keeps a bifurcation that lies exactly at the end of an axis, or on a border
SHRUNK = 1e-5  # the multiplier that parts the points is then within about 1e-10 of 1
_FURTHEST = 30.0  # 1e13 times the scale
LAST_ALIVE = 1e-7  # at 0 itself, a cycle's equations are singular
_SAME_PIECE = 1e-9
_TOUCHING, _NUDGE, _JOINED = 1e-9, 1e-8, 1e-6  # at a border
_NEWTON_STEP, _SOLVED = 0.5, 1e-10


@dataclass(frozen=True)
class Cycles:
    """Of one period, counted in the stepper's steps, with the same populations alive, and with
    each point on a given piece of the map."""

    stepper: Stepper
    period: int
    alive: Values
    sides: Values

    @classmethod
    def on_any_piece(cls, stepper: Stepper, period: int, alive: Values) -> Self:
        return cls(stepper, period, alive, np.full((period, stepper.switches), np.nan))

    def on_pieces_of(self, point: Values) -> Self:
        if not self.sides.size:
            return self
        return replace(self, sides=replace(self, sides=self.sides * np.nan).evaluate(point).sides)

    @cached_property
    def size(self) -> int:
        """The number of held states in a point."""
        return self.period * self.stepper.dimension

    @cached_property
    def identity(self) -> Values:
        return np.eye(self.stepper.dimension)

    @property
    def spectra(self) -> Spectra:
        return self.stepper.spectra

    @property
    def is_steady(self) -> bool:
        return not self.stepper.steps

    @property
    def is_fixed(self) -> bool:
        """Says whether it has the `Stepper`'s equations for an equilibrium."""
        return self.period == 1 and self.stepper.has_fixed_form

    @cached_property
    def corner(self) -> Values:
        """Of the cyclic matrix of the cycle's own equations."""
        return self.spectra.at_fold * self.identity

    def held(self, points: Values) -> Values:
        return points[..., : self.size].reshape(*points.shape[:-1], self.period, -1)

    def places(self, points: Values) -> Values:
        return points[..., self.size : self.size + PLACES]

    def bare(self, points: Values) -> Values:
        """Without a condition's own unknowns."""
        return points[..., : self.size + PLACES]

    def site(self, points: Values) -> Site:
        return Site(self.held(points), self.places(points)[..., None, :], self.alive, self.sides)

    def evaluate(self, points: Values) -> Local:
        return self.stepper.linearise(self.site(points), is_fixed=self.is_fixed)

    def residual(self, points: Values, local: Local) -> Values:
        if self.is_steady:
            return local.images.reshape(*points.shape[:-1], -1)
        offset = local.images - self.held(points)[..., _following(self.period), :]
        return self._short_way(offset).reshape(*points.shape[:-1], -1)

    def multipliers(self, points: Values) -> Values:
        return self.spectra.of(self.evaluate(points).jacobians)

    def stability(self, points: Values) -> Values:
        return self.spectra.stability(self.multipliers(points))

    def difference(self, points: Values, origins: Values) -> Values:
        offset = self.bare(points) - self.bare(origins)
        held = self._short_way(self.held(offset))
        offset[..., : self.size] = held.reshape(*offset.shape[:-1], -1)
        return offset

    def _short_way(self, offset: Values) -> Values:
        return short_way(offset, self.stepper.is_circle) if self._has_circles else offset

    @cached_property
    def _has_circles(self) -> bool:
        return bool(self.stepper.is_circle.any())

    def rolled(self, point: Values, first: int) -> Values:
        """The same cycle, starting from another of its points."""
        held = np.roll(self.held(point), -first, axis=0)
        return np.concatenate([held.ravel(), point[self.size :]])

    def repeated(self, point: Values, laps: int) -> tuple[Self, Values]:
        """The same cycle, under a multiple of its period."""
        longer = replace(self, period=laps * self.period, sides=np.tile(self.sides, (laps, 1)))
        return longer, np.append(np.tile(point[: self.size], laps), self.places(point))

    def embedded(self, points: Values) -> Values:
        """The held states, with each circle laid in a plane."""
        held, is_circle = self.held(points), self.stepper.is_circle
        if not self._has_circles:
            return held
        angles = 2 * np.pi * held[..., is_circle]
        parts = (held[..., ~is_circle], np.cos(angles) / (2 * np.pi), np.sin(angles) / (2 * np.pi))
        return np.concatenate(parts, axis=-1)

    def signature(self, points: Values) -> Values:
        """The same from whichever point a cycle starts, and no further apart than two points
        are."""
        return np.concatenate([self.embedded(points).mean(axis=-2), self.places(points)], axis=-1)

    def aligned(self, point: Values, like: Values) -> Values:
        """Rolled so as to lie nearest to another."""
        own, other = (np.fft.rfft(self.embedded(x), axis=0) for x in (point, like))
        overlaps = np.fft.irfft((own * other.conj()).sum(axis=1), self.period)
        return self.rolled(point, int(overlaps.argmax()))

    def gaps(self, points: Values, *, wrapped: bool = True) -> Values:
        """How far the points are from repeating sooner, after each of `shorter_periods`."""
        held = self.held(points)
        offsets = held[..., _shifts(self.period), :] - held[..., None, :, :]
        return np.abs(self._short_way(offsets) if wrapped else offsets).max(axis=(-2, -1))

    def gap(self, points: Values) -> Values:
        return self.gaps(points).min(axis=-1, initial=np.inf)

    def spacing(self, point: Values) -> float:
        """To the same cycle from another of its points. The opposite one is left to `gaps`."""
        held, every = self.held(point), np.arange(self.period)
        offsets = held[(every[1 : (self.period + 1) // 2, None] + every) % self.period] - held
        return float(np.abs(self._short_way(offsets)).max(axis=(1, 2)).min(initial=np.inf))

    def bounds(self, point: Values, local: Local | None) -> dict[str, Values]:
        """All are positive where the cycle is wanted."""
        held, places = self.held(point), self.places(point)
        found = {
            LEAVES: np.concatenate([places, 1 - places]) + SLACK,
            ESCAPES: _FURTHEST - np.abs(held).max(axis=0),
        }
        if self.alive.any():
            living = held[:, self.alive]
            found[DIES] = living[0]
            if not self.is_fixed:
                found[DIES] = np.append(living.min(axis=0) + SLACK, living.max(axis=0) - LAST_ALIVE)
        if local is not None:
            found[MEETS_BORDER] = distances(local).ravel() + SLACK
        return found

    def past_seams(self, point: Values, local: Local) -> tuple[Self, Local]:
        """Some switches change nothing, such as the wrapping of a sine's angle, or those inside a
        library's function. Where the point has passed one of those, it takes the new side."""
        if not (distances(local) < -SLACK).any():
            return self, local
        true = replace(self, sides=self.sides * np.nan).evaluate(point)
        is_seam = self._agrees(local, true, _SAME_PIECE)
        moved = replace(self, sides=np.where(is_seam[:, None], true.sides, self.sides))
        return moved, true if is_seam.all() else moved.evaluate(point)

    def across(self, points: Values, local: Local) -> Self:
        """On the pieces beyond the borders that these cycles touch."""
        steepness = np.linalg.norm(local.margin_slopes, axis=-1, keepdims=True)
        touches = np.abs(distances(local))[..., None] < _TOUCHING
        nudge = -_NUDGE * np.where(touches, local.margin_slopes / steepness, 0).sum(axis=-2)
        held, places, alive, sides = self.site(points)
        site = Site(
            held + nudge[..., :-PLACES], places + nudge[..., -PLACES:], alive, sides * np.nan
        )
        true = self.stepper.linearise(site, is_fixed=self.is_fixed).sides
        return replace(self, sides=np.where(touches.any(axis=-2), true, sides))

    def is_joined(self, one: Local, other: Local, *, smoothly: bool) -> Values:
        """Whether two pieces of the map meet at a cycle on their border."""
        return np.asarray(self._agrees(one, other, _JOINED, slopes=smoothly).all(axis=-1))

    def _agrees(self, one: Local, other: Local, tolerance: float, *, slopes: bool = True) -> Values:
        """At each of the cycle's points, whether two pieces of the map do."""
        gap = np.abs(self._short_way(one.images - other.images)).max(axis=-1)
        turn = (np.abs(one.slopes - other.slopes) / (1 + np.abs(one.slopes))).max(axis=(-2, -1))
        return (gap < tolerance) & (turn < tolerance if slopes else True)

    def solved(self, guesses: Values, iterations: int) -> Values:
        """A cycle at the places of each guess, by Newton's method; NaN where it fails."""
        points, is_solved = guesses.copy(), np.zeros(len(guesses), bool)
        going = np.arange(len(points))
        no_border = np.zeros((self.size, 0)), np.zeros((0, self.size))
        for _ in range(iterations):
            if not going.size:
                break
            local = self.evaluate(points[going])
            matrix = cyclic.Bordered(local.slopes[..., :-PLACES], self.corner, *no_border)
            change = matrix.solve_each(self.residual(points[going], local))
            length = np.abs(change).max(axis=1)
            points[going, : self.size] -= change / np.maximum(length / _NEWTON_STEP, 1)[:, None]
            is_solved[going] = length < _SOLVED
            going = going[length >= _SOLVED]
        return np.where(is_solved[:, None], points, np.nan)


def distances(local: Local) -> Values:
    """From each point of a cycle to each border of its piece, in held units."""
    steepness = np.sqrt((local.margin_slopes**2).sum(axis=-1))
    return np.where(steepness > 0, local.margins / steepness, np.inf)


@cache
def shorter_periods(period: int) -> tuple[int, ...]:
    """Any period that divides this one divides one of these."""
    factors = [k for k in range(2, period + 1) if period % k == 0]
    return tuple(period // k for k in factors if not any(k % j == 0 for j in factors if j < k))


@cache
def _shifts(period: int) -> Values:
    return (np.array(shorter_periods(period), int)[:, None] + np.arange(period)) % period


@cache
def _following(period: int) -> Values:
    return np.roll(np.arange(period), -1)
