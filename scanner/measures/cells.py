"""A batch of cells: the value of every name in each, on the host or on a device."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from scanner.common.arrays import Values, as_slice
from scanner.common.tables import Table
from scanner.model.expression import Expression, evaluate_all, needed_names
from scanner.model.map import Map

if TYPE_CHECKING:
    from scanner.backend.device import Column
    from scanner.backend.engine import Engine


class Cells:
    """The `coordinates` broadcast to a grid, of which these are the `chosen` flat indices.

    `parameters` and `start` have a row for each name and a column for each cell.
    """

    def __init__(
        self,
        model: Map,
        definitions: Mapping[str, Expression],
        coordinates: Mapping[str, Any],
        precision: str,
        chosen: range | None = None,
    ) -> None:
        self.model, self.definitions, self.precision = model, definitions, precision
        self._coordinates, self._axes = dict(coordinates), set(coordinates)
        self._grid = np.broadcast_shapes((1,), *map(np.shape, coordinates.values()))
        self._chosen = range(math.prod(self._grid)) if chosen is None else chosen
        self.count = len(self._chosen)

    @cached_property
    def values(self) -> Table:
        return evaluate_all(self.definitions, self._each_cells_coordinates)

    @cached_property
    def parameters(self) -> Values:
        return self.stack(self.values[name] for name in self.model.parameters)

    @cached_property
    def start(self) -> Values:
        return self.stack(self.values[name] for name in self.model.variables)

    @cached_property
    def _each_cells_coordinates(self) -> dict[str, Values]:
        cells, pairs = as_slice(self._chosen), self._coordinates.items()
        return {name: np.broadcast_to(value, self._grid).ravel()[cells] for name, value in pairs}

    def defines(self, name: str) -> bool:
        return name in self._coordinates or name in self.definitions

    def stack(self, values: Iterable[Any]) -> Values:
        rows = [np.broadcast_to(value, self.count) for value in values]
        with np.errstate(over="ignore"):
            return np.array(rows, self.precision).reshape(len(rows), self.count)

    def with_values(self, values: Mapping[str, float]) -> "Cells":
        """The same cells with these names held, and every expression of them following."""
        held = self._coordinates | {n: np.broadcast_to(v, (1,)) for n, v in values.items()}
        cells = Cells(self.model, self.definitions, held, self.precision, self._chosen)
        cells._grid, cells._axes = self._grid, self._axes - set(values)
        return cells

    def subset(self, places: Values) -> "Cells":
        coordinates = {name: v[places] for name, v in self._each_cells_coordinates.items()}
        return Cells(self.model, self.definitions, coordinates, self.precision)

    def over_period(self) -> "Cells":
        """For `Engine.over_period`."""
        cells = self.with_values({})
        cells.model = self.model.over_period
        return cells

    def at_rest(self) -> "Cells":
        """For `Engine.field`, with the model's `sources`."""
        cells = self.with_values({})
        cells.model = self.model.at_rest
        return cells

    def neutral(self) -> "Cells":
        """As the equilibria are sought: with the model's `neutral` values."""
        return self.with_values(self.model.neutral) if self.model.neutral else self

    def load(self, engine: "Engine", wanted: Sequence[str | Expression]) -> "Column":
        """A row for each name or expression, filled in on the device from each cell's index.

        What depends on one axis at most is worked out here, along that axis alone. So is the rest
        on a CPU, and in float32, where the device could lose digits to cancellation, and for a
        map with complex parts or a forcing period, which only NumPy works out.
        """
        from scanner.measures.iterating import evaluate

        rows = tuple(name if isinstance(name, str) else f"row {i}" for i, name in enumerate(wanted))
        known = dict(self._coordinates)
        definitions = {name: x for name, x in self.definitions.items() if name not in known}
        definitions |= {r: x for r, x in zip(rows, wanted, strict=True) if not isinstance(x, str)}
        can_defer = (
            engine.device.is_remote and self.precision == "float64" and not self.model.derived
        )
        needed, deferred = needed_names(rows, definitions), []
        for name in filter(needed.__contains__, definitions):
            if can_defer and len(needed_names([name], definitions) & self._axes) > 1:
                deferred.append((name, definitions[name]))
            else:
                known[name] = definitions[name].evaluate(known)
        given = tuple(name for name in known if name in needed) if deferred else rows
        with np.errstate(over="ignore"):
            # A map without parameters still needs a row.
            tables = [np.array(x, self.precision) for x in [known[n] for n in given] or [0]]
        column = engine.device.spread(tables, self._grid, self._chosen)
        if not deferred:
            return column
        return engine.compute(
            evaluate, None, (column,), given=given, definitions=tuple(deferred), wanted=rows
        )
