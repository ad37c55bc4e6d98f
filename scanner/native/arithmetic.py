"""JAX's elementwise primitives as instructions, with XLA's answers for NaN and out of range."""

from collections.abc import Callable
from functools import partial
from typing import Any

from scanner.native.assembly import (
    Function,
    UntranslatableError,
    Value,
    constant,
    element_of,
    type_of,
)

# Called as rule(function, *operands, **the primitive's parameters).
Rule = Callable[..., Value]

_BITS = {"i1": 1, "i32": 32, "i64": 64, "float": 32, "double": 64}
_IN_C_LIBRARY = (
    "exp exp2 expm1 log log1p pow cbrt sin cos tan asin acos atan atan2 "
    "sinh cosh tanh asinh acosh atanh erf erfc"
)


def _binary(on_floats: str | None, on_integers: str | None) -> Rule:
    def rule(f: Function, a: Value, b: Value, **_: Any) -> Value:
        operation = on_floats if a.is_float else on_integers
        if operation is None or a.element != b.element:
            raise UntranslatableError(f"{on_floats or on_integers} of {a.element} and {b.element}")
        return f.binary(operation, a, b)

    return rule


def _comparison(on_floats: str, on_integers: str) -> Rule:
    def rule(f: Function, a: Value, b: Value) -> Value:
        if a.element == "i1":  # as a signed bit, true would be -1
            a, b = (f.cast("zext", value, "i32") for value in (a, b))
        return f.compare(on_floats if a.is_float else on_integers, a, b)

    return rule


def _intrinsic(name: str) -> Rule:
    return lambda f, x, **_: f.intrinsic(name, x)


add, multiply = _binary("fadd", "add"), _binary("fmul", "mul")
_subtract = _binary("fsub", "sub")


def _extreme(side: str, f: Function, a: Value, b: Value) -> Value:
    if a.element == "i1":
        return f.binary("or" if side == "gt" else "and", a, b)
    if not a.is_float:
        return f.select(f.compare(f"s{side}", a, b), a, b)
    return f.select(f.compare("uno", a, a), a, f.select(f.compare(f"o{side}", a, b), a, b))


maximum, minimum = partial(_extreme, "gt"), partial(_extreme, "lt")


def _divide(f: Function, a: Value, b: Value, *, remainder: bool = False) -> Value:
    if a.is_float:
        return _remainder(f, a, b) if remainder else f.binary("fdiv", a, b)
    # A processor traps on a divisor of 0, and on -1 under the least integer.
    by_zero, by_minus_one = f.compare("eq", b, 0), f.compare("eq", b, -1)
    safe = f.select(f.binary("or", by_zero, by_minus_one), 1, b)
    if remainder:
        return f.select(by_zero, a, f.binary("srem", a, safe))
    return f.select(by_zero, -1, f.select(by_minus_one, _negate(f, a), f.binary("sdiv", a, safe)))


def _remainder(f: Function, a: Value, b: Value) -> Value:
    """C's fmod, exactly, until `a` is so large that its last place is coarser than `b`."""
    dividend, divisor = f.intrinsic("fabs", a), f.intrinsic("fabs", b)
    quotient = f.intrinsic("floor", f.binary("fdiv", dividend, divisor))
    left = f.intrinsic("fma", _negate(f, quotient), divisor, dividend)
    left = f.select(f.compare("olt", left, 0), f.binary("fadd", left, divisor), left)
    is_lost = f.binary("or", f.compare("olt", left, 0), f.compare("oge", left, divisor))
    left = f.select(f.compare("olt", dividend, divisor), dividend, f.select(is_lost, 0, left))
    return f.intrinsic("copysign", left, a)


def _shift(operation: str, f: Function, x: Value, places: Value) -> Value:
    if not (places.is_constant and 0 <= int(places.text) < _BITS[x.element]):
        raise UntranslatableError("a shift by a variable count")
    return f.binary(operation, x, places)


def _negate(f: Function, x: Value) -> Value:
    return f.value(f"fneg {x}", x.element, x.lanes) if x.is_float else f.binary("sub", 0, x)


def _magnitude(f: Function, x: Value) -> Value:
    return f.intrinsic("fabs", x) if x.is_float else maximum(f, x, _negate(f, x))


def _sign(f: Function, x: Value) -> Value:
    if x.is_float:
        return f.select(f.compare("one", x, 0), f.intrinsic("copysign", 1, x), x)
    return f.intrinsic("smax", f.intrinsic("smin", x, 1), -1)


def _whole_power(f: Function, x: Value, *, y: int) -> Value:
    if y < 0:
        return _divide(f, constant(1, x.element), _whole_power(f, x, y=-y))
    if y <= 1:
        return x if y else constant(1, x.element)
    half = _whole_power(f, multiply(f, x, x), y=y // 2)
    return multiply(f, half, x) if y % 2 else half


def _select(f: Function, which: Value, *cases: Value) -> Value:
    if which.element == "i1":
        return f.select(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = f.select(f.compare("sge", which, number), case, chosen)
    return chosen


def convert(f: Function, x: Value, element: str) -> Value:
    to_float, widens = element in ("double", "float"), _BITS[element] > _BITS[x.element]
    if element == x.element:
        return x
    if element == "i1":
        return f.compare("une" if x.is_float else "ne", x, 0)
    if x.element == "i1":
        return f.select(x, constant(1, element), constant(0, element))
    if x.is_float and to_float:
        return f.cast("fpext" if widens else "fptrunc", x, element)
    if x.is_float:
        name = f"llvm.fptosi.sat.{Value('', element, x.lanes).suffix}.{x.suffix}"
        return f.call(name, [x], element, x.lanes)
    if to_float:
        return f.cast("sitofp", x, element)
    if x.is_constant and (widens or abs(int(x.text)) < 2**31):
        return constant(x.text, element)
    return f.cast("sext" if widens else "trunc", x, element)


def _reinterpret(f: Function, x: Value, *, new_dtype: Any) -> Value:
    if _BITS[element_of(new_dtype)] != _BITS[x.element]:
        raise UntranslatableError("a bit cast between sizes")
    return f.cast("bitcast", x, element_of(new_dtype))


def _from_c_library(name: str, f: Function, *operands: Value, **_: Any) -> Value:
    """A lane at a time."""
    first, *_others = values = f.alike(*(convert(f, x, operands[0].element) for x in operands))
    element, name = first.element, name + "f" * (first.element == "float")
    if not first.lanes:
        return f.call(name, values, element)
    # In a function of its own, so that the caller saves its registers once and not for each lane.
    lanewise = Function(first.lanes, 1, f.has_avx512)
    given = [Value(f"%given{i}", element, first.lanes) for i in range(len(values))]
    slots = [lanewise.value(f"alloca {first.type}", "ptr") for _ in values]
    for value, slot in zip(given, slots, strict=True):
        lanewise.do(f"store {value}, {slot}")
    with lanewise.loop(
        [constant(0, "i64")], lambda lane: lanewise.compare("slt", lane[0], first.lanes)
    ) as ((lane,), following):
        result = lanewise.call(name, [lanewise.load(s, element, lane) for s in slots], element)
        lanewise.do(f"store {result}, {lanewise.address(slots[0], element, lane)}")
        following.append(lanewise.binary("add", lane, 1))
    lanewise.do(f"ret {lanewise.value(f'load {first.type}, {slots[0]}', element, first.lanes)}")
    head = f"{type_of(element, first.lanes)} @each.{name}"
    marks = "noinline nounwind willreturn memory(none) #0"
    f.declarations |= lanewise.declarations
    f.declarations[
        "\n".join(
            [
                f"define internal {head}({', '.join(map(str, given))}) {marks} {{",
                *lanewise.lines,
                "}",
            ]
        )
    ] = None
    return f.value(f"call {head}({', '.join(map(str, values))})", element, first.lanes)


ELEMENTWISE: dict[str, Rule] = {
    "add": add,
    "add_any": add,
    "sub": _subtract,
    "mul": multiply,
    "div": _divide,
    "rem": partial(_divide, remainder=True),
    "neg": _negate,
    "abs": _magnitude,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda f, low, x, high: minimum(f, maximum(f, x, low), high),
    "square": partial(_whole_power, y=2),
    "integer_pow": _whole_power,
    "sqrt": _intrinsic("sqrt"),
    "rsqrt": lambda f, x, **_: f.binary("fdiv", 1, f.intrinsic("sqrt", x)),
    "floor": _intrinsic("floor"),
    "ceil": _intrinsic("ceil"),
    "round": lambda f, x, rounding_method: f.intrinsic(
        "roundeven" if rounding_method else "round", x
    ),
    "is_finite": lambda f, x: f.compare("olt", f.intrinsic("fabs", x), float("inf")),
    "eq": _comparison("oeq", "eq"),
    "ne": _comparison("une", "ne"),
    **{test: _comparison(f"o{test}", f"s{test}") for test in ("lt", "le", "gt", "ge")},
    **{name: _binary(None, name) for name in ("and", "or", "xor")},
    "not": lambda f, x: f.binary("xor", x, -1),
    "shift_left": partial(_shift, "shl"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "shift_right_logical": partial(_shift, "lshr"),
    "select_n": _select,
    "convert_element_type": lambda f, x, new_dtype, **_: convert(f, x, element_of(new_dtype)),
    "bitcast_convert_type": _reinterpret,
    "stop_gradient": lambda f, x: x,
    "copy": lambda f, x: x,
    **{name: partial(_from_c_library, name) for name in _IN_C_LIBRARY.split()},
}
