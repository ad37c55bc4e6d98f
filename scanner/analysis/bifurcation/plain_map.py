"""A job's map for plain iteration. A forced model's step is one period of its forcing.

States are rows here, and places are those of the `Stepper`.
"""

from copy import copy

import numpy as np

from scanner.analysis.bifurcation.flow_steppers import ReturnStepper
from scanner.analysis.bifurcation.seeds import cells_at, over_forcing
from scanner.analysis.bifurcation.stepper import PLACES, Stepper
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.engine import Engine
from scanner.backend.pool import cpu_engine
from scanner.common import limits
from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.job.job import Job
from scanner.measures.equilibrium.responses import with_jacobian
from scanner.measures.iterating import later, trajectories
from scanner.model.map import Map
from scanner.model.memory import refuse_memory

_FLOW_THRIFT = 8


def require_map(model: Map, what: str) -> None:
    """Refuses a model that has no such map."""
    refuse_memory(model, what)
    if model.flow and model.flow.has_section:
        raise InputError(
            f"{what} are found for maps, and for flows that are sampled once in a forcing period. "
            "This flow is sampled on a section. Use 'scanner diagram' to see its attractor change."
        )
    if model.never_repeats or model.aims:
        cause = "exponential control" if model.aims else "noise, or forcing that never repeats"
        raise InputError(f"{what} cannot be found under {cause}. Leave that out.")
    if (count := len(model.over_period.variables)) > limits.SADDLE_VARIABLES:
        raise InputError(
            f"{what} are found for up to {limits.SADDLE_VARIABLES} variables, and this model has "
            f"{count}. Take fewer sites."
        )


class PlainMap:
    """It is taken at one place, which `at` changes. Counts of orbits are divided by `thrift`, since
    a flow's step is so dear."""

    def __init__(self, job: Job, engine: Engine | None = None) -> None:
        self.engine = engine or cpu_engine(job.model, "float64")
        self.job, self.steps = over_forcing(job) if job.model.clocks else (job, 1)
        model = self.job.model
        self.circles = np.array([model.circles.get(name, 0) for name in model.variables], float)
        self.populations = np.isin(range(len(model.variables)), model.population_rows)
        self.thrift = _FLOW_THRIFT if model.flow else 1
        self.place = np.zeros(PLACES)
        self._cells = cells_at(self.job, self.place[None])

    def at(self, place: Values) -> "PlainMap":
        moved = copy(self)
        moved.place, moved._cells = place, cells_at(self.job, place[None])  # noqa: SLF001
        return moved

    @property
    def start(self) -> Values:
        return self._cells.start[:, 0]

    @property
    def is_invertible(self) -> bool:
        """For certain, as a smooth flow is."""
        flow = self.job.model.flow
        return bool(flow and not (flow.has_pulse or flow.events or self.engine.program.can_jump))

    def images(self, states: Values, steps: int = 1) -> Values:
        return later(self.engine.over_period, *self._columns(states), steps).T

    def linearised(self, states: Values) -> tuple[Values, Values]:
        """Returns the images and the Jacobians."""
        parameters, columns = self._columns(states)
        images, jacobians = self.engine.over_period.run(with_jacobian, parameters, (columns,))
        return images.T, np.moveaxis(jacobians, -1, 0)

    def orbits(self, states: Values, length: int) -> Values:
        """Has the shape (step, orbit, variable), and begins with these states."""
        return trajectories(self.engine.over_period, *self._columns(states), length).mT

    def attractor(self, length: int) -> Values:
        """The orbit of the job's start, after the job's transient."""
        transient = self.job.settings("orbit")["transient"] // self.steps
        return self.orbits(self.images(self.start[None], transient), length)[:, 0]

    def stepper(self, sizes: Values) -> Stepper:
        """The variables' typical sizes are rounded, so that like jobs share their kernels."""
        scale = 2 ** np.round(np.log2(sizes))
        if isinstance(program := self.engine.program, FlowProgram):
            return ReturnStepper(self.job, program, scale, None, program.flow.max_steps)
        return Stepper(self.job, program, self.steps, scale)

    def _columns(self, states: Values) -> tuple[Values, Values]:
        return np.repeat(self._cells.parameters, len(states), axis=1), states.T
