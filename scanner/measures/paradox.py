"""The paradox measure: where a stronger dose raises the population that it is meant to lower."""

from enum import IntEnum
from typing import TYPE_CHECKING, Any

from scanner.errors import InputError
from scanner.measures.base import Context, Field, Fields
from scanner.measures.cells import Cells
from scanner.measures.equilibrium import POINT, STABILITY, Stability
from scanner.measures.equilibrium.settings import read_search
from scanner.text.tables import as_table

if TYPE_CHECKING:
    from jax import Array

    from scanner.backend.engine import Engine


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
        slopes = responses.parameter_slopes(engine, cells, known[POINT], dose)
        undosed = solving.find_equilibria(engine, cells.with_values({dose: 0.0}), self._search)
        given = (known[POINT], known[STABILITY], slopes.shift, undosed)
        found = engine.fetch(engine.compute(dose_response, None, given, row=row))
        return {field.name: values for field, values in zip(self.fields, found, strict=True)}


def dose_response(
    step: None, point: "Array", stability: "Array", shift: "Array", undosed: "Array", *, row: int
) -> tuple["Array", ...]:
    """The kernel that gives the three fields, for the variable in this row."""
    import jax.numpy as jnp

    from scanner.backend.states import first_of

    paradox = first_of(
        (jnp.isnan(point[row]) | (point[row] == 0), Paradox.EXTINCT),
        (stability != Stability.SINK, Paradox.UNSTABLE),
        (shift[row] > 0, Paradox.STABLE_PARADOX),
        otherwise=Paradox.STABLE_NO_PARADOX,
    )
    numbers = (shift[row], point[row] / undosed[row])
    return paradox.astype(jnp.int8), *(jnp.where(jnp.isfinite(x), x, jnp.nan) for x in numbers)
