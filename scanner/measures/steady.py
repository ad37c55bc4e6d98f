"""The steady measure: where a flow stands still, stable or not, with its eigenvalues and class.

It is to a flow what the equilibrium measure is to a map, and shares its search and most of its
fields. So the paradox measure can build on either.
"""

import logging
from itertools import count, takewhile
from typing import TYPE_CHECKING

import numpy as np

from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.common.tables import Table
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
from scanner.measures.equilibrium import (
    NO_EQUILIBRIUM,
    STABILITIES,
    Equilibria,
    Stability,
    branch_chart,
    describe_search,
    read_search,
)
from scanner.model.map import Map

if TYPE_CHECKING:
    from scanner.backend.engine import Engine

log = logging.getLogger(__name__)

_PARTS = {"real": "real", "imag": "imaginary"}
_DELAYED_ROOTS, _ROOT_ERROR = 5, 1e-5
_SLIDES = (
    "this flow may slide along a threshold, and the steady measure does not find where it rests on "
    "one. The orbit measure finds those rests that attract."
)
NOT_ISOLATED = (
    "this flow has whole lines of steady states, so none can be singled out. Most likely it "
    "conserves something, such as S + I + R. Use that to eliminate one variable."
)
_TOO_SLOW_FOR_FLOAT32 = (
    "an eigenvalue of this flow's steady states is too small for float32 to tell from 0, so their "
    'stability is unknown. Set precision = "float64".'
)


def is_on_line(moduli: Values) -> Values:
    """Takes a row of each steady state's eigenvalues. One of them is then 0, but for rounding."""
    return moduli.min(axis=-1) <= 64 * np.finfo(moduli.dtype).eps * moduli.max(axis=-1)


def require_steady_states(model: Map, instead: str) -> None:
    if not (model.flow and model.flow.can_rest):
        what = "this one depends on the time" if model.flow else "this model is a map"
        raise InputError(f"only an unforced flow has steady states, and {what}. {instead}")


class SteadyMeasure(Measure):
    name = "steady"
    title = "Steady state"
    replaces = ("equilibrium",)
    summaries = (Summary("stability", "stability"),)
    integrates = False
    steps = 8

    def __init__(self, context: Context) -> None:
        model, precision = context.model, context.precision
        require_steady_states(model, 'Use measure = "equilibrium".')
        context.require_few("steady states")
        self.search = read_search(context, self.name)
        self._warned: set[str] = set()
        self.settings = self.search.describe()
        # A delay equation has no end of roots.
        self._ranks = len(model.shown) + _DELAYED_ROOTS * bool(model.lines)
        self.fields = (
            Field("stability", "int8", "stability", class_names(Stability)),
            *(Field(f"equilibrium_{v}", precision, f"steady state of {v}") for v in model.fielded),
            Field("spectral_abscissa", precision, "greatest real part of an eigenvalue"),
            *(
                Field(f"eigenvalue{i}_{part}", precision, f"eigenvalue {i}, {words} part")
                for i in range(1, self._ranks + 1)
                for part, words in _PARTS.items()
            ),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.equilibrium import responses, solving

        if engine.program.can_slide:
            self._warn(_SLIDES)
        model, sources = cells.model, cells.model.sources
        point = solving.find_equilibria(engine.field(sources), cells.at_rest(), self.search)
        whole = engine.upload(engine.fetch(point)[list(sources)]) if sources else point
        parameters = cells.load(engine, model.parameters)
        linear = engine.field().compute(responses.linearise_field, parameters, (whole,))
        state, (stability, abscissa, *parts) = engine.fetch((whole, linear))
        if np.mean(is_on_line(moduli := np.hypot(*parts).T)) > 0.5:
            self._warn(NOT_ISOLATED if moduli.dtype == np.float64 else _TOO_SLOW_FOR_FLOAT32)
        if model.lines:
            stability, abscissa, *parts = self._resolved(engine, cells, state, stability, parts)
            linear = linear._replace(stability=engine.device.upload(stability))
        values = {"stability": stability, "spectral_abscissa": abscissa}
        values |= {f"equilibrium_{n}": state[r].mean(axis=0) for n, r in model.at_rest.rows.items()}
        for part, rows in zip(_PARTS, parts, strict=True):
            values |= {f"eigenvalue{i}_{part}": row for i, row in enumerate(rows, 1)}
        known.add(Equilibria(point, linear.stability))
        return as_fields(self.fields, values)

    def _resolved(
        self, engine: "Engine", cells: Cells, state: Values, stability: Values, parts: list[Values]
    ) -> tuple[Values, ...]:
        """Keeps what a delay equation's history is fine enough to show."""
        from scanner.measures import history

        model, roots = cells.model, (parts[0] + 1j * parts[1])[: self._ranks]
        is_exact = history.root_errors(model, cells.parameters, roots.T).T < _ROOT_ERROR
        errors = history.steady_errors(engine, model, cells.parameters, state)
        is_coarse = history.warned(model, errors > history.MOST_ERROR)
        is_unstable = (is_exact & (roots.real > 0)).any(axis=0)
        roots = np.where(is_exact & ~is_coarse, roots, np.nan * (1 + 1j))
        stability = np.where(is_coarse & ~is_unstable, Stability.NONE, stability).astype(np.int8)
        return stability, roots[0].real, roots.real, roots.imag

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning(message)

    @staticmethod
    def method(job: Table) -> str:
        return describe_search("Steady states", "eigenvalues", job["steady"], job["model"])

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        ranks = takewhile(lambda rank: f"eigenvalue{rank}_real" in shown, count(1))
        plain = (f"eigenvalue{rank}_{part}" for rank in ranks for part in _PARTS)
        return {
            "stability": chart.Classes("stability", swatches=STABILITIES),
            "spectral_abscissa": chart.Numbers(
                "spectral_abscissa", gaps=NO_EQUILIBRIUM, split_at=0
            ),
            **{name: chart.Numbers(name, gaps=NO_EQUILIBRIUM) for name in plain},
            **{f"equilibrium_{name}": branch_chart(shown, name) for name in shown.variables},
        }

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice:
        return chart.Choice(chart.Interest.EQUILIBRIUM, "stability")


MEASURE = SteadyMeasure
