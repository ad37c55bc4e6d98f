"""The map as a kernel sees it: applied to a block of cells in lockstep."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from scanner.compiler import Program
from scanner.engine.devices import Plan

# One array for each variable. A trailing axis of variables would defeat vectorisation.
State = tuple[Array, ...]


class BlockMap:
    def __init__(self, program: Program, plan: Plan, parameters: Array) -> None:
        cells = parameters.shape[-1]
        self.unroll = plan.unroll
        self._circles = program.circles
        self._prepared = jax.vmap(program.prepare, axis_size=cells)(tuple(parameters))
        self._step = jax.vmap(partial(program.step, on_cpu=plan.is_cpu))

    def __call__(self, state: State) -> State:
        return self.wrap(self._step(state, self._prepared))

    def wrap(self, state: Sequence[Array]) -> State:
        return tuple(
            value if length is None else _onto_circle(value, length)
            for value, length in zip(state, self._circles, strict=True)
        )

    def displacement(self, point: Sequence[Array], origin: Sequence[Array]) -> State:
        """point - origin, the short way round on a circle."""
        return tuple(
            a - b if length is None else a - b - length * jnp.round((a - b) / length)
            for a, b, length in zip(point, origin, self._circles, strict=True)
        )


def _onto_circle(value: Array, length: float) -> Array:
    wrapped = value - length * jnp.floor(value / length)
    # Rounding can leave the result just outside [0, length), which means 0. The slope stays 1.
    outside = (wrapped < 0) | (wrapped >= length)
    return wrapped - jax.lax.stop_gradient(jnp.where(outside, wrapped, 0))
