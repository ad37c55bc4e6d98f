"""A model as the rest of the scanner sees it: real variables, and a step of those alone."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from scanner.common.arrays import Values
from scanner.model.expression import Expression
from scanner.model.kinds import FLOW, MAP, Kind

if TYPE_CHECKING:
    from scanner.model.model import Model

Step = Callable[[tuple[Any, ...], Mapping[str, Any]], Any]
Arguments = tuple[tuple[Any, ...], Mapping[str, Any]]  # of a step

# Names that no user can type: the clock's variable, and a parameter.
STEP, PERIOD = "[step]", "[forcing period]"
# Of a flow: two variables and two parameters; see `flow.py`.
ELAPSED, PHASE, DURATION, CHOICE = "[return time]", "[phase]", "[forcing time]", "[section]"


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
    name: str  # of the Model or the function within it
    changes: Mapping[str, Any] = {}  # the keys of [model] that the job gives to a function

    def reference(self, file: str | Path) -> str | dict[str, Any]:
        """Returns a job's `model`, for the file under that path."""
        base = f"{file}:{self.name}"
        return {"base": base, **self.changes} if self.changes else base


class EventKind(NamedTuple):
    name: str  # it may be empty
    is_both_ways: bool


class Flowing(NamedTuple):
    """How a flow becomes a map."""

    has_section: bool  # or else it is sampled once a period
    is_at_maxima: bool  # that section is where a variable peaks
    has_pulse: bool
    is_forced: bool  # by time in its equations, or by pulses or events at fixed times
    peaking: int = 0  # the row of that variable
    events: tuple[EventKind, ...] = ()
    prelude: float = 0.0  # the time before 0 in which the stimuli that do not repeat are passed
    idle_rows: tuple[int, ...] = ()  # of clocks that the time has replaced, and nothing reads
    integrals: int = 0  # the last rows before the time, which only add up; see `observing.py`
    # A job sets these, for the integrator.
    tolerance: float = 0.0
    max_steps: int = 0  # from one sampling to the next
    longest_step: float = 0.0  # 0 if there is no such limit
    method: str = "auto"  # explicit, but for the cells that turn out to be stiff
    history: int = 0  # the points that hold each of a delay equation's histories
    # The compiler sets these.
    is_switched: bool = False  # the integrator stops for switches or events
    chooses_section: bool = False  # in each cell, by the parameter CHOICE

    @property
    def is_implicit(self) -> bool:
        return self.method == "implicit"

    @property
    def can_rest(self) -> bool:
        """Says whether it can have steady states, which needs rates that no clock moves."""
        return not (self.is_forced or self.idle_rows)

    @property
    def has_phase(self) -> bool:
        """Says whether the forcing's phase is a variable, which follows the model's own."""
        return self.has_section and self.is_forced

    def own_rows(self, rows: int) -> int:
        """Counts the model's own among all the rows but the time."""
        return rows - self.has_phase - self.integrals

    def is_integral(self, rows: int) -> Values:
        return np.arange(rows) >= rows - self.integrals


def _unchanged(state: tuple[Any, ...], parameters: Mapping[str, Any]) -> Arguments:
    return state, parameters


@dataclass(frozen=True)
class Map:
    """`Model` itself shows users only what they need.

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
    tables: Mapping[str, Any] = field(default_factory=dict)
    # Values of parameters that move no equilibrium, at which the equilibria are sought.
    neutral: Mapping[str, float] = field(default_factory=dict)
    # The last parameters, one for each variable, which are set to each cell's own equilibrium.
    aims: tuple[str, ...] = ()
    # The rest is what `lowering.py` adds. These last variables have no fields: delays and the step.
    hidden: tuple[str, ...] = ()
    clocks: tuple[str, ...] = ()  # variables that count steps, and have no slope
    derived: Mapping[str, Expression] = field(default_factory=dict)  # values that no job gives
    complex: tuple[str, ...] = ()  # of the model's own variables
    is_noisy: bool = False
    forcing: int = 0  # the longest period of its forcing in the job; 0 if it has none
    # With this, the step gives what `flow.py` says, from which the compiler makes the return map.
    flow: Flowing | None = None
    # The shape of each variable that is an array. See `sites.py`, which gives each site a row.
    sites: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    # From the arguments of `step`, those that the given model's own step gets.
    own_arguments: Callable[[tuple[Any, ...], Mapping[str, Any]], Arguments] = _unchanged
    observed: int = 0  # the step ends with the values of so many expressions; see `observing.py`
    # Of a fractional map, the parameter that holds each variable's order; see `fractional.py`.
    orders: tuple[str, ...] = ()
    # Of a delay equation, each hidden array that holds a history, with its variable; and the
    # parameters that hold their delays. See `delays.py`.
    lines: Mapping[str, str] = field(default_factory=dict)
    delays: tuple[str, ...] = ()

    @property
    def has_memory(self) -> bool:
        return bool(self.orders or self.lines)

    @property
    def arrays(self) -> dict[str, tuple[int, ...]]:
        """Gives the `sites` of the user's own variables."""
        return {name: shape for name, shape in self.sites.items() if name not in self.lines}

    @property
    def name(self) -> str:
        return self.given.name

    @property
    def settable(self) -> tuple[str, ...]:
        """The parameters to which a job can give values."""
        return tuple(n for n in self.parameters if n not in self.aims and n not in self.derived)

    @property
    def shown(self) -> tuple[str, ...]:
        """Names the rows that users see."""
        return self.variables[: len(self.variables) - len(self.hidden)]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Names the variables that the step takes. All the sites of an array have one name."""
        return tuple(dict.fromkeys(map(without_site, self.variables)))

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(self.sites.get(name, ()) for name in self.names)

    @property
    def result_shapes(self) -> tuple[tuple[int, ...], ...]:
        """Gives those of what the step returns; for a flow, see `flow.py`."""
        own = self.shapes[:-1]
        results = own + ((), *own) * (1 + len(self.events)) if self.flow else self.shapes
        return results + ((),) * self.observed

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Names the rows, with an array's first site under the array's own name. That site stands
        for it wherever one number is drawn."""
        first = {rows.start: name for name, rows in self.rows.items()}
        return tuple(first.get(row, name) for row, name in enumerate(self.variables))

    def row_of(self, name: str) -> int:
        """Takes the name of a row, or of an array for its first site."""
        return self.rows[name].start if name in self.rows else self.variables.index(name)

    @property
    def fielded(self) -> tuple[str, ...]:
        """Names the variables that have fields. An array has them once, for all its sites."""
        return tuple(dict.fromkeys(map(without_site, self.shown)))

    @cached_property
    def rows(self) -> dict[str, slice]:
        """Gives the rows of the state that each of the `names` has."""
        ends = list(accumulate(map(math.prod, self.shapes), initial=0))
        return dict(zip(self.names, map(slice, ends, ends[1:]), strict=True))

    @property
    def drawn(self) -> tuple[str, ...]:
        """The variables of a portrait. A lone one is drawn against its last value or next site."""
        if self.lines:
            return (*self.fielded, *self.lines)
        is_lone = len(self.fielded) == 1 and bool(self.sites or not self.flow)
        return self.over_period.labels[:2] if is_lone else self.fielded

    @property
    def never_repeats(self) -> bool:
        """Its noise or forcing. A model's own counter is let off, as any variable is."""
        return STEP in self.clocks and not self.forcing

    @property
    def over_period(self) -> "Map":
        """The names of the map over one period of the forcing, for `Engine.over_period`. Of a
        fractional map it is the ordinary one, which has the same equilibria."""
        if self.orders:
            return replace(self, variables=self.shown, hidden=(), orders=())
        free = tuple(name for name in self.variables if name not in self.clocks)
        hidden = tuple(name for name in self.hidden if name not in self.clocks)
        return replace(self, variables=free, hidden=hidden, clocks=())

    @property
    def sources(self) -> tuple[int, ...]:
        """Of an unforced delay equation: for each row, the variable that it equals at rest."""
        names = map(without_site, self.over_period.variables) if self.lines else ()
        return tuple(self.shown.index(self.lines.get(name, name)) for name in names)

    @property
    def at_rest(self) -> "Map":
        """The names of a flow's steady states, for `Engine.field` with the `sources`."""
        if self.lines:
            return replace(self, variables=self.shown, hidden=(), clocks=(), lines={}, sites={})
        return self.over_period

    @property
    def kind(self) -> Kind:
        return FLOW if self.flow else MAP

    @property
    def events(self) -> tuple[EventKind, ...]:
        return self.flow.events if self.flow else ()

    @property
    def directions(self) -> int:
        """The dimension of its map. A flow's section takes away the one along the orbit."""
        return len(self.over_period.variables) - bool(self.flow and self.flow.has_section)

    @property
    def exponents(self) -> int:
        """How many its spectrum has. A delay equation has no end of them, and its history
        resolves one for every four points."""
        if self.flow and self.lines:
            return len(self.shown) - 1 + self.flow.history // 4
        return len(self.shown if self.flow else self.over_period.variables)

    @property
    def population_rows(self) -> tuple[int, ...]:
        return tuple(row for rows in self.population_ranges for row in rows)

    @property
    def population_ranges(self) -> tuple[range, ...]:
        return tuple(range(len(self.variables))[self.rows[name]] for name in self.populations)


def as_state(result: Any) -> list[Any]:
    """What a step returned: one number, a sequence or an array."""
    return list(result) if isinstance(result, list | tuple) or np.ndim(result) else [result]


def start_of(variable: str) -> str:
    """The parameter that holds where a clock, or a flow's variable, starts."""
    return f"[start of {variable}]"


def at_site(variable: str, site: Iterable[int]) -> str:
    """Names one row of an array. Sites count from 1."""
    return f"{variable}[{','.join(map(str, site))}]"


def without_site(row: str) -> str:
    return re.sub(r"\[[\d,]+\]$", "", row)
