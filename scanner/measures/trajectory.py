"""The trajectory measure: successive points of each cell's attractor, for bifurcation diagrams."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from scanner.common import limits
from scanner.common.tables import Table, as_integer
from scanner.common.wording import is_flow, symbol
from scanner.measures import chart
from scanner.measures.base import Context, Field, Fields, Known, Measure, as_fields
from scanner.measures.cells import Cells
from scanner.measures.orbit import EXPONENT_CHART
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Regime
from scanner.measures.spectrum import spectrum_chart

if TYPE_CHECKING:
    from scanner.backend.engine import Engine


_MOST_STACKED = 6
_INTERVAL = "trajectory_interval"


class TrajectoryMeasure(Measure):
    name = "trajectory"
    needs = ("orbit",)
    chart_names = ("diagram", "intervals")

    def __init__(self, context: Context) -> None:
        table = context.table("trajectory", ("points",))
        points = table.get("points", context.model.kind.trajectory_points)
        self.steps = as_integer(points, "[trajectory] points", 1, limits.TRAJECTORY_POINTS)
        self.settings = {"points": self.steps}
        series = partial(Field, index="trajectory_step", length=self.steps)
        self.fields = tuple(
            series(f"trajectory_{name}", context.precision, f"successive values of {name}")
            for name in context.model.fielded
        )
        self._rows = [context.model.rows[name].start for name in context.model.fielded]
        if context.model.flow and "interval" not in context.model.fielded:
            self.fields += (series(_INTERVAL, context.precision, "times between samples"),)
            self._rows.append(len(context.model.variables) - 1)

    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        from scanner.backend.compiler.stepping import Outcome
        from scanner.measures.iterating import trajectories

        fates = known[Fates]
        parameters, point = engine.fetch((fates.parameters, fates.point))
        states = trajectories(engine, parameters, point, self.steps, self._rows)
        states = engine.program.decode(states)
        if self._rows[len(cells.model.fielded) :]:
            states[:, -1][states[:, -1] <= 0] = np.nan  # an orbit that has stopped has none
        regime, outcome = known.fields["regime"], engine.program.stepping.outcome(point)
        states[..., (regime == Regime.DIVERGENT) | (outcome > Outcome.AT_REST)] = np.nan
        return as_fields(self.fields, {f.name: states[:, i] for i, f in enumerate(self.fields)})

    @staticmethod
    def method(job: Table) -> str:
        return f"Of each attractor, {job['trajectory']['points']} successive points were kept."

    @staticmethod
    def charts(shown: chart.Shown) -> chart.Charts:
        has_means = not is_flow(shown.job["model"])  # those are not of its samples
        each = [
            chart.Density(
                f"trajectory_{name}",
                symbol(name, shown.job),
                variable=name,
                period="period",
                mean=f"mean_{name}" if has_means and f"mean_{name}" in shown else None,
            )
            for name in shown.variables
        ]
        exponents = spectrum_chart(shown) if "spectrum" in shown else EXPONENT_CHART
        every_kind = ("fold", "flip", "neimark-sacker", "hopf", "branch")
        marked = (replace(one, bifurcations=every_kind) for one in each[:_MOST_STACKED])
        stack: list[chart.Chart] = [*marked, replace(exponents, label="Lyapunov exponent")]
        found = {
            "diagram": chart.Panels(stack, is_stacked=True),
            **{one.field: one for one in each},
        }
        if _INTERVAL in shown and "interval" not in shown.variables:
            times = chart.Density(
                _INTERVAL,
                "Interval between samples",
                variable="",
                period="period",
                mean="return_time",
            )
            marked_times = replace(times, bifurcations=every_kind)
            found |= {_INTERVAL: times, "intervals": chart.Panels([marked_times, stack[-1]], True)}
        return found  # type: ignore[return-value]

    @staticmethod
    def default_chart(shown: chart.Shown) -> chart.Choice | None:
        return chart.Choice(chart.Interest.DIAGRAM, "diagram") if len(shown.names) == 1 else None


MEASURE = TrajectoryMeasure
