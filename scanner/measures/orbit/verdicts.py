"""What a window of samples says about an orbit.

Without a cycle, the largest exponent decides: positive is chaos, zero a torus, and negative a cycle
too long to have been found. A finite window never gives exactly zero. So the thresholds are in
e-folds of the tangent over the window, and tighten as it grows. Between them lies a gap, in which a
cell is undecided and is sampled again. They are judgements, which `benchmarks/accuracy.py` holds
against long plain iteration.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from scanner.backend.blocks import BlockMap, first_of, where
from scanner.backend.compiler.elementary import log
from scanner.measures.orbit.laps import is_large
from scanner.measures.orbit.records import (
    Cell,
    Cycle,
    Orbit,
    Purpose,
    Samples,
    Search,
    Stage,
    Verdict,
)
from scanner.measures.orbit.returns import closest_return, is_bounded
from scanner.measures.orbit.sampling import STRIDE, Fault
from scanner.measures.orbit.settings import TOLERANCES, Regime, Settings, Tolerances, tolerances_of
from scanner.model.kinds import Kind

# A signed exponent must stretch or shrink a tangent by this many e-folds over the window, which
# neither shear nor a slow passage does, and must stand this many errors from zero.
E_FOLDS = 8
_ERRORS = 3
# A fainter contraction counts too if it holds this steady, as it does on a long cycle.
_SURE_ERRORS = 30
# A zero exponent changes a tangent by less than this many e-folds over the window. Its error
# may be some times larger, since the estimate is pessimistic on a torus.
_FLAT_E_FOLDS = 0.2
_ZERO_ERRORS = 5
# The two halves of a window on a torus span the same range, to this share of it.
SAME_RANGE = 0.2
# An orbit that looked chaotic but ends with a return this close may just have been captured.
_PROMISING_GAP = 1e-3
LEAST_STEPS = 4 * STRIDE
RUNAWAY = 1e-9  # of a cell's `far`: a thousand times its start, or 1,000


class Round(NamedTuple):
    """A window of samples, and what counts as zero in it."""

    steps: float
    zero: float  # an exponent below this is 0
    is_late: bool  # the job's own retries are used up
    is_last: bool

    @classmethod
    def of(cls, steps: int, age: int, largest_zero: float, *, is_late: bool, is_last: bool) -> Self:
        """`age` is the tangent's at the window's middle. Shear makes a tangent on a torus grow
        like its age, so in a late round an exponent of about 1/age counts as zero too."""
        zero = min(1.5 / age if is_late else _FLAT_E_FOLDS / steps, largest_zero)
        return cls(float(steps), zero, is_late, is_last)


def first_window(settings: Settings) -> int:
    return max(-(-settings.samples // (2 * STRIDE)) * 2 * STRIDE, LEAST_STEPS)


def rounds(settings: Settings, kind: Kind) -> Iterator[Round]:
    """Each is twice as long as the one before. A job with short windows or without retries asks for
    speed, and gets no rounds beyond its own."""
    steps, age = first_window(settings), 0
    is_patient = settings.retries > 0 and steps << settings.retries >= kind.least_last_retry
    for retry in count():
        is_late = retry >= settings.retries
        is_last = is_late and not (is_patient and 2 * steps <= kind.longest_window)
        yield Round.of(steps, age + steps // 2, kind.largest_zero, is_late=is_late, is_last=is_last)
        if is_last:
            return
        age, steps = age + steps, 2 * steps


def judge(step: BlockMap, cell: Cell, this: Round, max_period: Array, escape: Array) -> Cell:
    """The stage after a window: look for a return, and give the regime that the samples show."""
    samples, tolerances = cell.samples, tolerances_of(step)
    peak = jnp.maximum(cell.orbit.peak, samples.magnitudes.max(axis=0))
    orbit = cell.orbit._replace(
        state=samples.state, peak=peak, low=samples.low[1], high=samples.high[1]
    )
    orbit = closest_return(step, orbit, max_period, 4 * tolerances.rounding)
    runs_away = bool(step.flow) and _is_spinning_up(samples, cell.far)
    samples = without_clocks(step, samples)
    runs_away = this.is_late & (runs_away | _is_running_away(orbit, samples, cell.far))
    diverges = ~is_bounded(step, orbit, escape) | runs_away
    regime = jnp.where(diverges, Regime.DIVERGENT, _regime(orbit, samples, this, tolerances))
    not_yet = jnp.zeros_like(diverges)
    verdict = Verdict(
        regime,
        _is_lingering(orbit, samples, this),
        not_yet,
        not_yet,
        not_yet,
        cell.verdict.is_prolonged,
        not_yet,
    )
    cell = look_nearby(step, cell._replace(orbit=orbit, verdict=verdict))
    confirming = _searching(cell, Purpose.CONFIRM, orbit.lag)
    cell = where(
        orbit.gap <= jnp.fmin(tolerances.near, _worth_a_search(step, cell)), confirming, cell
    )
    return cell._replace(stage=jnp.where(diverges, Stage.DONE, cell.stage))


def without_clocks(step: BlockMap, samples: Samples) -> Samples:
    """As if they stood still, since their ranges say nothing about the orbit."""
    if not step.clocks:
        return samples
    low, high = (jnp.where(step.is_clock, 0, bounds) for bounds in (samples.low, samples.high))
    return samples._replace(low=low, high=high)


def look_nearby(step: BlockMap, cell: Cell) -> Cell:
    """For an orbit that has reached no cycle. Unless it is plainly chaotic, one may govern it."""
    may_be_held = cell.orbit.gap <= _worth_a_search(step, cell)
    may_be_held &= cell.orbit.gap < jnp.inf
    cell = _searching(cell, Purpose.NEAREST, jnp.ones_like(cell.orbit.lag))
    return cell._replace(stage=jnp.where(may_be_held, Stage.SEARCHING, Stage.CONCLUDING))


def _worth_a_search(step: BlockMap, cell: Cell) -> Array:
    """The widest gap. A flow's chaos is often so thin that close returns are common. A large flow's
    search can cost more than all its windows, so it needs a close return if its tangent grows."""
    promising = tolerances_of(step).solved if step.flow else _PROMISING_GAP
    widest: Array | float = jnp.inf
    if step.flow and is_large(step):
        widest = jnp.where(cell.samples.exponent > cell.samples.error, _PROMISING_GAP / 10, widest)
    return jnp.where(cell.verdict.regime == Regime.CHAOTIC, promising, widest)


def with_cycle(cell: Cell, cycle: Cycle) -> Cell:
    """For an orbit that tends to this cycle. It is done once no shorter period is possible."""
    cell = _searching(cell, Purpose.SHORTEN, cycle.shorter)
    return cell._replace(
        stage=jnp.where(cycle.shorter < cycle.period, Stage.SEARCHING, Stage.DONE),
        cycle=cycle,
        verdict=cell.verdict._replace(
            regime=jnp.where(cycle.is_neutral, Regime.NEUTRAL, Regime.PERIODIC)
        ),
    )


def _searching(cell: Cell, purpose: Purpose, period: Array) -> Cell:
    search = Search(jnp.full_like(period, purpose), period, jnp.zeros_like(period, bool))
    return cell._replace(stage=jnp.full_like(period, Stage.SEARCHING), rank=period, search=search)


def least_signed(error: Array, steps: Array | float) -> Array:
    """The least magnitude at which an exponent's sign can be trusted."""
    return jnp.maximum(_ERRORS * error, E_FOLDS / steps)


def population_trends(orbit: Orbit, samples: Samples) -> tuple[Array, Array]:
    """For each variable: whether it has died out, and whether it may be about to."""
    earlier, later = samples.magnitudes
    is_falling = (later <= earlier / 2) & (orbit.magnitude <= later)
    has_died = is_falling & (later <= TOLERANCES[later.dtype].solved * orbit.peak)
    return has_died, is_falling & ~has_died & (later <= earlier / 10)


def _regime(orbit: Orbit, samples: Samples, this: Round, tolerances: Tolerances) -> Array:
    exponent, error = samples.exponent, samples.error
    significant = least_signed(error, this.steps)
    # An orbit that leaves a saddle, or escapes, has a positive exponent that its own range shows.
    widths = samples.high - samples.low
    widening = widths[1] / widths[0]
    widening = jnp.where((widening > 1) & (widening < jnp.inf), widening, 1).max(axis=0)
    spreading = log(widening) * 2 / this.steps
    is_stationary = _is_stationary(orbit, samples, tolerances)
    faint_but_sure = jnp.maximum(_SURE_ERRORS * error, 2 / this.steps)
    is_zero = (jnp.abs(exponent) < this.zero) & (error < _ZERO_ERRORS * this.zero)
    return first_of(
        (
            _is_on_a_cycle(orbit, samples, tolerances) | (samples.fault == Fault.UNDEFINED),
            Regime.UNDECIDED,
        ),
        ((exponent > significant) & (exponent > 2 * spreading), Regime.CHAOTIC),
        (exponent < -significant, Regime.LONG_PERIOD),
        (is_stationary & (exponent < -faint_but_sure), Regime.LONG_PERIOD),
        (is_stationary & is_zero, Regime.QUASIPERIODIC),
        otherwise=Regime.UNDECIDED,
    )


def _is_lingering(orbit: Orbit, samples: Samples, this: Round) -> Array:
    """Whether the orbit creeps so slowly past a cycle that the window cannot show a torus."""
    return orbit.gap * this.steps < _width(orbit, samples)


def _is_running_away(orbit: Orbit, samples: Samples, far: Array) -> Array:
    """Still growing fast, and already far."""
    earlier, later = samples.magnitudes
    return ((later > 10 * earlier) & (later > far) & (orbit.magnitude >= later)).any(axis=0)


def _is_spinning_up(samples: Samples, far: Array) -> Array:
    """A flow that escapes with ever shorter returns gains little in each, as Rössler's does."""
    earlier, later = samples.magnitudes
    is_growing = ((later > 1.2 * earlier) & (later > RUNAWAY * far)).any(axis=0)
    return is_growing & (1.1 * samples.low[1, -1] < samples.low[0, -1])


def _width(orbit: Orbit, samples: Samples) -> Array:
    return ((samples.high[1] - samples.low[1]) / orbit.size).max(axis=0)


def _is_on_a_cycle(orbit: Orbit, samples: Samples, tolerances: Tolerances) -> Array:
    """Whether the orbit repeats, and is not merely lying low between outbreaks."""
    repeats = orbit.gap <= tolerances.solved * jnp.maximum(_width(orbit, samples), tolerances.near)
    earlier, later = samples.magnitudes
    recurs = later > jnp.maximum(0.01 * earlier, tolerances.near * orbit.peak)
    return repeats & ~(recurs & (orbit.magnitude < (1 - SAME_RANGE) * later)).any(axis=0)


def _is_stationary(orbit: Orbit, samples: Samples, tolerances: Tolerances) -> Array:
    """Whether the window's halves span the same range. A variable that is dying away need not, as
    long as another moves far more."""
    (low, later_low), (high, later_high) = samples.low, samples.high
    shift = jnp.maximum(jnp.abs(later_low - low), jnp.abs(later_high - high))
    slight = tolerances.near * orbit.peak
    slight = jnp.minimum(slight, 0.01 * SAME_RANGE * _width(orbit, samples) * orbit.size)
    return (shift <= SAME_RANGE * (later_high - later_low) + slight).all(axis=0)
