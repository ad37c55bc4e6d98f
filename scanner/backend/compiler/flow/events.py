"""Letting a flow's events happen, those that one sets off by its jump included."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler.flow.equations import Equations


def happened(
    equations: Equations,
    state: Array,
    time: Array,
    passes: Array,
    signs: Array,
    fired: Array,
    before: Array | None = None,
) -> tuple[Array, Array]:
    """Returns the state after the events, and `fired` with theirs added.

    They act in their order, and each sees what the one before has left. None happens twice.

    Args:
        passes: For each level, 1 if it has passed 0 upwards and -1 if downwards.
        signs: Those of the levels, at `before`.
        before: The state before a pulse, if one has led to this state.
    """
    programs, events = equations.parts.programs, equations.flow.events
    if not events:
        return state, fired
    count, is_both = len(events), np.array([event.is_both_ways for event in events])

    def levels(state: Array) -> Array:
        return equations.frozen.evaluate(programs.levels, *lax.stop_gradient((state, time)))[:count]

    first = levels(state if before is None else before)
    is_wanted = (passes[:count] > 0) | (is_both & (passes[:count] < 0))

    def take_round(_: Array | int, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        state, done = so_far[0], list(so_far[1])
        for place, program in enumerate(programs.events):
            level, sign = levels(state)[place], signs[place]
            is_thrown = (
                (level != first[place]) & (level * sign <= 0) & ((sign < 0) | is_both[place])
            )
            fires = (is_wanted[place] | is_thrown) & ~done[place]
            state = jnp.where(fires, equations.jumped(program, state, time), state)
            done[place] |= fires
        return state, jnp.stack(done)

    if count == 1:
        return take_round(0, (state, fired))
    return lax.fori_loop(0, count, take_round, (state, fired))
