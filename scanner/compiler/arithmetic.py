"""Division and exponentials, shaped for long loops that also carry a tangent."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

_MANTISSA_BITS = 52


def _remainder_coefficients(terms: int = 10) -> list[float]:
    """(exp(r) - 1 - r) / r^2 for |r| <= log(2)/2: Taylor's series, economised by Chebyshev's."""
    taylor = np.array([1 / math.factorial(power + 2) for power in range(terms + 6)])
    tail = Polynomial(np.where(np.arange(taylor.size) < terms, 0, taylor))
    reach = math.log(2) / 2
    folded = tail.convert(domain=[-reach, reach], kind=Chebyshev).truncate(terms)
    return list(taylor[:terms] + folded.convert(kind=Polynomial).coef)


_COEFFICIENTS = _remainder_coefficients()


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Even and odd powers apart: two short dependency chains keep a core busier than one."""
    square = x * x
    even, odd = (
        reduce(lambda total, coefficient: total * square + coefficient, part[::-1])
        for part in (coefficients[0::2], coefficients[1::2])
    )
    return even + x * odd


def _hidden_zero(bits: Array) -> Array:
    """A zero that XLA cannot see through and LLVM can, so that it costs nothing."""
    most = 8 * bits.dtype.itemsize - 1
    return (bits << most) << most


def computed_once(x: Array) -> Array:
    """x itself, but XLA will store it rather than repeat its arithmetic in every consumer.

    XLA never duplicates a division, so this divides by a hidden 1. (JAX 0.10 drops
    `optimization_barrier` before it fuses.)
    """
    integer = np.dtype(f"int{8 * x.dtype.itemsize}")
    zero = _hidden_zero(lax.bitcast_convert_type(x, integer))
    return x / lax.bitcast_convert_type(zero | np.ones((), x.dtype).view(integer), x.dtype)


@jax.custom_jvp
def shared(x: Array) -> Array:
    """`computed_once`, for a value and for its tangent."""
    return computed_once(x)


shared.defjvps(lambda tangent, *_: computed_once(tangent))


def _reduce(x: Array) -> tuple[Array, Array]:
    """(half, r) with exp(x) = 2 * half * exp(r), half a power of two and |r| <= log(2)/2."""
    x = computed_once(jnp.clip(x, -708.5, 710.0))  # beyond these the result is 0 or infinity
    # Adding 2^52 rounds to a whole number, and leaves half's biased exponent in the low bits.
    shift = 2.0**_MANTISSA_BITS + 1022
    bits = lax.bitcast_convert_type(x * (1 / math.log(2)) + shift, jnp.int64)
    # Without the hidden zero, XLA would cancel the shift and with it the rounding.
    twos = lax.bitcast_convert_type(bits | _hidden_zero(bits), jnp.float64) - shift
    return lax.bitcast_convert_type(bits << _MANTISSA_BITS, jnp.float64), x - twos * math.log(2)


@jax.custom_jvp
def polynomial_exp(x: Array) -> Array:
    """exp in float64 with no division. Its error is that of rounding x by one unit, or less."""
    half, r = _reduce(x)
    return computed_once(half * _polynomial([2, 2, *(2 * c for c in _COEFFICIENTS)], r))


@polynomial_exp.defjvp
def _polynomial_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = polynomial_exp(*primals)
    return value, value * tangents[0]


def _twice_expm1(r: Array) -> Array:
    return r * _polynomial([2, *(2 * c for c in _COEFFICIENTS)], r)


@jax.custom_jvp
def polynomial_expm1(x: Array) -> Array:
    half, r = _reduce(x)
    return computed_once(half * _twice_expm1(r) + (2 * half - 1))


@polynomial_expm1.defjvp
def _polynomial_expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half, r = _reduce(*primals)
    excess, scale = computed_once(half * _twice_expm1(r)), computed_once(2 * half)
    return excess + (scale - 1), (excess + scale) * tangents[0]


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
    reciprocal = 1 / primals[1]
    quotient = computed_once(primals[0] * reciprocal)
    return quotient, (tangents[0] - quotient * tangents[1]) * reciprocal


def split_logarithm(x: Array) -> tuple[Array, Array]:
    """(twos, rest) with log(x) = twos * log(2) + rest, for a positive, finite, normal x.

    XLA's own float64 log does not vectorise on a CPU.
    """
    integer, mantissa_bits = np.dtype(f"int{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    bits = lax.bitcast_convert_type(x, integer)
    twos = (bits - np.array(math.sqrt(0.5), x.dtype).view(integer)) >> mantissa_bits
    near_one = lax.bitcast_convert_type(bits - (twos << mantissa_bits), x.dtype)
    ratio = (near_one - 1) / (near_one + 1)
    rest = ratio * _polynomial([2 / (2 * power + 1) for power in range(10)], ratio * ratio)
    return twos, computed_once(rest)


def power_of_two(exponent: Array, dtype: np.dtype) -> Array:
    limits = jnp.finfo(dtype)
    return lax.bitcast_convert_type((exponent + (limits.maxexp - 1)) << limits.nmant, dtype)
