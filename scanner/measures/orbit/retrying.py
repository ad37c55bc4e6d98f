"""The end of a round of samples: the best answer so far, and whether the cell needs another.

A cell in doubt gets the job's retries. One that has plainly not been sampled for long enough goes
on beyond them: its exponent is still rough, or it has a slow variable. In a map with slow and fast
variables one burst can outlast a whole window, which then looks steady and has a small error. But
the slow variable shows it, since it needs many steps to cross its own range.

The numbers here are judgements, which `benchmarks/accuracy.py` holds against long plain iteration.
"""

import jax.numpy as jnp
from jax import Array

from scanner.backend.blocks import (
    MOST_SEPARATE_VARIABLES,
    BlockMap,
    first_of,
    identity_like,
    join,
    split,
    where,
)
from scanner.backend.compiler.determinant import log_determinant
from scanner.backend.compiler.flow import FlowProgram
from scanner.measures.orbit.records import Cell, Samples, Stage
from scanner.measures.orbit.settings import Regime, tolerances_of
from scanner.measures.orbit.underflow import lay_to_rest
from scanner.measures.orbit.verdicts import (
    E_FOLDS,
    SAME_RANGE,
    Round,
    population_trends,
    without_clocks,
)

_CLEAR_ERRORS = 4  # with fewer, an exponent's sign could be the chance of one cell in a large plane
_NARROWING = 0.02  # the halves of a window on a torus seldom differ by this share in every variable
_SLOW_CROSSING = 20  # steps; an ordinary variable takes about 7
# A window must hold so many crossings. Slow chaos has rare events, and needs more.
_CROSSINGS, _CHAOTIC_CROSSINGS = 100, 1000
_ROUGH, _ROUGH_IF_SLOW, _ROUGH_IF_UNCLEAR = 0.03, 0.01, 0.003  # errors of an exponent
_STICKINESS = 2  # on the standard map, the scatter of exponents over the error that a window shows


def conclude(step: BlockMap, cell: Cell, this: Round, *, populations: tuple[int, ...]) -> Cell:
    has_died = is_buried = jnp.zeros_like(cell.far, bool)
    if step.shallowest:
        cell, has_died, is_buried = lay_to_rest(step, cell)
    orbit, samples, verdict = cell.orbit, without_clocks(step, cell.samples), cell.verdict
    is_creeping = (verdict.regime == Regime.QUASIPERIODIC) & verdict.is_lingering
    in_doubt = verdict.is_unsettled | (is_creeping & ~verdict.is_circling)
    is_withdrawn = in_doubt & (verdict.regime != Regime.CHAOTIC)
    regime = jnp.where(is_withdrawn, Regime.UNDECIDED, verdict.regime)
    # On a newborn invariant circle the tangent aligns too slowly for a sharp zero.
    could_be_zero = jnp.abs(samples.exponent) + samples.error < E_FOLDS / this.steps
    is_circle = this.is_late & verdict.is_circling & could_be_zero & (regime == Regime.UNDECIDED)
    regime = jnp.where(is_circle, Regime.QUASIPERIODIC, regime)
    is_spiralling = (
        _is_narrowing(samples) & (jnp.abs(samples.exponent) < this.zero) & ~verdict.is_circling
    )
    is_hidden = is_buried & (regime != Regime.CHAOTIC)
    regime = jnp.where(is_spiralling | is_hidden, Regime.UNDECIDED, regime)

    is_faint = jnp.abs(samples.exponent) * this.steps < E_FOLDS
    is_unclear = is_faint | (jnp.abs(samples.exponent) < _CLEAR_ERRORS * samples.error)
    is_open = (regime == Regime.UNDECIDED) | (is_unclear & (regime != Regime.QUASIPERIODIC))
    may_change, (_, is_fading) = is_open | in_doubt, population_trends(orbit, samples)
    for row in populations:
        may_change |= is_fading[row]

    crossing = _slowest_crossing(step, cell._replace(samples=samples), this)
    is_slow = crossing > _SLOW_CROSSING
    needed = crossing * jnp.where(regime == Regime.CHAOTIC, _CHAOTIC_CROSSINGS, _CROSSINGS)
    is_rough = samples.error > step.kind.roughness * first_of(
        (is_unclear, _ROUGH_IF_UNCLEAR), (is_slow, _ROUGH_IF_SLOW), otherwise=_ROUGH
    )
    is_short = (is_rough & (samples.error < jnp.inf)) | (
        is_slow & (is_open | (needed > this.steps))
    )
    is_short |= is_spiralling | has_died | is_buried
    goes_on = (may_change & ~this.is_late) | (is_short & ~this.is_last)
    can_change = (orbit.gap > 0) | has_died  # an orbit that repeats bit for bit will do so for ever

    # So few e-folds can come from one passing phase, however steady they look.
    error = jnp.maximum(samples.error, jnp.where(is_faint, jnp.abs(samples.exponent) / 2, 0))
    error *= jnp.where((regime == Regime.CHAOTIC) & _can_stick(step, orbit.state), _STICKINESS, 1)
    exponent, error = where(is_hidden, (jnp.nan, jnp.inf), (samples.exponent, error))
    regime = jnp.where(
        (regime == Regime.LONG_PERIOD) & step.never_repeats, Regime.ENTRAINED, regime
    )
    return cell._replace(
        stage=jnp.where(goes_on & can_change, Stage.RUNNING, Stage.DONE),
        # The tangent belongs to the last sample, and is carried on from there.
        orbit=orbit._replace(
            state=jnp.where(verdict.was_moved, cell.approach.state, samples.state)
        ),
        tangent=cell.tangent._replace(direction=samples.direction),
        samples=cell.samples._replace(exponent=exponent, error=error),
        verdict=verdict._replace(
            regime=regime, is_prolonged=verdict.is_prolonged | (goes_on & this.is_late)
        ),
    )


def _slowest_crossing(step: BlockMap, cell: Cell, this: Round) -> Array:
    """The steps that the slowest variable would need to cross its range at full pace.

    A counter, or an angle that is not wrapped, never comes back. One that moves evenly is ignored,
    and any other after the job's own retries.
    """
    orbit, width, overlap = cell.orbit, cell.samples.width, cell.samples.overlap
    # The samples see one phase of a cycle whose period divides their stride, and this the next.
    pace = jnp.maximum(cell.samples.pace, jnp.abs(join(step(split(orbit.state))) - orbit.state))
    has_left = (overlap < SAME_RANGE * width) & (width > orbit.peak / 4)
    is_counter = (width > 0.9 * this.steps * pace) | (has_left & this.is_late)
    is_still = width <= tolerances_of(step).near * orbit.peak
    return jnp.where(is_counter | is_still, 0, width / pace).max(axis=0)


def _is_narrowing(samples: Samples) -> Array:
    """As in a slow spiral onto a line of fixed points, whose exponent is 0 all along."""
    earlier, later = samples.high - samples.low
    return (later <= (1 - _NARROWING) * earlier).all(axis=0)


def _can_stick(step: BlockMap, state: Array) -> Array | bool:
    """Whether a map of few variables keeps volumes.

    Its chaotic orbits then cling to the edges of islands, for times that follow a power law (Karney
    1983, doi:10.1016/0167-2789(83)90232-4). Every window misses the spells that are longer than it.
    """
    if len(state) - len(step.clocks) > MOST_SEPARATE_VARIABLES:
        return False
    return jnp.abs(log_volume(step, state)) <= tolerances_of(step).solved


def log_volume(step: BlockMap, state: Array) -> Array:
    """The logarithm of the factor by which one step changes volumes."""
    if step.flow:
        return step.of_flow(FlowProgram.volume, state)[1]
    _, tangents = step.push_free(split(state), identity_like(step.free(state)))
    return log_determinant(tangents, 0)[0]
