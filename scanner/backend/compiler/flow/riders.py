"""What is integrated beside the state, and how it all lies in the one vector that a solver sees."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler.flow.equations import Equations


class Riders(NamedTuple):
    tangent: Array | None = None
    surveys: bool = False  # each variable's integral and range
    has_volume: bool = False  # the integral of the divergence


class Integrands(NamedTuple):
    """Those that are not wanted have no rows."""

    state: Array
    tangent: Array
    integral: Array
    volume: Array

    def joined(self) -> Array:
        return jnp.concatenate([part for part in self if len(part)])


class Layout:
    def __init__(self, size: int, riders: Riders) -> None:
        self.riders = riders
        lengths = [size, 0 if riders.tangent is None else size, size if riders.surveys else 0]
        self._ends = np.cumsum(lengths).tolist()

    def split(self, values: Array) -> Integrands:
        bounds = zip([0, *self._ends], [*self._ends, None], strict=True)
        return Integrands(*(values[first:last] for first, last in bounds))

    def first(self, state: Array) -> Array:
        riders, zeros = self.riders, jnp.zeros_like(state)
        tangent = zeros[:0] if riders.tangent is None else riders.tangent
        integral = zeros if riders.surveys else zeros[:0]
        return Integrands(state, tangent, integral, zeros[: int(riders.has_volume)]).joined()

    def rates(self, equations: Equations, values: Array, time: Array) -> Array:
        state, tangent, integral, volume = self.split(values)
        if len(tangent):
            tangent = equations.frozen.pushed(*lax.stop_gradient((state, time, tangent)))
        if len(volume):
            volume = equations.divergence(state, time)[None]
        rates = equations.rates(state, time)
        return Integrands(rates, tangent, state if len(integral) else integral, volume).joined()
