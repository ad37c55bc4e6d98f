"""Averaging any observable over attractors: exactly on a cycle, and otherwise with weights."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.engine.block_map import BlockMap
from scanner.engine.engine import Engine
from scanner.engine.states import State, join, repeat, split, where, widen
from scanner.measures import birkhoff
from scanner.measures.columns import Columns, Values, pick
from scanner.measures.orbit.fates import Fates

_STEPS_A_CALL = 1024
LEAST_STEPS = 32


class Observable(Hashable, Protocol):
    """Takes one step. It is compiled in, so it must be hashable."""

    @property
    def count(self) -> int: ...

    def __call__(self, step: BlockMap, state: State, memory: Array) -> tuple[State, Array, Array]:
        """The next state, the memory to carry on, and values of shape (count, cells)."""
        ...


@dataclass
class Averages(Columns):
    mean: Values  # like the others, of shape (value, cell)
    error: Values
    low: Values
    high: Values


def accumulate(
    step: BlockMap,
    start: Array,
    memory: Array,
    steps: Array,
    weights: Array,
    *,
    observe: Observable,
) -> tuple[Array, ...]:
    """Each cell's weighted sums and range, over its own count of `steps`."""

    def take_step(index: Array, carry: Any) -> Any:
        state, memory, sums, low, high = carry
        *moved, values = observe(step, state, memory)
        state, memory = where(index < steps, tuple(moved), (state, memory))
        weight = lax.dynamic_index_in_dim(weights, index, keepdims=False)
        sums += weight[:, None, None] * jnp.where((index < steps)[None], values, 0)[None]
        seen = jnp.where((index < steps)[None], values, jnp.nan)
        return state, memory, sums, *widen(low, high, (seen,))

    zeros = jnp.zeros((observe.count, start.shape[-1]), start.dtype)
    sums = jnp.zeros((weights.shape[1], *zeros.shape), start.dtype)
    carry = (split(start), memory, sums, (zeros + jnp.inf,), (zeros - jnp.inf,))
    state, memory, sums, low, high = repeat(steps.max(), take_step, carry)
    return join(state), memory, sums, low[0], high[0]


def average(
    engine: Engine,
    observe: Observable,
    fates: Fates,
    memory: Values,
    samples: int,
    warm_up: int = 0,
) -> Averages:
    """Over one lap where there is a period. Elsewhere over `samples` steps, after `warm_up`."""
    found = Averages(*np.full((4, observe.count, len(fates)), np.nan))
    cycles = np.flatnonzero(fates.period > 0)
    cycles = cycles[np.argsort(fates.period[cycles], kind="stable")]
    for places in (cycles, np.flatnonzero(fates.period == 0)):
        if places.size:
            walk = _Walk(engine, observe, fates[places], pick(memory, places))
            if places is cycles:
                found[places] = walk.take(fates.period[places], is_weighted=False)
                continue
            if warm_up:
                walk.take(np.full(places.size, warm_up), is_weighted=False)
            steps = np.full(places.size, max(samples, LEAST_STEPS))
            found[places] = walk.take(steps, is_weighted=True)
    return found


class _Walk:
    def __init__(self, engine: Engine, observe: Observable, fates: Fates, memory: Values) -> None:
        self.engine, self.observe, self.parameters = engine, observe, fates.parameters
        self.state, self.memory = fates.point, memory

    def take(self, steps: Values, *, is_weighted: bool) -> Averages:
        longest = int(steps.max())
        sums = np.zeros((birkhoff.SUMS, self.observe.count, steps.size))
        totals, squares = np.zeros((2, birkhoff.SUMS))
        low, high = np.full(sums.shape[1:], np.inf), np.full(sums.shape[1:], -np.inf)
        for first in range(0, longest, _STEPS_A_CALL):
            count = min(_STEPS_A_CALL, longest - first)
            weights = np.ones((_STEPS_A_CALL, birkhoff.SUMS), self.engine.dtype)
            if is_weighted:
                weights[:count] = birkhoff.weights((first + 0.5 + np.arange(count)) / longest)
            self.state, self.memory, part, least, greatest = self.engine.run(
                accumulate,
                self.parameters,
                (self.state, self.memory, np.clip(steps - first, 0, count)),
                (weights,),
                sparse=len(self.state) > 2,
                observe=self.observe,
            )
            sums += part
            totals += weights[:count].sum(axis=0, dtype=np.float64)
            squares += np.square(weights[:count]).sum(axis=0, dtype=np.float64)
            low, high = np.minimum(low, least), np.maximum(high, greatest)
        if not is_weighted:
            return Averages(sums[0] / steps, np.zeros(low.shape), low, high)
        return Averages(
            sums[0] / totals[0], birkhoff.error(sums, totals, squares) / totals[0], low, high
        )
