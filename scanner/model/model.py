"""A discrete map with its defaults and its description."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scanner.common import limits
from scanner.common.errors import InputError, shorten, unknown
from scanner.common.tables import Table, as_named, as_table, as_text, as_texts, canonical_name
from scanner.model.expression import Expression, as_expression, as_number

Step = Callable[[tuple[Any, ...], Mapping[str, Any]], Any]
Value = float | str


class Bounds(NamedTuple):
    """A valid range. None is an open end."""

    least: Expression | None = None
    greatest: Expression | None = None

    def evaluate(self, values: Mapping[str, Any]) -> tuple[Any, Any]:
        return (
            self.least.evaluate(values) if self.least else -math.inf,
            self.greatest.evaluate(values) if self.greatest else math.inf,
        )


class Origin(NamedTuple):
    file: Path
    name: str  # of the Model within it


@dataclass(frozen=True)
class Map:
    """A model as the rest of the scanner sees it. `Model` itself shows users only what they need.

    A function from a `Map` to a `Map`, such as control, may replace the step and add parameters.
    It then records itself under `tables`, so that a job can be described and read again.
    """

    given: "Model"  # before any such function
    step: Step
    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    defaults: Mapping[str, Expression]  # of those parameters and starts that have one
    circles: Mapping[str, float]  # the length of each variable that wraps
    ranges: Mapping[str, Bounds]
    populations: tuple[str, ...]
    paradox: Mapping[str, str]
    equations: Mapping[str, str] | None = None  # in canonical form; None for a Python function
    used_names: frozenset[str] | None = None  # by the equations
    origin: Origin | None = None  # of a Python function that a job named
    tables: Mapping[str, Table] = field(default_factory=dict)
    # Values of parameters that move no equilibrium, at which the equilibria are sought.
    neutral: Mapping[str, float] = field(default_factory=dict)
    # The last parameters, one for each variable, which are set to each cell's own equilibrium.
    aims: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.given.name

    @property
    def settable(self) -> tuple[str, ...]:
        """The parameters to which a job can give values."""
        return self.parameters[: len(self.parameters) - len(self.aims)]

    @property
    def population_rows(self) -> tuple[int, ...]:
        return tuple(map(self.variables.index, self.populations))


def as_map(model: "Model") -> Map:
    return model._as_map()  # noqa: SLF001 - the one way in


class Model:
    """A map of any dimension, given as a plain JAX function. No Jacobian is needed.

    >>> def henon(state, p):
    ...     x, y = state
    ...     return 1 - p["a"] * x**2 + y, p["b"] * x
    >>> model = Model(henon, start={"x": 0.1, "y": 0.1}, parameters={"a": 1.4, "b": 0.3})

    Args:
        step: Takes the state, as a tuple of scalars, and the parameters, as a dict of scalars.
            Returns the next state as a sequence or an array.
        start: Each state variable, in order, with its default start.
        parameters: Each parameter with its default. Here and in `start` a default is a number,
            an expression of parameters, or None if every job must give one.
        wrap: Variables that live on a circle, with the circle's length.
        populations: Variables whose extinction is reported.
        ranges: The least and greatest valid value of a parameter or a start.
        meanings: A few words on a parameter or a variable.
        symbols: How a chart writes a name, such as "T_h" for Th.
        paradox: Defaults for the paradox measure, such as {"of": "N", "dose": "q"}.
        name: A title for charts; the function's name by default.
        description: One line on what the map describes.
        source: Where the map was published.
    """

    def __init__(
        self,
        step: Step,
        *,
        start: Mapping[str, Value | None],
        parameters: Mapping[str, Value | None] | None = None,
        wrap: Mapping[str, Value] | None = None,
        populations: Sequence[str] = (),
        ranges: Mapping[str, Sequence[Value]] | None = None,
        meanings: Mapping[str, str] | None = None,
        symbols: Mapping[str, str] | None = None,
        paradox: Mapping[str, str] | None = None,
        name: str | None = None,
        description: str = "",
        source: str = "",
    ) -> None:
        if not callable(step):
            raise InputError(f"a Model needs a function step(state, p), not {shorten(step)}.")
        self.step = step
        self.name = as_text(name or getattr(step, "__name__", "map"), "[model] name")
        self.description = as_text(description, "[model] description")
        self.source = as_text(source, "[model] source")
        self._start = _defaults(start, "[start]")
        self._parameters = _defaults(parameters or {}, "[parameters]")
        self.variables = tuple(self._start)
        self.parameters = tuple(self._parameters)
        check_dimension(len(self.variables))
        for shared in set(self.variables) & set(self.parameters):
            raise InputError(
                f"'{shared}' is both a state variable and a parameter. "
                "Give its first value under [start], or rename one of them."
            )
        names = self.variables + self.parameters
        self._wrap = _entries(wrap, "[model.wrap]", self.variables, _circle_length)
        self._ranges = _entries(ranges, "[model.ranges]", names, _range)
        self._meanings = _entries(meanings, "[model.meanings]", names, as_text)
        self._symbols = _entries(symbols, "[model.symbols]", names, as_text)
        self._paradox = as_table(paradox or {}, "[paradox]", ("of", "dose"))
        self.populations = _populations(populations, self.variables)
        for bounds in self._ranges.values():
            for bound in filter(None, bounds):
                bound.require_names(self.parameters, "A range may refer to parameters.")

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.variables)}; {', '.join(self.parameters)}>"

    def describe(self) -> Table:
        """The model as plain data, in the tables of a model file."""
        about = {
            "name": self.name,
            "description": self.description,
            "source": self.source,
            "populations": list(self.populations),
            **self._definition(),
            "wrap": self._wrap,
            "ranges": {
                name: [
                    bound.source if bound else open_end
                    for bound, open_end in zip(bounds, ("-inf", "inf"), strict=True)
                ]
                for name, bounds in self._ranges.items()
            },
            "meanings": self._meanings,
            "symbols": self._symbols,
        }
        return {
            "model": {key: value for key, value in about.items() if value},
            "parameters": {name: value.source for name, value in self._parameters.items() if value},
            "start": {name: value.source for name, value in self._start.items() if value},
            **({"paradox": self._paradox} if self._paradox else {}),
        }

    def _definition(self) -> Table:
        try:
            function = inspect.getsource(self.step)
        except (OSError, TypeError):
            function = self.name
        return {"variables": list(self.variables), "function": function}

    def _as_map(self) -> Map:
        return Map(
            given=self,
            step=self.step,
            variables=self.variables,
            parameters=self.parameters,
            defaults={n: value for n, value in (self._parameters | self._start).items() if value},
            circles=self._wrap,
            ranges={name: Bounds(*ends) for name, ends in self._ranges.items()},
            populations=self.populations,
            paradox=self._paradox,
        )


def as_state(result: Any) -> list[Any]:
    """What a step returned: one number, a sequence or an array."""
    return list(result) if isinstance(result, list | tuple) or np.ndim(result) else [result]


def check_dimension(dimension: int) -> None:
    if not 1 <= dimension <= limits.DIMENSION:
        raise InputError(
            f"the model has {dimension} state variables; it needs from 1 to the limit of "
            f"{limits.DIMENSION}, each with an equation and a start."
        )


def _defaults(table: object, where: str) -> dict[str, Expression | None]:
    return {
        name: None if value is None else as_expression(value, f"{where} {name}")
        for name, value in as_named(table, where).items()
    }


def _entries(
    table: object, where: str, known: Collection[str], read: Callable[[Any, str], Any]
) -> Table:
    entries = as_named({} if table is None else table, where)
    for name in entries:
        if name not in known:
            raise unknown("name", name, known, where)
    return {name: read(value, f"{where} {name}") for name, value in entries.items()}


def _circle_length(value: object, where: str) -> float:
    length = as_number(value, where)
    if length <= 0:
        raise InputError(f'{where} is the circle\'s length, such as "2*pi"; it must be above 0.')
    return length


def _range(value: object, where: str) -> tuple[Expression | None, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{where} must be [least, greatest], such as [0, inf].")
    return tuple(
        None if str(bound) == open_end else as_expression(bound, where)
        for bound, open_end in zip(value, ("-inf", "inf"), strict=True)
    )


def _populations(given: object, variables: tuple[str, ...]) -> tuple[str, ...]:
    where = "[model] populations"
    names = [canonical_name(name, where) for name in as_texts(given, where)]
    for name in names:
        if name not in variables:
            raise unknown("state variable", name, variables, where)
    if len(names) > limits.POPULATIONS:
        raise InputError(f"{where} lists {len(names)} names; the limit is {limits.POPULATIONS}.")
    return tuple(name for name in variables if name in names)
