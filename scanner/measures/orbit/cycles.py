"""Finding the cycle that an orbit has reached: the SEARCHING stage.

A close return suggests a period p. Newton's method then solves f^p(x) = x from the orbit's point
(Kuznetsov 2004, doi:10.1007/978-1-4757-3978-7, ch. 10). That gives the cycle and its multipliers to
rounding, however slowly the orbit itself converges. The period is reported only if the cycle is
stable, the orbit has reached it, and no divisor of p gives the same cycle.

A cycle with a multiplier of 1, such as one of a whole line of them, makes Newton's equation
singular. There a point that returns to within rounding is taken as it is. A cycle is neutral if its
leading multiplier cannot be told from the unit circle.

The point's `uncertainty` is the larger of Newton's last step and what rounding in the residual
could cause. The tolerances for one cycle are multiples of that. The shares below are judgements,
which `benchmarks/accuracy.py` holds against plain iteration.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scanner.backend import newton
from scanner.backend.blocks import (
    BlockMap,
    first_of,
    identity_like,
    where,
)
from scanner.backend.compiler.elementary import (
    exp,
)
from scanner.measures.orbit import slow_approach
from scanner.measures.orbit.laps import is_large, lap_and_multiplier, newton_step
from scanner.measures.orbit.records import Cell, Cycle, Orbit, Purpose, Search, Stage
from scanner.measures.orbit.returns import HEADROOM, distance
from scanner.measures.orbit.settings import Regime, tolerances_of
from scanner.measures.orbit.verdicts import look_nearby, with_cycle

_MOST_NOISE = 64  # roundings; a longer step is never put down to rounding
_WEAK_GAIN = 1000
_ENOUGH = 1e-3  # of the longest last step that counts as solved
ITERATIONS = 41  # next to a bifurcation, Newton's method converges only linearly
# At the orbit, the leading multiplier may differ from the cycle's by this share of its
# distance from the unit circle. Within that, the map contracts all the way to the cycle.
_LINEARITY = 0.01
# Newton's method gives up at a step this long, in units of size.
_FAR, _CLOSE_BY = 4.0, 0.1
# No orbit stays near a cycle that grows offsets this much in a step.
_CLEARLY_REPELLING = 0.005
# A torus whose exponent is this close to 0 is taken for no spiral, unless round a fixed point.
_SHARP = 1e-6


class Solution(NamedTuple):
    cycle: Cycle
    is_found: Array
    modulus_at_start: Array  # of the leading multiplier, for a lap from where the search began
    meets_line: Array  # a multiplier is 1 at the start, or at the point that was found


class Question(NamedTuple):
    """Which cycle to solve for."""

    start: Array
    period: Array
    size: Array  # the unit of Newton's steps
    reach: Array  # a longer step ends the search
    rest: Array  # a point that returns this closely needs no step that would be singular


def solve_cycle(step: BlockMap, question: Question, orbit: Orbit) -> Solution:
    tolerances, period = tolerances_of(step), question.period
    root = _newton(step, question)
    uncertainty = jnp.maximum(root.length, tolerances.rounding * jnp.maximum(root.gain, 1))
    is_solved = (root.length <= tolerances.solved) & jnp.isfinite(uncertainty)
    at_rest = jnp.maximum(root.taken, tolerances.vanished)
    has_point, doubt = is_solved | root.rests, jnp.where(root.rests, at_rest, uncertainty)
    steps = jnp.where(has_point, period, 0)
    same = same_point(step, doubt) * orbit.size
    origin = (question.start, root.first_jacobian)
    round_trip, leading = lap_and_multiplier(
        step, root.point, orbit.strict_size, steps, same, *origin
    )
    cycle = Cycle(
        point=root.point,
        period=period,
        size=question.size,
        uncertainty=uncertainty,
        growth=leading.growth,
        turn=leading.turn,
        shorter=round_trip.lag,
        mean=round_trip.mean,
        low=round_trip.low,
        high=round_trip.high,
        krylov_error=leading.error,
    )
    is_neutral = jnp.abs(cycle.growth) <= jnp.fmin(cycle.growth_error, tolerances.neutral)
    cycle = where(
        is_neutral, cycle._replace(growth=jnp.zeros_like(doubt), uncertainty=doubt), cycle
    )
    # A deep map keeps a dying variable from 0, where its true multiplier is.
    magnitude = jnp.maximum(-cycle.low, cycle.high)
    is_buried = (magnitude > 0) & (magnitude < step.shallowest)
    if step.shallowest:  # down there, any steady rate of growth looks like a multiplier of 1
        least = jnp.minimum(jnp.abs(cycle.low), jnp.abs(cycle.high))
        is_buried |= is_neutral & (least > 0) & (least < step.shallowest)
    # In a crash, Newton's method can sink so far below its unit that any lap seems to close.
    miss = jnp.abs(step.offset(round_trip.end, root.point))
    is_open = _crashes(step, cycle, orbit) & (miss > tolerances.solved**0.5 * jnp.abs(root.point))
    is_sound = ~(is_buried | is_open).any(axis=0)
    return Solution(
        cycle,
        (is_solved | is_neutral) & is_sound,
        leading.modulus_at_start,
        root.rests | root.began_singular,
    )


def _crashes(step: BlockMap, cycle: Cycle, orbit: Orbit) -> Array:
    """Whether each variable keeps its sign and lives, but is tiny at the cycle's point."""
    keeps_sign = (jnp.minimum(cycle.low, orbit.low) > 0) | (jnp.maximum(cycle.high, orbit.high) < 0)
    lives = jnp.maximum(-cycle.low, cycle.high) * HEADROOM > orbit.size
    is_tiny = jnp.abs(cycle.point) * HEADROOM < orbit.size
    return keeps_sign & lives & is_tiny & (step.lengths == 0)


def same_point(step: BlockMap, uncertainty: Array) -> Array:
    """Points of a cycle this close may be one point, visited twice with different rounding.

    The factor is generous, since it only proposes a shorter period, which is then solved for.
    """
    return jnp.maximum(1000 * uncertainty, tolerances_of(step).near)


class _Root(NamedTuple):
    """All but the point are in units of size. M is the Jacobian of a lap."""

    going: Array
    point: Array
    length: Array  # of the last step
    gain: Array  # an estimate of the norm of (M - I)^-1
    first_jacobian: Array | None  # M at the start
    side: Array  # of 0, on which each variable lay after the first step
    rests: Array  # it returns to within rounding, and M - I is singular
    taken: Array  # the last step that it took, if it has crept up to a multiple root
    began_singular: Array


def _newton(step: BlockMap, question: Question) -> _Root:
    """Solve f^period(x) = x, until the steps stop shrinking or one is longer than `reach`."""
    start, period, size, reach, rest = question
    rounding, identity = step.noise, None if is_large(step) else identity_like(start)

    def improve(count: Array, root: _Root) -> _Root:
        steps = jnp.where(root.going, period, 0)
        residual, (change, length, gain), jacobian = newton_step(step, root.point, size, steps)
        moved = root.point + change * size
        # Rounding must not carry a variable past 0, where a map may be cut off or undefined.
        is_past = (jnp.sign(moved) != root.side) & (jnp.abs(moved) <= 4 * rounding * size)
        moved = step.wrap(jnp.where(is_past, 0, moved))
        first, side = where(
            count == 0, (jacobian, jnp.sign(moved)), (root.first_jacobian, root.side)
        )
        # Rounding in the residual alone would give a step this long.
        floor = rounding * jnp.clip(4 * gain, 4, _MOST_NOISE)
        if is_large(step):  # its steps are inexact, and gain only a few digits each
            floor = jnp.maximum(floor, _ENOUGH * tolerances_of(step).solved)
        # The first few steps may grow on their way into the root's neighbourhood.
        may_grow = (count < 2) | ((count < 3) & (length > jnp.sqrt(rounding)))
        # On their way along a curved centre manifold to a multiple root, they zigzag.
        may_grow |= (
            (gain > _WEAK_GAIN)
            & (length < _CLOSE_BY)
            & (reach == _FAR)
            & (length > jnp.sqrt(rounding))
        )
        goes_on = (may_grow | (length < 0.9 * root.length)) & (length > floor)
        is_singular = ~(gain * tolerances_of(step).neutral <= 1)
        rests = is_singular & (jnp.abs(residual).max(axis=0) <= rest)
        going, point = goes_on & (length < reach) & ~rests, jnp.where(rests, root.point, moved)
        taken = jnp.where(count > 3, root.length, 0)
        began = jnp.where(count == 0, is_singular, root.began_singular)
        return _Root(going, point, length, gain, first, side, rests, taken, began)

    unknown = jnp.full_like(start[0], jnp.inf)
    no = period < 0
    root = _Root(period > 0, start, unknown, unknown, identity, jnp.sign(start), no, unknown, no)
    return newton.iterate(step, improve, root, ITERATIONS, is_long=True)


def search(step: BlockMap, cell: Cell) -> Cell:
    orbit, (purpose, period, _), verdict = cell.orbit, cell.search, cell.verdict
    shortens, looks_nearby = purpose == Purpose.SHORTEN, purpose == Purpose.NEAREST
    on_cycle = jnp.where(_crashes(step, cell.cycle, orbit), orbit.strict_size, orbit.size)
    start, size = where(shortens, (cell.cycle.point, on_cycle), (orbit.state, orbit.strict_size))
    # Only a fixed point or a cycle close by could govern an orbit that is spread over a torus.
    is_spread = (verdict.regime == Regime.QUASIPERIODIC) & ~verdict.is_lingering
    reach = jnp.where(looks_nearby & is_spread & (period > 1), _CLOSE_BY, _FAR)
    # A weak contraction lets rounding pile up into a small cycle, which must close a shorter one.
    tolerances = tolerances_of(step)
    slack = first_of(
        (shortens & cell.cycle.is_neutral, tolerances.solved),
        (looks_nearby, 4 * tolerances.rounding),
        otherwise=jnp.full_like(size[0], tolerances.vanished),
    )
    rest = slack + tolerances.rounding * period.astype(size.dtype)
    solution = solve_cycle(step, Question(start, period, size, reach, rest), orbit)

    units = 1 / orbit.size
    apart = distance(step, start, solution.cycle.point, units)
    whole = first_of((shortens, cell.cycle.period), (looks_nearby, orbit.lag), otherwise=period)
    following = _next_divisor(step, whole, period)
    return where(
        shortens,
        _shortened(step, cell, solution, apart, following),
        where(
            looks_nearby,
            _nearest(cell, solution, following, is_spread),
            _confirmed(step, cell, solution, apart),
        ),
    )


def _confirmed(step: BlockMap, cell: Cell, solution: Solution, apart: Array) -> Cell:
    """The orbit has reached a cycle that attracts, if it is where the map is linear about it.

    A neutral cycle need not attract, so the orbit must be right on it.
    """
    cycle, is_found, modulus_at_orbit, _ = solution
    tolerances = tolerances_of(step)
    is_near = (apart <= tolerances.near) & _has_multiplier(cycle, modulus_at_orbit)
    has_arrived = is_found & jnp.where(
        cycle.is_neutral, apart <= tolerances.solved, cycle.is_stable & is_near
    )
    running = cell._replace(stage=jnp.full_like(cell.stage, Stage.RUNNING))
    otherwise = where(cell.search.purpose == Purpose.SETTLE, running, look_nearby(step, cell))
    return where(has_arrived, with_cycle(cell, cycle), otherwise)


def _shortened(
    step: BlockMap, cell: Cell, solution: Solution, apart: Array, following: Array
) -> Cell:
    """Replace a cycle that is a shorter one repeated.

    No distance can tell a repeat from a cycle that has only just doubled, but stability can:
    after a doubling the shorter cycle repels.
    """
    longer, (shorter, is_found, *_) = cell.cycle, solution
    is_same = (
        is_found
        & jnp.where(longer.is_neutral, shorter.is_neutral, shorter.is_stable)
        & (apart <= same_point(step, longer.uncertainty))
        & _has_multiplier(longer, exp(shorter.growth * longer.steps / shorter.steps))
    )
    return with_cycle(cell, where(is_same, shorter, longer._replace(shorter=following)))


def _nearest(cell: Cell, solution: Solution, following: Array, is_spread: Array) -> Cell:
    """Keep the shortest stable cycle, or else the shortest that repels only mildly.

    A slow spiral returns closest after many turns, so each divisor of that lag is tried.
    """
    (found, is_found, _, meets_line), (purpose, period, has_cycle) = solution, cell.search
    is_mild = is_found & (found.growth < _CLEARLY_REPELLING * found.steps)
    is_stable = is_mild & found.is_stable
    cell = cell._replace(
        rank=following,
        cycle=where(is_stable | (is_mild & ~has_cycle), found, cell.cycle),
        search=Search(purpose, following, has_cycle | is_mild),
        verdict=cell.verdict._replace(meets_line=cell.verdict.meets_line | meets_line),
    )
    is_last = (
        is_stable
        | (period == cell.orbit.lag)
        | (is_spread & (jnp.abs(cell.samples.exponent) < _SHARP))
    )
    return where(is_last, slow_approach.begin(cell), cell)


def _has_multiplier(cycle: Cycle, modulus: Array) -> Array:
    own = exp(cycle.growth)
    return jnp.abs(modulus - own) <= _LINEARITY * (1 - own) + cycle.growth_error


def _next_divisor(step: BlockMap, whole: Array, divisor: Array) -> Array:
    """The least divisor of `whole` above this one; or else `whole`."""
    number, last = whole.astype(jnp.float32), divisor.astype(jnp.float32)

    def try_quotient(index: Array, found: Array) -> Array:
        quotient = (index + 2).astype(jnp.float32)
        candidate = jnp.round(number * (1 / quotient))
        return jnp.where((candidate * quotient == number) & (candidate > last), candidate, found)

    quotients = (number / (last + 1) + 0.5).astype(jnp.int32) - 1
    return step.each_for(quotients, try_quotient, number).astype(jnp.int32)
