"""Finding the equations of a jaxpr that lead to the results which are wanted, within calls too.

A kernel often calls a function for one of its many results. To write the rest out and then drop it
would take most of a translation's time, and would count against its limit on instructions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from scanner.common.jax_internals import ClosedJaxpr, Equation

Flags = tuple[bool, ...]


class Needed(NamedTuple):
    equations: list[tuple[Equation, Flags]]  # each with those of its results that are used
    arguments: Flags


class Liveness:
    """`body_of` returns the jaxpr that an equation merely calls, or else None."""

    def __init__(self, body_of: Callable[[Equation], ClosedJaxpr | None]) -> None:
        self._body_of = body_of
        self._known: dict[tuple[Any, Flags], Needed] = {}

    def of(self, closed: ClosedJaxpr, wanted: Flags) -> Needed:
        if (key := (closed.jaxpr, wanted)) not in self._known:
            self._known[key] = self._find(closed.jaxpr, wanted)
        return self._known[key]

    def _find(self, jaxpr: Any, wanted: Flags) -> Needed:
        live, equations = {id(x) for x, flag in zip(jaxpr.outvars, wanted, strict=True) if flag}, []
        for equation in reversed(jaxpr.eqns):
            used = tuple(id(variable) in live for variable in equation.outvars)
            if any(used) or equation.effects:
                body, atoms = self._body_of(equation), equation.invars
                reads = self.of(body, used).arguments if body else (True,) * len(atoms)
                live.update(id(atom) for atom, flag in zip(atoms, reads, strict=True) if flag)
                equations.append((equation, used))
        return Needed(equations[::-1], tuple(id(variable) in live for variable in jaxpr.invars))
