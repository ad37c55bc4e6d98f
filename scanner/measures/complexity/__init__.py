"""The complexity measure: the 0-1 test for chaos, and three entropies of a series of values.

These are what an experimenter could compute from one variable alone. `series.py` has the methods.
"""

import logging
import math
from typing import TYPE_CHECKING

import numpy as np

from scanner.common.errors import InputError
from scanner.common.tables import Table, as_choice, as_integer, as_texts
from scanner.common.wording import in_words, is_flow
from scanner.measures import chart
from scanner.measures.base import Context, Field, Fields, Known, Measure, as_fields
from scanner.measures.cells import Cells
from scanner.measures.observed import Observed
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Regime, read_settings
from scanner.model.map import Map, at_site

if TYPE_CHECKING:
    from scanner.backend.engine import Engine

log = logging.getLogger(__name__)

_TESTS = {
    "zero_one": ("K of the 0–1 test", "Gottwald and Melbourne 2009, doi:10.1137/080718851"),
    "permutation_entropy": (
        "permutation entropy",
        "Bandt and Pompe 2002, doi:10.1103/PhysRevLett.88.174102",
    ),
    "spectral_entropy": (
        "spectral entropy",
        "Inouye et al. 1991, doi:10.1016/0013-4694(91)90138-T",
    ),
    "sample_entropy": (
        "sample entropy",
        "Richman and Moorman 2000, doi:10.1152/ajpheart.2000.278.6.H2039",
    ),
}
_SHORTEST, _LONGEST = 2**8, 2**15
_LEAST_VISITS = 5  # to each pattern on average, below which the entropy is biased by over 2%


def length_of(samples: int) -> int:
    """Returns the power of two that is nearest to half the samples, within limits."""
    return min(max(2 ** round(math.log2(samples) - 1), _SHORTEST), _LONGEST)


def first_variable(model: Map) -> str:
    """Returns it as an expression. One that a flow's section holds fixed is passed over."""
    name = next(name for name in model.given.variables if name != _held(model))
    rows = model.sites.get(name) or model.sites.get(f"{name}_re")
    text = at_site(name, [1] * len(rows)) if rows and model.equations else name
    return f"re({text})" if name in model.complex else text


def _held(model: Map) -> str:
    sampling = model.given._sampling  # noqa: SLF001 - the one way in
    if not (sampling and sampling.crossing) or len(model.given.variables) == 1:
        return ""
    read = set(sampling.crossing.names).intersection(model.given.variables)
    return read.pop() if len(read) == 1 and not read <= sampling.pulse.keys() else ""


class ComplexityMeasure(Measure):
    name = "complexity"
    title = "0–1 test, entropies"
    needs = ("orbit",)
    chart_names = ("complexity",)
    observed: Observed

    def __init__(self, context: Context) -> None:
        table = context.table(self.name, ("of", "order", "only"))
        given = {"of": table.get("of", first_variable(context.model))}
        self.observed = Observed(context, self.name, given)
        if self.observed.expressions["of"].names == (_held(context.model),):
            raise InputError(
                f"the flow's section holds {_held(context.model)} fixed, so its samples tell "
                "nothing. Give another variable as [complexity] of."
            )
        only = as_texts(table.get("only", list(_TESTS)), "[complexity] only")
        only = [as_choice(name, "test", _TESTS) for name in only]
        self._tests = tuple(name for name in _TESTS if name in only or not only)
        self._order = as_integer(table.get("order", 4), "[complexity] order", 2, 7)
        self.steps = self._length = length_of(read_settings(context).samples)
        self.settings = self.observed.sources | {"order": self._order, "only": list(self._tests)}
        self.fields = tuple(Field(name, context.precision, _TESTS[name][0]) for name in self._tests)
        self._has_warned = False
        patterns = math.factorial(self._order)
        if "permutation_entropy" in self._tests and self._length < _LEAST_VISITS * patterns:
            log.warning(
                "%d values are too few for the %d patterns of order %d, so the permutation entropy "
                "will be too low. Raise [orbit] samples to %d, or lower [complexity] order.",
                *(self._length, patterns, self._order, 3 * _LEAST_VISITS * patterns),
            )

    @property
    def identity(self) -> dict[str, Table]:
        return {self.name: self.settings | self.observed.canonical}

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.complexity.series import examine

        own, parameters = self.observed.on(engine, cells, known)
        values, is_flat = examine(
            own, parameters, known[Fates], self._tests, self._length, self._order
        )
        if not self._has_warned and np.any(is_flat & (known.fields["regime"] == Regime.CHAOTIC)):
            self._has_warned = True
            log.warning(
                "%s is constant on some chaotic orbits, whose complexity is then 0. Give something "
                "that varies as [complexity] of.",
                self.settings["of"],
            )
        return as_fields(self.fields, dict(zip(self._tests, values, strict=True)))

    @staticmethod
    def expressions(table: Table) -> Table:
        return {key: x for key, x in table.items() if key == "of"}

    @staticmethod
    def method(job: Table) -> str:
        table, values = job["complexity"], "samples" if is_flow(job["model"]) else "values"
        order = {"permutation_entropy": f" of order {table['order']}"}
        order["sample_entropy"] = " for patterns of 2, within 0.2 standard deviations"
        tests = [f"the {_TESTS[n][0]}{order.get(n, '')} ({_TESTS[n][1]})" for n in table["only"]]
        return (
            f"From {length_of(job['orbit']['samples'])} successive {values} of {table['of']}, we "
            f"computed {in_words(tests)}."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        gaps = chart.DIVERGENT._replace(legend="divergent or undefined")
        each: list[chart.Chart] = [chart.Numbers(n, gaps=gaps) for n in _TESTS if n in shown]
        return {"complexity": chart.Panels(each), **{one.field: one for one in each}}


MEASURE = ComplexityMeasure
