"""Division and exponentials, shaped for long loops that also carry a tangent."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

_LN2_HIGH = float(np.float32(math.log(2)))  # short, so that its multiples are exact
_LN2_LOW = -1.904654299957768e-09  # log(2) - _LN2_HIGH, to full precision
_MANTISSA_BITS = 52


def _remainder_coefficients(terms: int = 10) -> list[float]:
    """(exp(r) - 1 - r) / r^2 for |r| <= log(2)/2: Taylor's series, economised by Chebyshev's."""
    taylor = np.array([1 / math.factorial(power + 2) for power in range(terms + 6)])
    tail = Polynomial(np.where(np.arange(taylor.size) < terms, 0, taylor))
    reach = math.log(2) / 2
    folded = tail.convert(domain=[-reach, reach], kind=Chebyshev).truncate(terms)
    return list(taylor[:terms] + folded.convert(kind=Polynomial).coef)


_COEFFICIENTS = _remainder_coefficients()


def _estrin(coefficients: list[Any], x: Array) -> Array:
    """A polynomial by Estrin's scheme, whose short dependency chains keep a core busy."""
    while len(coefficients) > 1:
        pairs = [coefficients[i : i + 2] for i in range(0, len(coefficients), 2)]
        coefficients = [pair[0] + pair[1] * x if len(pair) == 2 else pair[0] for pair in pairs]
        x = x * x
    return coefficients[0]


def computed_once(x: Array) -> Array:
    """x itself, but XLA will store it rather than repeat its arithmetic in every consumer.

    XLA never duplicates a division. This divisor is 1, which XLA cannot see and LLVM can, so
    the division costs nothing. (JAX 0.10 drops `optimization_barrier` before it fuses.)
    """
    integer = jnp.int64 if x.dtype == jnp.float64 else jnp.int32
    most = 8 * x.dtype.itemsize - 1
    zero = (lax.bitcast_convert_type(x, integer) << most) << most
    return x / lax.bitcast_convert_type(zero | np.ones((), x.dtype).view(integer), x.dtype)


def _reduce(x: Array) -> tuple[Array, Array]:
    """(half, excess) with exp(x) = 2 * half * (1 + excess), where half is a power of two."""
    x = jnp.clip(x, -708.5, 710.0)  # beyond these, the result is 0 or infinity
    twos = jnp.round(x * (1 / math.log(2)))
    r = (x - twos * _LN2_HIGH) - twos * _LN2_LOW
    # Adding 2^52 leaves the biased exponent in the low bits.
    biased = lax.bitcast_convert_type(twos + (2.0**_MANTISSA_BITS + 1022), jnp.int64)
    half = lax.bitcast_convert_type(biased << _MANTISSA_BITS, jnp.float64)
    return half, r + r * r * _estrin(_COEFFICIENTS, r)


@jax.custom_jvp
def polynomial_exp(x: Array) -> Array:
    """exp in float64 with no division, to two units in the last place."""
    half, excess = _reduce(x)
    return computed_once(half * (2 + 2 * excess))


@polynomial_exp.defjvp
def _polynomial_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = polynomial_exp(*primals)
    return value, value * tangents[0]


def _expm1_and_exp(x: Array) -> tuple[Array, Array]:
    half, excess = _reduce(x)
    excess = computed_once(excess)
    return 2 * (half * excess + (half - 0.5)), half * (2 + 2 * excess)


@jax.custom_jvp
def polynomial_expm1(x: Array) -> Array:
    return _expm1_and_exp(x)[0]


@polynomial_expm1.defjvp
def _polynomial_expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _expm1_and_exp(*primals)
    return value, slope * tangents[0]


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """JAX's own derivative, expm1(x) + 1, rounds to 0 below x = -37 and fakes superstability."""
    return lax.expm1(x)


expm1.defjvps(lambda tangent, _, x: tangent * lax.exp(x))


@jax.custom_jvp
def divide(numerator: Array, denominator: Array) -> Array:
    """JAX's own derivative squares the denominator, which overflows early and divides twice."""
    return numerator / denominator


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = divide(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def logarithm(x: Array) -> Array:
    """log of a positive, finite, normal number. XLA's float64 log does not vectorise on a CPU."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    twos = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> _MANTISSA_BITS
    near_one = lax.bitcast_convert_type(bits - (twos << _MANTISSA_BITS), jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    artanh = ratio * _estrin([1 / (2 * power + 1) for power in range(10)], ratio * ratio)
    return computed_once(twos.astype(jnp.float64) * math.log(2) + 2 * artanh)
