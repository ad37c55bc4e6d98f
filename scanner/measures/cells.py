"""A batch of cells: the value of every name in each."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from scanner.equations import Expression, evaluate_all
from scanner.measures.columns import Places, Values
from scanner.models.model import Model


class Cells:
    """`parameters` and `start` have a row for each name and a column for each cell."""

    def __init__(
        self,
        model: Model,
        definitions: Mapping[str, Expression],
        coordinates: Mapping[str, Any],
        precision: str,
    ) -> None:
        self.model, self.definitions, self.precision = model, definitions, precision
        self._coordinates = dict(coordinates)
        self.count = np.broadcast(*coordinates.values()).size
        self.values = evaluate_all(definitions, coordinates)
        self.parameters = self.stack(self.values[name] for name in model.parameters)
        self.start = self.stack(self.values[name] for name in model.variables)

    def stack(self, values: Iterable[Any]) -> Values:
        rows = [np.broadcast_to(value, self.count) for value in values]
        with np.errstate(over="ignore"):
            return np.array(rows, self.precision).reshape(len(rows), self.count)

    def with_values(self, values: Mapping[str, Any]) -> "Cells":
        """The same cells with these names held, and every expression of them following."""
        held = {name: np.broadcast_to(value, self.count) for name, value in values.items()}
        return Cells(self.model, self.definitions, self._coordinates | held, self.precision)

    def subset(self, places: Places) -> "Cells":
        coordinates = {
            n: np.broadcast_to(v, self.count)[places] for n, v in self._coordinates.items()
        }
        return Cells(self.model, self.definitions, coordinates, self.precision)

    def uncontrolled(self) -> "Cells":
        """With any control switched off, which moves no equilibrium."""
        return self.with_values(self.model._neutral) if self.model._neutral else self
