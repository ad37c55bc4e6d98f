"""The paradox measure: where a stronger dose raises the population that it is meant to lower.

A cell is paradoxical if its equilibrium is stable and that population's derivative by the dose is
positive. Hormesis is the population over its undosed value. These are the definitions of the
budmoth and aphid papers under `jobs/papers`, which derive them by hand for each map. Here the
derivative comes from the implicit function theorem, so it is exact for any map.
"""

import math
from dataclasses import replace
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from scanner.common.errors import InputError
from scanner.common.palette import Swatch
from scanner.common.tables import Table
from scanner.common.wording import symbol
from scanner.measures import chart
from scanner.measures.base import Context, Field, Fields, Known, Measure, Summary, class_names
from scanner.measures.cells import Cells
from scanner.measures.equilibrium import (
    NO_EQUILIBRIUM,
    Equilibria,
    EquilibriumMeasure,
    Stability,
    branch_chart,
    read_search,
)

if TYPE_CHECKING:
    from jax import Array

    from scanner.backend.engine import Engine


_SWATCHES = {
    "extinct": Swatch("#d9d9d9", "extinct"),
    "unstable": Swatch("#8a6fb8", "unstable"),
    "stable_paradox": Swatch("#d55e00", "stable, paradox"),
    "stable_no_paradox": Swatch("#56b4e9", "stable, no paradox"),
}
# What an orbit does where the equilibrium is unstable.
_INSTABILITIES = {
    "periodic": Swatch("#cdb8e6", "unstable: cycles"),
    "neutral": Swatch("#cdb8e6", "unstable: cycles"),
    "long_period": Swatch("#cdb8e6", "unstable: cycles"),
    "steady": Swatch("#2f4858", "unstable: steady"),
    "entrained": Swatch("#cdb8e6", "unstable: cycles"),
    "quasiperiodic": Swatch("#fbf7e9", "unstable: quasiperiodic"),
    "chaotic": Swatch("#4b2f80", "unstable: chaos"),
    "divergent": Swatch("#000000", "unstable: divergent"),
    "undecided": Swatch("#8a6fb8", "unstable: undecided"),
}


class Paradox(IntEnum):
    EXTINCT = 0
    UNSTABLE = 1
    STABLE_PARADOX = 2
    STABLE_NO_PARADOX = 3


class ParadoxMeasure(Measure):
    name = "paradox"
    title = "Paradox"
    needs = ("equilibrium",)
    summaries = (Summary("paradox", "paradox"),)
    steps = 1000

    def __init__(self, context: Context) -> None:
        table = {**context.model.paradox, **context.table("paradox", ("of", "dose"))}
        if len(table) < 2:
            raise InputError(
                "the paradox measure needs a state variable and a dose. "
                'Add [paradox] with, for example, of = "N" and dose = "q".'
            )
        of = context.variable(table["of"], "[paradox] of")
        dose = context.parameter(table["dose"], "[paradox] dose")
        self.settings = {"of": of, "dose": dose}
        self.integrates = "steady" not in (*context.measures, EquilibriumMeasure.served_by(context))
        self._search = read_search(context, "equilibrium" if self.integrates else "steady")
        self.fields = (
            Field("paradox", "int8", "paradox", class_names(Paradox)),
            Field("sensitivity", context.precision, f"d(equilibrium {of})/d({dose})"),
            Field("hormesis", context.precision, f"equilibrium {of} over that at {dose} = 0"),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.equilibrium import responses, solving

        if self.integrates:
            engine, cells = engine.over_period, cells.over_period()
        else:
            engine, cells = engine.field(cells.model.sources), cells.at_rest()
        model, of, dose = cells.model, self.settings["of"], self.settings["dose"]
        rows = (model.row_of(of), math.prod(model.sites.get(of, ())))
        slopes = responses.parameter_slopes(engine, cells, known[Equilibria].point, dose)
        undosed = solving.find_equilibria(engine, cells.with_values({dose: 0.0}), self._search)
        given = (*known[Equilibria], slopes.shift, undosed)
        found = engine.fetch(engine.compute(dose_response, None, given, rows=rows))
        return {field.name: values for field, values in zip(self.fields, found, strict=True)}

    @staticmethod
    def method(job: Table) -> str:
        of, dose = job["paradox"]["of"], job["paradox"]["dose"]
        return (
            f"The derivative of the equilibrium's {of} with respect to the dose {dose} was found "
            "by implicit differentiation; the paradox holds where it is positive and the "
            f"equilibrium is stable. Hormesis is that {of} divided by its value at {dose} = 0."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        table = shown.job["paradox"]
        star, dose = symbol(table["of"], shown.job) + "$^*$", symbol(table["dose"], shown.job)
        turning = chart.Zeros("sensitivity", dose + ("$^{c}$" if "_" in dose else "$_{c}$"))
        response = branch_chart(shown, table["of"])
        response = replace(response, turning=turning if shown.names[0] == table["dose"] else None)
        return {
            "paradox": chart.Classes(
                "paradox",
                "Equilibrium",
                swatches=_SWATCHES,
                classify=_with_instabilities if "regime" in shown else None,
                curve=turning._replace(label=f"turning curve {turning.label}"),
            ),
            "sensitivity": chart.Numbers(
                "sensitivity", f"d{star}/d{dose}", gaps=NO_EQUILIBRIUM, split_at=0
            ),
            "hormesis": replace(
                response, field="hormesis", label=f"{star}({dose}) / {star}(0)", split_at=1
            ),
            response.field: response,
        }

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice:
        if shown.as_lines:
            of = shown.job["paradox"]["of"]
            return chart.Choice(chart.Interest.RESPONSE, f"equilibrium_{of}")
        return chart.Choice(chart.Interest.CLASS, "paradox")


def dose_response(
    step: None,
    point: "Array",
    stability: "Array",
    shift: "Array",
    undosed: "Array",
    *,
    rows: tuple[int, int],
) -> tuple["Array", ...]:
    """The kernel that gives the three fields, for the mean of so many rows from the first."""
    import jax.numpy as jnp

    from scanner.backend.blocks import first_of

    point, shift, undosed = (x[rows[0] : sum(rows)].mean(axis=0) for x in (point, shift, undosed))
    paradox = first_of(
        (jnp.isnan(point) | (point == 0), Paradox.EXTINCT),
        (stability != Stability.SINK, Paradox.UNSTABLE),
        (shift > 0, Paradox.STABLE_PARADOX),
        otherwise=Paradox.STABLE_NO_PARADOX,
    )
    numbers = (shift, point / undosed)
    return paradox.astype(jnp.int8), *(jnp.where(jnp.isfinite(x), x, jnp.nan) for x in numbers)


def _with_instabilities(shown: chart.Shown) -> chart.Classified:
    kinds, paradox = list(dict.fromkeys(_INSTABILITIES.values())), shown.read("paradox").data
    places = np.array([kinds.index(_INSTABILITIES[n]) for n in shown.field("regime").classes])
    split = len(_SWATCHES) + places[shown.read("regime").data]
    shown_as = np.where(paradox == Paradox.UNSTABLE, split, paradox)
    return chart.Classified(shown_as, [*_SWATCHES.values(), *kinds])


MEASURE = ParadoxMeasure
