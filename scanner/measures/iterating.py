"""The small kernels that measures share: plain iteration, and working out a cell's parameters."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import BlockMap
from scanner.backend.device import Column
from scanner.backend.engine import Engine
from scanner.backend.kernels import Load
from scanner.common.arrays import Values
from scanner.model.expression import Expression, evaluate_all

_STATES_A_CALL = 256
_STEPS_A_CALL = 2**14


def jump(step: BlockMap, start: Array, steps: Array) -> Array:
    return step.iterate(start, steps)


def record(step: BlockMap, start: Array) -> tuple[Array, Array]:
    state, states = lax.scan(lambda s, _: (step(s), s), start, length=_STATES_A_CALL)
    return state, states


def later(
    engine: Engine, parameters: Values, state: Values, steps: int, load: Load = Load.EVEN
) -> Values:
    for first in range(0, steps, _STEPS_A_CALL):
        count = min(_STEPS_A_CALL, steps - first)
        state = engine.run(jump, parameters, (state,), (count,), steps=count, load=load)
    return state


def advanced(engine: Engine, parameters: Column, state: Column, steps: int) -> Column:
    """Does what `later` does, on the device."""
    for first in range(0, steps, _STEPS_A_CALL):
        count = min(_STEPS_A_CALL, steps - first)
        state = engine.compute(jump, parameters, (state,), (count,), steps=count)
    return state


def trajectories(
    engine: Engine, parameters: Values, state: Values, length: int, rows: Any = slice(None)
) -> Values:
    """Returns the state and those that follow it, with shape (length, row, cell)."""
    states = np.empty((length, *state[rows].shape), engine.dtype)
    # A cell's results are many, so few cells are taken at a time.
    for cells in engine.batches(
        state.shape[-1], weight=_STATES_A_CALL // (64 if len(state) <= 16 else 16)
    ):
        held, latest = engine.upload(parameters[:, cells]), engine.upload(state[:, cells])
        for first in range(0, length, _STATES_A_CALL):
            latest, part = engine.compute(
                record, held, (latest,), steps=_STATES_A_CALL, load=Load.FEW
            )
            states[first : first + _STATES_A_CALL, :, cells] = engine.fetch(part)[
                : length - first, rows
            ]
    return states


class _RoundingEachResult(ModuleType):
    """`jax.numpy` with no fused products. As in NumPy, 1 - 0.1*10 is then 0 and not negative."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *arguments: lax.optimization_barrier(getattr(jnp, name)(*arguments))


def evaluate(
    step: None,
    values: Array,
    *,
    given: tuple[str, ...],
    definitions: tuple[tuple[str, Expression], ...],
    wanted: tuple[str, ...],
) -> Array:
    known = dict(zip(given, values, strict=True))
    found = evaluate_all(dict(definitions), known, _RoundingEachResult("rounding"))
    return jnp.stack([found[name] for name in wanted])


def with_last_rows(step: None, values: Array, rows: Array) -> Array:
    return jnp.concatenate([values[: -len(rows)], rows])


def with_more_rows(step: None, values: Array, rows: Array, *, kept: int) -> Array:
    return jnp.concatenate([values[:kept], rows]) if kept else rows
