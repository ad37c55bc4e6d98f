"""Complex arithmetic on pairs of real numbers, which every back end can compile.

Logarithms, roots and powers take their principal values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from scanner.common.errors import InputError
from scanner.model.operations import Symbolic, apply

_MOST_MULTIPLIED = 64  # a whole power up to this is a product, which is exact at 0


@dataclass(frozen=True, eq=False)
class Complex(Symbolic):
    re: Any
    im: Any
    rank = 2

    def operate(self, operation: str, arguments: list[Any], xp: ModuleType) -> Any:
        return _Arithmetic(lambda name, *given: apply(name, list(given), xp)).do(
            operation, *arguments
        )


UNIT = Complex(0.0, 1.0)


def parts(value: Any) -> tuple[Any, Any]:
    return (value.re, value.im) if isinstance(value, Complex) else (value, 0.0)


def part_names(name: str) -> tuple[str, str]:
    return f"{name}_re", f"{name}_im"


class _Arithmetic:
    """`f` does an operation of the language, on real or complex values."""

    def __init__(self, f: Callable[..., Any]) -> None:
        self.f = f

    def do(self, operation: str, *given: Any) -> Any:
        f, (a, b), (c, d) = self.f, parts(given[0]), parts(given[-1])
        match operation:
            case "at":  # this and the next are of stand-ins for whole arrays
                return given[0]
            case "sum" | "mean" | "std":
                return given[-1] if operation != "std" else f("abs", given[-1])
            case "re" | "im":
                return a if operation == "re" else b
            case "conj":
                return Complex(a, f("negate", b))
            case "abs":
                return f("hypot", a, b)
            case "arg":
                return f("atan2", b, a)
            case "negate":
                return Complex(f("negate", a), f("negate", b))
            case "+" | "-":
                return Complex(f(operation, a, c), f(operation, b, d))
            case "*":
                real = f("-", self.times(a, c), self.times(b, d))
                return Complex(real, f("+", self.times(a, d), self.times(b, c)))
            case "/":
                return self.quotient(*given)
            case "pow":
                return self.power(*given)
            case "==" | "!=":
                return f(
                    "and" if operation == "==" else "or", f(operation, a, c), f(operation, b, d)
                )
            case "if" | "where" | "else":
                test, *branches = given if operation != "else" else (given[1], given[0], given[2])
                if not isinstance(test, Complex):
                    return Complex(
                        *(f("if", test, *p) for p in zip(*map(parts, branches), strict=True))
                    )
        return self.function(operation, given[0])

    def times(self, x: Any, y: Any) -> Any:
        """A real factor has no imaginary part to multiply."""
        is_zero = any(isinstance(factor, float) and factor == 0 for factor in (x, y))
        return 0.0 if is_zero else self.f("*", x, y)

    def quotient(self, z: Any, w: Any) -> Complex:
        """The divisor is scaled first, so that its square cannot overflow."""
        f, size = self.f, w
        if isinstance(w, Complex):
            scale = f("+", f("abs", w.re), f("abs", w.im))
            unit = self.quotient(w, scale)
            z, size = f("*", z, f("conj", unit)), f("re", f("*", w, f("conj", unit)))
        return Complex(*(f("/", part, size) for part in parts(z)))

    def power(self, z: Any, w: Any) -> Any:
        f = self.f
        if isinstance(w, float) and w.is_integer() and abs(w) <= _MOST_MULTIPLIED:
            if w < 0:
                return f("/", 1.0, self.power(z, -w))
            if w <= 1:
                return z if w else 1.0
            half = self.power(f("*", z, z), w // 2)
            return f("*", half, z) if w % 2 else half
        if isinstance(z, float) and z == np.e:
            return f("exp", w)
        z = Complex(*parts(z))
        vanishes = f("and", f("==", z, 0.0), f(">", f("re", w), 0.0))
        return f("if", vanishes, 0.0, f("exp", f("*", w, f("log", z))))

    def function(self, name: str, z: Any) -> Any:
        f, (a, b) = self.f, parts(z)
        match name if isinstance(z, Complex) else "":
            case "exp":
                return f("*", f("exp", a), Complex(f("cos", b), f("sin", b)))
            case "log" | "ln":
                return Complex(f("log", f("abs", z)), f("arg", z))
            case "sqrt":
                return self.power(z, 0.5)
            case "sinh" | "cosh":
                other = "cosh" if name == "sinh" else "sinh"
                return Complex(f("*", f(name, a), f("cos", b)), f("*", f(other, a), f("sin", b)))
            case "cos":
                return f("cosh", f("*", UNIT, z))
            case "sin":
                return f("*", Complex(0.0, -1.0), f("sinh", f("*", UNIT, z)))
            case "tan" | "tanh":
                sine = name.replace("tan", "sin")
                return f("/", f(sine, z), f(sine.replace("sin", "cos"), z))
        raise InputError(
            f"'{name}' takes no complex number. Give it re(), im(), abs() or arg() of one."
        )
