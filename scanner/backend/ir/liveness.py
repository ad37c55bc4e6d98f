"""Finding the equations of a jaxpr that lead to the results which are wanted, within calls too.

A kernel often calls a function for one of its many results. To write the rest out and then drop it
would take most of a translation's time.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from scanner.common.jax_internals import ClosedJaxpr, Equation

Flags = tuple[bool, ...]


class Needed(NamedTuple):
    equations: list[tuple[Equation, Flags]]  # each with those of its results that are used
    arguments: Flags


_known: WeakKeyDictionary[Any, dict[Hashable, Needed]] = WeakKeyDictionary()  # for all kernels


class Liveness:
    """`body_of` returns the jaxpr that an equation merely calls, or else None. Those of one
    `kind` do the same."""

    def __init__(self, body_of: Callable[[Equation], ClosedJaxpr | None], kind: Hashable) -> None:
        self._body_of, self._kind = body_of, kind

    def of(self, closed: ClosedJaxpr, wanted: Flags) -> Needed:
        known = _known.setdefault(closed.jaxpr, {})
        if (key := (self._kind, wanted)) not in known:
            known[key] = self._find(closed.jaxpr, wanted)
        return known[key]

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
