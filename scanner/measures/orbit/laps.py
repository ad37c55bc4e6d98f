"""What a lap of a cycle does to nearby points: the step of Newton's method, and the multiplier.

A small model multiplies its Jacobians. A large one never forms them, and uses `krylov.py`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend import krylov
from scanner.backend.blocks import BlockMap, identity_like, largest, where, widen
from scanner.backend.compiler.elementary import (
    LN2,
    computed_once,
    exp,
    log,
    power_of_two,
    split_logarithm,
    turns,
)
from scanner.backend.krylov import Correction
from scanner.backend.matrices import eigenvalues, solve
from scanner.measures.orbit.returns import distance
from scanner.measures.orbit.sampling import generic_direction

_MOST_RETURNS = 128  # of a flow, between two vectors of a basis
_LEAST_STEPS = 16  # of a map, between two vectors of a basis


def is_large(step: BlockMap) -> bool:
    return len(step.circles) > krylov.MOST_DENSE


class NewtonStep(NamedTuple):
    """All is in units of size."""

    residual: Array
    correction: Correction
    jacobian: Array | None  # of the lap, if it was formed


def newton_step(step: BlockMap, point: Array, size: Array, period: Array) -> NewtonStep:
    """Solves the linear equation for f^period(x) = x. A cell with a period of 0 is left out."""
    per_size = 1 / size
    if is_large(step):
        image = step.each_for(period, lambda _, state: step(state), point)
        residual = step.offset(image, point) * per_size
        lap = _Linearised(step, point, size, period)
        return NewtonStep(residual, krylov.fixed_point_step(lap.once, residual, step.noise), None)
    identity = identity_like(point)
    image, tangents = step.each_for(
        period, lambda _, lap: step.push_axes(*lap), (point, identity * size)
    )
    jacobian, residual = _jacobian(tangents, per_size), step.offset(image, point) * per_size
    solution = solve(identity - jacobian, jnp.stack([residual, generic_direction(point)], axis=1))
    return NewtonStep(
        residual, Correction(solution[:, 0], *jnp.abs(solution).max(axis=0)), jacobian
    )


class _Linearised(NamedTuple):
    """Laps from a point, which act on a vector in units of size."""

    step: BlockMap
    point: Array
    size: Array
    period: Array

    def once(self, vector: Array) -> Array:
        step, first = self.step, (self.point, vector * self.size)
        return step.each_for(self.period, lambda _, x: step.push_one(*x), first)[1] / self.size

    def scaled(self, vector: Array, laps: Array, factor: Array) -> Array:
        """Each lap starts from the point again, since an orbit would leave a cycle that repels."""
        period = self.period.astype(laps.dtype)

        def take_step(_: Array, so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            state, tangent = self.step.push_one(*so_far[:2])
            state, phase = where(so_far[2] == period, (self.point, 1), (state, so_far[2] + 1))
            return state, tangent * factor, phase

        first = (self.point, vector * self.size, jnp.ones_like(laps))
        return (
            self.step.each_for((laps * period).astype(jnp.int32), take_step, first)[1] / self.size
        )


class Lap(NamedTuple):
    jacobian: Array  # in units of size, and divided by a factor that keeps long products in range
    log_factor: Array
    mean: Array
    low: Array
    high: Array
    end: Array
    lag: Array  # the first divisor of the period at which it returns to within the tolerance


class _Lapping(NamedTuple):
    state: Array
    tangents: Array
    twos: Array  # by which the tangents have been scaled down
    total: Array
    low: Array
    high: Array
    lag: Array


def lap(
    step: BlockMap,
    start: Array,
    size: Array,
    period: Array,
    tolerance: Array,
    vector: Array | None = None,
    *,
    is_whole: bool = False,
) -> Lap:
    """Go once round a cycle, multiplying its Jacobians. The product is rescaled by a power of two
    at every step, which rounds nothing and keeps thousands of factors in range.

    A point that is within `tolerance` of the start in every variable counts as a return.
    Given a `vector`, it pushes only that, and `jacobian` has one column. With `is_whole`, all
    of a flow's multipliers are as accurate as they can be.
    """
    per_tolerance = 1 / tolerance
    origin, length, per_size = start, period.astype(start.dtype), 1 / size

    def push(state: Array, tangents: Array) -> tuple[Array, Array]:
        if vector is None:
            return (step.push if is_whole else step.push_axes)(state, tangents)
        state, tangent = step.push_one(state, tangents[0])
        return state, tangent[None]

    def take_step(index: Array, so_far: _Lapping) -> _Lapping:
        state, tangents = push(so_far.state, so_far.tangents)
        factor = largest(tangents * per_size)
        twos = split_logarithm(computed_once(jnp.where(factor > 0, factor, 1)))[0]
        taken = (index + 1).astype(start.dtype)
        if step.shallowest:  # shrunk at the height of an outbreak, it would underflow in the crash
            twos -= jnp.where(
                taken < length, jnp.clip(twos, 0, jnp.finfo(start.dtype).maxexp // 2), 0
            )
        shrink = computed_once(power_of_two(-twos, start.dtype))
        divides = jnp.round(length * (1 / taken)) * taken == length
        returns = divides & (distance(step, state, origin, per_tolerance) <= 1)
        return _Lapping(
            state,
            tangents * shrink,
            so_far.twos + twos.astype(jnp.int32).astype(start.dtype),
            so_far.total + so_far.state,
            *widen(so_far.low, so_far.high, so_far.state),
            jnp.where(returns & (taken < so_far.lag), taken, so_far.lag),
        )

    tangents, zeros = (
        (identity_like(start) if vector is None else vector[None]) * size,
        jnp.zeros_like(origin),
    )
    first = _Lapping(origin, tangents, jnp.zeros_like(length), zeros, origin, origin, length)
    found = step.each_for(period, take_step, first)
    return Lap(
        _jacobian(found.tangents, per_size),
        found.twos * LN2,
        found.total / length,
        found.low,
        found.high,
        found.state,
        found.lag.astype(jnp.int32),
    )


def _leading_multipliers(first: Array, second: Array) -> Array:
    """Each matrix's modulus and turn, from a loop so that the solver is compiled once."""

    def add(index: Array, found: Array) -> Array:
        matrix = jnp.where(index == 0, first, second)
        real, imaginary, modulus = (part[0] for part in eigenvalues(matrix))
        leading = jnp.stack([modulus, turns(jnp.abs(imaginary), real)])
        return lax.dynamic_update_index_in_dim(found, leading, index, 0)

    return lax.fori_loop(0, 2, add, jnp.zeros((2, 2, first.shape[-1]), first.dtype))


def _jacobian(tangents: Array, per_size: Array) -> Array:
    """The matrix whose columns are those tangents, in units of size."""
    return jnp.swapaxes(tangents * per_size, 0, 1)


class Multiplier(NamedTuple):
    """The leading one."""

    growth: Array  # the logarithm of its modulus
    error: Array | None  # of that, beyond rounding
    turn: Array
    modulus_at_start: Array  # for a lap from where the search began


def lap_and_multiplier(
    step: BlockMap,
    point: Array,
    size: Array,
    period: Array,
    tolerance: Array,
    start: Array,
    first_jacobian: Array | None,
) -> tuple[Lap, Multiplier]:
    """`start` is the point from which Newton's method came, with its `first_jacobian`."""
    if first_jacobian is not None:
        found = lap(step, point, size, period, tolerance)
        matrices = (jnp.where(period > 0, x, 0) for x in (first_jacobian, found.jacobian))
        (at_start, _), (modulus, turn) = _leading_multipliers(*matrices)
        return found, Multiplier(log(modulus) + found.log_factor, None, turn, at_start)
    found = lap(step, point, size, period, tolerance, krylov.generic_vector(point))
    steps, vector = period.astype(point.dtype), found.jacobian[:, 0]
    guess = (log(largest(vector)) + found.log_factor) / steps
    rough = krylov.Leading(guess, jnp.zeros_like(guess), vector)
    own, least = _Linearised(step, point, size, period), max(_LEAST_STEPS // step.kind.effort, 1)
    most = _MOST_RETURNS if step.flow else math.inf
    growth, error, vector = krylov.leading_growth(
        own.scaled, rough, period, least, step.noise, most
    )
    one, factor = jnp.ones_like(steps), exp(-growth)
    turn = krylov.angle_of(lambda x: own.scaled(x, one, factor), vector)
    # The map is linear between the two points if it does the same to the eigenvector at both.
    here, there = (
        largest(own._replace(point=x).scaled(vector, one, factor)) for x in (point, start)
    )
    at_start = jnp.where(growth > -jnp.inf, exp(growth * steps) * there / here, 0)
    return found, Multiplier(growth * steps, error * steps, turn, at_start)
