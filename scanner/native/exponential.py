"""The exponential in two thirds of the usual instructions, on processors with AVX-512.

With x = k log(2) + r and k a multiple of 1/16, exp(x) = 2^floor(k) * 2^frac(k) * exp(r). One
instruction looks 2^frac(k) up in two registers, another applies the power of two, and r is so small
that a short polynomial serves (Tang 1989, doi:10.1145/63522.214389).
"""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cache, partial
from typing import Any

from scanner.compiler.polynomials import LN2, economised
from scanner.native import arrays
from scanner.native.arrays import CELLS, Values
from scanner.native.assembly import Function, Value, constant, vector

_LANES, _STEPS = 8, 16
_EXACT = [Decimal(2) ** (Decimal(step) / _STEPS) for step in range(_STEPS)]
_POWERS = [float(power) for power in _EXACT]
_ROUNDED_OFF = [float(power / Decimal(float(power)) - 1) for power in _EXACT]
_SHIFT = 1.5 * 2.0**52 / _STEPS  # added to k, it leaves 16 k in the low bits
_UNDERFLOWS, _LAST_STEP = -746.0, (1024 - 1 / _STEPS) * LN2


def rule_for(f: Function, equation: Any) -> Callable[[Values], list[Values]] | None:
    """For a call of one of the compiler's two exponentials."""
    rules = {"_polynomial_exp": [_exp], "_polynomial_expm1": [_expm1, _exp_beside_expm1]}
    chosen = rules.get(equation.params["name"])
    if not (chosen and f.has_avx512):
        return None
    aval = equation.invars[0].aval
    if aval.dtype != "float64" or CELLS not in aval.shape:
        return None
    return lambda x: [arrays.elementwise(partial(rule, f), x) for rule in chosen]


def _exp(f: Function, x: Value) -> Value:
    x = _above_underflow(f, x)
    k, index = _steps(f, x)
    r, power = f.intrinsic("fma", k, -LN2, x), _look_up(f, _POWERS, index)
    return _scaled(f, f.intrinsic("fma", power, _growth(f, r, r, 5), power), k)


def _scale_and_growth(f: Function, x: Value) -> tuple[Value, Value]:
    """exp(x) = scale (1 + growth). The scale stays finite: past its last step, only r grows."""
    x = _above_underflow(f, x)
    k, index = _steps(f, f.select(f.compare("ogt", x, _LAST_STEP), _LAST_STEP, x))
    r = f.intrinsic("fma", k, -LN2, x)
    # Next to 0, subtracting 1 would lay bare the table's own rounding.
    linear = f.binary("fadd", r, _look_up(f, _ROUNDED_OFF, index))
    return _scaled(f, _look_up(f, _POWERS, index), k), _growth(f, r, linear, 6)


def _expm1(f: Function, x: Value) -> Value:
    scale, growth = _scale_and_growth(f, x)
    return f.intrinsic("fma", scale, growth, f.binary("fsub", scale, 1))


def _exp_beside_expm1(f: Function, x: Value) -> Value:
    scale, growth = _scale_and_growth(f, x)
    return f.intrinsic("fma", scale, growth, scale)


def _above_underflow(f: Function, x: Value) -> Value:
    return f.spread(f.select(f.compare("olt", x, _UNDERFLOWS), _UNDERFLOWS, x), f.lanes)


def _steps(f: Function, x: Value) -> tuple[Value, Value]:
    """k, and an integer whose low bits are its place in the tables."""
    shifted = f.intrinsic("fma", x, 1 / LN2, _SHIFT)
    return f.binary("fsub", shifted, _SHIFT), f.cast("bitcast", shifted, "i64")


@cache
def _coefficients(terms: int) -> list[float]:
    reach = LN2 / _STEPS / 2
    return economised([1 / math.factorial(n + 2) for n in range(12)], terms, (-reach, reach))


def _growth(f: Function, r: Value, linear: Value, terms: int) -> Value:
    """exp(r) - 1, with `linear` for its first term and so many more."""
    *lower, highest = _coefficients(terms)
    total = constant(highest, "double")
    for coefficient in reversed(lower):
        total = f.intrinsic("fma", total, r, coefficient)
    return f.intrinsic("fma", total, f.binary("fmul", r, r), linear)


def _look_up(f: Function, table: Sequence[float], index: Value) -> Value:
    low, high = vector(table[:_LANES], "double"), vector(table[_LANES:], "double")
    name = "llvm.x86.avx512.vpermi2var.pd.512"
    return f.call(name, [low, index, high], "double", _LANES)


def _scaled(f: Function, x: Value, twos: Value) -> Value:
    """x * 2^floor(twos). An infinite `twos` gives infinity even if x is NaN."""
    name, all_lanes, usual_rounding = "llvm.x86.avx512.mask.scalef.pd.512", -1, 4
    options = [constant(all_lanes, "i8"), constant(usual_rounding, "i32")]
    return f.call(name, [x, twos, x, *options], "double", _LANES)
