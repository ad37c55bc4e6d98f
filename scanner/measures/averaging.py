"""Averaging any observable over attractors: exactly on a cycle, and otherwise with weights.

A plain average of N steps on a torus has an error of order 1/N, which comes from its two abrupt
ends. The weight exp(-1/(t(1-t))) fades both ends out with all its derivatives, so the error falls
faster than any power of N (Das, Saiki, Sander and Yorke 2017, doi:10.1088/1361-6544/aa84c2). On a
chaotic orbit it converges about as fast as the plain average.
"""

from collections.abc import Hashable, Iterator
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import BlockMap, first_of, where, widen
from scanner.backend.engine import DONE, StagedBatch
from scanner.backend.kernels import Load
from scanner.common.arrays import Values
from scanner.common.tables import Table
from scanner.measures.orbit.fates import Fates

_WAVES, _SLOWEST_WAVES = 12, 4
SUMS = 1 + _WAVES
_MOST_EXCESS = 3  # of all waves' noise over the slowest ones'; chance gives more in 3% of cells
PIECE = 1024  # terms of an average that one launch takes
_MOST_STRETCH = 4  # of a prolonged average's pieces, which few cells take
LEAST_STEPS = 32
_LONGER, _LONGEST = 32, 2**17  # for a slow orbit: a multiple of the samples, and the most steps


class Weights(NamedTuple):
    """For a piece of an average. In a prolonged one, several successive terms share each row, so
    that a device needs no more tables than for the average of the usual length."""

    rows: Values
    first: int  # the piece's first term, counted from the first of these rows
    share: float  # of a row, that one term has; the sums must be multiplied by it

    def at(self, index: Array) -> Array:
        row = ((self.first + index).astype(jnp.float32) * self.share).astype(jnp.int32)
        return lax.dynamic_index_in_dim(self.rows, row, keepdims=False)


_UNWEIGHTED = Weights(np.ones((PIECE, SUMS)), 0, 1.0)


def pieces(rows: int, span: int = 1) -> Iterator[tuple[int, int, Weights]]:
    """Each piece's first term, its number of terms, and its weights. `span` terms share a row, and
    it is a power of two."""
    length = PIECE * min(span, _MOST_STRETCH)
    for first in range(0, rows * span, length):
        table, offset = divmod(first, PIECE * span)
        weights = Weights(_table(table * PIECE, rows), offset, 1 / span)
        yield first, min(length, rows * span - first), weights


@lru_cache(maxsize=32)
def _table(first: int, terms: int) -> Values:
    """A column for each sum: the bump, whose total is 1, and then the waves."""
    # The bump is so smooth that a sum over PIECE terms already equals its integral.
    grid = min(terms, PIECE)
    rows = _cosines(range(first, min(first + PIECE, terms)), terms) @ _mixing(grid) * (grid / terms)
    return np.pad(rows, [(0, PIECE - len(rows)), (0, 0)])


def _cosines(places: range, terms: int) -> Values:
    time = (np.array(places)[:, None] + 0.5) / terms
    return np.exp(-1 / (time * (1 - time))) * np.cos(np.pi * time * np.arange(SUMS))


@lru_cache(maxsize=8)
def _mixing(terms: int) -> Values:
    """Turns the cosines into waves that sum to 0, are orthogonal, and have the bump's norm.

    A short average has room for only a few, which are then repeated.
    """
    cosines, count = _cosines(range(terms), terms), min(_WAVES, terms // 2)
    sums, basis = cosines.sum(axis=0), np.eye(SUMS)
    bump = basis[:, :1] / sums[0]
    centred = (basis - bump * sums)[:, 1 : 1 + count]
    waves = centred @ np.linalg.inv(np.linalg.qr(cosines @ centred, mode="r"))
    return np.hstack([bump, waves[:, np.arange(_WAVES) % count] * np.linalg.norm(cosines @ bump)])


def estimate(sums: Array) -> tuple[Array, Array]:
    """The average and its error, from the sums under each column of weights.

    Each wave's sum would be 0 but for the same noise as the average has: the sampling noise of
    chaos, the leakage of a torus, or the trend of a transient. Being orthogonal, the waves are
    independent samples of it, as in Thomson's multitaper estimate of a spectrum at frequency 0
    (Thomson 1982, doi:10.1109/PROC.1982.12433). With twelve, about 1% of averages lie beyond three
    errors. Noise with a long memory is greatest in the slowest waves, so those set a floor. A torus
    leaks into the faster ones alone, so they set a ceiling too.
    """
    squares = sums[1:] ** 2
    slowest, every = (
        squares[:count].sum(axis=0) * (1 / count) for count in (_SLOWEST_WAVES, _WAVES)
    )
    xp = sums.__array_namespace__()
    return sums[0], xp.sqrt(xp.clip(every, slowest, _MOST_EXCESS**2 * slowest))


class Observable(Hashable, Protocol):
    """Takes a step, or a stride. It is compiled in, so it must be hashable."""

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        """The next state, the memory to carry on, and values of shape (count, cells)."""


class _AverageStage(IntEnum):
    LAPPING = 1
    SAMPLING = 2
    SAMPLING_LONGER = 3


class Walk(NamedTuple):
    """A cell's record. The last four hold the answer, with shape (value, cell), or else NaN."""

    stage: Array
    rank: Array  # the steps of its lap that are left
    period: Array
    state: Array
    memory: Array
    sums: Array
    mean: Array
    error: Array
    low: Array
    high: Array


class Unclassified(NamedTuple):
    """Stands in for the `Fates` of orbits whose kind is not known."""

    point: Array
    period: Array
    is_slow: Array


def walk_from(fates: Fates | Unclassified, memory: Array, is_wanted: Array, count: int) -> Walk:
    """For a kernel that starts the batch of an observable with `count` values."""
    point, period = fates.point, fates.period
    stage = first_of(
        (~is_wanted, DONE),
        (period > 0, _AverageStage.LAPPING),
        (fates.is_slow, _AverageStage.SAMPLING_LONGER),
        otherwise=_AverageStage.SAMPLING,
    )
    unknown = jnp.full((count, period.size), jnp.nan, point.dtype)
    sums = jnp.zeros((SUMS, *unknown.shape), point.dtype)
    return Walk(stage.astype(jnp.int8), period, period, point, memory, sums, *[unknown] * 4)


class _Piece(NamedTuple):
    weights: Weights
    steps: int  # for a cell with no period
    is_first: bool
    is_last: bool


def average(
    batch: StagedBatch[Walk],
    observe: Observable,
    samples: int,
    warm_up: int = 0,
    stride: int = 1,
    on_cycles: Observable | None = None,
) -> Walk:
    """Over one lap where there is a period. Elsewhere over `samples` steps, after `warm_up`,
    or over more if the orbit is slow.

    An observable may take a `stride` of steps at once, which then share a weight. On a cycle, a lap
    of those is a whole number of its laps, unless another observable is given `on_cycles`.
    """
    terms = max(-(-samples // stride), LEAST_STEPS)
    # A kernel is compiled for one load, and a large frame of tangents suits narrow blocks.
    load = Load.UNEVEN if len(batch.engine.program.circles) > 2 else Load.EVEN

    def run(stage: _AverageStage, piece: _Piece) -> bool:
        laps = stage == _AverageStage.LAPPING
        steps = max(piece.steps, PIECE) * stride
        options: Table = {"steps": steps, "load": load, "is_ranked": laps, "repeats": laps}
        own = on_cycles if laps and on_cycles else observe
        return batch.run(stage, accumulate, piece, **options, observe=own)

    run(_AverageStage.LAPPING, _Piece(_UNWEIGHTED, 0, False, False))
    longer = min(_LONGER, 1 << max(_LONGEST // (terms * stride), 1).bit_length() - 1)
    for stage, span in ((_AverageStage.SAMPLING, 1), (_AverageStage.SAMPLING_LONGER, longer)):
        for first in range(0, warm_up, PIECE):
            run(stage, _Piece(_UNWEIGHTED, min(PIECE, warm_up - first), True, False))
        for first, count, weights in pieces(terms, span):
            if not run(stage, _Piece(weights, count, not first, first + count == terms * span)):
                break
    return batch.record


class _Summing(NamedTuple):
    state: Array
    memory: Array
    sums: Array
    low: Array
    high: Array


def accumulate(step: BlockMap, walk: Walk, piece: _Piece, *, observe: Observable) -> Walk:
    is_cycle = walk.period > 0
    steps = jnp.where(is_cycle, jnp.minimum(walk.rank, PIECE), piece.steps)

    def take_step(index: Array, so_far: _Summing) -> _Summing:
        state, memory, values = observe(step, so_far.state, so_far.memory)
        sums = so_far.sums + piece.weights.at(index)[:, None, None] * values
        return _Summing(state, memory, sums, *widen(so_far.low, so_far.high, values))

    is_first = jnp.where(is_cycle, walk.rank == walk.period, piece.is_first)
    sums, low, high = where(is_first, (0, jnp.inf, -jnp.inf), (walk.sums, walk.low, walk.high))
    first = _Summing(walk.state, walk.memory, jnp.zeros_like(sums), low, high)
    state, memory, more, low, high = step.each_for(steps, take_step, first)
    sums, left = sums + more * piece.weights.share, jnp.maximum(walk.rank - steps, 0)
    exact = (sums[0] / walk.period.astype(sums.dtype), 0)
    mean, error = where(is_cycle, exact, estimate(sums))
    stage = jnp.where(jnp.where(is_cycle, left == 0, piece.is_last), DONE, walk.stage)
    return Walk(stage, left, walk.period, state, memory, sums, mean, error, low, high)
