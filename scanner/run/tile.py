"""Computing one tile: the function that every way of running a job shares."""

import math
from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any

import jax
import numpy as np

from scanner.backend.engine import Engine, joined
from scanner.job.job import Job
from scanner.job.tiles import Region, region_shape
from scanner.measures.base import Fields
from scanner.measures.basins.attractors import FIELD, Attractor
from scanner.measures.columns import Values
from scanner.measures.equilibrium import aimed
from scanner.measures.orbit import FOLLOWED_START
from scanner.measures.orbit.fates import FATES
from scanner.measures.orbit.following import hand_on

Work = Callable[[Engine, range], Any]
# Does the work on each range of a tile's cells, with a free engine and thread.
Spread = Callable[[Work, Iterable[range]], list[Any]]


def compute_tile(
    job: Job, region: Region, batch: int, spread: Spread, report: Callable[[int], None]
) -> tuple[Fields, list[Attractor]]:
    shape = region_shape(region)
    size = math.prod(shape)
    basins, every, starts = job.measure("basins"), range(size), None
    if "follow" in job.settings("orbit"):
        (starts,) = spread(lambda engine, _: _followed_starts(job, engine, region), [every])

    def measure(engine: Engine, cells: range) -> Fields:
        known: Fields = {} if starts is None else {FOLLOWED_START: starts[:, _slice(cells)]}
        chosen = job.cells_of(region, cells)
        for each in job.measures:
            known |= each.compute(engine, chosen, known)
        found = {field.name: known[field.name].T for field in job.fields if field.name in known}
        return found | ({FATES: engine.fetch(known[FATES])} if basins else {})

    def compute(engine: Engine, cells: range) -> Fields:
        found = joined([measure(engine, cells[part]) for part in engine.batches(len(cells))])
        report(len(cells))
        return found

    # Batches interleave, so that each gets its share of a tile's costly parts.
    batches = [every[first :: -(-size // batch)] for first in range(-(-size // batch))]
    values, attractors = _interleaved(spread(compute, batches), size), []
    if basins:
        cell = np.ravel_multi_index(_positions(region, np.arange(size)), job.shape)
        # Labelling changes the fates, and may have to start again on another device.
        ((labels, attractors),) = spread(
            lambda engine, _: basins.label(engine, deepcopy(values[FATES]), cell), [every]
        )
        values[FIELD] = labels.astype(basins.fields[0].dtype)
    return {f.name: values[f.name].T.reshape(f.shape(shape)) for f in job.fields}, attractors


def _slice(cells: range) -> slice:
    return slice(cells.start, cells.stop, cells.step)


def _interleaved(parts: list[Fields], size: int) -> Fields:
    def whole(*arrays: Values) -> Values:
        found = np.empty((*arrays[0].shape[:-1], size), arrays[0].dtype)
        for first, array in enumerate(arrays):
            found[..., first :: len(arrays)] = array
        return found

    return jax.tree.map(whole, *parts) if parts[1:] else parts[0]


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
    for piece in np.array_split(lines, min(len(lines), -(-lines.size // engine.batch))):
        cells = job.cells(_positions(region, piece.ravel()))
        known = job.measure("equilibrium").compute(engine, cells, {}) if job.model._targets else {}
        parameters, own = (
            rows.reshape(len(rows), *piece.shape)
            for rows in (engine.fetch(aimed(engine, cells, known)), cells.start)
        )
        steps = max(settings["transient"], 1)
        starts[:, piece], state = hand_on(engine, parameters, own, state, steps, settings["escape"])
    return starts
