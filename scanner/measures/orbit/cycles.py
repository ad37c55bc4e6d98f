"""Solving for the cycle near a point by Newton's method, and its multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.block_map import BlockMap
from scanner.backend.compiler.composites import log
from scanner.backend.compiler.fusion import computed_once
from scanner.backend.compiler.polynomials import LN2, power_of_two, split_logarithm, turns
from scanner.backend.matrices import eigenvalues, solve
from scanner.backend.states import State, each, identity_like, join, largest, split, where, widen
from scanner.measures.orbit.records import Cycle
from scanner.measures.orbit.returns import distance
from scanner.measures.orbit.sampling import generic_direction
from scanner.measures.orbit.settings import TOLERANCES

_MOST_NOISE = 64  # roundings; a longer step is never put down to rounding
ITERATIONS = 41  # next to a bifurcation, Newton's method converges only linearly


class Solution(NamedTuple):
    cycle: Cycle
    is_found: Array
    modulus_at_start: Array  # of the leading multiplier, for a lap from where the search began


def solve_cycle(
    step: BlockMap, start: Array, size: Array, lap_size: Array, period: Array, reach: Array
) -> Solution:
    """`size` is the unit of Newton's steps, and one longer than `reach` ends the search.
    `lap_size` is the unit in which two of the cycle's points are told apart."""
    tolerances = TOLERANCES[start.dtype]
    root = _newton(step, start, size, period, reach)
    uncertainty = jnp.maximum(root.length, tolerances.rounding * jnp.maximum(root.gain, 1))
    is_found = (root.length <= tolerances.solved) & jnp.isfinite(uncertainty)
    round_trip = lap(
        step, root.point, lap_size, jnp.where(is_found, period, 0), same_point(uncertainty)
    )
    matrices = (jnp.where(is_found, m, 0) for m in (root.first_jacobian, round_trip.jacobian))
    (at_start, _), (modulus, turn) = _leading_multipliers(*matrices)
    cycle = Cycle(
        point=root.point,
        period=period,
        size=size,
        uncertainty=uncertainty,
        growth=log(modulus) + round_trip.log_factor,
        turn=turn,
        shorter=round_trip.lag,
        mean=round_trip.mean,
        low=round_trip.low,
        high=round_trip.high,
    )
    return Solution(cycle, is_found, at_start)


def same_point(uncertainty: Array) -> Array:
    """Points of a cycle this close may be one point, visited twice with different rounding."""
    return jnp.maximum(1000 * uncertainty, TOLERANCES[uncertainty.dtype].near)


def _leading_multipliers(first: Array, second: Array) -> Array:
    """Each matrix's modulus and turn, from a loop so that the solver is compiled once."""

    def add(index: Array, found: Array) -> Array:
        matrix = jnp.where(index == 0, first, second)
        real, imaginary, modulus = (part[0] for part in eigenvalues(matrix))
        leading = jnp.stack([modulus, turns(jnp.abs(imaginary), real)])
        return lax.dynamic_update_index_in_dim(found, leading, index, 0)

    return lax.fori_loop(0, 2, add, jnp.zeros((2, 2, first.shape[-1]), first.dtype))


def _jacobian(tangents: State, per_size: Array) -> Array:
    """The matrix whose columns are those tangents, in units of size."""
    return jnp.swapaxes(join(tangents) * per_size, 0, 1)


class _Root(NamedTuple):
    """All but the point are in units of size. M is the Jacobian of a lap."""

    point: Array
    length: Array  # of the last step
    gain: Array  # an estimate of the norm of (M - I)^-1
    first_jacobian: Array  # M at the start
    side: Array  # of 0, on which each variable lay after the first step


def _newton(step: BlockMap, start: Array, size: Array, period: Array, reach: Array) -> _Root:
    """Solve f^period(x) = x, until the steps stop shrinking or one is longer than `reach`."""
    identity, probe, rounding = (
        identity_like(start),
        generic_direction(start),
        jnp.finfo(start.dtype).eps,
    )

    per_size = 1 / size

    def improve(carry: tuple[Array, Array, _Root]) -> tuple[Array, Array, _Root]:
        count, going, root = carry
        image, tangents = step.each_for(
            jnp.where(going, period, 0),
            lambda _, lap: step.push(*lap),
            (split(root.point), split(identity * size)),
        )
        jacobian = _jacobian(tangents, per_size)
        residual = step.offset(join(image), root.point) * per_size
        solution = solve(identity - jacobian, jnp.stack([residual, probe], axis=1))
        length, gain = jnp.abs(solution).max(axis=0)
        moved = root.point + solution[:, 0] * size
        # Rounding must not carry a variable past 0, where a map may be cut off or undefined.
        is_past = (jnp.sign(moved) != root.side) & (jnp.abs(moved) <= 4 * rounding * size)
        moved = join(step.wrap(split(jnp.where(is_past, 0, moved))))
        first = where(count == 0, (jacobian, jnp.sign(moved)), (root.first_jacobian, root.side))
        # Rounding in the residual alone would give a step this long.
        floor = rounding * jnp.clip(4 * gain, 4, _MOST_NOISE)
        # The first few steps may grow on their way into the root's neighbourhood.
        may_grow = (count < 2) | ((count < 3) & (length > jnp.sqrt(rounding)))
        goes_on = (may_grow | (length < 0.9 * root.length)) & (length > floor)
        found = where(going, _Root(moved, length, gain, *first), root)
        return count + 1, going & goes_on & (length < reach), found

    unknown = jnp.full_like(start[0], jnp.inf)
    first = (jnp.int32(0), period > 0, _Root(start, unknown, unknown, identity, jnp.sign(start)))
    return lax.while_loop(lambda c: (c[0] < ITERATIONS) & c[1].any(), improve, first)[2]


class Lap(NamedTuple):
    jacobian: Array  # in units of size, and divided by a factor that keeps long products in range
    log_factor: Array
    mean: Array
    low: Array
    high: Array
    lag: Array  # the first divisor of the period at which it returns to within the tolerance


class _Lapping(NamedTuple):
    state: State
    tangents: State
    twos: Array  # by which the tangents have been scaled down
    total: State
    low: State
    high: State
    lag: Array


def lap(step: BlockMap, start: Array, size: Array, period: Array, tolerance: Array) -> Lap:
    """Go once round a cycle."""
    origin, length, per_size = split(start), period.astype(start.dtype), split(1 / size)

    def take_step(index: Array, so_far: _Lapping) -> _Lapping:
        state, tangents = step.push(so_far.state, so_far.tangents)
        factor = largest(each(jnp.multiply, tangents, per_size))
        twos = split_logarithm(computed_once(jnp.where(factor > 0, factor, 1)))[0]
        shrink = computed_once(power_of_two(-twos, start.dtype))
        taken = (index + 1).astype(start.dtype)
        divides = jnp.round(length * (1 / taken)) * taken == length
        returns = divides & (distance(step, state, origin, per_size) <= tolerance)
        return _Lapping(
            state,
            tuple(tangent * shrink for tangent in tangents),
            so_far.twos + twos.astype(jnp.int32).astype(start.dtype),
            each(jnp.add, so_far.total, so_far.state),
            *widen(so_far.low, so_far.high, so_far.state),
            jnp.where(returns & (taken < so_far.lag), taken, so_far.lag),
        )

    tangents, zeros = split(identity_like(start) * size), each(jnp.zeros_like, origin)
    first = _Lapping(origin, tangents, jnp.zeros_like(length), zeros, origin, origin, length)
    found = step.each_for(period, take_step, first)
    return Lap(
        _jacobian(found.tangents, join(per_size)),
        found.twos * LN2,
        join(found.total) / length,
        join(found.low),
        join(found.high),
        found.lag.astype(jnp.int32),
    )
