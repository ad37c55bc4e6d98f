"""The map as a kernel sees it: applied to a block of cells in lockstep."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from scanner.compiler import Program, polynomials
from scanner.engine.devices import Plan
from scanner.engine.states import MOST_SEPARATE_VARIABLES, State, each, repeat


class BlockMap:
    def __init__(self, program: Program, plan: Plan, parameters: Sequence[Array]) -> None:
        self._program, self._plan, self.parameters = program, plan, tuple(parameters)
        self.unroll = plan.unroll
        self.exp = polynomials.exp if plan.is_cpu else jnp.exp
        self.circles = program.circles
        self._prepared = jax.vmap(program.prepare)(self.parameters)
        self._step = jax.vmap(partial(program.step, on_cpu=plan.is_cpu))

    def with_parameters(self, parameters: Sequence[Array]) -> "BlockMap":
        return BlockMap(self._program, self._plan, parameters)

    def __call__(self, state: State) -> State:
        return self.wrap(self.unwrapped(state))

    def unwrapped(self, state: State) -> State:
        """The next state as the equations give it, which is the lift of a map on a circle."""
        return _group(self._step(_variables(state), self._prepared))

    def loop(self, first: Array, last: Array, body: Callable[[Array, Any], Any], carry: Any) -> Any:
        """A long loop. If the plan asks, most turns go in runs whose length is compiled in."""
        turns = self._plan.turns
        if turns > 1:

            def take_run(run: Array, carry: Any) -> Any:
                base = first + run * turns
                return lax.fori_loop(0, turns, lambda i, c: body(base + jnp.int32(i), c), carry)

            runs = (last - first) // turns
            carry = repeat(runs, take_run, carry)
            return lax.fori_loop(first + runs * turns, last, body, carry)
        return lax.fori_loop(first, last, body, carry)

    def wrap(self, state: State) -> State:
        return self._on_circles(_onto_circle, state)

    def displacement(self, point: State, origin: State) -> State:
        """point - origin, the short way round on a circle."""
        return self._on_circles(
            lambda offset, length: offset - length * jnp.round(offset * (1 / length)),
            each(jnp.subtract, point, origin),
        )

    def _on_circles(self, function: Callable[[Array, float], Array], state: State) -> State:
        if not any(self.circles):
            return state
        pairs = zip(_variables(state), self.circles, strict=True)
        return _group([function(value, length) if length else value for value, length in pairs])


def _variables(state: State) -> list[Array]:
    return [variable for group in state for variable in group]


def _group(variables: Sequence[Array]) -> State:
    if len(variables) > MOST_SEPARATE_VARIABLES:
        return (jnp.stack(variables),)
    return tuple(variable[None] for variable in variables)


def _onto_circle(value: Array, length: float) -> Array:
    wrapped = value - length * jnp.floor(value * (1 / length))
    # Rounding can leave the result just outside [0, length), which means 0. The slope stays 1.
    outside = (wrapped < 0) | (wrapped >= length)
    return wrapped - jax.lax.stop_gradient(jnp.where(outside, wrapped, 0))
