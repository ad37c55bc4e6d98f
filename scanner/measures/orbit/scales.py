"""The units in which an orbit's distances are measured, as a kernel works them out."""

import jax.numpy as jnp
from jax import Array

from scanner.engine.block_map import BlockMap
from scanner.measures.orbit.settings import TOLERANCES

# A variable that tends to 0 has no size of its own, and borrows this share of its past peak.
_BORROWED_SIZE = 1e-4
_HEADROOM = 1e3


class Scales:
    """After a window in which each variable kept between `low` and `high`."""

    def __init__(self, step: BlockMap, past_peak: Array, low: Array, high: Array) -> None:
        self._tolerances = TOLERANCES[low.dtype]
        self._circles = jnp.array([[length or 0] for length in step.circles], low.dtype)
        self._magnitude = jnp.maximum(-low, high)
        self.peak = jnp.maximum(past_peak, self._magnitude)
        borrowed = jnp.maximum(_BORROWED_SIZE * self.peak, self._tolerances.least_size)
        self.size = self._with_circles(jnp.maximum(self._magnitude, borrowed))
        # A population that crashes to 1e-100 and recovers has not stood still in between. So a
        # variable that keeps its sign, and is not dying away, is also held to its own value.
        is_held = ((low > 0) | (high < 0)) & (self._circles == 0) & (self._magnitude >= self.size)
        self._headroom = jnp.where(is_held, _HEADROOM, jnp.inf).astype(low.dtype)

    def unit_of_gaps(self, state: Array) -> Array:
        """For returns to this state."""
        value = jnp.maximum(jnp.abs(state), jnp.finfo(state.dtype).tiny)
        return jnp.maximum(value, jnp.minimum(self.size, self._headroom * value))

    def strict_size(self, state: Array) -> Array:
        """Each variable's own magnitude, unless that may be no more than rounding error."""
        floor = jnp.maximum(self._tolerances.vanished * self.peak, self._tolerances.least_size)
        here = jnp.fmin(self._magnitude, self._headroom * jnp.abs(state))
        return self._with_circles(jnp.where(self._magnitude > floor, here, self.size))

    def _with_circles(self, size: Array) -> Array:
        return jnp.where(self._circles > 0, self._circles, size)
