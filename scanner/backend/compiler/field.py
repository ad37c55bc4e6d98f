"""A flow's vector field, for its steady states. No integrator is involved."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.program import Clocks, Program


class FieldProgram(Program):
    """Its step returns the rates at a point, and not a next state.

    Given `sources`, a point has only a delay equation's own variables. They name the one that fills
    each row, for a history that is constant."""

    is_field = True

    def __init__(self, inner: FlowProgram, sources: tuple[int, ...] = ()) -> None:
        given = (inner.dtype, f"{inner.digest} field {sources}", inner.is_opaque, Clocks())
        super().__init__(inner.circles[: max(sources) + 1 if sources else -1], *given)
        self._inner, self._sources = inner, sources
        self.operations = inner.rates_program.operations

    def prepare(self, parameters: Sequence[Array]) -> Any:
        return self._inner.prepare(parameters)

    def step(self, state: Array, prepared: Any, *, polynomials: bool) -> Array:
        equations, time = self._inner.equations(prepared, polynomials), jnp.zeros_like(state[0])
        if not self._sources:
            return equations.rates(state, time)
        return equations.rates(jnp.stack([state[i] for i in self._sources]), time)[: len(state)]
