"""The quantities measure: the mean and the extremes of a job's own expressions."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from scanner.common import limits
from scanner.common.errors import InputError
from scanner.common.tables import Table, as_named
from scanner.common.wording import assignments, in_words, is_flow
from scanner.measures import chart
from scanner.measures.base import Context, Field, Fields, Known, Measure, as_fields
from scanner.measures.cells import Cells
from scanner.measures.observed import Observed
from scanner.measures.orbit import STATISTICS
from scanner.measures.orbit.settings import KEYS, read_settings

if TYPE_CHECKING:
    from scanner.backend.engine import Engine

_WORDS = {**STATISTICS, "error": "error of the mean"}


class QuantitiesMeasure(Measure):
    name = "quantities"
    observed: Observed

    def __init__(self, context: Context) -> None:
        given = self.expressions(context.table(self.name, None))
        if not 1 <= len(given) <= limits.QUANTITIES:
            raise InputError(
                f"[quantities] needs from 1 to {limits.QUANTITIES} expressions, each with a name, "
                'as in harvest = "q x".'
            )
        for name in given.keys() & {*context.model.fielded}:
            raise InputError(
                f"the quantity '{name}' has the name of a variable, whose fields the orbit measure "
                "gives. Rename it."
            )
        self.observed = Observed(context, self.name, given, over_time=True)
        self.settings, self._orbit = self.observed.sources, read_settings(context)
        self.steps = self._orbit.samples
        self.fields = tuple(
            Field(f"{prefix}_{name}", context.precision, f"{words} of {name}")
            for name in given
            for prefix, words in _WORDS.items()
        )

    @property
    def tables(self) -> dict[str, Table]:
        """It takes its steps from [orbit], even in a job that lacks that measure."""
        return {"orbit": {key: vars(self._orbit)[key] for key in KEYS}, self.name: self.settings}

    @property
    def identity(self) -> dict[str, Table]:
        return self.tables | {self.name: self.observed.canonical}

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.quantities.summing import summarise

        found = summarise(engine, cells, known, self.observed, self._orbit)
        values = {
            f"{prefix}_{name}": row
            for prefix, rows in zip(_WORDS, found, strict=True)
            for name, row in zip(self.settings, rows, strict=True)
        }
        return as_fields(self.fields, values)

    @staticmethod
    def expressions(table: Table) -> Table:
        return as_named(table, "[quantities]")

    @staticmethod
    def is_implied(context: Context, others: Collection[str]) -> bool:
        return bool(context.tables.get("quantities"))

    @staticmethod
    def method(job: Table) -> str:
        over = "time" if is_flow(job["model"]) else "the steps"
        cycles = "exactly over one lap of a cycle, and otherwise " * ("orbit" in job["measure"])
        return (
            f"We averaged {in_words(assignments(job['quantities']))} over {over}, {cycles}with "
            "smooth weights (Das et al. 2017, doi:10.1088/1361-6544/aa84c2)."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        gaps = chart.DIVERGENT._replace(legend="divergent or undefined")
        names = (f"{prefix}_{name}" for prefix in _WORDS for name in shown.job["quantities"])
        return {name: chart.Numbers(name, gaps=gaps) for name in names}


MEASURE = QuantitiesMeasure
