"""Logarithms, powers and hyperbolic functions, built from the polynomials so that they too run on
a whole vector of cells. Zeros, infinities and NaN give what the C library gives."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from scanner.backend.compiler.fusion import computed_once
from scanner.backend.compiler.polynomials import LN2, cos, exp, expm1, sin, split_logarithm, turns

_WHOLE_BITS = 4


def _logarithm(x: Array, excess: Array | None = None) -> Array:
    twos, rest = split_logarithm(x, excess)
    value = twos.astype(jnp.int32).astype(x.dtype) * LN2 + rest
    # Infinity and NaN are their own logarithms.
    value = jnp.where(x < jnp.inf, value, x)
    return computed_once(jnp.where(x > 0, value, jnp.where(x == 0, -jnp.inf, jnp.nan)))


@jax.custom_jvp
def log(x: Array) -> Array:
    return _logarithm(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    return _logarithm(computed_once(1 + x), x)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
def pow(base: Array, exponent: Array) -> Array:
    """The exponent's whole part is multiplied out, so that x^a at a = 2 is exactly x*x."""
    whole = jnp.minimum(jnp.floor(jnp.abs(exponent)), 2**_WHOLE_BITS - 1)
    size, rest = jnp.abs(base), exponent - jnp.copysign(whole, exponent)
    product, square = jnp.ones_like(size), size
    for bit in range(_WHOLE_BITS):
        product = jnp.where(_is_odd(jnp.floor(whole / 2**bit)), product * square, product)
        square = square * square
    product = jnp.where(exponent < 0, 1 / product, product)
    # In these two cases the logarithm of the other factor could be 0 times infinity.
    value = jnp.where((rest == 0) | (size == 1), product, product * exp(rest * log(size)))
    sign = jnp.where(_is_odd(exponent), -1, 1).astype(base.dtype)
    sign = jnp.where(jnp.floor(exponent) == exponent, sign, jnp.nan)
    return computed_once(jnp.where(base < 0, sign * value, value))


def _is_odd(whole: Array) -> Array:
    return jnp.floor(0.5 * whole) != 0.5 * whole


def _pow_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (base, exponent), (by_base, by_exponent) = primals, tangents
    value, terms = pow(base, exponent), []
    if not isinstance(by_base, SymbolicZero):
        terms.append(by_base * jnp.where(exponent == 0, 0, exponent * pow(base, exponent - 1)))
    if not isinstance(by_exponent, SymbolicZero):
        terms.append(by_exponent * (value * log(jnp.where(base == 0, 1, base))))
    return value, sum(terms[1:], terms[0])


pow.defjvp(_pow_jvp, symbolic_zeros=True)


@jax.custom_jvp
def tanh(x: Array) -> Array:
    fall = expm1(-2 * jnp.abs(x))
    return jnp.copysign(fall / (fall + 2), x)


@tanh.defjvp
def _tanh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """JAX's own slope, 1 - tanh^2, rounds to 0 beyond x = 19 and fakes superstability."""
    (x,), one = primals, jnp.ones_like(primals[0])
    fall, decay = jax.jvp(expm1, (-2 * jnp.abs(x),), (one,))
    share = 1 / (fall + 2)
    return jnp.copysign(fall * share, x), 4 * decay * share * share * tangents[0]


@jax.custom_jvp
def sinh(x: Array) -> Array:
    return jnp.copysign(_half_exp(x) * expm1(-2 * jnp.abs(x)), x)


@jax.custom_jvp
def cosh(x: Array) -> Array:
    half = _half_exp(x)
    return half + 0.25 / half


def _half_exp(x: Array) -> Array:
    """It overflows from 709.8 on, where the two functions would last until 710.4."""
    return 0.5 * exp(jnp.abs(x))


sinh.defjvps(lambda tangent, _, x: cosh(x) * tangent)
cosh.defjvps(lambda tangent, _, x: sinh(x) * tangent)


@jax.custom_jvp
def logistic(x: Array) -> Array:
    return 1 / (1 + exp(-x))


logistic.defjvps(lambda tangent, value, x: value * logistic(-x) * tangent)


@jax.custom_jvp
def tan(x: Array) -> Array:
    return sin(x) / cos(x)


tan.defjvps(lambda tangent, value, _: (1 + value * value) * tangent)


@jax.custom_jvp
def atan(x: Array) -> Array:
    return 2 * math.pi * turns(x, jnp.ones_like(x))


@jax.custom_jvp
def asinh(x: Array) -> Array:
    size = jnp.abs(x)
    return jnp.copysign(_log1p_or_far(size + x * x / (1 + jnp.sqrt(1 + x * x)), size), x)


@jax.custom_jvp
def acosh(x: Array) -> Array:
    return _log1p_or_far((x - 1) + jnp.sqrt(x - 1) * jnp.sqrt(x + 1), x)


def _log1p_or_far(excess: Array, x: Array) -> Array:
    """Far out both functions are log(2 x), and `excess` could have overflowed."""
    is_far = x > 1e9
    return log1p(jnp.where(is_far, x - 1, excess)) + jnp.where(is_far, LN2, 0).astype(x.dtype)


@jax.custom_jvp
def atanh(x: Array) -> Array:
    size = jnp.abs(x)
    return jnp.copysign(0.5 * log1p(2 * size / (1 - size)), x)


atan.defjvps(lambda tangent, _, x: tangent / (1 + x * x))
asinh.defjvps(lambda tangent, _, x: tangent / jnp.hypot(x, 1))
acosh.defjvps(lambda tangent, _, x: tangent / (jnp.sqrt(x - 1) * jnp.sqrt(x + 1)))
atanh.defjvps(lambda tangent, _, x: tangent / ((1 - x) * (1 + x)))
