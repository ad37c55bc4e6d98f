"""The basins measure: which attractor each start leads to."""

from typing import TYPE_CHECKING, Any

from scanner.errors import InputError
from scanner.measures.base import Context, Field, Fields
from scanner.measures.basins.attractors import FIELD, OUTCOMES, Attractor
from scanner.measures.cells import Cells
from scanner.measures.columns import Values
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import read_settings, read_table
from scanner.text.tables import as_table

if TYPE_CHECKING:
    from scanner.backend.engine import Engine


def is_basin_scan(context: Context) -> bool:
    """Whether the axes move the start and leave the map alone."""
    has_range = any(len(axis) > 1 for axis in context.axes)
    return has_range and not context.swept and read_table(context).get("basins") is not False


class BasinsMeasure:
    """Unlike other measures it compares cells, so its work is done on whole tiles, in `label`."""

    name = "basins"
    needs: tuple[str, ...] = ("orbit",)
    steps = 0

    def __init__(self, context: Context) -> None:
        as_table(context.tables.get("basins", {}), "[basins]", ())
        if context.swept:
            raise InputError(
                f"basins belong to one map, but axis '{context.swept[0]}' changes a parameter. "
                'Use state variables as the axes, or measure = "coexistence" for parameters.'
            )
        self._orbit, self._populations = read_settings(context), context.model._living
        self.settings: dict[str, Any] = {}
        self.fields: tuple[Field, ...] = (Field(FIELD, "int16", "attractor", OUTCOMES),)

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        return {}

    def label(self, engine: "Engine", fates: Fates, cell: Values) -> tuple[Values, list[Attractor]]:
        """Labels that count within this tile. `cell` holds ascending places in the whole grid."""
        from scanner.measures.basins.labelling import label_basins

        return label_basins(engine, fates, cell, self._orbit, self._populations)
