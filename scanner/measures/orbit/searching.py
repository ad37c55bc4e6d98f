"""The stage that tries one period for a cell, and decides what to try next."""

import jax.numpy as jnp
from jax import Array

from scanner.backend.block_map import BlockMap
from scanner.backend.compiler.polynomials import exp
from scanner.backend.states import first_of, split, where
from scanner.measures.orbit import slow_approach
from scanner.measures.orbit.cycles import Solution, same_point, solve_cycle
from scanner.measures.orbit.records import Cell, Cycle, Purpose, Search, Stage
from scanner.measures.orbit.returns import distance
from scanner.measures.orbit.settings import TOLERANCES, Regime
from scanner.measures.orbit.verdicts import look_nearby, with_cycle

# At the orbit, the leading multiplier may differ from the cycle's by this share of its
# distance from the unit circle. Within that, the map contracts all the way to the cycle.
_LINEARITY = 0.01
# Newton's method gives up at a step this long, in units of size.
_FAR, _CLOSE_BY = 4.0, 0.1
# No orbit stays near a cycle that grows offsets this much in a step.
_CLEARLY_REPELLING = 0.005


def search(step: BlockMap, cell: Cell) -> Cell:
    orbit, (purpose, period, _), verdict = cell.orbit, cell.search, cell.verdict
    shortens, looks_nearby = purpose == Purpose.SHORTEN, purpose == Purpose.NEAREST
    start, size = where(shortens, (cell.cycle.point, orbit.size), (orbit.state, orbit.strict_size))
    # Only a fixed point or a cycle close by could govern an orbit that is spread over a torus.
    is_spread = (verdict.regime == Regime.QUASIPERIODIC) & ~verdict.is_lingering
    reach = jnp.where(looks_nearby & is_spread & (period > 1), _CLOSE_BY, _FAR)
    solution = solve_cycle(step, start, size, orbit.size, period, reach)

    units = split(1 / orbit.size)
    apart = distance(step, split(start), split(solution.cycle.point), units)
    whole = first_of((shortens, cell.cycle.period), (looks_nearby, orbit.lag), otherwise=period)
    following = _next_divisor(step, whole, period)
    return where(
        shortens,
        _shortened(cell, solution, apart, following),
        where(looks_nearby, _nearest(cell, solution, following), _confirmed(cell, solution, apart)),
    )


def _confirmed(cell: Cell, solution: Solution, apart: Array) -> Cell:
    """The orbit has reached a cycle that attracts, if it is where the map is linear about it."""
    cycle, is_found, modulus_at_orbit = solution
    is_near = apart <= TOLERANCES[apart.dtype].near
    has_arrived = is_found & cycle.is_stable & is_near & _has_multiplier(cycle, modulus_at_orbit)
    running = cell._replace(stage=jnp.full_like(cell.stage, Stage.RUNNING))
    otherwise = where(cell.search.purpose == Purpose.SETTLE, running, look_nearby(cell))
    return where(has_arrived, with_cycle(cell, cycle), otherwise)


def _shortened(cell: Cell, solution: Solution, apart: Array, following: Array) -> Cell:
    """Replace a stable cycle that is a shorter one repeated.

    No distance can tell a repeat from a cycle that has only just doubled, but stability can:
    after a doubling the shorter cycle repels.
    """
    longer, (shorter, is_found, _) = cell.cycle, solution
    is_same = (
        is_found
        & shorter.is_stable
        & (apart <= same_point(longer.uncertainty))
        & _has_multiplier(longer, exp(shorter.growth * longer.steps / shorter.steps))
    )
    return with_cycle(cell, where(is_same, shorter, longer._replace(shorter=following)))


def _nearest(cell: Cell, solution: Solution, following: Array) -> Cell:
    """Keep the shortest stable cycle, or else the shortest that repels only mildly.

    A slow spiral returns closest after many turns, so each divisor of that lag is tried.
    """
    (found, is_found, _), (purpose, period, has_cycle) = solution, cell.search
    is_mild = is_found & (found.growth < _CLEARLY_REPELLING * found.steps)
    is_stable = is_mild & found.is_stable
    cell = cell._replace(
        rank=following,
        cycle=where(is_stable | (is_mild & ~has_cycle), found, cell.cycle),
        search=Search(purpose, following, has_cycle | is_mild),
    )
    return where(is_stable | (period == cell.orbit.lag), slow_approach.begin(cell), cell)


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
