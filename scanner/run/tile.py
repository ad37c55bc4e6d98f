"""Computing one tile: the function that every way of running a job shares."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from scanner.engine.engine import Engine
from scanner.job.job import Job
from scanner.job.tiles import Region, region_shape
from scanner.measures.base import Fields
from scanner.measures.basins.attractors import FIELD, Attractor
from scanner.measures.columns import Values
from scanner.measures.equilibrium import aimed
from scanner.measures.orbit import FOLLOWED_START
from scanner.measures.orbit.fates import FATES
from scanner.measures.orbit.following import hand_on

Work = Callable[[Engine, Any], Any]
# Does the work on each item, with a free engine, on the threads that may compute.
Spread = Callable[[Work, Iterable[Any]], list[Any]]


def compute_tile(
    job: Job, region: Region, batch: int, spread: Spread, report: Callable[[int], None]
) -> tuple[Fields, list[Attractor]]:
    shape = region_shape(region)
    size = math.prod(shape)
    values = {field.name: np.empty(field.shape((size,)), field.dtype) for field in job.fields}
    basins = job.measure("basins")
    starts = None
    if "follow" in job.settings("orbit"):
        (starts,) = spread(lambda engine, _: _followed_starts(job, engine, region), [None])
    # Batches interleave, so that each gets its share of a tile's costly parts.
    batches = -(-size // batch)

    def compute(engine: Engine, first: int) -> Any:
        cells = job.cells(_positions(region, np.arange(first, size, batches)))
        known: Fields = {} if starts is None else {FOLLOWED_START: starts[:, first::batches]}
        for measure in job.measures:
            known |= measure.compute(engine, cells, known)
        for name in values.keys() & known.keys():
            values[name][first::batches] = known[name]
        report(cells.count)
        return known[FATES] if basins else None

    parts = spread(compute, range(batches))
    attractors = []
    if basins:
        fates = parts[0].resized(size)
        for first, part in enumerate(parts):
            fates[np.arange(first, size, batches)] = part
        cell = np.ravel_multi_index(_positions(region, np.arange(size)), job.shape)
        ((values[FIELD][:], attractors),) = spread(partial(basins.label, cell=cell), [fates])
    return {f.name: values[f.name].reshape(f.shape(shape)) for f in job.fields}, attractors


def _positions(region: Region, cells: Values) -> list[Values]:
    """Along each axis of the grid, for cells numbered within a tile."""
    inside = np.unravel_index(cells, region_shape(region))
    return [index + part.start for index, part in zip(inside, region, strict=True)]


def _followed_starts(job: Job, engine: Engine, region: Region) -> Values:
    settings, shape = job.settings("orbit"), region_shape(region)
    axis = [axis.name for axis in job.axes].index(settings["follow"])
    lines = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axis, 0)
    lines = lines.reshape(shape[axis], -1)[:: 1 if settings["direction"] == "forwards" else -1]
    starts = np.empty((len(job.model.variables), lines.size), job.precision)
    state = None
    for piece in np.array_split(lines, min(len(lines), -(-lines.size // engine.plan.batch))):
        cells = job.cells(_positions(region, piece.ravel()))
        known = job.measure("equilibrium").compute(engine, cells, {}) if job.model._targets else {}
        parameters, own = (
            rows.reshape(len(rows), *piece.shape)
            for rows in (aimed(cells, known).parameters, cells.start)
        )
        steps = max(settings["transient"], 1)
        starts[:, piece], state = hand_on(engine, parameters, own, state, steps, settings["escape"])
    return starts
