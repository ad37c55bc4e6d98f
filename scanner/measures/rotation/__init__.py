"""The rotation measure: turns a step, round an equilibrium or along a wrapped variable."""

from typing import TYPE_CHECKING

import numpy as np

from scanner.common.errors import InputError
from scanner.common.palette import Swatch
from scanner.common.tables import Table, as_texts
from scanner.measures import chart
from scanner.measures.base import Context, Field, Fields, Known, Measure
from scanner.measures.cells import Cells
from scanner.measures.orbit import period_classes
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import read_settings
from scanner.model.map import STEP, Map
from scanner.model.memory import refuse_memory

if TYPE_CHECKING:
    from scanner.backend.engine import Engine


def can_rotate(model: Map) -> bool:
    can_turn = model.directions > 1 if model.flow else len(model.over_period.variables) > 1
    can_turn &= not model.lines
    return bool(model.circles) or (can_turn and STEP not in model.clocks)


class RotationMeasure(Measure):
    name = "rotation"
    title = "Rotation number"
    needs = ("orbit",)
    chart_names = ("tongues",)

    def __init__(self, context: Context) -> None:
        model, where = context.model, "[rotation] variables"
        table = context.table("rotation", ("variables",))
        wrapped = [name for name in model.labels if name in model.circles]
        usual = wrapped[:1] or (model.shown if model.has_memory else model.labels)[:2]
        names = [context.variable(n, where) for n in as_texts(table.get("variables", usual), where)]
        is_pair = len(set(names)) == len(names) == 2
        if is_pair and model.lines:
            refuse_memory(model, "a rotation number without an angle")
        if is_pair:
            context.require_few("turning round an equilibrium")
        if is_pair and STEP in model.clocks:
            raise InputError(
                "a map with forcing or noise has no equilibrium to turn round. Its rotation number "
                "needs a variable that lives on a circle, under [model.wrap]."
            )
        if not (is_pair or (len(names) == 1 and names[0] in model.circles)):
            raise InputError(
                "a rotation number needs two variables to turn in, or one that lives on a circle. "
                f"Name them in {where}, or give the circle's length under [model.wrap]."
            )
        self.settings = {"variables": names}
        self.steps = read_settings(context).samples
        self.fields = (
            Field("rotation", context.precision, "rotation number"),
            Field("rotation_error", context.precision, "error of the rotation number"),
            Field("rotation_p", "int16", "numerator of a locked rotation number"),
            Field("rotation_q", "int16", "denominator of a locked rotation number (0: none)"),
        )

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.measures.rotation import turning

        fates = known[Fates]
        rows = tuple(cells.model.row_of(name) for name in self.settings["variables"])
        if len(rows) == 1:
            found = turning.along_circle(engine, fates, rows[0], self.steps)
        else:
            found = turning.round_equilibrium(engine, cells, fates, rows, self.steps)
        return dict(zip((field.name for field in self.fields), engine.fetch(found), strict=True))

    @staticmethod
    def method(job: Table) -> str:
        names = job["rotation"]["variables"]
        form = "about the equilibrium in the ({}, {}) plane" if len(names) == 2 else "of {}"
        return (
            f"Rotation numbers {form.format(*names)} are exact on cycles, and are weighted "
            "Birkhoff averages elsewhere."
        )

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        locked = chart.Fractions("rotation_p", "rotation_q")
        error = chart.Numbers("rotation_error", is_log=True)
        is_on_circle = len(shown.job["rotation"]["variables"]) == 1
        if len(shown.names) == 1:
            stairs = chart.Staircase("rotation", fractions=locked, climbs=is_on_circle)
            return {"rotation": stairs, "tongues": stairs, error.field: error}
        born_on = () if is_on_circle else ("neimark-sacker",)
        return {
            "rotation": chart.Numbers("rotation", bifurcations=born_on, fractions=locked),
            "tongues": chart.Classes(
                "rotation_q", "Denominator", born_on, classify=_tongues, fractions=locked
            ),
            error.field: error,
        }

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice:
        return chart.Choice(chart.Interest.TURNING, "rotation" if shown.as_lines else "tongues")


def _tongues(shown: chart.Shown) -> chart.Classified:
    places, swatches = period_classes(shown, "rotation_q")
    swatches = [s._replace(mark="") if s.mark[-1:].isdigit() else s for s in swatches]
    unlocked = np.where(shown.read("rotation_q").data > 0, 0, shown.read("period").data)
    places = np.where(unlocked > 0, len(swatches) + (unlocked > 1), places)
    swatches += [Swatch("#dceef9", "fixed point"), Swatch("#b8c7d1", "other cycle")]
    return chart.Classified(places, swatches)


MEASURE = RotationMeasure
