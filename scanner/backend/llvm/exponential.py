"""The exponential in two thirds of the usual instructions, on processors with AVX-512.

With x = k log(2) + r and k a multiple of 1/16, exp(x) = 2^floor(k) * 2^frac(k) * exp(r). One
instruction looks 2^frac(k) up in two registers, another applies the power of two, and r is so small
that a short polynomial serves (Tang 1989, doi:10.1145/63522.214389).
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import cache, partial

from scanner.backend.compiler.elementary import LN2, economised
from scanner.backend.ir.arithmetic import Rule
from scanner.backend.ir.form import Builder, Value
from scanner.backend.ir.translation import Shortcut

_STEPS = 16
_EXACT = [Decimal(2) ** (Decimal(step) / _STEPS) for step in range(_STEPS)]
_POWERS = [float(power) for power in _EXACT]
_ROUNDED_OFF = [float(power / Decimal(float(power)) - 1) for power in _EXACT]
_SHIFT = 1.5 * 2.0**52 / _STEPS  # added to k, it leaves 16 k in the low bits
_UNDERFLOWS, _LAST_STEP = -746.0, (1024 - 1 / _STEPS) * LN2


def shortcuts() -> dict[str, Shortcut]:
    """For the compiler's two exponentials, by name."""
    return {
        "_polynomial_exp": partial(_on_vectors_of_doubles, [_exp]),
        "_polynomial_expm1": partial(_on_vectors_of_doubles, [_expm1, _exp_beside_expm1]),
    }


def _on_vectors_of_doubles(rules: list[Rule], element: str, varies: bool) -> list[Rule] | None:
    return rules if varies and element == "float64" else None


def _exp(f: Builder, x: Value) -> Value:
    x = _bounded(f, x, "lt", _UNDERFLOWS)
    k, index = _steps(f, x)
    r, power = f.apply("fma", k, -LN2, x), _look_up(f, _POWERS, index)
    return _scaled(f, f.apply("fma", power, _growth(f, r, r, 5), power), k)


def _scale_and_growth(f: Builder, x: Value) -> tuple[Value, Value]:
    """exp(x) = scale (1 + growth). The scale stays finite: past its last step, only r grows."""
    x = _bounded(f, x, "lt", _UNDERFLOWS)
    k, index = _steps(f, _bounded(f, x, "gt", _LAST_STEP))
    r = f.apply("fma", k, -LN2, x)
    # Next to 0, subtracting 1 would lay bare the table's own rounding.
    linear = f.apply("add", r, _look_up(f, _ROUNDED_OFF, index))
    return _scaled(f, _look_up(f, _POWERS, index), k), _growth(f, r, linear, 6)


def _expm1(f: Builder, x: Value) -> Value:
    scale, growth = _scale_and_growth(f, x)
    return f.apply("fma", scale, growth, f.apply("sub", scale, 1))


def _exp_beside_expm1(f: Builder, x: Value) -> Value:
    scale, growth = _scale_and_growth(f, x)
    return f.apply("fma", scale, growth, scale)


def _bounded(f: Builder, x: Value, beyond: str, bound: float) -> Value:
    """As in exp(-u), a negation is moved outside, where the next fused product absorbs it."""
    if x.operation == "neg":
        inner = _bounded(f, x.operands[0], "lt" if beyond == "gt" else "gt", -bound)
        return f.apply("neg", f.apply("rounded", inner))
    return f.select(f.apply(beyond, x, bound), bound, x)


def _steps(f: Builder, x: Value) -> tuple[Value, Value]:
    """k, and an integer whose low bits are its place in the tables."""
    shifted = f.apply("fma", x, 1 / LN2, _SHIFT)
    return f.apply("sub", shifted, _SHIFT), f.emit("bitcast", "int64", shifted)


@cache
def _coefficients(terms: int) -> list[float]:
    reach = LN2 / _STEPS / 2
    return economised([1 / math.factorial(n + 2) for n in range(12)], terms, (-reach, reach))


def _growth(f: Builder, r: Value, linear: Value, terms: int) -> Value:
    """exp(r) - 1, with `linear` for its first term and so many more."""
    *lower, highest = _coefficients(terms)
    total = f.constant(highest, "float64")
    for coefficient in reversed(lower):
        total = f.apply("fma", total, r, coefficient)
    return f.apply("fma", total, f.apply("mul", r, r), linear)


def _look_up(f: Builder, table: Sequence[float], index: Value) -> Value:
    return f.emit("look_up", "float64", index, detail=tuple(table), varies=True)


def _scaled(f: Builder, x: Value, twos: Value) -> Value:
    """x * 2^floor(twos). An infinite `twos` gives infinity even if x is NaN."""
    return f.apply("scale", x, twos)
