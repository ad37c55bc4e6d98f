"""A flow's vector field, for its steady states. No integrator is involved."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.program import Clocks, Program


class FieldProgram(Program):
    """Its step returns the rates at a point, and not a next state."""

    is_field = True

    def __init__(self, inner: FlowProgram) -> None:
        given = (inner.dtype, f"{inner.digest} field", inner.is_opaque, Clocks())
        super().__init__(inner.circles[:-1], *given)
        self._inner, self.operations = inner, inner.rates_program.operations

    def prepare(self, parameters: Sequence[Array]) -> Any:
        return self._inner.prepare(parameters)

    def step(self, state: Array, prepared: Any, *, polynomials: bool) -> Array:
        return self._inner.equations(prepared, polynomials).rates(state, jnp.zeros_like(state[0]))
