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
    BlockMap,
    first_of,
    identity_like,
    where,
)
from scanner.backend.compiler.determinant import log_determinant
from scanner.backend.compiler.flow import FlowProgram
from scanner.measures.orbit.fates import Populations
from scanner.measures.orbit.records import Cell, Stage
from scanner.measures.orbit.settings import Regime, tolerances_of
from scanner.measures.orbit.underflow import zero_dying_variables
from scanner.measures.orbit.verdicts import (
    E_FOLDS,
    SAME_RANGE,
    Round,
    population_trends,
    without_clocks,
)

_CLEAR_ERRORS = 4  # with fewer, an exponent's sign could be the chance of one cell in a large plane
_NARROWING = 0.02  # the halves of a window on a torus seldom differ by this share in every variable
# Near a line of cycles, a far slighter change earns a longer window, in which a spiral's doubles.
_SLIGHT_CHANGE, _CHANGE_BY_SAMPLING = 5e-5, 100  # the second is divided by the steps
_TINY = 1e-3  # a range, as a share of the variable's peak
_CREEPING = 0.85  # the later half's range over the earlier's; it is 0.82 for 1/sqrt(n)
# Across a jump, the exponent of long cycles and weak chaos passes through 0 with no torus there.
_ZERO_ACROSS_JUMPS = 1e-5
_SLOW_CROSSING = 20  # steps; an ordinary variable takes about 7
# A window must hold so many crossings. Slow chaos has rare events, and needs more.
_CROSSINGS, _CHAOTIC_CROSSINGS = 100, 1000
_ROUGH, _ROUGH_IF_SLOW, _ROUGH_IF_UNCLEAR = 0.03, 0.01, 0.003  # errors of an exponent
_STICKINESS = 2  # on the standard map, the scatter of exponents over the error that a window shows
# Variables. With more, islands no longer hold an orbit, and a determinant would cost much.
_MOST_WITH_ISLANDS = 4


def conclude(step: BlockMap, cell: Cell, this: Round, *, populations: Populations) -> Cell:
    has_died = is_buried = jnp.zeros_like(cell.far, bool)
    if step.shallowest:
        cell, has_died, is_buried = zero_dying_variables(step, cell)
    orbit, samples, verdict = cell.orbit, without_clocks(step, cell.samples), cell.verdict
    is_creeping = (verdict.regime == Regime.QUASIPERIODIC) & verdict.is_lingering
    in_doubt = verdict.is_unsettled | (is_creeping & ~verdict.is_circling)
    is_withdrawn = in_doubt & (verdict.regime != Regime.CHAOTIC)
    regime = jnp.where(is_withdrawn, Regime.UNDECIDED, verdict.regime)
    # On a newborn invariant circle the tangent aligns too slowly for a sharp zero.
    could_be_zero = jnp.abs(samples.exponent) + samples.error < E_FOLDS / this.steps
    is_circle = this.is_late & verdict.is_circling & could_be_zero & (regime == Regime.UNDECIDED)
    regime = jnp.where(is_circle, Regime.QUASIPERIODIC, regime)
    is_spiralling = _is_spiralling(cell._replace(samples=samples), regime, this)
    keeps_volumes = _keeps_volumes(step, orbit.state)
    is_unproven = (regime == Regime.QUASIPERIODIC) & step.can_jump & ~keeps_volumes
    is_unproven &= jnp.abs(samples.exponent) + samples.error > _ZERO_ACROSS_JUMPS
    is_hidden = is_buried & (regime != Regime.CHAOTIC)
    regime = jnp.where(is_spiralling | is_unproven | is_hidden, Regime.UNDECIDED, regime)

    is_faint = jnp.abs(samples.exponent) * this.steps < E_FOLDS
    is_unclear = is_faint | (jnp.abs(samples.exponent) < _CLEAR_ERRORS * samples.error)
    is_open = (regime == Regime.UNDECIDED) | (is_unclear & (regime != Regime.QUASIPERIODIC))
    may_change, (_, is_fading) = is_open | in_doubt, population_trends(orbit, samples)
    for rows in populations:
        may_change |= is_fading[rows.start : rows.stop].all(axis=0)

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
    if step.can_jump:
        is_short |= (regime == Regime.UNDECIDED) & is_faint & ~keeps_volumes
    goes_on = (may_change & ~this.is_late) | (is_short & ~this.is_last)
    can_change = (orbit.gap > 0) | has_died  # an orbit that repeats bit for bit will do so for ever

    # So few e-folds can come from one passing phase, however steady they look.
    error = jnp.maximum(samples.error, jnp.where(is_faint, jnp.abs(samples.exponent) / 2, 0))
    error *= jnp.where((regime == Regime.CHAOTIC) & keeps_volumes, _STICKINESS, 1)
    exponent, error = where(is_hidden, (jnp.nan, jnp.inf), (samples.exponent, error))
    regime = jnp.where(
        (regime == Regime.LONG_PERIOD) & step.never_repeats, Regime.ENTRAINED, regime
    )
    cell = cell._replace(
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
    return cell if step.clocks or step.shallowest else _with_limit(cell, this)


def _slowest_crossing(step: BlockMap, cell: Cell, this: Round) -> Array:
    """The steps that the slowest variable would need to cross its range at full pace.

    A counter, or an angle that is not wrapped, never comes back. One that moves evenly is ignored,
    and any other after the job's own retries.
    """
    orbit, width, overlap = cell.orbit, cell.samples.width, cell.samples.overlap
    # The samples see one phase of a cycle whose period divides their stride, and this the next.
    pace = jnp.maximum(cell.samples.pace, jnp.abs(step(orbit.state) - orbit.state))
    has_left = (overlap < SAME_RANGE * width) & (width > orbit.peak / 4)
    is_counter = (width > 0.9 * this.steps * pace) | (has_left & this.is_late)
    is_still = width <= tolerances_of(step).near * orbit.peak
    return jnp.where(is_counter | is_still, 0, width / pace).max(axis=0)


def _is_spiralling(cell: Cell, regime: Array, this: Round) -> Array:
    """Says whether the orbit may be winding onto a line of cycles, or off it.

    Its exponent is then about 0 all along, so only its range tells it from a torus.
    """
    samples, verdict = cell.samples, cell.verdict
    earlier, later = samples.high - samples.low
    last_share = jnp.minimum(_NARROWING, _CHANGE_BY_SAMPLING / this.steps)
    share = first_of(
        (~verdict.meets_line, _NARROWING), (this.is_last, last_share), otherwise=_SLIGHT_CHANGE
    )
    narrows = (later <= (1 - share) * earlier).all(axis=0)
    widens = (earlier <= (1 - share) * later).all(axis=0)
    is_flat = jnp.abs(samples.exponent) < this.zero
    is_unsigned = (regime == Regime.UNDECIDED) | (regime == Regime.QUASIPERIODIC)
    is_settling = is_unsigned & (narrows | (widens & _is_tiny(cell)))
    is_near_line = verdict.meets_line & (is_settling | ((narrows | widens) & is_flat))
    return is_near_line | (narrows & is_flat & ~verdict.is_circling)


def _is_tiny(cell: Cell) -> Array:
    return (cell.samples.high[1] - cell.samples.low[1] <= _TINY * cell.orbit.peak).all(axis=0)


def _with_limit(cell: Cell, this: Round) -> Cell:
    """Gives a neutral fixed point to an orbit that creeps to the end of a line's stable part.

    It nears that end as a power of the time, and Newton's method cannot single it out on the line.
    But after the longest window its range is tiny, and still shrinks as such a power would.
    """
    samples, orbit = cell.samples, cell.orbit
    earlier, later = samples.high - samples.low
    shrinks = (later <= _CREEPING * earlier).all(axis=0) & (later > 0).any(axis=0)
    is_over = this.is_last & cell.verdict.is_prolonged & (cell.verdict.regime == Regime.UNDECIDED)
    zero = jnp.zeros_like(samples.exponent)
    limit = cell.cycle._replace(
        **dict.fromkeys(("point", "mean", "low", "high"), samples.mean),
        period=jnp.ones_like(cell.cycle.period),
        size=orbit.peak,
        uncertainty=jnp.where(later > 0, later / orbit.peak, 0).max(axis=0),
        growth=zero,
        turn=zero,
        krylov_error=None if cell.cycle.krylov_error is None else zero,
    )
    verdict = cell.verdict._replace(regime=jnp.full_like(cell.verdict.regime, Regime.NEUTRAL))
    has_limit = is_over & cell.verdict.meets_line & shrinks & _is_tiny(cell)
    return where(has_limit, cell._replace(cycle=limit, verdict=verdict), cell)


def _keeps_volumes(step: BlockMap, state: Array) -> Array:
    """Whether a map of few variables keeps volumes.

    Its chaotic orbits then cling to the edges of islands, for times that follow a power law (Karney
    1983, doi:10.1016/0167-2789(83)90232-4). Every window misses the spells that are longer than it.
    """
    if len(state) - len(step.clocks) > _MOST_WITH_ISLANDS:
        return jnp.zeros_like(state[0], bool)
    if step.flow and not (step.flow.has_pulse or step.flow.is_switched):
        # The divergence at one point tells that, and needs no integrator.
        growth = step.of_flow(FlowProgram.divergence, state[:-1]) * step.stepping.elapsed(state)
    else:
        growth = log_volume(step, state)
    return jnp.abs(growth) <= tolerances_of(step).solved


def log_volume(step: BlockMap, state: Array) -> Array:
    """Returns the logarithm of the factor by which one step changes volumes."""
    if step.flow:
        return step.of_flow(FlowProgram.volume, state)[1]
    _, tangents = step.push_free(state, identity_like(step.free(state)))
    return log_determinant(tangents, 0)[0]
