"""The growth of a vector over a stride of steps, with one logarithm for them all."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from scanner.backend.blocks import largest
from scanner.backend.compiler.elementary import (
    LN2,
    bits_of,
    computed_once,
    log_magnitude,
    power_of_two,
)

STRIDE = 8


class Growing(NamedTuple):
    """It is rescaled by a power of two at every step, which is quick and rounds nothing."""

    vector: Array
    twos: Array  # by which it has been scaled down, each step's with the bias of a float's exponent

    @classmethod
    def of(cls, vector: Array) -> Self:
        """The vector's largest component must be 1."""
        return cls(vector, jnp.zeros_like(bits_of(vector[0])))

    def into(self, image: Array) -> "Growing":
        limits = jnp.finfo(image.dtype)
        bias, field = limits.maxexp - 1, bits_of(jnp.abs(image).sum(axis=0)) >> limits.nmant
        shrink = power_of_two(bias - field, image.dtype)
        return Growing(image * computed_once(shrink), self.twos + field)

    def ended(self, steps: int, otherwise: Array) -> tuple[Array, Array]:
        """Returns the vector to go on with, and its logarithm's mean growth in a step. One that
        has vanished gives way to another, and counts as shrunk by the least float."""
        length = largest(self.vector)
        limits = jnp.finfo(length.dtype)
        twos = self.twos.astype(jnp.int32) - steps * (limits.maxexp - 1)
        whole = log_magnitude(length) + LN2 * twos.astype(length.dtype)
        growth = jnp.where(length == 0, math.log(limits.tiny), whole * (1 / steps))
        return jnp.where(length > 0, self.vector * (1 / length), otherwise), growth
