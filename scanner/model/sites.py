"""Giving each site of an array a row of the state, with a name and a start of its own.

A model's step still takes and returns whole arrays. All else sees a plain map of many variables.
"""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from scanner.common import limits
from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.model.complex_numbers import part_names
from scanner.model.expression import Expression
from scanner.model.lattice import for_parts
from scanner.model.map import STEP, Map, as_state, at_site, start_of
from scanner.model.names import lag_of

Shape = tuple[int, ...]


class OverSites(np.ndarray):
    """Marks a start that differs from site to site. Its last axis is that of the sites."""


@dataclass(frozen=True, eq=False)
class Listed(Expression):
    """A start that is given as an array."""

    numbers: Values

    @classmethod
    def read(cls, given: object, where: str, shape: Shape | None = None) -> "Listed":
        numbers = as_numbers(given, where)
        if shape is not None and numbers.shape != shape:
            raise InputError(
                f"{where} has the shape {list(numbers.shape)}, and the variable has "
                f"{list(shape)}. Give a number for each site, or one for all."
            )
        return cls(numbers.tolist(), where, (), numbers)

    @property
    def canonical(self) -> str:
        return digest_of(self.numbers)

    def evaluate(self, values: Mapping[str, Any], xp: ModuleType = np) -> Values:
        return self.numbers.ravel().view(OverSites)


def is_array(value: object) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))


def as_numbers(given: object, where: str) -> Values:
    try:
        numbers = np.asarray(given)
    except ValueError:
        raise InputError(f"{where} has rows of unlike lengths. Give them all the same.") from None
    if numbers.dtype.kind not in "biuf" or not numbers.ndim or not numbers.size:
        raise InputError(f"{where} must be a list of real numbers, or a list of such lists.")
    if not np.isfinite(numbers).all():
        place = np.argwhere(~np.isfinite(numbers))[0] + 1
        raise InputError(f"{where} has no finite number at {place.tolist()}. Write 0 for none.")
    return np.array(numbers, float, order="C") + 0.0


def digest_of(numbers: Values) -> str:
    return f"{numbers.shape} {hashlib.sha256(numbers.astype('<f8').tobytes()).hexdigest()}"


@dataclass(frozen=True)
class _OfSites(Expression):
    """The start of one site of a variable; or without a `site`, the largest magnitude of all."""

    site: int | None

    @property
    def names(self) -> tuple[str, ...]:
        return (str(self.source),)

    def evaluate(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        value = values[str(self.source)]
        if not isinstance(value, OverSites):
            return value
        each = np.asarray(value)
        return np.abs(each).max(axis=-1) if self.site is None else each[..., self.site]


def over_sites(value: Any, shape: Shape) -> Any:
    """Marks an array whose last axes have that shape."""
    return for_parts(
        lambda x: np.reshape(x, (*np.shape(x)[: -len(shape)], -1)).view(OverSites), value
    )


def sites_first(value: Any, axes: int) -> Any:
    """Lets a start broadcast with values that have so many axes of cells."""
    if not isinstance(value, OverSites):
        return value
    return np.moveaxis(np.asarray(value)[(None,) * (axes + 1 - value.ndim)], -1, 0)


def check_dimension(dimension: int) -> None:
    if not 1 <= dimension <= limits.DIMENSION:
        raise InputError(
            f"the model has {dimension:,} state variables, counting each site; it needs from 1 to "
            f"the limit of {limits.DIMENSION:,}, each with an equation and a start."
        )


def with_sites(model: Map, given: Mapping[str, Shape]) -> Map:
    """Takes a lowered map. An array's complex parts and delayed values are arrays too."""
    if not given:
        return model
    origins = {part: name for name in model.complex for part in part_names(name)}
    owners = {name: origins.get(lag_of(name)[0], lag_of(name)[0]) for name in model.variables}
    shapes = {name: given[owner] for name, owner in owners.items() if owner in given}
    check_dimension(
        sum(math.prod(shapes.get(name, ())) for name in model.variables if name != STEP)
        - bool(model.flow)
    )
    rows = {name: [name] for name in model.variables}
    derived = dict(model.derived)
    for name, shape in shapes.items():
        rows[name] = [at_site(name, np.add(site, 1).tolist()) for site in np.ndindex(shape)]
        derived |= {row: _OfSites(name, "[start]", (), site) for site, row in enumerate(rows[name])}
        if start_of(name) in derived:
            derived[start_of(name)] = _OfSites(name, "[start]", (), None)
    found = replace(
        model,
        variables=tuple(row for own in rows.values() for row in own),
        hidden=tuple(row for name in model.hidden for row in rows[name]),
        circles={
            **model.circles,
            **{row: x for name, x in model.circles.items() for row in rows[name]},
        },
        derived=derived,
        sites=shapes,
    )
    if not model.flow:
        return found
    first = [found.rows[name].start for name in model.variables]
    idle = tuple(first[row] for row in model.flow.idle_rows)
    return replace(
        found, flow=model.flow._replace(peaking=first[model.flow.peaking], idle_rows=idle)
    )


def stepped(model: Map, state: Values, parameters: Mapping[str, Any]) -> list[Values]:
    """Applies the step to a plain vector, for a check. Each result has an entry for each site."""
    pairs = zip(model.rows.values(), model.shapes, strict=True)
    found = as_state(
        model.step(tuple(state[rows].reshape(shape)[()] for rows, shape in pairs), parameters)
    )
    return [
        np.broadcast_to(x, shape).ravel()
        for x, shape in zip(found, model.result_shapes, strict=True)
    ]
