"""Plain iteration: a later state, or every state on the way."""

import numpy as np
from jax import Array, lax

from scanner.backend.block_map import BlockMap
from scanner.backend.engine import Engine
from scanner.backend.kernels import Load
from scanner.backend.states import join, split
from scanner.common.types import Values

_STATES_A_CALL = 256
_STEPS_A_CALL = 2**14


def jump(step: BlockMap, start: Array, steps: Array) -> Array:
    return join(step.iterate(split(start), steps))


def record(step: BlockMap, start: Array) -> tuple[Array, Array]:
    state, states = lax.scan(lambda s, _: (step(s), join(s)), split(start), length=_STATES_A_CALL)
    return join(state), states


def later(
    engine: Engine, parameters: Values, state: Values, steps: int, load: Load = Load.EVEN
) -> Values:
    for first in range(0, steps, _STEPS_A_CALL):
        count = min(_STEPS_A_CALL, steps - first)
        state = engine.run(jump, parameters, (state,), (count,), steps=count, load=load)
    return state


def trajectories(engine: Engine, parameters: Values, state: Values, length: int) -> Values:
    """The state and those that follow it, with shape (length, variable, cell)."""
    states = np.empty((length, *state.shape), engine.dtype)
    # A cell's results are many, so few cells are taken at a time.
    for cells in engine.batches(state.shape[-1], weight=_STATES_A_CALL // 64):
        held, latest = engine.upload(parameters[:, cells]), engine.upload(state[:, cells])
        for first in range(0, length, _STATES_A_CALL):
            latest, part = engine.compute(
                record, held, (latest,), steps=_STATES_A_CALL, load=Load.FEW
            )
            states[first : first + _STATES_A_CALL, :, cells] = engine.fetch(part)[: length - first]
    return states
