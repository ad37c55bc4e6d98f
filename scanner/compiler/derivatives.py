"""Operations whose derivatives in JAX lose range or digits that an exponent needs."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """JAX's own derivative, expm1(x) + 1, rounds to 0 below x = -37 and fakes superstability."""
    return lax.expm1(x)


expm1.defjvps(lambda tangent, _, x: tangent * lax.exp(x))


@jax.custom_jvp
def divide(numerator: Array, denominator: Array) -> Array:
    """JAX's own derivative squares the denominator, which overflows early, and divides thrice."""
    return numerator / denominator


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    reciprocal = 1 / primals[1]
    quotient = primals[0] * reciprocal
    return quotient, (tangents[0] - quotient * tangents[1]) * reciprocal


def bounded(extreme: str, value: Array, bound: Array) -> Array:
    """The "max" or "min" of the two, with the slope of `value` where they are equal.

    JAX's own takes half of each slope there. A population under max(0, ...) dies out onto that
    very point, and would seem stable at twice the growth rate that lets it recover.
    """
    is_within = value >= bound if extreme == "max" else value <= bound
    return jnp.where(is_within | jnp.isnan(value), value, bound)
