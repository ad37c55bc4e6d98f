"""A resolved job: every value that a scan needs, checked."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from scanner.common.tables import Table
from scanner.job.axes import Axis
from scanner.measures.base import Field, Measure
from scanner.measures.cells import Cells
from scanner.model.expression import Expression, as_expression, evaluate_all, needed_names
from scanner.model.map import Map
from scanner.model.model import as_map

Kind = TypeVar("Kind", bound=Measure)


@dataclass(frozen=True)
class Job:
    model: Map
    axes: tuple[Axis, ...]
    definitions: dict[str, Expression]  # of every name but the axes, in dependency order
    measures: tuple[Measure, ...]
    precision: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def fields(self) -> tuple[Field, ...]:
        return tuple(field for measure in self.measures for field in measure.fields)

    def evaluate(self, coordinates: Sequence[NDArray[np.float64]]) -> Table:
        """Every parameter and start, where the axes take these values."""
        return evaluate_all(self.definitions, self._named(coordinates))

    def cells(self, indices: Sequence[NDArray[np.intp]]) -> Cells:
        """The cells at these positions along each axis."""
        coordinates = [axis.values[i] for axis, i in zip(self.axes, indices, strict=True)]
        return Cells(self.model, self.definitions, self._named(coordinates), self.precision)

    def cells_of(self, region: Sequence[slice], chosen: range) -> Cells:
        """The cells of a region that have these flat indices within it."""
        lines = [axis.values[part] for axis, part in zip(self.axes, region, strict=True)]
        coordinates = self._named(np.ix_(*lines))
        return Cells(self.model, self.definitions, coordinates, self.precision, chosen)

    def _named(self, coordinates: Sequence[NDArray[np.float64]]) -> Table:
        return {axis.name: value for axis, value in zip(self.axes, coordinates, strict=True)}

    def has(self, measure: str) -> bool:
        return any(found.name == measure for found in self.measures)

    def measure(self, kind: type[Kind]) -> Kind:
        return next(found for found in self.measures if isinstance(found, kind))

    def settings(self, measure: str) -> Table:
        """Empty if the job does not have that measure."""
        return next((found.settings for found in self.measures if found.name == measure), {})

    def describe(self) -> Table:
        """The job as plain data, in the tables of a job file, with every default filled in."""
        sources = {name: expression.source for name, expression in self._given.items()}
        return {
            "model": self.model.given.describe()["model"],
            **self._tables(sources, self._settings),
        }

    @cached_property
    def fingerprint(self) -> str:
        """Equal for jobs that ask for the same numbers, however they were written down."""
        if self.model.equations or not (rules := _derivative_rules(self.model)):
            return self.fingerprint_of_values
        return hashlib.sha256((self.fingerprint_of_values + rules).encode()).hexdigest()

    @cached_property
    def fingerprint_of_values(self) -> str:
        """This leaves out a Python model's rules for derivatives, as releases up to 0.2.0 did."""
        model = self.model
        observed = (n for each in self.measures if each.observed for n in each.observed.parameters)
        needed = needed_names([*model.parameters, *model.variables, *observed], self.definitions)
        canonical = {n: value.canonical for n, value in self._given.items() if n in needed}
        equations = model.equations or _digest(model)
        # What a job's values make of a flow's time follows from the rest.
        plain = as_map(model.given) if model.flow else model
        settings = _first_of_each(each.identity for each in self.measures)
        identity = self._tables(canonical, settings) | {
            "model": [plain.variables, equations, plain.circles, model.populations],
            "axis order": [axis.name for axis in self.axes],
        }
        identity.pop("tables", None)  # the equations hold their digests
        if period := model.given.describe()["model"].get("forcing_period"):
            identity["forcing period"] = as_expression(period, "").canonical
        if model.orders:
            identity["orders"] = [model.derived[name].canonical for name in model.orders]
        if model.flow:
            identity["flow"] = {k: x for k, x in model.tables["flow"].items() if x != "auto"}
            sampling = model.given._sampling  # noqa: SLF001 - the one way in
            identity["sampling"] = sampling and sampling.describe(lambda x: x.canonical)
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()

    @property
    def _given(self) -> dict[str, Expression]:
        """The definitions that the job or its model gives."""
        return {n: x for n, x in self.definitions.items() if x is not self.model.derived.get(n)}

    @property
    def _settings(self) -> Table:
        return _first_of_each(each.tables for each in self.measures)

    def _tables(self, values: Mapping[str, Any], settings: Table) -> Table:
        variables = (*self.model.complex, *self.model.fielded)
        names = [n for n in (*self.model.settable, *values) if n not in self.model.aims]
        return {
            "measure": [measure.name for measure in self.measures],
            "precision": self.precision,
            "axes": {axis.name: axis.table for axis in self.axes},
            "parameters": {n: values[n] for n in names if n in values and n not in variables},
            "start": {name: values[name] for name in variables if name in values},
            **settings,
            **self.model.tables,
        }


def _first_of_each(groups: Iterable[Table]) -> Table:
    """A measure's own table comes before the part of it that a later one borrows."""
    found: Table = {}
    for group in groups:
        found |= group | found
    return found


def _derivative_rules(model: Map) -> str:
    from scanner.backend.compiler.tracing import derivative_rules

    return derivative_rules(as_map(model.given))


def _digest(model: Map) -> str:
    """What a Python function computes. Tracing also sees the helpers and globals that it uses."""
    from scanner.backend.compiler.tracing import fingerprint

    return fingerprint(as_map(model.given))
