"""Telling XLA's CPU back end which values to store.

XLA makes one loop for each result, and repeats in it all the cheap arithmetic that leads there.
A long polynomial counts as cheap, so without these hints it would run once for each variable
and once more for each tangent. (JAX 0.10 drops `optimization_barrier` before it fuses.)
"""

import jax
import numpy as np
from jax import Array, lax


def bits_of(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def hidden_zero(bits: Array) -> Array:
    """A zero that XLA cannot see through and LLVM can, so that it costs nothing."""
    most = 8 * bits.dtype.itemsize - 1
    return (bits << most) << most


# The translator knows this function by name, and leaves it out.
@jax.jit
def computed_once(x: Array) -> Array:
    """x itself. XLA never repeats a division, so this divides by a hidden 1."""
    zero = hidden_zero(bits_of(x))
    return x / lax.bitcast_convert_type(zero | np.ones((), x.dtype).view(zero.dtype), x.dtype)


@jax.custom_jvp
def shared(x: Array) -> Array:
    """`computed_once`, for a value and for its tangent."""
    return computed_once(x)


shared.defjvps(lambda tangent, *_: computed_once(tangent))
