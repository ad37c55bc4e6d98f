"""The spectrum measure: the Lyapunov exponents, the Kaplan-Yorke dimension and hyperchaos."""

from dataclasses import replace
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from scanner.common import limits
from scanner.common.palette import OTHERS, PERIOD_COLOURS, Swatch
from scanner.common.tables import Table, as_integer
from scanner.measures import chart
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
from scanner.measures.cells import Cells
from scanner.measures.orbit import EXPONENT_CHART, REGIMES
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import read_settings

if TYPE_CHECKING:
    from scanner.backend.engine import Engine


_MOST_PANELS = 4
_TORI = PERIOD_COLOURS[1:7]  # the first is that of cycles
_SWATCHES = {
    "not_chaotic": Swatch("#cfe8f7", "not chaotic"),
    "chaotic": Swatch("#e69f00", "chaotic"),
    "hyperchaotic": Swatch("#8c003a", "hyperchaotic"),
    "divergent": chart.DIVERGENT,
}


class Chaos(IntEnum):
    NOT_CHAOTIC = 0
    CHAOTIC = 1
    HYPERCHAOTIC = 2
    DIVERGENT = 3


class SpectrumMeasure(Measure):
    name = "spectrum"
    title = "All exponents"
    needs = ("orbit",)
    summaries = (Summary("hyperchaos", "hyperchaos"),)

    def __init__(self, context: Context) -> None:
        table, dimension = context.table("spectrum", ("exponents",)), context.model.exponents
        self.settings, self._count, precision = {}, None, context.precision
        if "exponents" in table:
            most = min(dimension, limits.DENSE_DIMENSION)
            count = as_integer(table["exponents"], "[spectrum] exponents", min(2, most), most)
            self.settings["exponents"] = count
            self._count, dimension = count if count < dimension else None, count
        if context.model.has_memory:  # its state has more directions
            self._count = dimension
        if self._count is None:
            context.require_few(
                "the whole spectrum",
                "Ask for its leading part, as with exponents = 8 under [spectrum].",
            )
        self._samples = read_settings(context).samples
        self.steps = self._samples * max(1, dimension**2 // 4)
        ranked = Field("spectrum", precision, "Lyapunov exponents", index="spectrum_rank")
        self.fields = (
            replace(ranked, length=dimension),
            Field("kaplan_yorke", precision, "Kaplan-Yorke dimension"),
            Field("hyperchaos", "int8", "hyperchaos", class_names(Chaos)),
            Field("spectrum_resolved", "int16", "leading exponents that are not upper bounds"),
            Field("torus_dimension", "int16", "dimension of the torus (0: none, or not known)"),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.spectrum.exponents import all_exponents
        from scanner.measures.spectrum.flows import flow_exponents
        from scanner.measures.spectrum.memory import with_memory

        exponents = flow_exponents if cells.model.flow else all_exponents
        found = engine.fetch(exponents(engine, known[Fates], self._samples, self._count))
        # Only angles can fill all their directions. Elsewhere something is conserved, whose
        # exponents are 0 too, or the zeros go on beyond the leading part.
        zeros, model = found.torus_dimension, cells.model
        angles = sum(name in model.circles for name in model.variables)
        is_unknown = (zeros >= len(found.spectrum)) & ((zeros > angles) | bool(self._count))
        found = found._replace(torus_dimension=np.where(is_unknown, 0, zeros))
        if model.has_memory:
            found = with_memory(model, found, engine.fetch(known[Fates]))
        return as_fields(self.fields, found._asdict())

    @staticmethod
    def method(job: Table) -> str:
        return (
            "The Lyapunov spectrum came from the growth of lengths and volumes in tangent space, "
            "and the dimension from the formula of Kaplan and Yorke (1979, doi:10.1007/BFb0064319)."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        whole = spectrum_chart(shown)
        each: list[chart.Chart] = [
            replace(whole, field=f"spectrum_{rank}", label=f"Lyapunov exponent {name}", parts=())
            for rank, name in enumerate(whole.parts, 1)
        ]
        return {
            "spectrum": whole if len(shown.names) == 1 else chart.Panels(each[:_MOST_PANELS]),
            "kaplan_yorke": chart.Numbers("kaplan_yorke", "Kaplan–Yorke dimension"),
            "hyperchaos": chart.Classes("hyperchaos", "Orbit", swatches=_SWATCHES),
            "torus_dimension": chart.Classes("torus_dimension", "Attractor", classify=_tori),
            **{one.field: one for one in each},
        }


def _tori(shown: chart.Shown) -> chart.Classified:
    dimension = shown.read("torus_dimension").data
    swatches = [Swatch(colour, f"{n}-torus", f"T{n}") for n, colour in enumerate(_TORI, 1)]
    swatches.append(Swatch(OTHERS, f"over {len(_TORI)}"))
    regimes, others = chart.by_name(shown, "regime", REGIMES)
    places = np.where(dimension > 0, np.minimum(dimension - 1, len(_TORI)), len(swatches) + regimes)
    return chart.Classified(places, swatches + others)


def spectrum_chart(shown: chart.Shown) -> chart.Numbers:
    """Along a line: all the exponents together."""
    parts = tuple(rf"$\lambda_{{{rank + 1}}}$" for rank in range(shown.field("spectrum").length))
    return replace(EXPONENT_CHART, field="spectrum", splits_always=False, parts=parts)


MEASURE = SpectrumMeasure
