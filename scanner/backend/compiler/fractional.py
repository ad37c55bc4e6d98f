"""A fractional map's step: the ordinary map's, and its memory. See `model/fractional.py`."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from scanner.backend.compiler.program import Clocks, Program
from scanner.model.fractional import MODES, gains, remembering


class FractionalProgram(Program):
    """Its state is the variables, and then their modes. `orders` are rows of the parameters."""

    def __init__(self, ordinary: Program, orders: tuple[int, ...]) -> None:
        circles, digest = (None,) * (len(orders) * (1 + MODES)), f"{ordinary.digest} {orders}"
        super().__init__(circles, ordinary.dtype, digest, ordinary.is_opaque, Clocks())
        self.ordinary, self.orders, self.observed = ordinary, orders, ordinary.observed
        self.operations, self.can_jump = ordinary.operations + 3 * len(circles), ordinary.can_jump

    def prepare(self, parameters: Sequence[Array]) -> Any:
        orders = jnp.stack([parameters[row] for row in self.orders])
        return self.ordinary.prepare(parameters), gains(orders, jnp)

    def step(self, state: Array, prepared: Any, *, polynomials: bool) -> Array:
        (terms, shares), count = prepared, len(self.orders)
        found = self.ordinary.step(state[:count], terms, polynomials=polynomials)
        image, modes = remembering(
            state[:count], found[:count], state[count:].reshape(count, MODES), shares
        )
        return jnp.concatenate([image, modes.ravel(), *([found[count:]] if self.observed else [])])
