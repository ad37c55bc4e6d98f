"""Parsed expressions, and sets of them that refer to one another."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

from scanner.common.errors import InputError, shorten
from scanner.common.tables import Table, spell_out
from scanner.model.complex_numbers import UNIT
from scanner.model.names import IMAGINARY_NAMES, Scope, explain_function, explain_name
from scanner.model.operations import CONSTANTS, RESERVED, apply
from scanner.model.parser import parse
from scanner.model.printing import Instruction, as_text
from scanner.model.reader import error_at

_CONSTANTS: Table = CONSTANTS | dict.fromkeys(IMAGINARY_NAMES, UNIT)


@dataclass(frozen=True)
class Expression:
    source: str | float  # as the user gave it
    where: str
    program: tuple[Instruction, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """A function's ends in a pair of brackets."""
        return tuple(dict.fromkeys(s.text for s in self.program if s.kind in ("name", "call")))

    @property
    def text(self) -> str:
        """As it was understood."""
        return as_text(self.program)

    @property
    def canonical(self) -> str:
        """A form that spacing, brackets and typography do not affect."""
        if not self.names:
            return repr(self.evaluate({}))
        return " ".join(
            f"{step.text}/{step.arguments}" if step.arguments else step.text
            for step in self.program
        )

    def require_names(
        self, known: Collection[str], remedy: str, also: Collection[str] = ()
    ) -> None:
        """`also` are allowed, but not suggested. The imaginary unit counts only if it is listed."""
        source = str(self.source)
        for kind, text, _, position in self.program:
            word = re.match(r"(\w*)\s*([(\[{]?)", source[position : position + 80])
            typed, is_called = (spell_out(word[1]), word[2]) if word else ("", "")
            if text in also:
                continue
            if kind == "name" and text not in known and text not in CONSTANTS:
                message = (
                    explain_function(text, ()) if is_called else explain_name(text, known, remedy)
                )
            elif kind == "call" and text not in known:
                message = "a random number can stand only in an equation, or under [model.let]."
            elif (
                kind == "apply"
                and text != "*"
                and is_called
                and typed in known
                and typed not in RESERVED
            ):
                message = f"'{typed}' has two readings, the function and the factor {typed}*(...)."
            else:
                continue
            raise error_at(source, self.where, position, message)

    def evaluate(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        """The value, computed with NumPy or `jax.numpy`. Users' names hide the constants."""
        stack: list[Any] = []
        for kind, text, count, _ in self.program:
            if kind == "number":
                stack.append(float(text))
            elif kind == "name":
                stack.append(values[text] if text in values else _CONSTANTS[text])
            elif kind == "call":
                first = len(stack) - count
                stack[first:] = [values[text](*stack[first:])]
            else:
                stack[-count:] = [apply(text, stack[-count:], xp)]
        return stack[0]


def as_expression(value: object, where: str, scope: Scope | None = None) -> Expression:
    if isinstance(value, complex):
        value = f"{value.real!r} + {value.imag!r}*i"
    if isinstance(value, str):
        return Expression(value, where, parse(value, where, scope or Scope()))
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise InputError(
            f"{where} must be a number, or an expression in quotes, not {shorten(value)}."
        )
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    _require_finite(number, value, where)
    return Expression(number, where, (Instruction("number", repr(number), 0, 0),))


def as_number(value: object, where: str) -> float:
    """A finite number, given as one or as an expression of constants such as "2*pi"."""
    if type(value) is float and math.isfinite(value):
        return value
    expression = as_expression(value, where)
    expression.require_names((), "Only numbers, pi and e can be used here.")
    number = float(expression.evaluate({}))
    _require_finite(number, value, where)
    return number


def _require_finite(number: float, given: object, where: str) -> None:
    if not math.isfinite(number):
        raise InputError(f"{where} must be a finite number, not {shorten(given)}.")


def in_dependency_order(definitions: Mapping[str, Expression]) -> dict[str, Expression]:
    """The definitions, each after those that it uses."""
    uses = {
        name: [used for used in expression.names if used in definitions]
        for name, expression in definitions.items()
    }
    try:
        return {name: definitions[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        loop = error.args[1][::-1]
        raise InputError(
            f"{definitions[loop[0]].where} is defined in terms of itself "
            f"({' needs '.join(loop[:12])}). Give one of these a value of its own."
        ) from None


def evaluate_all(
    definitions: Mapping[str, Expression], given: Mapping[str, Any], xp: ModuleType = np
) -> Table:
    """The given values and every other definition's. Definitions are in dependency order."""
    values = dict(given)
    for name, expression in definitions.items():
        if name not in given:
            values[name] = expression.evaluate(values, xp)
    return values


def needed_names(roots: Iterable[str], definitions: Mapping[str, Expression]) -> set[str]:
    """The roots, and every name that their definitions lead to."""
    needed: set[str] = set()
    waiting = list(roots)
    while waiting:
        name = waiting.pop()
        if name not in needed:
            needed.add(name)
            waiting += definitions[name].names if name in definitions else ()
    return needed


def of_names(operation: str, *names: str) -> Expression:
    """One name, or an operation on some, whether or not a user could type them."""
    program = [Instruction("name", name, 0, 0) for name in names]
    if operation:
        program.append(Instruction("apply", operation, len(names), 0))
    return Expression(as_text(program), "the model", tuple(program))
