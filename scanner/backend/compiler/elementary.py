"""Elementary functions as polynomials, which a CPU runs on a whole vector of cells at once.

XLA's own versions divide, or call the scalar C library. Here the argument is reduced to a short
interval by the function's period or by a power of two, and a Taylor series, shortened by Chebyshev
economisation, serves on that interval (Muller 2016, doi:10.1007/978-1-4899-7983-4). The error is
that of changing x by a unit or two in its last place. Zeros, infinities and NaN give what the C
library gives.

XLA makes one loop for each result, and repeats in it all the cheap arithmetic that leads there. A
long polynomial counts as cheap, so it would run once for each variable and once more for each
tangent. `computed_once` marks the values to store instead. (JAX 0.10 drops `optimization_barrier`
before it fuses.)
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import Chebyshev, Polynomial

_WHOLE_BITS = 4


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


LN2 = math.log(2)


def economised(series: list[float], terms: int, domain: tuple[float, float]) -> list[float]:
    """A power series cut to `terms`, with its tail folded in by Chebyshev's method."""
    tail = Polynomial([0] * terms + series[terms:])
    folded = tail.convert(domain=domain, kind=Chebyshev).truncate(terms).convert(kind=Polynomial)
    return np.add(series[:terms], folded.coef).tolist()


def _by_precision(
    series: list[float], domain: tuple[float, float], *terms: int
) -> Callable[[Any], list[float]]:
    """Worked out on first use, which a run with cached kernels never reaches."""
    counts = dict(zip(("float32", "float64"), terms, strict=True))
    return cache(lambda dtype: economised(series, counts[dtype.name], domain))


# 2 (exp(r) - 1 - r) / r^2
_EXP = _by_precision([2 / math.factorial(n + 2) for n in range(16)], (-LN2 / 2, LN2 / 2), 5, 10)
# (sin(r) - r) / r^3 and (2 artanh(r) - 2 r) / r^3, in powers of r^2
_SIN = _by_precision(
    [(-1) ** (n + 1) / math.factorial(2 * n + 3) for n in range(14)], (0, (math.pi / 2) ** 2), 4, 8
)
_LOG = _by_precision([2 / (2 * n + 3) for n in range(14)], (0, 0.0295), 3, 7)
# arctan(r) / r, in powers of r^2
_ATAN = _by_precision([(-1) ** n / (2 * n + 1) for n in range(24)], (0, 0.1716), 5, 12)

# Pi in pieces so short that their products with a count of half turns are exact.
_PI_PIECES = {
    "float32": (3.140625, 9.67502593994140625e-4, 1.509957990978376e-07),
    "float64": (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16),
}


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Even and odd powers apart: two short dependency chains keep a core busier than one."""
    square = x * x
    even, odd = (
        reduce(lambda total, coefficient: total * square + coefficient, part[::-1])
        for part in (list[Any](coefficients[0::2]), list[Any](coefficients[1::2]))
    )
    return even + x * odd


def at_most(x: Array, limit: float) -> Array:
    """One instruction, where `jnp.minimum` takes several. NaN stays NaN."""
    return lax.select(x > limit, jnp.full_like(x, limit), x)


def clip(x: Array, low: float, high: float) -> Array:
    return at_most(lax.select(x < low, jnp.full_like(x, low), x), high)


def _round(x: Array, offset: int = 0) -> tuple[Array, Array]:
    """x rounded to a whole number, and an integer whose low bits hold that number plus offset."""
    shift = 1.5 * 2.0 ** jnp.finfo(x.dtype).nmant + offset
    bits = bits_of(x + shift)
    # Without the hidden zero, XLA would cancel the shift and with it the rounding.
    return lax.bitcast_convert_type(bits | hidden_zero(bits), x.dtype) - shift, bits


def power_of_two(exponent: Array, dtype: np.dtype[Any]) -> Array:
    limits = jnp.finfo(dtype)
    return lax.bitcast_convert_type((exponent + (limits.maxexp - 1)) << limits.nmant, dtype)


def _reduce(x: Array) -> tuple[Array, Array]:
    """(half, r) with exp(x) = 2 * half * exp(r), half a power of two and |r| <= log(2)/2."""
    limits = jnp.finfo(x.dtype)
    # Beyond these bounds the result is 0 or infinity.
    x = computed_once(clip(x, (limits.minexp - 0.2) * LN2, (limits.maxexp + 0.2) * LN2))
    twos, bits = _round(x * (1 / LN2), offset=limits.maxexp - 2)
    return lax.bitcast_convert_type(bits << limits.nmant, x.dtype), x - twos * LN2


# Native code knows this function and `_polynomial_expm1` by name, and may have a shorter way.
@jax.jit
def _polynomial_exp(x: Array) -> Array:
    half, r = _reduce(x)
    return computed_once(half * _polynomial([2, 2, *_EXP(x.dtype)], r))


@jax.custom_jvp
def exp(x: Array) -> Array:
    return _polynomial_exp(x)


exp.defjvps(lambda tangent, value, _: value * tangent)


@jax.jit
def _polynomial_expm1(x: Array) -> tuple[Array, Array]:
    """The value and the slope."""
    half, r = _reduce(x)
    excess = computed_once(half * (r * _polynomial([2, *_EXP(x.dtype)], r)))
    # The cap keeps the scale finite, where an infinite one could meet an excess of the other sign.
    scale = computed_once(at_most(2 * half, float(jnp.finfo(x.dtype).max)))
    return excess + (scale - 1), excess + scale


@jax.custom_jvp
def expm1(x: Array) -> Array:
    return _polynomial_expm1(x)[0]


@expm1.defjvp
def _expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _polynomial_expm1(*primals)
    return value, slope * tangents[0]


@partial(jax.jit, static_argnums=1)
def _sine(x: Array, offset: float) -> Array:
    """sin(x + offset * pi), for an offset of 0 or 1/2.

    It is NaN where the half turns are too many to count exactly, which is beyond 5e14 (1e6 in
    float32). An orbit that meets such an angle is computed again by `deep.py`, with C's library.
    """
    x = jnp.where(jnp.abs(x) < 2.0 ** (jnp.finfo(x.dtype).nmant - 3), x, jnp.nan)
    # XLA would merge the offset with the rounding's own constants, if it could see both.
    count, bits = _round(computed_once(x * (1 / math.pi) + offset))
    half_turns = computed_once(count) - offset
    r = x
    for piece in _PI_PIECES[x.dtype.name]:
        r = r - half_turns * piece
    value = clip(r + r * (r * r) * _polynomial(_SIN(x.dtype), r * r), -1, 1)
    sign_bit = bits << (8 * x.dtype.itemsize - 1)
    return computed_once(lax.bitcast_convert_type(bits_of(value) ^ sign_bit, x.dtype))


@jax.custom_jvp
def sin(x: Array) -> Array:
    return _sine(x, 0)


@jax.custom_jvp
def cos(x: Array) -> Array:
    return _sine(x, 0.5)


sin.defjvps(lambda tangent, _, x: cos(x) * tangent)
cos.defjvps(lambda tangent, _, x: -sin(x) * tangent)


def split_logarithm(x: Array, excess: Array | None = None) -> tuple[Array, Array]:
    """(twos, rest) with log(x) = twos * log(2) + rest, for a positive, finite, normal x.

    `excess` is x - 1, if the caller knows it to more digits than x holds.
    """
    bits, mantissa_bits = bits_of(x), jnp.finfo(x.dtype).nmant
    twos = (bits - np.array(math.sqrt(0.5), x.dtype).view(bits.dtype)) >> mantissa_bits
    near_one = lax.bitcast_convert_type(bits - (twos << mantissa_bits), x.dtype)
    above_one = near_one - 1 if excess is None else jnp.where(twos == 0, excess, near_one - 1)
    ratio = above_one / (near_one + 1)
    return twos, computed_once(ratio * _polynomial([2, *_LOG(x.dtype)], ratio * ratio))


def log_magnitude(x: Array) -> Array:
    """log |x|, held within the logarithms of the least and greatest normal numbers."""
    limits = jnp.finfo(x.dtype)
    normal = clip(jnp.abs(x), float(limits.tiny), float(limits.max) / 2)
    twos, rest = split_logarithm(computed_once(normal))
    return jnp.where(jnp.isnan(x), x, twos.astype(x.dtype) * LN2 + rest)


def turns(y: Array, x: Array) -> Array:
    """The angle of (x, y) in turns, from -1/2 to 1/2."""
    low, high = jnp.minimum(jnp.abs(x), jnp.abs(y)), jnp.maximum(jnp.abs(x), jnp.abs(y))
    is_steep = low > math.tan(math.pi / 8) * high
    ratio = jnp.where(is_steep, low - high, low) / jnp.where(is_steep, low + high, high)
    angle = ratio * _polynomial(_ATAN(x.dtype), ratio * ratio) * (0.5 / math.pi)
    angle = jnp.where(is_steep, angle + 0.125, angle)
    angle = jnp.where(jnp.abs(y) > jnp.abs(x), 0.25 - angle, angle)
    return computed_once(jnp.copysign(jnp.where(x < 0, 0.5 - angle, angle), y))


@jax.jit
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
