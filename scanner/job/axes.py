"""The axes of a scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner.common import limits
from scanner.common.errors import InputError, shorten, unknown
from scanner.common.tables import Table, as_choice, as_integer, as_table
from scanner.model.expression import as_number

_FORMS = "{ from = 1, to = 2, points = 100 } or { values = [1, 1.5, 2] }"


@dataclass(frozen=True)
class Axis:
    name: str
    values: NDArray[np.float64]
    table: Table  # as a job file would give it

    def __len__(self) -> int:
        return self.values.size

    def thinned(self, most: int) -> NDArray[np.intp]:
        """At most this many positions, evenly spread."""
        return np.linspace(0, len(self) - 1, min(len(self), most)).round().astype(np.intp)

    def at(self, place: Any, xp: ModuleType = np) -> Any:
        """The value at a place between 0, the axis's least, and 1, its greatest."""
        low, high = float(self.values.min()), float(self.values.max())
        if self.table["scale"] == "log":
            return low * xp.exp(place * np.log(high / low))
        return low + place * (high - low)

    def place_of(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """The inverse of `at`."""
        low, high = self.values.min(), self.values.max()
        if self.table["scale"] == "log":
            return np.log(values / low) / np.log(high / low)
        return (values - low) / (high - low)


def read_axis(name: str, given: object) -> Axis:
    where = f"[axes] {name}"
    if isinstance(given, list | tuple | np.ndarray | range):
        given = {"values": given}
    if not isinstance(given, Mapping):
        raise InputError(f"{where} must be {_FORMS}, not {shorten(given)}.")
    table = as_table(given, where, ("from", "to", "points", "scale", "values"))
    scale = as_choice(table.pop("scale", "linear"), "scale", ("linear", "log"))
    if set(table) == {"values"}:
        values = _listed(table["values"], where)
        table = {"values": values.tolist()}
    elif set(table) == {"from", "to", "points"}:
        table = {
            "from": as_number(table["from"], f"{where} from"),
            "to": as_number(table["to"], f"{where} to"),
            "points": as_integer(table["points"], f"{where} points", 1, limits.AXIS_POINTS),
        }
        values = _spaced(table["from"], table["to"], table["points"], scale, where)
    else:
        raise InputError(f"{where} has {', '.join(table) or 'no keys'}; it must be {_FORMS}.")
    if scale == "log":
        _require_positive(values.min(), where)
    if not np.isfinite(values).all():
        raise InputError(f"{where} spans more than a float can hold. Narrow it.")
    if np.unique(values).size < values.size:
        raise InputError(f"{where} repeats a value. Widen it, or use fewer points.")
    return Axis(name, values, table | {"scale": scale})


def held_positions(axes: Sequence[Axis], at: Table) -> dict[str, int]:
    """Finds the nearest value on each axis that is named."""
    by_name, held = {axis.name: axis for axis in axes}, {}
    for name, given in at.items():
        if name not in by_name:
            raise unknown("axis", name, by_name, "--at")
        values, value = by_name[name].values, as_number(given, f"--at {name}")
        is_inside = values.min() <= value <= values.max()
        if not (is_inside or np.isclose(values, value, atol=0).any()):
            raise InputError(
                f"--at {name}={value:g} is outside the scan. "
                f"Choose a value from {values.min():g} to {values.max():g}."
            )
        held[name] = int(np.abs(values - value).argmin())
    return held


def _listed(given: Any, where: str) -> NDArray[np.float64]:
    is_list = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1
    if not is_list or not 1 <= len(given) <= limits.AXIS_POINTS:
        raise InputError(
            f"{where} values must be a list of 1 to {limits.AXIS_POINTS:,} numbers, "
            f"not {shorten(given)}."
        )
    items = given.tolist() if hasattr(given, "tolist") else given
    return np.array([as_number(item, f"{where} values") for item in items])


def _spaced(first: float, last: float, points: int, scale: str, where: str) -> NDArray[np.float64]:
    if points == 1 and first != last:
        raise InputError(
            f"{where} cannot include both ends with 1 point. "
            f"Use more points, or values = [{first}]."
        )
    with np.errstate(all="ignore"):
        if scale == "linear":
            return np.linspace(first, last, points)
        _require_positive(min(first, last), where)
        return np.geomspace(first, last, points)


def _require_positive(least: float, where: str) -> None:
    if least <= 0:
        raise InputError(f"{where} has a log scale, so it must stay above 0; it reaches {least:g}.")
