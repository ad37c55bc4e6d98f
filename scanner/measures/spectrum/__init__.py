"""The spectrum measure: every Lyapunov exponent, the Kaplan-Yorke dimension and hyperchaos."""

from enum import IntEnum
from typing import TYPE_CHECKING, Any

from scanner.measures.base import Context, Field, Fields, as_fields
from scanner.measures.cells import Cells
from scanner.measures.orbit.fates import FATES
from scanner.measures.orbit.settings import read_settings
from scanner.text.tables import as_table

if TYPE_CHECKING:
    from scanner.backend.engine import Engine


class Chaos(IntEnum):
    NOT_CHAOTIC = 0
    CHAOTIC = 1
    HYPERCHAOTIC = 2
    DIVERGENT = 3


class SpectrumMeasure:
    name = "spectrum"
    needs: tuple[str, ...] = ("orbit",)

    def __init__(self, context: Context) -> None:
        as_table(context.tables.get("spectrum", {}), "[spectrum]", ())
        dimension, precision = len(context.model.variables), context.precision
        self.settings: dict[str, Any] = {}
        self._samples = read_settings(context).samples
        self.steps = self._samples * max(1, dimension**2 // 4)
        self.fields: tuple[Field, ...] = (
            Field(
                "spectrum", precision, "Lyapunov exponents", index="spectrum_rank", length=dimension
            ),
            Field("kaplan_yorke", precision, "Kaplan-Yorke dimension"),
            Field("hyperchaos", "int8", "hyperchaos", tuple(kind.name.lower() for kind in Chaos)),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        from scanner.measures.spectrum.exponents import all_exponents

        found = engine.fetch(all_exponents(engine, known[FATES], self._samples))
        return as_fields(self.fields, found._asdict())
