"""The orbit measure's JAX kernels. Arrays have a block's cells on their last axis."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.compiler.fusion import computed_once
from scanner.compiler.polynomials import LN2, power_of_two, split_logarithm
from scanner.engine.block_map import BlockMap, State
from scanner.engine.linear import solve


def generic_direction(dimension: int) -> np.ndarray[Any, Any]:
    """A unit vector that lies along no axis or diagonal, which a map might leave invariant."""
    direction = 0.3 + (np.arange(1, dimension + 1) * 0.7548776662466927) % 1
    return direction / np.linalg.norm(direction)


def bump(time: Any, xp: Any = jnp) -> Any:
    """The weight of a weighted Birkhoff average, for times strictly between 0 and 1."""
    return xp.exp(-1 / (time * (1 - time)))


def _each(function: Callable[..., Array], *states: Sequence[Array]) -> State:
    return tuple(function(*values) for values in zip(*states, strict=True))


def _largest(values: Sequence[Array]) -> Array:
    return reduce(jnp.maximum, map(jnp.abs, values))


def _squared_length(vector: State) -> Array:
    return reduce(jnp.add, map(jnp.square, vector))


def _widen(low: State, high: State, state: State) -> tuple[State, State]:
    """Unlike `jnp.minimum` this ignores NaN, and so is one instruction. The state keeps its NaN."""
    return (
        _each(lambda a, b: lax.select(b < a, b, a), low, state),
        _each(lambda a, b: lax.select(b > a, b, a), high, state),
    )


def _distance(step: BlockMap, point: State, origin: State, per_size: State) -> Array:
    return _largest(_each(jnp.multiply, step.displacement(point, origin), per_size))


def _repeat(count: Array, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    return lax.fori_loop(jnp.zeros_like(count), count, body, carry)


def _iterate(step: BlockMap, state: State, steps: Array) -> State:
    if step.unroll > 1:
        state = _repeat(
            steps // step.unroll,
            lambda _, s: lax.fori_loop(0, step.unroll, lambda _, s: step(s), s, unroll=True),
            state,
        )
        steps = steps % step.unroll
    return _repeat(steps, lambda _, s: step(s), state)


def advance(
    step: BlockMap, start: Array, size: Array, steps: Array, window: Array, enough: Array
) -> tuple[Array, ...]:
    """Take `steps`, then find the closest return within `window` more.

    A longer lag wins only if it halves the gap, and none does once the gap is below `enough`.
    Returns the state, the lag, the gap, and each variable's least and greatest in the window.
    """
    anchor = _iterate(step, tuple(start), steps)
    per_size = tuple(1 / jnp.maximum(size, jnp.abs(jnp.stack(anchor))))

    def look(index: Array, carry: Any) -> Any:
        state, lag, gap, low, high = carry
        state = step(state)
        distance = _distance(step, state, anchor, per_size)
        closer = (2 * distance < gap) & (gap > enough)
        lag, gap = jnp.where(closer, index + 1, lag), jnp.where(closer, distance, gap)
        return state, lag, gap, *_widen(low, high, state)

    no_lag, no_gap = jnp.ones_like(anchor[0], jnp.int32), jnp.full_like(anchor[0], jnp.inf)
    state, lag, gap, low, high = _repeat(window, look, (anchor, no_lag, no_gap, anchor, anchor))
    return jnp.stack(state), lag, gap, jnp.stack(low), jnp.stack(high)


def sample(
    step: BlockMap,
    start: Array,
    direction: Array,
    metric: Array,
    weights: Array,
    chunks: Array,
    *,
    stride: int,
) -> tuple[Array, ...]:
    """Follow the orbit and a tangent for `chunks` of `stride` steps, renormalising after each.

    The tangent is `direction` in units of `metric`. Each row of `weights` multiplies one chunk's
    logarithmic growth; its first column also multiplies the chunk's sum of states. Returns the
    state, the direction, those two weighted sums, the least and greatest states, and a fault:
    1 if the tangent vanished, 2 if it overflowed or was undefined.
    """
    per_metric = tuple(1 / metric)
    fresh = tuple(jnp.asarray(generic_direction(len(start)), start.dtype)[:, None] * metric)
    least, most = jnp.finfo(start.dtype).tiny, jnp.finfo(start.dtype).max

    def take_step(_: Array, carry: Any) -> Any:
        state, tangent, total, low, high = carry
        state, tangent = jax.jvp(step, (state,), (tangent,))
        return state, tangent, _each(jnp.add, total, state), *_widen(low, high, state)

    def take_chunk(index: Array, carry: Any) -> Any:
        state, tangent, carried, growths, means, low, high, extremes = carry
        state, tangent, total, low, high = lax.fori_loop(
            0,
            stride,
            take_step,
            (state, tangent, zeros, low, high),
            unroll=min(stride, step.unroll),
        )
        square = computed_once(_squared_length(_each(jnp.multiply, tangent, per_metric)))
        extremes = _widen(extremes[0], extremes[1], (square,))
        if stride == 1:
            sound = (square >= least) & (square <= most)
            extremes = extremes[0], (jnp.where(jnp.isnan(square), jnp.inf, extremes[1][0]),)
            square, tangent = _where(sound, (square, tangent), (one[0], fresh))
        # Rescaling by a power of two needs no root or division; what it leaves over is carried.
        twos, rest = split_logarithm(square)
        shrink = computed_once(power_of_two(-(twos >> 1), start.dtype))
        tangent = tuple(v * shrink for v in tangent)
        growth = computed_once(0.5 * (twos.astype(start.dtype) * LN2 + rest) - carried)
        carried = 0.5 * ((twos & 1).astype(start.dtype) * LN2 + rest)
        weight = lax.dynamic_index_in_dim(weights, index, keepdims=False)
        growths = growths + weight[:, None] * growth[None]
        means = _each(lambda mean, part: mean + weight[0] * part, means, total)
        return state, tangent, carried, growths, means, low, high, extremes

    state = tuple(start)
    zeros = _each(jnp.zeros_like, state)
    one = (zeros[0] + 1,)
    growths = jnp.zeros((weights.shape[1], start.shape[-1]), start.dtype)
    carry = (state, tuple(direction * metric), zeros[0], growths, zeros, state, state, (one, one))
    state, tangent, carried, growths, means, low, high, extremes = _repeat(
        chunks, take_chunk, carry
    )
    unit = jnp.stack(tangent) / metric * jnp.exp(-carried)[None]
    is_defined = (extremes[1][0] <= most) & jnp.isfinite(unit).all(axis=0)
    fault = jnp.where(is_defined, extremes[0][0] < least, 2).astype(jnp.int32)
    return jnp.stack(state), unit, growths, *map(jnp.stack, (means, low, high)), fault


def _identity(like: Array) -> Array:
    size, cells = like.shape
    return jnp.broadcast_to(jnp.eye(size, dtype=like.dtype)[..., None], (size, size, cells))


def _push(step: BlockMap, state: State, rows: State) -> tuple[State, State]:
    """One step of the state, and of a matrix whose columns are tangents."""
    state, derivative = jax.linearize(step, state)
    return state, jax.vmap(derivative)(rows)


def _where(condition: Array, then: Any, otherwise: Any) -> Any:
    return jax.tree.map(
        lambda a, b: lax.select(jnp.broadcast_to(condition, a.shape), a, b), then, otherwise
    )


def newton(
    step: BlockMap, start: Array, size: Array, period: Array, reach: Array, iterations: Array
) -> tuple[Array, ...]:
    """Solve f^period(x) = x, until the steps stop shrinking or one is longer than `reach`.

    Returns the point, the last step's length, an estimate of the norm of (M - I)^-1, and the
    Jacobian M of f^period at the start. All but the point are in units of `size`.
    """
    identity = _identity(start)
    probe = jnp.asarray(generic_direction(len(start)), start.dtype)[:, None] * jnp.ones_like(start)
    rounding = jnp.finfo(start.dtype).eps

    def improve(carry: Any) -> Any:
        count, going, point, length, gain, first = carry
        image, rows = _repeat(
            jnp.max(jnp.where(going, period, 0)),
            lambda index, lap: _where(index < period, _push(step, *lap), lap),
            (tuple(point), tuple(identity * size[None])),
        )
        jacobian = jnp.stack(rows) / size[:, None]
        residual = jnp.stack(step.displacement(image, tuple(point))) / size
        solution = solve(identity - jacobian, jnp.stack([residual, probe], axis=1))
        new_length, new_gain = _largest(tuple(solution[:, 0])), _largest(tuple(solution[:, 1]))
        moved = jnp.stack(step.wrap(tuple(point + solution[:, 0] * size)))
        # The first few steps may grow on their way into the root's neighbourhood.
        improving = (new_length < 0.9 * length) | ((count < 2) & (new_length > jnp.sqrt(rounding)))
        updated = _where(going, (moved, new_length, new_gain), (point, length, gain))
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
    origin, length = tuple(start), period.astype(start.dtype)
    per_size = tuple(1 / size)

    def take_step(index: Array, carry: Any) -> Any:
        state, rows, log_factor, total, low, high, lag = carry
        total = _each(jnp.add, total, state)
        low, high = _widen(low, high, state)
        state, rows = _push(step, state, rows)
        factor = _largest([jnp.abs(r).max(0) * p for r, p in zip(rows, per_size, strict=True)])
        twos = split_logarithm(jnp.where(factor > 0, factor, 1))[0]
        rows = tuple(row * power_of_two(-twos, start.dtype)[None] for row in rows)
        taken_steps = (index + 1).astype(start.dtype)
        divides = jnp.round(length / taken_steps) * taken_steps == length
        returns = (
            divides & (index >= tried) & (_distance(step, state, origin, per_size) <= tolerance)
        )
        lag = jnp.where(returns, jnp.minimum(lag, index + 1), lag)
        taken = (state, rows, log_factor + twos.astype(start.dtype), total, low, high, lag)
        return _where(index < period, taken, carry)

    zeros = _each(jnp.zeros_like, origin)
    carry = (origin, tuple(_identity(start) * size[None]), zeros[0], zeros, origin, origin, period)
    _, rows, log_factor, total, low, high, lag = _repeat(period.max(), take_step, carry)
    mean = jnp.stack(total) / length[None]
    return (
        jnp.stack(rows) / size[:, None],
        log_factor * LN2,
        mean,
        jnp.stack(low),
        jnp.stack(high),
        lag,
    )


def amplitude(
    step: BlockMap, start: Array, centre: Array, size: Array, period: Array, laps: Array
) -> tuple[Array, Array]:
    """Take `laps` of `period` steps. Returns the state, and the weighted root mean square of its
    distance from `centre` after each lap, in units of `size`."""
    per_size = tuple(1 / size)
    per_lap = 1 / (laps + 1).astype(start.dtype)
    longest = period.max()

    def take_lap(index: Array, carry: Any) -> Any:
        state, total, weights = carry
        state = _repeat(longest, lambda phase, s: _where(phase < period, step(s), s), state)
        offset = _each(jnp.multiply, step.displacement(state, tuple(centre)), per_size)
        weight = bump((index + 1).astype(start.dtype) * per_lap)
        taken = (state, total + weight * _squared_length(offset), weights + weight)
        return _where(index < laps, taken, carry)

    zero = jnp.zeros_like(start[0])
    state, total, weights = _repeat(laps.max(), take_lap, (tuple(start), zero, zero))
    return jnp.stack(state), jnp.sqrt(total / weights)
