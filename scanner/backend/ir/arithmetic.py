"""JAX's elementwise primitives as instructions, with XLA's answers for NaN and out of range."""

from collections.abc import Callable
from functools import partial
from typing import Any

from scanner.backend.ir.form import (
    COMPARISONS,
    Builder,
    UntranslatableError,
    Value,
    bits_of,
    element_of,
)

# Called as rule(builder, *operands, **the primitive's parameters).
Rule = Callable[..., Value]

_IN_C_LIBRARY = (
    "exp exp2 expm1 log log1p pow cbrt sin cos tan asin acos atan atan2 "
    "sinh cosh tanh asinh acosh atanh erf erfc"
)


def _direct(operation: str) -> Rule:
    return lambda f, *operands, **_: f.apply(operation, *operands)


def _compare(test: str, f: Builder, a: Value, b: Value) -> Value:
    if a.element == "bool":  # as a signed bit, true would be -1
        a, b = (convert(f, value, "int32") for value in (a, b))
    return f.apply(test, a, b)


def _extreme(side: str, f: Builder, a: Value, b: Value) -> Value:
    if a.element == "bool":
        return f.apply("or" if side == "max" else "and", a, b)
    if not a.is_float:
        return f.apply(side, a, b)
    # A failed comparison gives `b`, so only a NaN in `a` needs a test of its own.
    if b.is_constant:
        a, b = b, a
    further = f.select(f.apply("gt" if side == "max" else "lt", a, b), a, b)
    return f.select(f.apply("ne", a, a), a, further)


maximum, minimum = partial(_extreme, "max"), partial(_extreme, "min")


def _divide(f: Builder, a: Value, b: Value, *, remainder: bool = False) -> Value:
    if a.is_float:
        return _remainder(f, a, b) if remainder else f.apply("div", a, b)
    # A processor traps on a divisor of 0, and on -1 under the least integer.
    by_zero, by_minus_one = f.apply("eq", b, 0), f.apply("eq", b, -1)
    safe = f.select(f.apply("or", by_zero, by_minus_one), 1, b)
    if remainder:
        return f.select(by_zero, a, f.apply("rem", a, safe))
    return f.select(by_zero, -1, f.select(by_minus_one, f.apply("neg", a), f.apply("div", a, safe)))


def _remainder(f: Builder, a: Value, b: Value) -> Value:
    """C's fmod, exactly, until `a` is so large that its last place is coarser than `b`."""
    dividend, divisor = f.apply("abs", a), f.apply("abs", b)
    quotient = f.apply("floor", f.apply("div", dividend, divisor))
    left = f.apply("fma", f.apply("neg", quotient), divisor, dividend)
    left = f.select(f.apply("lt", left, 0), f.apply("add", left, divisor), left)
    is_lost = f.apply("or", f.apply("lt", left, 0), f.apply("ge", left, divisor))
    left = f.select(f.apply("lt", dividend, divisor), dividend, f.select(is_lost, 0, left))
    return f.apply("copysign", left, a)


def _shift(operation: str, f: Builder, x: Value, places: Value) -> Value:
    if not (places.is_constant and 0 <= places.detail < bits_of(x.element)):
        raise UntranslatableError("a shift by a variable count")
    return f.apply(operation, x, places)


def _magnitude(f: Builder, x: Value) -> Value:
    return f.apply("abs", x) if x.is_float else maximum(f, x, f.apply("neg", x))


def _sign(f: Builder, x: Value) -> Value:
    if x.is_float:
        return f.select(f.apply("gt", f.apply("abs", x), 0), f.apply("copysign", 1, x), x)
    return f.apply("max", f.apply("min", x, 1), -1)


def _whole_power(f: Builder, x: Value, *, y: int) -> Value:
    if y < 0:
        return _divide(f, f.constant(1, x.element), _whole_power(f, x, y=-y))
    if y <= 1:
        return x if y else f.constant(1, x.element)
    half = _whole_power(f, f.apply("mul", x, x), y=y // 2)
    return f.apply("mul", half, x) if y % 2 else half


def _select(f: Builder, which: Value, *cases: Value) -> Value:
    if which.element == "bool":
        return f.select(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = f.select(f.apply("ge", which, number), case, chosen)
    return chosen


def convert(f: Builder, x: Value, element: str) -> Value:
    if element == x.element:
        return x
    if element == "bool":
        return f.apply("ne", x, 0)
    if x.element == "bool":
        return f.select(x, f.constant(1, element), f.constant(0, element))
    if x.is_constant and (element.startswith("float") or not x.is_float):
        return f.constant(x.detail, element)
    return f.emit("convert", element, x)


def _reinterpret(f: Builder, x: Value, *, new_dtype: Any) -> Value:
    if bits_of(element_of(new_dtype)) != bits_of(x.element):
        raise UntranslatableError("a bit cast between sizes")
    return f.emit("bitcast", element_of(new_dtype), x)


def _from_c_library(name: str, f: Builder, *operands: Value, **_: Any) -> Value:
    element = operands[0].element
    return f.emit("library", element, *(convert(f, x, element) for x in operands), detail=name)


ELEMENTWISE: dict[str, Rule] = {
    **{name: _direct(name) for name in "add sub mul neg sqrt floor ceil and or xor".split()},  # noqa: SIM905
    **{test: partial(_compare, test) for test in COMPARISONS},
    **{name: partial(_from_c_library, name) for name in _IN_C_LIBRARY.split()},
    "add_any": _direct("add"),
    "div": _divide,
    "rem": partial(_divide, remainder=True),
    "abs": _magnitude,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda f, low, x, high: minimum(f, maximum(f, x, low), high),
    "square": partial(_whole_power, y=2),
    "integer_pow": _whole_power,
    "rsqrt": lambda f, x, **_: f.apply("div", 1, f.apply("sqrt", x)),
    "round": lambda f, x, rounding_method: f.apply("roundeven" if rounding_method else "round", x),
    "is_finite": lambda f, x: f.apply("lt", f.apply("abs", x), float("inf")),
    "not": lambda f, x: f.apply("xor", x, -1),
    "shift_left": partial(_shift, "shl"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "shift_right_logical": partial(_shift, "lshr"),
    "select_n": _select,
    "convert_element_type": lambda f, x, new_dtype, **_: convert(f, x, element_of(new_dtype)),
    "bitcast_convert_type": _reinterpret,
    "stop_gradient": lambda f, x: x,
    "copy": lambda f, x: x,
}
