"""The largest Lyapunov exponent and the orbit's range, over a window of samples.

Almost any tangent vector turns towards the direction that grows fastest, so the mean logarithm of
its growth is the largest exponent. It is rescaled as it goes, to stay in range (Benettin, Galgani,
Giorgilli and Strelcyn 1980, doi:10.1007/BF02128236). The mean is weighted as in `averaging.py`,
which also gives its error.
"""

from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import (
    BlockMap,
    first_of,
    largest,
    squared_length,
    where,
    widen,
)
from scanner.backend.compiler.elementary import (
    LN2,
    computed_once,
    exp,
    power_of_two,
    split_logarithm,
)
from scanner.common.arrays import Values
from scanner.measures import averaging
from scanner.measures.orbit.records import Cell, Samples, Stage, Tangent
from scanner.measures.orbit.settings import TOLERANCES

STRIDE = 8  # steps between renormalisations of the tangent


class Fault(IntEnum):
    """Of the tangent."""

    NONE = 0
    VANISHED = 1
    UNDEFINED = 2  # or it overflowed


class Piece(NamedTuple):
    """The part of a window that one launch takes, in chunks of a stride."""

    weights: averaging.Weights
    ends: Values  # the piece's chunks in the window's two halves lie between these three
    is_first: bool
    is_past_middle: bool  # the second half began in an earlier piece
    is_last: bool


def pieces(chunks: int, usual: int) -> Iterator[Piece]:
    """`chunks` is `usual` times a power of two."""
    middle = chunks // 2
    for first, count, weights in averaging.pieces(usual, chunks // usual):
        ends = np.array([0, min(max(middle - first, 0), count), count], np.int32)
        yield Piece(weights, ends, first == 0, first > middle, first + count == chunks)


def generic_direction(like: Array) -> Array:
    """A unit vector that lies along no axis or diagonal, which a map might leave invariant."""
    direction = 0.3 + (np.arange(1, len(like) + 1) * 0.7548776662466927) % 1
    direction /= np.linalg.norm(direction)
    return jnp.broadcast_to(jnp.asarray(direction[:, None], like.dtype), like.shape)


def aim_tangent(step: BlockMap, cell: Cell) -> Cell:
    """Its metric has units in which the attractor is about as wide in every variable.

    The exponent does not depend on them, but a weighted average converges fast only if the
    tangent's length varies smoothly, which it does not when one variable dwarfs the others.
    """
    orbit, tolerances = cell.orbit, TOLERANCES[cell.far.dtype]
    floor = jnp.maximum(tolerances.near * orbit.magnitude, 1e-3 * (orbit.peak - orbit.magnitude))
    width = jnp.maximum(orbit.high - orbit.low, floor)
    # Only ratios matter. A variable that has always been 0 has no scale of its own.
    metric = jnp.where(width > tolerances.least_size, width / width.max(axis=0), 1)
    return cell._replace(tangent=Tangent(generic_direction(metric), metric))


class _Sampling(NamedTuple):
    state: Array
    tangent: Array
    carried: Array  # the logarithm of the tangent's length
    growths: Array
    means: Array
    low: Array
    high: Array
    sway: Array  # the furthest that a chunk has ended from its own middle
    extremes: tuple[Array, Array]  # the least and the greatest that the tangent's square has been


def sample(step: BlockMap, cell: Cell, piece: Piece, *, stride: int) -> Cell:
    """Follow the orbit and a tangent through a piece of a window, renormalising after each chunk.

    A cell whose tangent left the floating-point range is sent to do the window again, with a
    stride of 1.
    """
    old, metric = cell.samples, cell.tangent.metric
    state = step.unlocked(jnp.where(piece.is_first, cell.orbit.state, old.state))
    tangent = jnp.where(piece.is_first, cell.tangent.direction, old.direction) * metric
    zero, zeros = jnp.zeros_like(cell.far), jnp.zeros_like(state)
    growths, one = jnp.zeros_like(old.growths), zero + 1
    take_chunk = _chunk_taker(step, metric, piece.weights, stride)

    def take_half(half: Array, carry: tuple[_Sampling, Array]) -> tuple[_Sampling, Array]:
        so_far, ranges = carry
        so_far = so_far._replace(low=so_far.state, high=so_far.state)
        so_far = step.loop(piece.ends[half], piece.ends[half + 1], take_chunk, so_far)
        found = jnp.stack([so_far.low, so_far.high])
        return so_far, lax.dynamic_update_index_in_dim(ranges, found, half, 1)

    first = _Sampling(state, tangent, zero, growths, zeros, state, state, zeros, (one, one))
    no_ranges = jnp.zeros((2, *old.low.shape), zero.dtype)
    last, (low, high) = lax.fori_loop(0, 2, take_half, (first, no_ranges))

    direction, limits = last.tangent / metric * exp(-last.carried), jnp.finfo(zero.dtype)
    least, greatest = last.extremes
    fault = first_of(
        (~((greatest <= limits.max / 4) & jnp.isfinite(direction).all(axis=0)), Fault.UNDEFINED),
        (least < limits.tiny, Fault.VANISHED),
        otherwise=Fault.NONE,
    )
    samples = old._replace(
        state=last.state,
        direction=direction,
        growths=last.growths * piece.weights.share + jnp.where(piece.is_first, 0, old.growths),
        mean=last.means * (piece.weights.share / stride) + jnp.where(piece.is_first, 0, old.mean),
        low=_joined(jnp.minimum, old.low, low, piece),
        high=_joined(jnp.maximum, old.high, high, piece),
        pace=jnp.maximum(_pace(last.sway, stride), jnp.where(piece.is_first, 0, old.pace)),
        fault=jnp.maximum(fault, jnp.where(piece.is_first, 0, old.fault)),
    )
    samples = _with_exponent(samples, stride)
    needs_care = (stride > 1) & (samples.fault > 0) & jnp.isfinite(samples.state).all(axis=0)
    following = jnp.where(needs_care, Stage.RESAMPLING, Stage.SAMPLED)
    return cell._replace(stage=jnp.where(piece.is_last, following, cell.stage), samples=samples)


def _chunk_taker(
    step: BlockMap, metric: Array, weights: averaging.Weights, stride: int
) -> Callable[[Array, _Sampling], _Sampling]:
    per_metric, dtype = 1 / metric, metric.dtype
    fresh, limits = generic_direction(metric) * metric, jnp.finfo(dtype)

    def take_step(_: Array, so_far: _Sampling) -> _Sampling:
        state, tangent = step.push_one(so_far.state, so_far.tangent)
        total = so_far.means + state
        low, high = widen(so_far.low, so_far.high, state)
        return so_far._replace(state=state, tangent=tangent, means=total, low=low, high=high)

    def take_chunk(index: Array, so_far: _Sampling) -> _Sampling:
        first = so_far._replace(means=jnp.zeros_like(so_far.state))
        chunk = lax.fori_loop(0, stride, take_step, first)
        tangent = chunk.tangent
        extremes, carried = so_far.extremes, so_far.carried
        if stride == 1:  # the careful variant: its square must stay in range too
            length = largest(tangent * per_metric)
            extremes = widen(*extremes, jnp.where(jnp.isnan(length), jnp.inf, length))
            is_sound = (length >= limits.tiny) & (length <= limits.max / 4)
            length, tangent = where(is_sound, (length, tangent), (1, fresh))
            twos = split_logarithm(length)[0]
            tangent *= power_of_two(-twos, dtype)
            carried -= twos.astype(dtype) * LN2
        square = computed_once(squared_length(tangent * per_metric))
        # Rescaling by a power of two needs no root or division; what it leaves over is carried.
        twos, rest = split_logarithm(square)
        shrink = computed_once(power_of_two(-(twos >> 1), dtype))
        growth = computed_once(0.5 * (twos.astype(dtype) * LN2 + rest) - carried)
        weight = weights.at(index)
        middle = chunk.means * (1 / stride) if stride > 1 else so_far.state
        offsets = chunk.state - middle
        return chunk._replace(
            tangent=tangent * shrink,
            carried=0.5 * ((twos & 1).astype(dtype) * LN2 + rest),
            growths=so_far.growths + weight[:, None] * growth[None],
            means=so_far.means + weight[0] * chunk.means,
            sway=widen(so_far.sway, so_far.sway, jnp.abs(offsets))[1],
            extremes=widen(*extremes, square),
        )

    return take_chunk


def _pace(sway: Array, stride: int) -> Array:
    """The longest step of a variable that changes little in a chunk."""
    return sway * (2 / (stride - 1) if stride > 1 else 1)


def _joined(
    extreme: Callable[[Array, Array], Array], before: Array, found: Array, piece: Piece
) -> Array:
    """The bounds of the window's two halves, from those of the pieces before and of this one."""
    both = extreme(before, found)
    earlier = first_of(
        (piece.is_first, found[0]), (piece.is_past_middle, before[0]), otherwise=both[0]
    )
    return jnp.stack([earlier, jnp.where(piece.is_past_middle, both[1], found[1])])


def _with_exponent(samples: Samples, stride: int) -> Samples:
    exponent, error = (value / stride for value in averaging.estimate(samples.growths))
    is_superstable = samples.fault == Fault.VANISHED
    return samples._replace(
        exponent=jnp.where(is_superstable, -jnp.inf, exponent),
        error=first_of(
            (is_superstable, 0), (samples.fault == Fault.UNDEFINED, jnp.inf), otherwise=error
        ),
    )
