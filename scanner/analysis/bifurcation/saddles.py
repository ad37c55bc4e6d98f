"""Cycles of any stability at one place, with no continuation and no guess from the user.

An orbit that nearly repeats is passing a cycle, and that stretch of it starts Newton's method
(Auerbach et al. 1987, doi:10.1103/PhysRevLett.58.2387).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanner.analysis.bifurcation.cycles import SHRUNK, Cycles
from scanner.analysis.bifurcation.stepper import Stepper
from scanner.common.arrays import Values, short_way

_ITERATIONS = 40
_BOX = 0.03  # in held units; one stretch is taken from each
_NEUTRAL = 1e-7  # a multiplier this near the unit circle is on it


@dataclass(frozen=True, eq=False)
class Cycle:
    cycles: Cycles
    point: Values

    @property
    def period(self) -> int:
        return self.cycles.period

    @property
    def held(self) -> Values:
        return self.cycles.held(self.point)

    @cached_property
    def multipliers(self) -> Values:
        return self.cycles.multipliers(self.point[None])[0]

    @property
    def unstable(self) -> int:
        """The number of directions."""
        return int((np.abs(self.multipliers) > 1 + _NEUTRAL).sum())

    @property
    def stable(self) -> int:
        return int((np.abs(self.multipliers) < 1 - _NEUTRAL).sum())

    @property
    def has_one_way_out(self) -> bool:
        return self.unstable == 1 and self.stable == len(self.multipliers) - 1

    def starting_at(self, first: int) -> "Cycle":
        return Cycle(self.cycles, self.cycles.rolled(self.point, first))


def distinct(cycles: Cycles, points: Values) -> Values:
    """In their first order, and without those that are NaN."""
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return points
    return points[np.sort(np.unique(cycles.signature(points).round(7), True, axis=0)[1])]


def from_guesses(cycles: Cycles, guesses: Values) -> Values:
    """Returns the cycles that they lead to, without those of a shorter period."""
    points = distinct(cycles, cycles.solved(guesses, _ITERATIONS))
    return points[cycles.gap(points) > SHRUNK] if len(points) else points


def solved(stepper: Stepper, place: Values, guesses: Values) -> list[Cycle]:
    """The guesses are held states, with the shape (guess, point, variable)."""
    guesses = guesses[np.isfinite(guesses).all(axis=(1, 2))]
    cycles = Cycles.on_any_piece(stepper, guesses.shape[1], np.zeros(stepper.dimension, bool))
    points = np.hstack([guesses.reshape(-1, cycles.size), np.tile(place, (len(guesses), 1))])
    return [Cycle(cycles, point) for point in from_guesses(cycles, points)]


def return_gaps(stepper: Stepper, orbits: Values, period: int) -> Values:
    """How far each held state is from that one period later; infinite if either is unknown."""
    offsets = short_way(orbits[period:] - orbits[:-period], stepper.is_circle)
    return np.nan_to_num(np.abs(offsets).max(axis=-1), nan=np.inf, posinf=np.inf)


def close_returns(stepper: Stepper, orbits: Values, period: int, count: int) -> Values:
    """Returns guesses from held orbits, which have the shape (step, orbit, variable)."""
    gaps = return_gaps(stepper, orbits, period)
    steps, which = np.nonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]))
    order = np.argsort(gaps[steps + 1, which], kind="stable")[: 64 * count]
    stretches = orbits[steps[order, None] + 1 + np.arange(period), which[order, None]]
    boxes = (stretches[:, [0, period // 2]] // _BOX).reshape(len(order), 2 * orbits.shape[-1])
    return stretches[np.sort(np.unique(boxes, True, axis=0)[1])[:count]]
