"""Functions as SciPy takes them: f(t, y, a, b) for `solve_ivp`, and f(y, t, a, b) for `odeint`."""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from scanner.common.errors import InputError, describe_failure, shorten
from scanner.common.tables import Table, canonical_name
from scanner.model.map import STEP, as_state
from scanner.model.names import WholeAxis
from scanner.model.python_step import EXTRAS

_TIME_NAMES = ("t", "_t", "_", "time", "tt", "t_")
_WHERE = "the function's arguments"


@dataclass(frozen=True)
class ScipyFunction:
    """Called as a model's step, it calls the function as SciPy would."""

    function: Callable[..., Any]
    is_time_first: bool

    @cached_property
    def _arguments(self) -> list[inspect.Parameter]:
        return _named_arguments(self.function)

    @property
    def _state_name(self) -> str:
        return self._arguments[self.is_time_first].name

    @cached_property
    def _unpacked(self) -> dict[str, list[str]]:
        """The names into which the function unpacks its arguments, as by `S, I, R = y`."""
        found: dict[str, list[str]] = {}
        with suppress(OSError, TypeError, SyntaxError):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(self.function)))):
                match node:
                    case ast.Assign([ast.Tuple(items) | ast.List(items)], ast.Name(name)):
                        names = [item.id for item in items if isinstance(item, ast.Name)]
                        if len(set(names)) == len(items):
                            found.setdefault(name, [canonical_name(n, _WHERE) for n in names])
        return found

    @cached_property
    def parameters(self) -> dict[str, float | None]:
        """Each has its default, if any. An argument that is unpacked stands for its parts, and one
        whose default is no number keeps that."""
        found: dict[str, float | None] = {}
        for argument in self._arguments[2:]:
            default, parts = argument.default, self._unpacked.get(argument.name)
            if parts:
                given = default if isinstance(default, tuple | list) else [None] * len(parts)
                found |= zip(parts, given, strict=False)
            elif default is argument.empty:
                found[canonical_name(argument.name, _WHERE)] = None
            elif isinstance(default, Real) and not isinstance(default, bool):
                found[canonical_name(argument.name, _WHERE)] = float(default)
        return found

    def variables(self, started: Sequence[str], others: Mapping[str, Any]) -> list[str]:
        """Names the state from what a job gives: its starts, and its other values, with None for
        an axis.

        The function's own names, or numbered ones, are put in the function's order.
        """
        stem, free = self._state_name, [name for name in others if name not in self.parameters]
        own, given = self._unpacked.get(stem, []), [*started, *free]
        if own and (not given or set(own) & set(given)):
            return own
        numbered = [name for name in given if re.fullmatch(rf"{re.escape(stem)}\d*", name)]
        if numbered and set(started) <= set(numbered):
            return sorted(set(numbered), key=lambda name: int(name[len(stem) :] or 0))
        # An axis has no place in the order of the starts.
        if not given or (not started and free[1:] and any(_is_axis(others[name]) for name in free)):
            raise InputError(
                f"'{stem}' has no start. Give each of its elements one, under [start] or as in "
                f"--set {stem}0=1 --set {stem}1=0."
            )
        return list(started or free)

    def check_order(self, variables: Sequence[str]) -> None:
        own = self._unpacked.get(self._state_name, [])
        if set(own) == set(variables) and own != list(variables):
            raise InputError(
                f"the function reads its state as {', '.join(own)}. Give start in that order."
            )

    def elements(self, variables: Sequence[str]) -> str:
        """Says which element each variable is, unless its name does."""
        stem = self._state_name
        pairs = [(name, f"{stem}[{place}]") for place, name in enumerate(variables)]
        is_plain = all(name == re.sub(r"\W", "", element) for name, element in pairs)
        if is_plain or not variables[1:] or self._unpacked.get(stem) == list(variables):
            return ""
        return ", ".join(f"{element} is {name}" for name, element in pairs)

    def __call__(self, state: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        from scanner.model.numpy_tracing import traced_call

        time = parameters.get(STEP)
        values = {name: parameters[name] for name in self.parameters}
        return traced_call(
            self.function, self._apply, (0.0 if time is None else time, state, values)
        )

    def _apply(self, function: Callable[..., Any], given: tuple[Any, Any, Table]) -> Any:
        (time, state, values), named = given, {}
        for argument in self._arguments[2:]:
            if parts := self._unpacked.get(argument.name):
                named[argument.name] = tuple(values[part] for part in parts)
            elif (name := canonical_name(argument.name, _WHERE)) in values:
                named[argument.name] = values[name]
        array = np.empty(len(state), object)
        array[:] = state
        return function(*((time, array) if self.is_time_first else (array, time)), **named)

    def reads_time(self, variables: Sequence[str]) -> bool:
        """Traces the function, which also shows whether it can be run at all."""
        import jax

        def traced() -> Any:
            def rates(time: Any, state: tuple[Any, ...], values: Table) -> list[Any]:
                return self(state, values | {STEP: time})

            ones = ((1.0,) * len(variables), dict.fromkeys(self.parameters, 1.0))
            return jax.make_jaxpr(rates)(1.0, *ones)

        try:
            with jax.enable_x64(True):
                first, second = traced(), traced()
        except Exception as error:
            file = getattr(getattr(self.function, "__code__", None), "co_filename", "")
            raise self._refusal(describe_failure(error, file), variables) from error
        if str(first) != str(second):
            raise self._refusal("it gives other rates each time, as from np.random", variables)
        if (count := len(first.jaxpr.outvars)) != len(variables):
            raise InputError(
                f"the function returns {count} rate(s), but the starts are those of "
                f"{', '.join(variables)}. Give one start for each element of {self._state_name}."
            )
        read = [*first.jaxpr.outvars, *(x for line in first.jaxpr.eqns for x in line.invars)]
        return any(atom is first.jaxpr.invars[0] for atom in read)

    def _refusal(self, cause: str, variables: Sequence[str]) -> InputError:
        name = getattr(self.function, "__name__", "the function")
        start, values = (
            "{" + ", ".join(f'"{name}": ...' for name in names) + "}"
            for names in (variables, self.parameters)
        )
        return InputError(
            f"{shorten(name)} cannot be run as it is, on {len(variables)} variable(s): {cause}\n"
            "Write it with jax.numpy, and jnp.where in place of if:\n"
            "    def rates(state, p):\n"
            f"        {', '.join(variables)}{',' if not variables[1:] else ''} = state\n"
            '        return [...]  # a parameter is p["name"]\n'
            f"    model = scanner.Model(rates, start={start}, parameters={values}, flow=True)"
        )


def _named_arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    with suppress(TypeError, ValueError):
        arguments = inspect.signature(function).parameters.values()
        return [x for x in arguments if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    return []


def as_scipys(function: Callable[..., Any]) -> ScipyFunction | None:
    """Knows such a function by the name of the time among its first two arguments."""
    places = [x.name in _TIME_NAMES for x in _named_arguments(function)[:2]]
    return ScipyFunction(function, places[0]) if len(places) == 2 and any(places) else None


def is_own_step(function: Callable[..., Any], size: int, parameters: Collection[str]) -> bool:
    """Says whether it runs as step(state, p), although one of those has the time's name."""
    import jax

    _, second, *later = _named_arguments(function)
    required, optional = (
        {x.name for x in later if (x.default is x.empty) == y} for y in (True, False)
    )
    if required:
        return required <= set(EXTRAS) - set(parameters)
    if optional and (second.name == "t" or not optional.isdisjoint(parameters)):
        return False
    with suppress(Exception), jax.enable_x64(True):
        ones = ((1.0,) * size, dict.fromkeys(parameters, 1.0))
        return len(jax.eval_shape(lambda *given: as_state(function(*given)), *ones)) == size
    return False


def _is_axis(supplied: object) -> bool:
    return supplied is None or isinstance(supplied, WholeAxis)
