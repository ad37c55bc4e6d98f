"""Expressions of a result's fields and axes, and the cell at which one is least or greatest."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scanner.common.arrays import Masked, Values
from scanner.common.errors import InputError
from scanner.common.files import PathLike
from scanner.common.tables import Table, as_choice, as_named, as_text
from scanner.job.axes import held_positions
from scanner.model.expression import (
    as_expression,
    evaluate_all,
    in_dependency_order,
    needed_names,
)
from scanner.model.names import Scope
from scanner.store.header import Header
from scanner.store.result import Result, source_of
from scanner.store.sources import Source

_CELLS_AT_ONCE = 2**22
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not")
_CHOICES = ("if", "where", "else")


def split_rank(header: Header, name: str) -> tuple[str, int | None]:
    """NAME_2 is the second value of a field that has several in a cell."""
    fields, parts = (
        {field.name: field for field in header.fields},
        re.fullmatch(r"(.+)_(\d{1,9})", name),
    )
    if name in fields or not parts or parts[1] not in fields or not fields[parts[1]].index:
        return name, None
    if not 1 <= int(parts[2]) <= (length := fields[parts[1]].length):
        raise InputError(f"'{parts[1]}' has values 1 to {length}. Choose one of those.")
    return parts[1], int(parts[2])


class Formula:
    """It may use fields, axes and parameters. A class's name is 1 in the cells of that class."""

    def __init__(self, source: Source, text: str, where: str) -> None:
        self._source, header = source, source.header
        self._axes, given = [axis.name for axis in header.axes], header.job.get("parameters", {})
        fields = [field.name for field in header.fields]
        self._classes = {n: f for f in reversed(header.fields) if not f.index for n in f.classes}
        words = re.findall(r"\w+", as_text(text, where))
        fields += [word for word in words if split_rank(header, word)[1]]
        known = dict.fromkeys([*fields, *self._axes, *given, *self._classes])
        self._expression = as_expression(text, where, Scope(known))
        self._expression.require_names(known, "It may use fields, axes, parameters and classes.")
        names = [name for name in self._expression.names if name in known]
        self._fields = [name for name in names if name in fields]
        classes = (name for name in names if name not in {*fields, *self._axes, *given})
        self._classes = {name: self._classes[name] for name in classes}
        for name, field in self._classes.items():
            if field.name in self._fields:
                raise InputError(f"in {where}, write just '{name}' for the cells of that class.")
        for field in (f for f in header.fields if f.index and f.name in self._fields):
            raise InputError(
                f"'{field.name}' has several values a cell. Choose one, as in {field.name}_1."
            )
        values = {n: as_expression(x, n) for n, x in given.items()} if given.keys() & names else {}
        needed = needed_names(set(names) - {*fields}, values)
        self._values = in_dependency_order({n: x for n, x in values.items() if n in needed})
        for value in self._values.values():
            value.require_names([*self._axes, *self._values], f"So {where} cannot use it.")

    @property
    def is_condition(self) -> bool:
        last = self._expression.program[-1]
        return last.text in (_TESTS if last.kind == "apply" else self._classes)

    def select(self, picks: Sequence[Values]) -> Masked:
        """Is like `Source.select`. It is NaN where one of its fields is, unless it has an `if`."""
        header, shape = self._source.header, tuple(pick.size for pick in picks)
        read = {name: self._field(name, picks) for name in self._fields}
        for name, field in self._classes.items():
            read[name] = self._source.select(field.name, picks) == field.classes.index(name)
        lines = np.ix_(*(axis.values[pick] for axis, pick in zip(header.axes, picks, strict=True)))
        known = evaluate_all(self._values, dict(zip(self._axes, lines, strict=True)))
        numbers = {name: values.data.astype(float) for name, values in read.items()}
        found, missing = (
            np.array(np.broadcast_to(self._expression.evaluate(known | numbers), shape), float),
            np.zeros(shape, bool),
        )
        has_choice = any(step.text in _CHOICES for step in self._expression.program)
        for name, values in read.items():
            missing |= np.ma.getmaskarray(values)
            found[np.isnan(numbers[name]) & (not has_choice)] = np.nan
        return np.ma.MaskedArray(found, missing)

    def _field(self, name: str, picks: Sequence[Values]) -> Masked:
        whole, rank = split_rank(self._source.header, name)
        values = self._source.select(whole, picks)
        return values if rank is None else values[..., rank - 1]


def best(
    result: Result | PathLike,
    field: str,
    goal: str = "min",
    *,
    where: str | None = None,
    at: Mapping[str, float | str] | None = None,
) -> Table:
    """Find the cell at which a field, or an expression of fields, is least or greatest.

    >>> axes, catch = {"r": [1.5, 2.5, 3.2, 4]}, {"catch": "x/2"}
    >>> result = scan(model="logistic", axes=axes, quantities=catch)
    >>> found = best(result, "mean_catch", "max", where="period == 1")
    >>> found["cell"], round(found["value"], 6)
    ({'r': 2.5}, 0.3)

    Args:
        result: A `Result`, or the path of a scan's output.
        field: A field, or an expression of fields, axes and parameters.
        goal: "min" or "max".
        where: A condition that the cell must meet, such as "max_x < 2 and periodic".
        at: Axes to hold at their nearest values.

    Returns:
        A dict of `value`, `cell` (each axis's value), `index` (the cell's place in the fields) and
        `share` (of the computed cells that meet the condition). Of equal cells it is the first.
    """
    source, sign = source_of(result), 1 if as_choice(goal, "goal", ("min", "max")) == "min" else -1
    objective = Formula(source, field, "the field")
    condition = None if where is None else Formula(source, where, "the condition")
    axes, held = source.header.axes, held_positions(source.header.axes, as_named(at or {}, "--at"))
    picks = [np.atleast_1d(held.get(axis.name, np.arange(len(axis)))) for axis in axes]
    parts = min(math.ceil(math.prod(map(len, picks)) / _CELLS_AT_ONCE), len(picks[0]))
    least: tuple[float, list[int]] | None = None
    computed = meeting = 0
    for part in np.array_split(picks[0], parts):
        own = [part, *picks[1:]]
        values = objective.select(own)
        is_met = ~np.ma.getmaskarray(values) & (meets(condition.select(own)) if condition else True)
        computed, meeting = computed + values.count(), meeting + int(is_met.sum())
        if (places := np.flatnonzero(is_met & ~np.isnan(values.data))).size:
            place = places[np.argmin(sign * values.data.flat[places])]
            index = [
                int(x[i]) for x, i in zip(own, np.unravel_index(place, values.shape), strict=True)
            ]
            least = min(filter(None, [least, (sign * float(values.data.flat[place]), index)]))
    if least is None:
        which = f" meets '{where}' and" if where else ""
        raise InputError(
            f"no cell{which} has a value of '{field}'. Widen the axes, or ask for less."
        )
    cell: dict[str, Any] = {a.name: float(a.values[i]) for a, i in zip(axes, least[1], strict=True)}
    return {
        "value": sign * least[0],
        "cell": cell,
        "index": least[1],
        "share": meeting / int(computed),
    }


def meets(condition: Masked) -> Values:
    return np.nan_to_num(condition.filled(0)) != 0
