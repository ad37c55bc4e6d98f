"""Bifurcations of equilibria, found by continuation.

`search.py` seeds it with equilibria, and `system.py` states the equations and the test functions.
`tracing.py` follows branches and bifurcation curves with `continuation.py`, and `normal_forms.py`
says whether each point is supercritical.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.job.reading import JobSource, read_job
from scanner.measures.equilibrium import EquilibriumMeasure
from scanner.model.expression import as_expression

log = logging.getLogger(__name__)


def bifurcations(job: JobSource = None, *, turning: bool = False, **tables: Any) -> list[Table]:
    """Find the bifurcations of a map's equilibria over the ranges of a job's axes.

    >>> bifurcations(model="logistic", axes={"r": [0.5, 3.2]})[1]["kind"]
    'flip'

    Args:
        job: A job file's path, or a dict of its tables. Only the ends of its axes matter.
        turning: Also find where the paradox ends: the turning points of the dose response.
        **tables: Any key of a job file, merged over the job's own.

    Returns:
        For one axis, points in ascending order. Each is a dict of `kind` ("fold", "flip",
        "neimark-sacker", "branch" or "turning"), `parameters`, `state`, `multipliers` (pairs of
        real and imaginary parts), `coefficient` and `criticality`.
        For two axes, curves. Each is a dict of `kind`, `points` and `special`; a special point
        also has a `label`: "1:1", "1:2", "1:3", "1:4" or "criticality".
    """
    measure = "paradox" if turning else "equilibrium"
    resolved = read_job(job, tables | {"measure": measure, "precision": "float64"})
    names = [axis.name for axis in resolved.axes]
    if len(names) > 2:
        raise InputError(
            f"bifurcations are found along one axis or over two. "
            f"Hold one, as in --set {names[2]}=0."
        )
    for axis in resolved.axes:
        if len(axis) < 2 or axis.name in resolved.model.variables:
            raise InputError(
                f"axis '{axis.name}' must be a range of a parameter, not a start or a single "
                f"value. Hold it, as in --set {axis.name}={axis.values[0]:g}."
            )
    if turning and (dose := resolved.settings("paradox")["dose"]) not in names:
        raise InputError(
            f"turning points are found along the dose, '{dose}', which is not an axis. "
            "Make it one, or name another dose under [paradox]."
        )

    found = _search(resolved, turning)
    if not found:
        log.warning("the equilibria do not bifurcate within these ranges. Try wider axes.")
    return found


def along_ranges(job: JobSource, tables: Table) -> list[Table]:
    """For a chart: axes of one value are held, and finding nothing is no matter."""
    resolved = read_job(job, tables | {"measure": "equilibrium", "precision": "float64"})
    ranges = tuple(axis for axis in resolved.axes if len(axis) > 1)
    if any(axis.name in resolved.model.variables for axis in ranges):
        return []
    held = {a.name: as_expression(float(a.values[0]), a.name) for a in resolved.axes if len(a) == 1}
    return _search(replace(resolved, axes=ranges, definitions=held | resolved.definitions), False)


def _search(job: Job, turning: bool) -> list[Table]:
    from scanner.analysis.bifurcation.search import find_bifurcations

    return find_bifurcations(job, job.measure(EquilibriumMeasure).search, turning)


def if_any(search: Callable[[], list[Table]]) -> list[Table]:
    """A chart that was not asked for bifurcations is worth drawing without them."""
    try:
        return search()
    except InputError as error:
        log.warning("no bifurcations are drawn: %s", error)
        return []
