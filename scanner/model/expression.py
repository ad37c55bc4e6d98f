"""Parsed expressions, and sets of them that refer to one another."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

from scanner.common.errors import InputError, shorten, suggest
from scanner.common.tables import Table
from scanner.model.operations import CONSTANTS, apply
from scanner.model.parser import Instruction, error_at, parse


@dataclass(frozen=True)
class Expression:
    source: str | float  # as the user gave it
    where: str
    program: tuple[Instruction, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step.text for step in self.program if step.kind == "name"))

    @property
    def canonical(self) -> str:
        """A form that spacing, brackets and typography do not affect."""
        if not self.names:
            return repr(self.evaluate({}))
        return " ".join(
            f"{step.text}/{step.arguments}" if step.arguments else step.text
            for step in self.program
        )

    def require_names(self, known: Collection[str], remedy: str) -> None:
        for step in self.program:
            if step.kind == "name" and step.text not in known and step.text not in CONSTANTS:
                advice = f"{suggest(step.text, known)} {remedy}".strip()
                message = f"unknown name {shorten(step.text)}. {advice}"
                raise error_at(str(self.source), self.where, step.position, message)

    def evaluate(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        """The value, computed with NumPy or `jax.numpy`. Users' names hide `pi` and `e`."""
        stack: list[Any] = []
        for kind, text, count, _ in self.program:
            if kind == "number":
                stack.append(float(text))
            elif kind == "name":
                stack.append(values[text] if text in values else CONSTANTS[text])
            else:
                stack[-count:] = [apply(text, stack[-count:], xp)]
        return stack[0]


def as_expression(value: object, where: str) -> Expression:
    if isinstance(value, str):
        return Expression(value, where, parse(value, where))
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
