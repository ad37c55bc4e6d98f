"""The paradox measure: where a stronger dose raises the population that it is meant to lower."""

from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from scanner.errors import InputError
from scanner.measures.base import Context, Field, Fields
from scanner.measures.cells import Cells
from scanner.measures.equilibrium import Stability, equilibrium_of
from scanner.measures.equilibrium.settings import read_search
from scanner.text.tables import as_table

if TYPE_CHECKING:
    from scanner.engine.engine import Engine


class Paradox(IntEnum):
    EXTINCT = 0
    UNSTABLE = 1
    STABLE_PARADOX = 2
    STABLE_NO_PARADOX = 3


class ParadoxMeasure:
    name = "paradox"
    needs: tuple[str, ...] = ("equilibrium",)
    steps = 1000

    def __init__(self, context: Context) -> None:
        model = context.model
        table = model._paradox | as_table(
            context.tables.get("paradox", {}), "[paradox]", ("of", "dose")
        )
        if len(table) < 2:
            raise InputError(
                "the paradox measure needs a state variable and a dose. "
                'Add [paradox] with, for example, of = "N" and dose = "q".'
            )
        of = context.variable(table["of"], "[paradox] of")
        dose = context.parameter(table["dose"], "[paradox] dose")
        self.settings: dict[str, Any] = {"of": of, "dose": dose}
        self._search = read_search(context)
        self.fields: tuple[Field, ...] = (
            Field("paradox", "int8", "paradox", tuple(kind.name.lower() for kind in Paradox)),
            Field("sensitivity", context.precision, f"d(equilibrium {of})/d({dose})"),
            Field("hormesis", context.precision, f"equilibrium {of} over that at {dose} = 0"),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        from scanner.measures.equilibrium import responses, solving

        row, dose = cells.model.variables.index(self.settings["of"]), self.settings["dose"]
        point = equilibrium_of(cells, known)
        with np.errstate(all="ignore"):
            sensitivity = responses.parameter_slopes(engine, cells, point, dose)[1][row]
            undosed = solving.find_equilibria(engine, cells.with_values({dose: 0.0}), self._search)
            hormesis = point[row] / undosed[row]
        paradox = np.select(
            [
                np.isnan(point[row]) | (point[row] == 0),
                known["stability"] != Stability.SINK,
                sensitivity > 0,
            ],
            [Paradox.EXTINCT, Paradox.UNSTABLE, Paradox.STABLE_PARADOX],
            Paradox.STABLE_NO_PARADOX,
        )
        sensitivity, hormesis = (
            np.where(np.isfinite(v), v, np.nan) for v in (sensitivity, hormesis)
        )
        values = zip(self.fields, (paradox, sensitivity, hormesis), strict=True)
        return {field.name: found.astype(field.dtype) for field, found in values}
