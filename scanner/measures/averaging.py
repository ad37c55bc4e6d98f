"""Averaging any observable over attractors: exactly on a cycle, and otherwise with weights."""

from collections.abc import Hashable
from enum import IntEnum
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.block_map import BlockMap
from scanner.backend.engine import DONE, Flow
from scanner.backend.kernels import Load
from scanner.backend.states import State, first_of, join, split, where, widen
from scanner.common.types import Values
from scanner.measures import birkhoff

LEAST_STEPS = 32
_UNWEIGHTED = np.ones((birkhoff.PIECE, birkhoff.SUMS))


class Observable(Hashable, Protocol):
    """Takes one step. It is compiled in, so it must be hashable."""

    def __call__(self, step: BlockMap, state: State, memory: Array) -> tuple[State, Array, Array]:
        """The next state, the memory to carry on, and values of shape (count, cells)."""
        ...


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
    sums = jnp.zeros((birkhoff.SUMS, *unknown.shape), point.dtype)
    return Walk(stage.astype(jnp.int8), period, period, point, memory, sums, *[unknown] * 4)


class _Piece(NamedTuple):
    weights: Values
    steps: int  # for a cell with no period
    is_first: bool
    is_last: bool
    totals: birkhoff.Totals


def average(flow: Flow[Walk], observe: Observable, samples: int, warm_up: int = 0) -> Walk:
    """Over one lap where there is a period. Elsewhere over `samples` steps, after `warm_up`."""
    samples, most = max(samples, LEAST_STEPS), birkhoff.PIECE
    totals = birkhoff.totals(samples)
    # A kernel is compiled for one load, and a large frame of tangents suits narrow blocks.
    load = Load.UNEVEN if len(flow.engine.program.circles) > 2 else Load.EVEN

    def run(stage: _Stage, piece: _Piece) -> bool:
        return flow.run(
            stage,
            accumulate,
            piece,
            steps=most,
            load=load,
            is_ranked=stage == _Stage.LAPPING,
            repeats=stage == _Stage.LAPPING,
            observe=observe,
        )

    run(_Stage.LAPPING, _Piece(_UNWEIGHTED, 0, False, False, totals))
    for first in range(0, warm_up, most):
        run(_Stage.SAMPLING, _Piece(_UNWEIGHTED, min(most, warm_up - first), True, False, totals))
    for first, count, weights in birkhoff.pieces(samples):
        if not run(
            _Stage.SAMPLING, _Piece(weights, count, not first, first + count == samples, totals)
        ):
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
    steps = jnp.where(is_cycle, jnp.minimum(walk.rank, birkhoff.PIECE), piece.steps)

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
    mean, error = where(is_cycle, exact, birkhoff.estimate(sums, piece.totals))
    stage = jnp.where(jnp.where(is_cycle, left == 0, piece.is_last), DONE, walk.stage)
    return Walk(stage, left, walk.period, join(state), memory, sums, mean, error, low, high)
