"""The orbit measure's JAX kernels. Arrays have a block's cells on their last axis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.compiler.fusion import computed_once
from scanner.compiler.polynomials import LN2, power_of_two, split_logarithm
from scanner.engine.block_map import BlockMap
from scanner.engine.linear import solve
from scanner.engine.states import (
    State,
    each,
    join,
    largest,
    repeat,
    split,
    squared_length,
    where,
    widen,
)
from scanner.measures.birkhoff import bump
from scanner.measures.orbit.scales import Scales


def generic_direction(dimension: int) -> np.ndarray[Any, Any]:
    """A unit vector that lies along no axis or diagonal, which a map might leave invariant."""
    direction = 0.3 + (np.arange(1, dimension + 1) * 0.7548776662466927) % 1
    return direction / np.linalg.norm(direction)


def distance(step: BlockMap, point: State, origin: State, per_size: State) -> Array:
    return computed_once(largest(each(jnp.multiply, step.displacement(point, origin), per_size)))


def iterate(step: BlockMap, state: State, steps: Array) -> State:
    if step.unroll > 1:
        state = step.loop(
            jnp.int32(0),
            steps // step.unroll,
            lambda _, s: lax.fori_loop(0, step.unroll, lambda _, s: step(s), s, unroll=True),
            state,
        )
        steps = steps % step.unroll
    return repeat(steps, lambda _, s: step(s), state)


def advance(
    step: BlockMap,
    start: Array,
    peak: Array,
    low: Array,
    high: Array,
    steps: Array,
    window: Array,
    enough: Array,
) -> tuple[Array, ...]:
    """Take `steps`, then find the closest return within `window` more.

    `peak` is each variable's greatest magnitude so far; `low` and `high` bound the last window.
    A longer lag wins only if it halves the gap, and none does once the gap is below `enough`.
    Returns the first four brought up to date, the size, the strict size, the lag and the gap.
    """
    anchor = iterate(step, split(start), steps)
    per_size = split(1 / Scales(step, peak, low, high).unit_of_gaps(join(anchor)))

    def look(index: Array, carry: Any) -> Any:
        state, lag, gap, low, high = carry
        state = step(state)
        apart = distance(step, state, anchor, per_size)
        closer = (2 * apart < gap) & (gap > enough)
        lag, gap = (
            jnp.where(closer, (index + 1).astype(lag.dtype), lag),
            jnp.where(closer, apart, gap),
        )
        return state, lag, gap, *widen(low, high, state)

    # The lag is a float, since a narrower integer would cost shuffles at every step.
    no_lag, no_gap = jnp.ones_like(start[0]), jnp.full_like(start[0], jnp.inf)
    last, lag, gap, *seen = repeat(window, look, (anchor, no_lag, no_gap, anchor, anchor))
    state, (low, high) = join(last), map(join, seen)
    scales = Scales(step, peak, low, high)
    sizes = scales.size, scales.strict_size(state)
    return state, scales.peak, low, high, *sizes, lag.astype(jnp.int32), gap


def sample(
    step: BlockMap,
    start: Array,
    direction: Array,
    metric: Array,
    weights: Array,
    ends: Array,
    *,
    stride: int,
) -> tuple[Array, ...]:
    """Follow the orbit and a tangent for chunks of `stride` steps, renormalising after each.

    The tangent is `direction` in units of `metric`. Each row of `weights` multiplies one chunk's
    logarithmic growth; its first column also multiplies the chunk's sum of states. Returns the
    state, the direction, those two weighted sums, the least and greatest states in each of the two
    parts that `ends` bounds, and a fault: 1 if the tangent vanished, 2 if it overflowed or was
    undefined.
    """
    per_metric = split(1 / metric)
    fresh = split(jnp.asarray(generic_direction(len(start)), start.dtype)[:, None] * metric)
    least, most = jnp.finfo(start.dtype).tiny, jnp.finfo(start.dtype).max

    def take_step(_: Array, carry: Any) -> Any:
        state, tangent, total, low, high = carry
        state, tangent = jax.jvp(step, (state,), (tangent,))
        return state, tangent, each(jnp.add, total, state), *widen(low, high, state)

    def take_chunk(index: Array, carry: Any) -> Any:
        state, tangent, carried, growths, means, low, high, extremes = carry
        state, tangent, total, low, high = lax.fori_loop(
            0,
            stride,
            take_step,
            (state, tangent, zeros, low, high),
            unroll=min(stride, step.unroll),
        )
        spare = zero
        if stride == 1:  # the careful variant: its square must stay in range too
            length = largest(each(jnp.multiply, tangent, per_metric))
            extremes = widen(
                extremes[0], extremes[1], (jnp.where(jnp.isnan(length), jnp.inf, length),)
            )
            sound = (length >= least) & (length <= most / 4)
            length, tangent = where(sound, (length, tangent), (one[0], fresh))
            twos = split_logarithm(length)[0]
            tangent = tuple(v * power_of_two(-twos, start.dtype) for v in tangent)
            spare = twos.astype(start.dtype) * LN2
        square = computed_once(squared_length(each(jnp.multiply, tangent, per_metric)))
        extremes = widen(extremes[0], extremes[1], (square,))
        # Rescaling by a power of two needs no root or division; what it leaves over is carried.
        twos, rest = split_logarithm(square)
        shrink = computed_once(power_of_two(-(twos >> 1), start.dtype))
        tangent = tuple(v * shrink for v in tangent)
        growth = computed_once(0.5 * (twos.astype(start.dtype) * LN2 + rest) + spare - carried)
        carried = 0.5 * ((twos & 1).astype(start.dtype) * LN2 + rest)
        weight = lax.dynamic_index_in_dim(weights, index, keepdims=False)
        growths = growths + weight[:, None] * growth[None]
        means = each(lambda mean, part: mean + weight[0] * part, means, total)
        return state, tangent, carried, growths, means, low, high, extremes

    state = split(start)
    zero, zeros = jnp.zeros_like(start[0]), each(jnp.zeros_like, state)
    one = (zero + 1,)
    growths = jnp.zeros((weights.shape[1], start.shape[-1]), start.dtype)

    def take_part(part: Any, carry: Any) -> Any:
        (state, *sums, extremes), ranges = carry
        *going, low, high, extremes = step.loop(
            ends[part], ends[part + 1], take_chunk, (state, *sums, state, state, extremes)
        )
        found = jnp.stack([join(low), join(high)])
        return (*going, extremes), lax.dynamic_update_index_in_dim(ranges, found, part, 1)

    carry = (state, split(direction * metric), zero, growths, zeros, (one, one))
    blank = jnp.zeros((2, 2, *start.shape), start.dtype)
    carry, (low, high) = lax.fori_loop(0, 2, take_part, (carry, blank))
    state, tangent, carried, growths, means, extremes = carry
    unit = join(tangent) / metric * jnp.exp(-carried)[None]
    is_defined = (extremes[1][0] <= most / 4) & jnp.isfinite(unit).all(axis=0)
    fault = jnp.where(is_defined, extremes[0][0] < least, 2).astype(jnp.int32)
    return join(state), unit, growths, join(means), low, high, fault


def identity_like(like: Array) -> Array:
    size, cells = like.shape
    return jnp.broadcast_to(jnp.eye(size, dtype=like.dtype)[..., None], (size, size, cells))


def push(step: BlockMap, state: State, tangents: State) -> tuple[State, State]:
    """One step of the state, and of as many tangents as there are variables."""
    state, derivative = jax.linearize(step, state)
    return state, jax.vmap(derivative)(tangents)


def _jacobian(tangents: State, size: Array) -> Array:
    """The matrix whose columns are those tangents, in units of `size`."""
    return jnp.swapaxes(join(tangents) / size, 0, 1)


def newton(
    step: BlockMap, start: Array, size: Array, period: Array, reach: Array, iterations: Array
) -> tuple[Array, ...]:
    """Solve f^period(x) = x, until the steps stop shrinking or one is longer than `reach`.

    Returns the point, the last step's length, an estimate of the norm of (M - I)^-1, and the
    Jacobian M of f^period at the start. All but the point are in units of `size`.
    """
    identity = identity_like(start)
    probe = jnp.asarray(generic_direction(len(start)), start.dtype)[:, None] * jnp.ones_like(start)
    rounding = jnp.finfo(start.dtype).eps

    def improve(carry: Any) -> Any:
        count, going, point, length, gain, first = carry
        image, tangents = repeat(
            jnp.max(jnp.where(going, period, 0)),
            lambda index, lap: where(index < period, push(step, *lap), lap),
            (split(point), split(identity * size)),
        )
        jacobian = _jacobian(tangents, size)
        residual = join(step.displacement(image, split(point))) / size
        solution = solve(identity - jacobian, jnp.stack([residual, probe], axis=1))
        new_length, new_gain = jnp.abs(solution).max(axis=0)
        moved = point + solution[:, 0] * size
        # Rounding must not carry a variable past 0, where a map may be cut off or undefined.
        is_past = (jnp.sign(moved) != jnp.sign(start)) & (jnp.abs(moved) <= 4 * rounding * size)
        moved = join(step.wrap(split(jnp.where(is_past, 0, moved))))
        # The first few steps may grow on their way into the root's neighbourhood.
        improving = (new_length < 0.9 * length) | ((count < 2) & (new_length > jnp.sqrt(rounding)))
        updated = where(going, (moved, new_length, new_gain), (point, length, gain))
        going &= improving & (new_length > 4 * rounding) & (new_length < reach)
        return count + 1, going, *updated, jnp.where(count == 0, jacobian, first)

    unknown = jnp.full_like(start[0], jnp.inf)
    carry = (jnp.int32(0), period > 0, start, unknown, unknown, identity)
    return lax.while_loop(lambda c: (c[0] < iterations) & c[1].any(), improve, carry)[2:]


def lap(
    step: BlockMap, start: Array, size: Array, period: Array, tolerance: Array, tried: Array
) -> tuple[Array, ...]:
    """Go once round a cycle.

    Returns its Jacobian in units of `size`, as a matrix and the logarithm of a factor that keeps
    long products in range; its mean, least and greatest states; and the first divisor of
    the period above `tried` at which it returns to within `tolerance`.
    """
    origin, length = split(start), period.astype(start.dtype)
    per_size = split(1 / size)

    def take_step(index: Array, carry: Any) -> Any:
        state, tangents, log_factor, total, low, high, lag = carry
        total = each(jnp.add, total, state)
        low, high = widen(low, high, state)
        state, tangents = push(step, state, tangents)
        factor = largest(each(jnp.multiply, tangents, per_size))
        twos = split_logarithm(computed_once(jnp.where(factor > 0, factor, 1)))[0]
        shrink = computed_once(power_of_two(-twos, start.dtype))
        tangents = tuple(tangent * shrink for tangent in tangents)
        taken_steps = (index + 1).astype(start.dtype)
        divides = jnp.round(length / taken_steps) * taken_steps == length
        returns = (
            divides & (index >= tried) & (distance(step, state, origin, per_size) <= tolerance)
        )
        lag = jnp.where(returns, jnp.minimum(lag, index + 1), lag)
        taken = (state, tangents, log_factor + twos.astype(start.dtype), total, low, high, lag)
        return where(index < period, taken, carry)

    zero, zeros = jnp.zeros_like(start[0]), each(jnp.zeros_like, origin)
    carry = (origin, split(identity_like(start) * size), zero, zeros, origin, origin, period)
    _, tangents, log_factor, total, low, high, lag = repeat(period.max(), take_step, carry)
    mean = join(total) / length[None]
    return (
        _jacobian(tangents, size),
        log_factor * LN2,
        mean,
        join(low),
        join(high),
        lag,
    )


def amplitude(
    step: BlockMap, start: Array, centre: Array, size: Array, period: Array, laps: Array
) -> tuple[Array, Array]:
    """Take `laps` of `period` steps. Returns the state, and the weighted root mean square of its
    distance from `centre` after each lap, in units of `size`."""
    per_size = split(1 / size)
    per_lap = 1 / (laps + 1).astype(start.dtype)
    longest = period.max()

    def take_lap(index: Array, carry: Any) -> Any:
        state, total, weights = carry
        state = repeat(longest, lambda phase, s: where(phase < period, step(s), s), state)
        offset = each(jnp.multiply, step.displacement(state, split(centre)), per_size)
        weight = bump((index + 1).astype(start.dtype) * per_lap, step.exp)
        taken = (state, total + weight * squared_length(offset), weights + weight)
        return where(index < laps, taken, carry)

    zero = jnp.zeros_like(start[0])
    state, total, weights = repeat(laps.max(), take_lap, (split(start), zero, zero))
    return join(state), jnp.sqrt(total / weights)
