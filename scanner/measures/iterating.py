"""Plain iteration: a later state, or every state on the way."""

import numpy as np
from jax import Array, lax

from scanner.engine.block_map import BlockMap
from scanner.engine.engine import Engine
from scanner.engine.states import join, split
from scanner.measures.columns import Values
from scanner.measures.orbit.kernels import iterate

_STATES_A_CALL = 256
_STEPS_A_CALL = 2**16


def jump(step: BlockMap, start: Array, steps: Array) -> Array:
    return join(iterate(step, split(start), steps))


def lift(step: BlockMap, start: Array) -> Array:
    return join(step.unwrapped(split(start)))


def record(step: BlockMap, start: Array) -> tuple[Array, Array]:
    state, states = lax.scan(lambda s, _: (step(s), join(s)), split(start), length=_STATES_A_CALL)
    return join(state), states


def later(
    engine: Engine, parameters: Values, state: Values, steps: int, *, single: bool = False
) -> Values:
    for first in range(0, steps, _STEPS_A_CALL):
        count = min(_STEPS_A_CALL, steps - first)
        state = engine.run(jump, parameters, (state,), (count,), single=single)
    return state


def trajectories(engine: Engine, parameters: Values, state: Values, length: int) -> Values:
    """The state and those that follow it, with shape (length, variable, cell)."""
    states = np.empty((length, *state.shape), engine.dtype)
    for first in range(0, length, _STATES_A_CALL):
        count = min(_STATES_A_CALL, length - first)
        state, part = engine.run(record, parameters, (state,), single=True)
        states[first : first + count] = part[:count]
    return states
