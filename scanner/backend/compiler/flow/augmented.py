"""What is integrated beside the state, and how it all lies in the one vector that a solver sees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler.flow.equations import Equations
from scanner.backend.compiler.flow.ranges import Peaks


class Augmentation(NamedTuple):
    tangent: Array | None = None
    surveys: bool = False  # each variable's integral and range
    peaks: Peaks | None = None  # that a survey goes on counting
    has_volume: bool = False  # the integral of the divergence
    is_differentiated: bool = False  # the tangent only steers steps that JAX will differentiate
    is_transverse: bool = False  # the tangent is kept across the orbit
    is_rescaled: bool = False  # and at length 1, so that it cannot underflow


class Integrands(NamedTuple):
    """Those that are not wanted have no rows."""

    state: Array
    tangent: Array
    integral: Array
    volume: Array

    def joined(self) -> Array:
        return jnp.concatenate([part for part in self if len(part)])


class Layout:
    def __init__(self, size: int, augmentation: Augmentation) -> None:
        self.augmentation = augmentation
        lengths = [
            size,
            0 if augmentation.tangent is None else size,
            size if augmentation.surveys else 0,
        ]
        self._ends = np.cumsum(lengths).tolist()

    def split(self, values: Array) -> Integrands:
        bounds = zip([0, *self._ends], [*self._ends, None], strict=True)
        return Integrands(*(values[first:last] for first, last in bounds))

    def first(self, state: Array) -> Array:
        augmentation, zeros = self.augmentation, jnp.zeros_like(state)
        tangent = zeros[:0] if augmentation.tangent is None else augmentation.tangent
        integral = zeros if augmentation.surveys else zeros[:0]
        return Integrands(state, tangent, integral, zeros[: int(augmentation.has_volume)]).joined()

    def rates(self, equations: Equations, values: Array, time: Array) -> Array:
        state, tangent, integral, volume = self.split(values)
        if len(tangent) and not self.augmentation.is_differentiated:
            rates, tangent = jax.jvp(lambda x: equations.rates(x, time), (state,), (tangent,))
        else:
            rates = equations.rates(state, time)
            if len(tangent):
                tangent = equations.frozen.pushed(*lax.stop_gradient((state, time, tangent)))
        if len(volume):
            volume = equations.divergence(state, time)[None]
        return Integrands(rates, tangent, state if len(integral) else integral, volume).joined()
