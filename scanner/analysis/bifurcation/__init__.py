"""Bifurcations of equilibria and cycles, found by continuation.

From the bottom up:
- `stepper` compiles the map, or `flow_steppers` a flow. `cycles` states a cycle's equations, which
  `cyclic` solves.
- `continuation` follows the cycles that meet one of the `conditions`.
- `branches` finds points along a line, by tests of the `spectra` and at `borders`.
- `curves` traces those over a plane, `special` finds their codimension-2 points, and `switching`
  the curves that start from them. `normal_forms` reads coefficients off the `centre_manifold`.
- `search` and `plane_search` feed all this with `seeds` or `flow_seeds`, guided by what is
  `charted`, within a `budget`. `sharing` gives them the cores, and `keeping` the cache.
- `skeleton` runs it on the `request`, and `report` writes the answer.
- Of a model with `memory` only equilibria are taken, and a `fractional` map's are bisected.
- `chaos` finds crises and tangencies, from `saddles` and from orbits of the `plain_map`.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from scanner.analysis.bifurcation.request import Cycling, read_periods, read_request
from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.job.reading import JobSource, read_job
from scanner.model.expression import as_expression
from scanner.store.result import Result

log = logging.getLogger(__name__)

_NONE_OF_THESE = "no bifurcation of these periods was found. Try wider axes, or other periods."


def bifurcations(
    job: JobSource | Result = None,
    *,
    turning: bool = False,
    periods: Iterable[int] | None = None,
    chaos: bool = False,
    progress: bool = False,
    **tables: Any,
) -> list[Table]:
    """Find the bifurcations of equilibria or cycles over the ranges of a job's axes.

    >>> bifurcations(model="logistic", axes={"r": [0.5, 3.2]})[1]["kind"]
    'flip'
    >>> born = bifurcations(model="logistic", axes={"r": [3.7, 3.9]}, periods=[3])[0]
    >>> born["kind"], round(born["parameters"]["r"], 8)
    ('fold', 3.82842712)

    Args:
        job: A job file's path, or a dict of its tables; only the ends of its axes matter. Or a
            `Result` or its path, to start from the cycles that the scan found.
        turning: Also find where the paradox ends: the turning points of the dose response.
        periods: Of the cycles to follow. By default, a job's equilibria alone; or a result's
            periods up to 12, and any longer one that covers much of its chart. The steady
            states of an unforced flow are period 0, and are among the defaults.
        chaos: Also find the global bifurcations at which chaos vanishes, widens or merges its
            bands. Their kinds are "crisis", "band-merging" and "tangency", and their `period` and
            `state` are those of the unstable cycle that is met. Where the chaos goes on, but the
            job's start leaves its basin, the kind is "basin-edge".
        progress: Whether to show the search for cycles on standard error.
        **tables: Any key of a job file, merged over the job's own.

    Returns:
        For one axis, points in ascending order. Each is a dict of `kind` ("fold", "flip",
        "neimark-sacker", "hopf", "branch", "border" or "turning"), `parameters`, `state`,
        `multipliers` (pairs of real and imaginary parts), `coefficient`, `criticality`, `period`
        and `edge`. A steady state has `eigenvalues`, and its `multipliers` are empty.
        For two axes, curves. Each is a dict of `kind`, `points`, `special`, `period` and `ends`.
        A special point also has `label`, `name`, `normal_form` and `meaning`.
    """
    resolved, cycling = read_request(job, tables, periods, turning=turning)
    of_chaos = chaos_edges(job, tables, progress=progress) if chaos else []
    search = partial(_search, resolved, cycling, turning=turning, progress=progress)
    found = (if_any(search) if of_chaos else search()) + of_chaos
    if of_chaos and len(resolved.axes) == 1:
        found.sort(key=lambda point: point["parameters"][resolved.axes[0].name])
    if not found and cycling:
        log.warning(_NONE_OF_THESE)
    elif not found:
        log.warning("the equilibria do not bifurcate within these ranges. Try wider axes.")
    return found


def chaos_edges(given: JobSource | Result, tables: Table, *, progress: bool) -> list[Table]:
    from scanner.analysis.bifurcation.chaos import find_chaos_edges
    from scanner.analysis.bifurcation.plain_map import require_map

    require_map(read_request(given, tables, None, turning=False)[0].model, "crises")
    job, _ = read_request(given, tables, None, turning=False, bands=True)
    return find_chaos_edges(job, progress=progress)


def edges_of(
    result: Result, held: Table, periods: list[int] | None, *, progress: bool
) -> list[Table]:
    """For a chart, which draws only the curves that bound a stable region."""
    job, cycling = read_request(result, {"parameters": held}, periods, turning=False)
    assert cycling
    found = _search(job, cycling._replace(edges_only=True), progress=progress)
    if not found:
        log.warning(_NONE_OF_THESE)
    return found


def along_ranges(job: JobSource, tables: Table, cycling: Cycling | None = None) -> list[Table]:
    """For a chart: axes of one value are held, and finding nothing is no matter."""
    measures = ["equilibrium", "orbit"]
    resolved = read_job(job, tables | {"measure": measures, "precision": "float64"})
    ranges = tuple(axis for axis in resolved.axes if len(axis) > 1)
    if any(axis.name in resolved.model.variables for axis in ranges):
        return []
    held = {a.name: as_expression(float(a.values[0]), a.name) for a in resolved.axes if len(a) == 1}
    cycling = cycling and cycling._replace(periods=read_periods(cycling.periods, resolved))
    return _search(replace(resolved, axes=ranges, definitions=held | resolved.definitions), cycling)


def _search(job: Job, cycling: Cycling | None, **options: bool) -> list[Table]:
    from scanner.analysis.bifurcation.skeleton import find_skeleton

    return find_skeleton(job, cycling, **options)


def if_any(search: Callable[[], list[Table]]) -> list[Table]:
    """A chart that was not asked for bifurcations is worth drawing without them."""
    try:
        return search()
    except InputError as error:
        log.warning("no bifurcations are drawn: %s", error)
        return []
