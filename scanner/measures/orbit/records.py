"""What the orbit measure keeps of a cell between its stages. Every array has the cells last.

    RUNNING ──▶ SAMPLED ──▶ SEARCHING ──▶ APPROACHING ──▶ CONCLUDING ──▶ DONE
     ▲  │ (or through RESAMPLING)   │                            │
     │  └── in the transient ──▶ SEARCHING                       │
     └───────────────────────────── a retry ─────────────────────┘

A cell skips the stages that it does not need, and is DONE as soon as it diverges or has a cycle.
"""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scanner.backend.engine import DONE


class Stage(IntEnum):
    DONE = DONE
    RUNNING = 1  # through the transient, or a window of samples
    RESAMPLING = 2  # the same window again, with more care for the tangent
    SAMPLED = 3
    SEARCHING = 4  # for a cycle
    APPROACHING = 5  # a cycle, perhaps
    CONCLUDING = 6


class Purpose(IntEnum):
    """Of a search for a cycle."""

    SETTLE = 0  # has the orbit reached one during the transient?
    CONFIRM = 1  # has it, after a window of samples?
    NEAREST = 2  # which one may govern it?
    SHORTEN = 3  # is the one that it reached a shorter one repeated?


class Orbit(NamedTuple):
    state: Array
    peak: Array  # the greatest magnitude seen of each variable
    low: Array  # its least and greatest values in the latest search for a return
    high: Array
    size: Array  # its magnitude there, kept above a share of the peak
    strict_size: Array  # see `returns.Scales.strict_size`
    lag: Array  # of the closest return
    gap: Array  # of that return, in units of size

    @property
    def magnitude(self) -> Array:
        return jnp.maximum(-self.low, self.high)


class Tangent(NamedTuple):
    direction: Array  # in units of the metric
    metric: Array


class Samples(NamedTuple):
    """A window of them. Until it is over, `mean`, `exponent` and `error` lack its later terms."""

    state: Array
    direction: Array  # of the tangent
    growths: Array  # of its logarithm, summed under each column of weights
    mean: Array
    low: Array  # (half of the window, variable, cell)
    high: Array
    pace: Array  # how far each variable moves in a step, at most, if it moves slowly
    fault: Array
    exponent: Array
    error: Array

    @property
    def magnitudes(self) -> Array:
        return jnp.maximum(-self.low, self.high)

    @property
    def width(self) -> Array:
        return self.high.max(axis=0) - self.low.min(axis=0)

    @property
    def overlap(self) -> Array:
        """Of the ranges of its two halves."""
        return self.high.min(axis=0) - self.low.max(axis=0)


class Search(NamedTuple):
    purpose: Array
    period: Array  # to try next
    has_cycle: Array  # the cell's `cycle` holds the nearest so far


class Cycle(NamedTuple):
    point: Array
    period: Array
    size: Array  # the units that it was solved in
    uncertainty: Array  # of the point, in those units
    growth: Array  # logarithm of the leading multiplier's modulus, for one lap; 0 if neutral
    turn: Array  # that multiplier's angle, from 0 to half a turn
    shorter: Array  # a lag at which the cycle may already have closed, or else its period
    mean: Array
    low: Array
    high: Array
    krylov_error: Array | None = None  # of the growth, in a large model

    @property
    def steps(self) -> Array:
        """The period, as a float."""
        return self.period.astype(self.point.dtype)

    @property
    def growth_error(self) -> Array:
        """The point's error and a rounding for each step, with a margin for the map's curvature."""
        error = 16 * (self.uncertainty + jnp.finfo(self.point.dtype).eps * self.steps)
        return error if self.krylov_error is None else error + self.krylov_error

    @property
    def rotates(self) -> Array:
        return (self.turn > 0) & (self.turn < 0.5)

    @property
    def is_centre(self) -> Array:
        """Neither attracting nor repelling, like the elliptic cycles of a conservative map."""
        return self.rotates & (jnp.abs(self.growth) <= self.growth_error)

    @property
    def is_stable(self) -> Array:
        return self.growth < -self.growth_error

    @property
    def is_neutral(self) -> Array:
        return self.growth == 0


class Approach(NamedTuple):
    state: Array
    rounds: Array  # taken so far
    laps: Array  # in a window
    travel: Array  # the sum of all moves, in the logarithm of the distance
    last_move: Array
    log_distance: Array  # before the last move
    rate: Array  # of that logarithm in a lap, before the last move
    linear_from: Array  # the log distance since which the rate has been the cycle's own
    order: Array  # the power of the distance to which the rate was proportional


class Verdict(NamedTuple):
    """The best answer so far."""

    regime: Array
    is_lingering: Array  # see `verdicts._is_lingering`
    is_unsettled: Array  # it was sampled before it reached its attractor
    is_circling: Array  # it keeps circling a focus
    was_moved: Array  # so a retry starts where the approach ended
    is_prolonged: Array  # it needed more samples than the job's retries give
    meets_line: Array  # Newton's method met a multiplier of 1 near it, as on a line of cycles


class Cell(NamedTuple):
    stage: Array
    rank: Array  # how long its next stage will take, roughly
    far: Array  # beyond anything that its start suggests
    orbit: Orbit
    tangent: Tangent
    samples: Samples
    search: Search
    cycle: Cycle
    approach: Approach
    verdict: Verdict
