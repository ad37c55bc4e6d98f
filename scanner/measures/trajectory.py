"""The trajectory measure: successive points of each cell's attractor, for bifurcation diagrams."""

from typing import TYPE_CHECKING, Any

import numpy as np

from scanner import limits
from scanner.measures.base import Context, Field, Fields, as_fields
from scanner.measures.cells import Cells
from scanner.measures.orbit.fates import FATES
from scanner.measures.orbit.settings import Regime
from scanner.text.tables import as_integer, as_table

if TYPE_CHECKING:
    from scanner.backend.engine import Engine


class TrajectoryMeasure:
    name = "trajectory"
    needs: tuple[str, ...] = ("orbit",)

    def __init__(self, context: Context) -> None:
        table = as_table(context.tables.get("trajectory", {}), "[trajectory]", ("points",))
        self.steps = as_integer(
            table.get("points", 2000), "[trajectory] points", 1, limits.TRAJECTORY_POINTS
        )
        self.settings: dict[str, Any] = {"points": self.steps}
        self.fields: tuple[Field, ...] = tuple(
            Field(
                f"trajectory_{name}",
                context.precision,
                f"successive values of {name}",
                index="trajectory_step",
                length=self.steps,
            )
            for name in context.model.variables
        )

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        from scanner.measures.iterating import trajectories

        fates = known[FATES]
        parameters, point = engine.fetch((fates.parameters, fates.point))
        states = trajectories(engine, parameters, point, self.steps)
        states[..., known["regime"] == Regime.DIVERGENT] = np.nan
        return as_fields(self.fields, {f.name: states[:, i] for i, f in enumerate(self.fields)})
