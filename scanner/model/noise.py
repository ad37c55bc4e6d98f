"""Random numbers that depend only on the seed, the step, and which draw of the step they are.

They come from Threefry-2x32 with 20 rounds, which scrambles a counter under a key (Salmon, Moraes,
Dror and Shaw 2011, doi:10.1145/2063384.2063405). It keeps no state, so every cell, tile and back
end sees the same sequence. It is written on signed integers, which every back end has.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry(key: tuple[Any, Any], counter: tuple[Any, Any]) -> tuple["Array", "Array"]:
    import jax.numpy as jnp
    from jax import lax

    first, second, x, y = (jnp.int32(word) for word in (*key, *counter))
    keys = (first, second, first ^ second ^ _PARITY)
    x, y = x + first, y + second
    for block in range(1, 6):
        for places in _ROTATIONS[1 - block % 2]:
            x += y
            y = x ^ (y << places | lax.shift_right_logical(y, jnp.int32(32 - places)))
        x, y = x + keys[block % 3], y + keys[(block + 1) % 3] + block
    return x, y


class Draws:
    """The random numbers of one step. Each call gives a new one, as a JAX scalar; or,
    given a shape, an array of independent ones."""

    def __init__(self, seed: tuple["Array", "Array"], step: "Array") -> None:
        self._seed, self._step, self._count = seed, step, 0

    def uniform(self, shape: tuple[int, ...] = ()) -> "Array":
        """On [0, 1). Float32 has the leading digits of float64's."""
        high, low = self._fractions(24, shape)
        return high + low * 2.0**-24 if self._step.dtype.itemsize == 8 else high

    def normal(self, shape: tuple[int, ...] = ()) -> "Array":
        """With mean 0 and variance 1 (Box and Muller 1958, doi:10.1214/aoms/1177706645)."""
        import jax.numpy as jnp

        radius, turn = self._fractions(31, shape)
        return jnp.sqrt(-2 * jnp.log(radius + 2.0**-32)) * jnp.cos(2 * math.pi * turn)

    def key(self) -> "Array":
        """For `jax.random`, which only XLA can run."""
        import jax

        return jax.random.wrap_key_data(jax.numpy.uint32(self._words()), impl="threefry2x32")

    def _words(self, shape: tuple[int, ...] = ()) -> tuple["Array", "Array"]:
        self._count += 1
        sites = (
            np.arange(1, math.prod(shape) + 1, dtype=np.int32).reshape(shape) << 16 if shape else 0
        )
        return threefry(self._seed, (self._step, self._count - 1 + sites))

    def _fractions(self, bits: int, shape: tuple[int, ...]) -> list["Array"]:
        import jax.numpy as jnp
        from jax import lax

        words = (lax.shift_right_logical(word, jnp.int32(32 - bits)) for word in self._words(shape))
        return [word.astype(self._step.dtype) * 2.0**-bits for word in words]
