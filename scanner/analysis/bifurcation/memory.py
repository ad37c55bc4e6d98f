"""What of a search applies to a model with memory: its equilibria, and none of its cycles."""

import numpy as np

from scanner.analysis.bifurcation.request import Cycling
from scanner.analysis.bifurcation.seeds import cells_at, spread
from scanner.backend.pool import cpu_engine
from scanner.common.errors import InputError
from scanner.job.job import Job
from scanner.measures.base import Known
from scanner.measures.steady import SteadyMeasure
from scanner.model.memory import refuse_memory

_CHECKED_PLACES = 8  # along each axis


def narrowed(job: Job, cycling: Cycling | None, *, turning: bool) -> Cycling | None:
    """Refuses the rest."""
    model = job.model
    for name in {axis.name for axis in job.axes}.intersection(model.given._delay_axes):  # noqa: SLF001 - the one way in
        raise InputError(
            f"the delay {name} is a whole number, so no bifurcation can be followed along it. "
            f"Hold it, as in --set {name}=2."
        )
    if not model.has_memory:
        return cycling
    cycling, own = cycling or Cycling(None), 1 if model.orders else 0
    if set(cycling.periods or ()) - {own}:
        refuse_memory(model, "the bifurcations of cycles", f"Ask for period {own} alone.")
    if model.orders and (turning or cycling.unstable):
        remedy = "They are those of the same map without an order."
        refuse_memory(model, "turning points or unstable branches", remedy)
    if model.lines:
        _check_history(job)
    return cycling._replace(periods=[own])


def _check_history(job: Job) -> None:
    """The steady measure warns where the history has too few points."""
    places = np.meshgrid(*[spread(_CHECKED_PLACES)] * len(job.axes))
    cells = cells_at(job, np.column_stack([x.ravel() for x in places]))
    job.measure(SteadyMeasure).compute(cpu_engine(job.model, "float64"), cells, Known())
