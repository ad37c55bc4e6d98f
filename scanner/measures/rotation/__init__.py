"""The rotation measure: turns a step, round an equilibrium or along a wrapped variable."""

from typing import TYPE_CHECKING, Any

from scanner.errors import InputError
from scanner.measures.base import Context, Field, Fields
from scanner.measures.cells import Cells
from scanner.measures.orbit.fates import FATES
from scanner.measures.orbit.settings import read_settings
from scanner.models.model import Model
from scanner.text.tables import as_table, as_texts

if TYPE_CHECKING:
    from scanner.backend.engine import Engine


def can_rotate(model: Model) -> bool:
    return len(model.variables) > 1 or bool(model._wrap)


class RotationMeasure:
    name = "rotation"
    needs: tuple[str, ...] = ("orbit",)

    def __init__(self, context: Context) -> None:
        model, where = context.model, "[rotation] variables"
        table = as_table(context.tables.get("rotation", {}), "[rotation]", ("variables",))
        usual = [name for name in model.variables if name in model._wrap][:1] or model.variables[:2]
        names = [context.variable(n, where) for n in as_texts(table.get("variables", usual), where)]
        if len(set(names)) != len(names) or not (
            len(names) == 2 or (len(names) == 1 and names[0] in model._wrap)
        ):
            raise InputError(
                "a rotation number needs two variables to turn in, or one that lives on a circle. "
                f"Name them in {where}, or give the circle's length under [model.wrap]."
            )
        self.settings: dict[str, Any] = {"variables": names}
        self.steps = read_settings(context).samples
        self.fields: tuple[Field, ...] = (
            Field("rotation", context.precision, "rotation number"),
            Field("rotation_error", context.precision, "error of the rotation number"),
            Field("rotation_p", "int16", "numerator of a locked rotation number"),
            Field("rotation_q", "int16", "denominator of a locked rotation number (0: none)"),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        from scanner.measures.rotation import turning

        fates = known[FATES]
        rows = tuple(cells.model.variables.index(name) for name in self.settings["variables"])
        if len(rows) == 1:
            found = turning.along_circle(engine, fates, rows[0], self.steps)
        else:
            found = turning.round_equilibrium(engine, cells, fates, rows, self.steps)
        return dict(zip((field.name for field in self.fields), engine.fetch(found), strict=True))
