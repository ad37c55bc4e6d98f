"""What each operator and function of the language computes, in NumPy or in JAX."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from scanner.model import special

CONSTANTS = {"pi": math.pi, "Pi": math.pi, "e": math.e}


class Symbolic(ABC):
    """A value that is no plain number, and has operations of its own. Of several in one operation,
    that of the highest rank does it."""

    rank: int

    @abstractmethod
    def operate(self, operation: str, arguments: list[Any], xp: ModuleType) -> Any: ...


class Operation(NamedTuple):
    fewest: int
    most: float
    compute: Callable[..., Any]  # takes the array module, then the arguments


def _library(name: str, arguments: int = 1) -> Operation:
    return Operation(arguments, arguments, lambda xp, *values: getattr(xp, name)(*values))


def _fold(name: str) -> Operation:
    return Operation(2, math.inf, lambda xp, *values: reduce(getattr(xp, name), values))


def _test(name: str, arguments: int = 2) -> Operation:
    """A comparison or connective. It yields 1 or 0, so that it can also serve as a factor."""
    return Operation(
        arguments, arguments, lambda xp, *values: xp.where(getattr(xp, name)(*values), 1.0, 0.0)
    )


def _power(xp: ModuleType, base: Any, exponent: Any) -> Any:
    if isinstance(base, float) and base == math.e:
        return xp.exp(exponent)
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return xp.power(base, int(exponent))
    return xp.power(base, exponent)


def _modulo(xp: ModuleType, value: Any, modulus: Any) -> Any:
    """The remainder with the modulus's sign; a tiny negative value gives 0, not the modulus."""
    remainder = xp.mod(value, modulus)
    return xp.where(remainder == modulus, remainder - modulus, remainder)


def _heaviside(xp: ModuleType, x: Any, at_zero: Any = 0.5) -> Any:
    return xp.where(x == 0, at_zero, (xp.sign(x) + 1) / 2)


_SAME_NAME = "exp expm1 log log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh abs sign"
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_CONDITIONAL = Operation(3, 3, lambda xp, test, then, other: xp.where(test != 0, then, other))

FUNCTIONS = {
    **{name: _library(name) for name in [*_SAME_NAME.split(), "floor", "ceil", "round"]},
    **{prefix + name: _library("arc" + name) for name in _INVERSES for prefix in ("a", "arc")},
    "ln": _library("log"),
    # The sum makes 0 of the -0 that ceil or a product can leave, whose angle would be -pi.
    **dict.fromkeys(("atan2", "arctan2"), Operation(2, 2, lambda xp, y, x: xp.arctan2(y + 0.0, x))),
    "hypot": _library("hypot", 2),
    "pow": Operation(2, 2, _power),
    "mod": Operation(2, 2, _modulo),
    "min": _fold("minimum"),
    "max": _fold("maximum"),
    "if": _CONDITIONAL,
    "where": _CONDITIONAL,
}
# A job's own name hides any function but these, so that adding one changes no job's meaning.
RESERVED = frozenset(FUNCTIONS)
FUNCTIONS |= {
    "gamma": Operation(1, 1, special.gamma),
    "lgamma": Operation(1, 1, special.log_gamma),
    "erf": Operation(1, 1, partial(special.from_scipy, "erf")),
    "erfc": Operation(1, 1, partial(special.from_scipy, "erfc")),
    "heaviside": Operation(1, 2, _heaviside),
    "unitstep": Operation(1, 1, partial(_heaviside, at_zero=1.0)),
    "frac": Operation(1, 1, lambda xp, x: _modulo(xp, x, 1.0)),
    "sech": Operation(1, 1, lambda xp, x: 1 / xp.cosh(x)),
    "cot": Operation(1, 1, lambda xp, x: 1 / xp.tan(x)),
    # Of a real number; `complex_numbers.py` has the rest.
    "re": Operation(1, 1, lambda xp, x: x),
    "conj": Operation(1, 1, lambda xp, x: x),
    "im": Operation(1, 1, lambda xp, x: 0 * x),
    "arg": Operation(1, 1, lambda xp, x: xp.where(x < 0, math.pi, 0 * x)),
}

OPERATIONS = FUNCTIONS | {
    "+": _library("add", 2),
    "-": _library("subtract", 2),
    "*": _library("multiply", 2),
    "/": _library("divide", 2),
    "negate": _library("negative"),
    "<": _test("less"),
    "<=": _test("less_equal"),
    ">": _test("greater"),
    ">=": _test("greater_equal"),
    "==": _test("equal"),
    "!=": _test("not_equal"),
    "and": _test("logical_and"),
    "or": _test("logical_or"),
    "not": _test("logical_not", 1),
    # Of a plain number; `lattice.py` has those of arrays.
    **dict.fromkeys(("sum", "mean"), Operation(1, 1, lambda xp, x: x)),
    "std": Operation(1, 1, lambda xp, x: 0 * x),
    "else": Operation(3, 3, lambda xp, then, test, other: xp.where(test != 0, then, other)),
}


def apply(operation: str, arguments: list[Any], xp: ModuleType) -> Any:
    """Constants are folded here, so that a power can see that its exponent is whole."""
    if symbolic := [argument for argument in arguments if isinstance(argument, Symbolic)]:
        return max(symbolic, key=lambda value: value.rank).operate(operation, arguments, xp)
    compute = OPERATIONS[operation].compute
    with np.errstate(all="ignore"):
        if all(isinstance(argument, float) for argument in arguments):
            return float(compute(np, *arguments))
        return compute(xp, *arguments)
