"""The gamma and error functions, for NumPy and JAX alike."""

import math
from functools import reduce
from importlib import import_module
from types import ModuleType
from typing import Any

_SHIFT = 10  # from here on, the series below is good to 1e-16
_EXACT = 16  # below this, a factorial's error is under a half
# B(2k) / (2k (2k - 1)), from the Bernoulli numbers.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def from_scipy(name: str, xp: ModuleType, x: Any) -> Any:
    package = "jax.scipy.special" if xp.__name__ != "numpy" else "scipy.special"
    return getattr(import_module(package), name)(x)


def log_gamma(xp: ModuleType, x: Any) -> Any:
    """log |Γ(x)|, to about 1e-14.

    Stirling's series serves from 10 on, Γ(x + 1) = x Γ(x) leads there, and the reflection formula
    covers x < 1/2 (NIST Digital Library of Mathematical Functions, 5.11.1, 5.5.1 and 5.5.3). Being
    plain arithmetic it runs on every back end, with its derivative, which JAX's own would not.
    """
    right = xp.where(x < 0.5, 1 - x, x)
    is_small = right < _SHIFT
    far = xp.where(is_small, right + _SHIFT, right)
    factors = reduce(lambda product, k: product * (right + k), range(1, _SHIFT), right)
    series = reduce(lambda total, term: total / (far * far) + term, _STIRLING[::-1]) / far
    value = (far - 0.5) * xp.log(far) - far + 0.5 * math.log(2 * math.pi) + series
    value -= xp.log(xp.where(is_small, factors, 1.0))
    sine = xp.abs(xp.sin(math.pi * (x - xp.round(x))))
    return xp.where(x < 0.5, math.log(math.pi) - xp.log(sine) - value, value)


def gamma(xp: ModuleType, x: Any) -> Any:
    """A factorial comes out whole, so that rounding it or comparing it does what is meant."""
    is_negative = (x < 0) & (xp.floor(x / 2) != xp.floor(x) / 2)
    value = xp.where(is_negative, -1.0, 1.0) * xp.exp(log_gamma(xp, x))
    excess = xp.where((x == xp.round(x)) & (x > 0) & (x < _EXACT), value - xp.round(value), 0.0)
    return value - (
        excess if xp.__name__ == "numpy" else import_module("jax.lax").stop_gradient(excess)
    )
