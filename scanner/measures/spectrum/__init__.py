"""The spectrum measure: every Lyapunov exponent, the Kaplan-Yorke dimension and hyperchaos."""

from dataclasses import replace
from enum import IntEnum
from typing import TYPE_CHECKING

from scanner.common.palette import OTHERS as OTHERS
from scanner.common.palette import PERIOD_COLOURS as PERIOD_COLOURS
from scanner.common.palette import Swatch
from scanner.common.tables import as_table as as_table
from scanner.common.typesetting import symbol as symbol
from scanner.measures.base import Catalogue as Catalogue
from scanner.measures.base import (
    Context,
    Field,
    Fields,
    Known,
    Measure,
    Summary,
    as_fields,
    class_names,
)
from scanner.measures.base import Labelled as Labelled
from scanner.measures.base import TileCells as TileCells
from scanner.measures.cells import Cells
from scanner.measures.charts import (
    DIVERGENT,
    Chart,
    Charts,
    Classes,
    Numbers,
    Panels,
    Shown,
)
from scanner.measures.charts import UNDEFINED as UNDEFINED
from scanner.measures.charts import Choice as Choice
from scanner.measures.charts import Classified as Classified
from scanner.measures.charts import Density as Density
from scanner.measures.charts import Fractions as Fractions
from scanner.measures.charts import Interest as Interest
from scanner.measures.charts import PointSet as PointSet
from scanner.measures.charts import Staircase as Staircase
from scanner.measures.charts import Zeros as Zeros
from scanner.measures.charts import bit_names as bit_names
from scanner.measures.charts import by_name as by_name
from scanner.measures.charts import own_classes as own_classes
from scanner.measures.orbit import EXPONENT_CHART
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import read_settings

if TYPE_CHECKING:
    from scanner.backend.engine import Engine


_MOST_PANELS = 4
_SWATCHES = {
    "not_chaotic": Swatch("#cfe8f7", "not chaotic"),
    "chaotic": Swatch("#e69f00", "chaotic"),
    "hyperchaotic": Swatch("#8c003a", "hyperchaotic"),
    "divergent": DIVERGENT,
}


class Chaos(IntEnum):
    NOT_CHAOTIC = 0
    CHAOTIC = 1
    HYPERCHAOTIC = 2
    DIVERGENT = 3


class SpectrumMeasure(Measure):
    name = "spectrum"
    needs = ("orbit",)
    summaries = (Summary("hyperchaos", "hyperchaos"),)

    def __init__(self, context: Context) -> None:
        context.table("spectrum")
        dimension, precision = len(context.model.variables), context.precision
        self.settings = {}
        self._samples = read_settings(context).samples
        self.steps = self._samples * max(1, dimension**2 // 4)
        self.fields = (
            Field(
                "spectrum", precision, "Lyapunov exponents", index="spectrum_rank", length=dimension
            ),
            Field("kaplan_yorke", precision, "Kaplan-Yorke dimension"),
            Field("hyperchaos", "int8", "hyperchaos", class_names(Chaos)),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.spectrum.exponents import all_exponents

        found = engine.fetch(all_exponents(engine, known[Fates], self._samples))
        return as_fields(self.fields, found._asdict())

    @staticmethod
    def charts(shown: Shown) -> Charts:
        whole = spectrum_chart(shown)
        each: list[Chart] = [
            replace(whole, field=f"spectrum_{rank}", label=f"Lyapunov exponent {name}", parts=())
            for rank, name in enumerate(whole.parts, 1)
        ]
        return {
            "spectrum": whole if len(shown.names) == 1 else Panels(each[:_MOST_PANELS]),
            "kaplan_yorke": Numbers("kaplan_yorke", "Kaplan–Yorke dimension"),
            "hyperchaos": Classes("hyperchaos", "Orbit", swatches=_SWATCHES),
            **{chart.field: chart for chart in each},
        }


def spectrum_chart(shown: Shown) -> Numbers:
    """Along a line: all the exponents together."""
    parts = tuple(rf"$\lambda_{{{rank + 1}}}$" for rank in range(len(shown.variables)))
    return replace(EXPONENT_CHART, field="spectrum", splits_always=False, parts=parts)


MEASURE = SpectrumMeasure
