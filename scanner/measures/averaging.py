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

from scanner.backend.blocks import BlockMap, State, first_of, join, split, where, widen
from scanner.backend.engine import DONE, Flow
from scanner.backend.kernels import Load
from scanner.common.arrays import Values
from scanner.common.tables import Table

_HARMONICS = np.arange(1, 4)
SUMS = 1 + 2 * _HARMONICS.size
PIECE = 1024  # terms of an average that one launch takes
LEAST_STEPS = 32
_UNWEIGHTED = np.ones((PIECE, SUMS))


class Totals(NamedTuple):
    """Of the weights of a whole average."""

    per_weight: float  # the reciprocal of the bump's total
    leaks: Values  # each wave's total over the bump's
    is_counted: Values  # in a short average, a wave can be 0 at every term
    per_wave: float  # the bump's total square, over that of the waves


def pieces(terms: int) -> Iterator[tuple[int, int, Values]]:
    """Each piece's first term, its number of terms, and PIECE rows of weights."""
    for first in range(0, terms, PIECE):
        yield first, min(PIECE, terms - first), weights(first, terms)


@lru_cache(maxsize=32)
def weights(first: int, terms: int) -> Values:
    """A column for each sum: the bump, and the bump times slow waves."""
    time = (np.arange(first, min(first + PIECE, terms))[:, None] + 0.5) / terms
    angles = 2 * np.pi * time * _HARMONICS
    waves = np.hstack([np.ones_like(time), np.cos(angles), np.sin(angles)])
    return np.pad(np.exp(-1 / (time * (1 - time))) * waves, [(0, PIECE - len(time)), (0, 0)])


@lru_cache(maxsize=32)
def totals(terms: int) -> Totals:
    sums, squares = np.zeros((2, SUMS))
    for _, _, rows in pieces(terms):
        sums, squares = sums + rows.sum(axis=0), squares + np.square(rows).sum(axis=0)
    is_counted = squares[1:] > 1e-6 * squares[0]
    per_wave = squares[0] / squares[1:][is_counted].sum()
    return Totals(1 / sums[0], sums[1:] / sums[0], is_counted, per_wave)


def estimate(sums: Array, totals: Totals) -> tuple[Array, Array]:
    """The average and its error, from the sums under each column of weights.

    With the mean taken out, a sum under a slow wave holds the same noise as the sum under the
    bump alone: the sampling noise of chaos, the leakage of a torus, or the trend of a transient.
    """
    column = (-1,) + (1,) * (sums.ndim - 1)
    noise = sums[1:] - sums[0] * totals.leaks.reshape(column)
    variance = jnp.where(totals.is_counted.reshape(column), noise**2, 0).sum(axis=0)
    return sums[0] * totals.per_weight, jnp.sqrt(variance * totals.per_wave) * totals.per_weight


class Observable(Hashable, Protocol):
    """Takes one step. It is compiled in, so it must be hashable."""

    def __call__(self, step: BlockMap, state: State, memory: Array) -> tuple[State, Array, Array]:
        """The next state, the memory to carry on, and values of shape (count, cells)."""


class _Stage(IntEnum):
    LAPPING = 1
    SAMPLING = 2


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


def walk_from(point: Array, period: Array, memory: Array, is_wanted: Array, count: int) -> Walk:
    """For a kernel that starts the flow of an observable with `count` values."""
    stage = first_of((~is_wanted, DONE), (period > 0, _Stage.LAPPING), otherwise=_Stage.SAMPLING)
    unknown = jnp.full((count, period.size), jnp.nan, point.dtype)
    sums = jnp.zeros((SUMS, *unknown.shape), point.dtype)
    return Walk(stage.astype(jnp.int8), period, period, point, memory, sums, *[unknown] * 4)


class _Piece(NamedTuple):
    weights: Values
    steps: int  # for a cell with no period
    is_first: bool
    is_last: bool
    totals: Totals


def average(flow: Flow[Walk], observe: Observable, samples: int, warm_up: int = 0) -> Walk:
    """Over one lap where there is a period. Elsewhere over `samples` steps, after `warm_up`."""
    samples = max(samples, LEAST_STEPS)
    whole = totals(samples)
    # A kernel is compiled for one load, and a large frame of tangents suits narrow blocks.
    load = Load.UNEVEN if len(flow.engine.program.circles) > 2 else Load.EVEN

    def run(stage: _Stage, piece: _Piece) -> bool:
        laps = stage == _Stage.LAPPING
        options: Table = {"steps": PIECE, "load": load, "is_ranked": laps, "repeats": laps}
        return flow.run(stage, accumulate, piece, **options, observe=observe)

    run(_Stage.LAPPING, _Piece(_UNWEIGHTED, 0, False, False, whole))
    for first in range(0, warm_up, PIECE):
        run(_Stage.SAMPLING, _Piece(_UNWEIGHTED, min(PIECE, warm_up - first), True, False, whole))
    for first, count, weights in pieces(samples):
        piece = _Piece(weights, count, not first, first + count == samples, whole)
        if not run(_Stage.SAMPLING, piece):
            break
    return flow.record


class _Summing(NamedTuple):
    state: State
    memory: Array
    sums: Array
    low: State
    high: State


def accumulate(step: BlockMap, walk: Walk, piece: _Piece, *, observe: Observable) -> Walk:
    is_cycle = walk.period > 0
    steps = jnp.where(is_cycle, jnp.minimum(walk.rank, PIECE), piece.steps)

    def take_step(index: Array, so_far: _Summing) -> _Summing:
        state, memory, values = observe(step, so_far.state, so_far.memory)
        weight = lax.dynamic_index_in_dim(piece.weights, index, keepdims=False)
        sums = so_far.sums + weight[:, None, None] * values
        return _Summing(state, memory, sums, *widen(so_far.low, so_far.high, (values,)))

    is_first = jnp.where(is_cycle, walk.rank == walk.period, piece.is_first)
    sums, low, high = where(is_first, (0, jnp.inf, -jnp.inf), (walk.sums, walk.low, walk.high))
    first = _Summing(split(walk.state), walk.memory, jnp.zeros_like(sums), (low,), (high,))
    state, memory, more, (low,), (high,) = step.each_for(steps, take_step, first)
    sums, left = sums + more, jnp.maximum(walk.rank - steps, 0)
    exact = (sums[0] / walk.period.astype(sums.dtype), 0)
    mean, error = where(is_cycle, exact, estimate(sums, piece.totals))
    stage = jnp.where(jnp.where(is_cycle, left == 0, piece.is_last), DONE, walk.stage)
    return Walk(stage, left, walk.period, join(state), memory, sums, mean, error, low, high)
