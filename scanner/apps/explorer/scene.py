"""What a tab is looking at. With a size in cells it is an ordinary job, which is why a view can be
downloaded as one."""

import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from scanner.common.errors import InputError, unknown
from scanner.common.tables import Table, spell_out
from scanner.common.wording import variables_of
from scanner.job.axes import Axis
from scanner.job.job import Job
from scanner.job.reading import read_job
from scanner.measures import MEASURES
from scanner.model.expression import as_expression, evaluate_all, in_dependency_order, needed_names

Size = tuple[int, int]

_END_STEPS = 10_000  # the ends of a view are rounded to less than this share of its width


class Span(NamedTuple):
    """The part of an axis that is in view."""

    name: str
    low: float
    high: float
    is_log: bool = False
    listed: tuple[float, ...] = ()  # the only values that it takes, if its job lists them

    @classmethod
    def of(cls, axis: Axis) -> Self:
        values = np.sort(axis.values).tolist()
        listed = tuple(values) if "values" in axis.table else ()
        return cls(axis.name, values[0], values[-1], axis.table["scale"] == "log", listed)

    @property
    def middle(self) -> float:
        if self.listed:
            return self.listed[len(self.listed) // 2]
        middle = math.sqrt(self.low * self.high) if self.is_log else (self.low + self.high) / 2
        return self.rounded(middle)

    def rounded(self, value: float) -> float:
        """To the digits that the screen can tell apart, so that job files read well, and a view
        that comes back is recognised."""
        width = abs(value) * math.log(self.high / self.low) if self.is_log else self.high - self.low
        return round(value, math.ceil(math.log10(_END_STEPS) - math.log10(width))) + 0.0

    def between(self, low: float, high: float, bounds: tuple[float, float]) -> Self:
        """As far as it lies within the bounds."""
        low, high = max(low, bounds[0]), min(high, bounds[1])
        if not (low < high and 0 < high - low < math.inf):
            raise InputError(
                f"{self.name} must run from a lower to a higher number, within its valid range "
                f"of {bounds[0]:g} to {bounds[1]:g}. Change the ends, or reset the view."
            )
        if self.is_log and not (low > 0 and high / low < math.inf):
            raise InputError(f"on a log scale, {self.name} must stay above 0. Raise its lower end.")
        exact = self._replace(low=low, high=high)
        low, high = (x if x in (self.low, self.high) else exact.rounded(x) for x in (low, high))
        return self._replace(low=max(low, bounds[0]), high=min(high, bounds[1]))

    def table(self, points: int) -> Table:
        scale = {"scale": "log"} if self.is_log else {}
        if not self.listed:
            return {"from": self.low, "to": self.high, "points": points} | scale
        first = min(max(bisect_right(self.listed, self.low) - 1, 0), len(self.listed) - 2)
        last = max(bisect_left(self.listed, self.high), first + 1)
        values = self.listed[first : last + 1]
        return {"values": list(values[:: max(len(values) // points, 1)])} | scale


@dataclass(frozen=True)
class Scene:
    tables: (
        Table  # of a job, less its axes. Their names keep the values that they would go back to.
    )
    spans: tuple[Span, Span]
    about: Table  # the model, as a result describes it
    helpers: frozenset[str] = frozenset()  # names that only the job's own expressions use
    python_file: str | Table = ""  # how a job names the model, if it came from a file

    @property
    def names(self) -> tuple[str, str]:
        return self.spans[0].name, self.spans[1].name

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of(self.about)

    @property
    def values(self) -> Table:
        """Of parameters and starts: numbers, or expressions as text."""
        return self.tables["parameters"] | self.tables["start"]

    @property
    def choices(self) -> list[str]:
        """The names that can be axes."""
        names = dict.fromkeys([*self.tables["parameters"], *self.variables])
        return [name for name in names if len(set(self.bounds(name))) == 2]

    @property
    def can_compute(self) -> bool:
        """A result does not hold the code of a Python model."""
        return self.tables["model"] is not None

    def bounds(self, name: str) -> tuple[float, float]:
        """The valid range, but for ends that depend on other names."""
        low, high = self.about.get("ranges", {}).get(name, ("", ""))
        return (
            -math.inf if isinstance(low, str) else float(low),
            math.inf if isinstance(high, str) else float(high),
        )

    def number(self, name: str) -> float:
        """Its value, or 0 if that is no real number."""
        try:
            given = {n: as_expression(value, n) for n, value in self.values.items()}
            with np.errstate(all="ignore"):
                value = float(evaluate_all(in_dependency_order(given), {})[name])
        except (InputError, KeyError, TypeError):
            return 0.0
        return value if math.isfinite(value) else 0.0

    def around(self, name: str) -> Span:
        """A first range for a name: a narrow valid one, or else half its value each way."""
        value, (least, most) = self.number(name), self.bounds(name)
        if circle := self.about.get("wrap", {}).get(name):
            return Span(name, 0.0, float(circle))
        if most - least <= 2 * max(abs(value), 1):
            return Span(name, least, most)
        reach = abs(value) / 2 or 1.0
        return Span(name, 0, 1).between(value - reach, value + reach, (least, most))

    def with_values(self, values: Mapping[str, Any]) -> Self:
        tables = self.tables | {key: dict(self.tables[key]) for key in ("parameters", "start")}
        for name, value in values.items():
            is_start = name in self.variables or name in tables["start"]
            tables["start" if is_start else "parameters"][name] = value
        return replace(self, tables=tables)

    def with_settings(self, table: str, **settings: Any) -> Self:
        changed = self.tables.get(table, {}) | settings
        return replace(self, tables=self.tables | {table: changed})

    def with_spans(self, across: Span, up: Span) -> Self:
        return replace(self, spans=(across, up))

    def with_axis(self, place: int, name: str, known: Mapping[str, Span]) -> Self:
        """Naming the other axis swaps the two. `known` has the ranges that names had before."""
        if name not in self.choices:
            raise unknown("axis", name, self.choices)
        if name == self.names[1 - place]:
            return self.with_spans(*self.spans[::-1])
        spans = list(self.spans)
        spans[place] = known.get(name) or self.around(name)
        return self.with_spans(*spans)

    def axes(self, size: Size) -> Table:
        return {span.name: span.table(n) for span, n in zip(self.spans, size, strict=True)}

    def job_tables(self, axes: Table) -> Table:
        tables = self.tables | {"axes": axes}
        given = {n: as_expression(x, n) for n, x in self.values.items() if n not in axes}
        observed = re.findall(r"\w+", spell_out(repr([tables.get(name) for name in MEASURES])))
        unused = self.helpers - needed_names([*(given.keys() - self.helpers), *observed], given)
        for key in ("parameters", "start"):
            tables[key] = {n: x for n, x in tables[key].items() if n in given and n not in unused}
        orbit = tables.get("orbit", {})
        followed = axes.get(orbit.get("follow", ""))
        if followed is None or len(followed.get("values", (0, 1))) < 2:
            tables["orbit"] = {k: v for k, v in orbit.items() if k not in ("follow", "direction")}
        return tables

    def job(self, axes: Table, **overrides: Any) -> Job:
        if not self.can_compute:
            raise InputError(
                "this result's model is Python code, which opening a result never runs. To compute "
                "more, name it, as in: scanner explore OUT.h5 --model mine.py:name"
            )
        return read_job(self.job_tables(axes) | overrides, {})
