"""Computing one tile: the function that every way of running a job shares."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from scanner.backend.engine import Engine, joined
from scanner.common.arrays import Values, as_slice
from scanner.job.job import Job
from scanner.job.tiles import Region, region_shape
from scanner.measures.base import Fields, Known, Pass, Passes, compute_all
from scanner.measures.cells import Cells
from scanner.measures.stiffness import first_passes
from scanner.store.tiles import Entries

Found = TypeVar("Found")


class Spread(Protocol):
    def __call__(
        self, work: Callable[[Engine, range], Found], ranges: Iterable[range]
    ) -> list[Found]:
        """Do the work on each range of a tile's cells, with a free engine and thread."""


class _Batch(NamedTuple):
    """All arrays have the cells last."""

    values: Fields
    gathered: list[object]


class _Tile:
    """Implements `TileCells`."""

    def __init__(self, job: Job, region: Region, spread: Spread) -> None:
        self._job, self._region, self._spread = job, region, spread
        self.shape, self.axes = region_shape(region), tuple(axis.name for axis in job.axes)
        self.every = range(math.prod(self.shape))

    def cells(self, numbers: Values) -> Cells:
        return self._job.cells(self._positions(numbers))

    def numbers_in_grid(self) -> Values:
        return np.ravel_multi_index(self._positions(np.array(self.every)), self._job.shape)

    def run(self, work: Callable[[Engine], Found]) -> Found:
        return self._spread(lambda engine, _: work(engine), [self.every])[0]

    def _positions(self, numbers: Values) -> list[Values]:
        inside = np.unravel_index(numbers, self.shape)
        pairs = zip(inside, self._region, strict=True)
        return [part.start + index * (part.step or 1) for index, part in pairs]


def compute_tile(
    job: Job, region: Region, batch: int, spread: Spread, report: Callable[[int], None]
) -> tuple[Fields, Entries]:
    """Each measure's `start_tile`, then `compute` for each batch of cells, then `finish_tile`."""
    tile = _Tile(job, region, spread)
    started = [found for each in job.measures if (found := each.start_tile(tile)) is not None]

    def measure(engine: Engine, cells: range) -> _Batch:
        records = jax.tree.map(lambda array: array[..., as_slice(cells)], started)
        own = job.cells_of(region, cells)
        return _in_passes(engine, job, own, records, first_passes(engine, job.measures, own))

    def compute(engine: Engine, cells: range) -> _Batch:
        found = joined([measure(engine, cells[part]) for part in engine.batches(len(cells))])
        report(len(cells))
        return found

    # Batches interleave, so that each gets its share of a tile's costly parts.
    count = -(-len(tile.every) // batch)
    values, gathered = _interleaved(spread(compute, [tile.every[i::count] for i in range(count)]))
    entries = {}
    for each in job.measures:
        if each.catalogue and (found := each.finish_tile(tile, Known(gathered))):
            values[each.catalogue.field], entries[each.catalogue.group] = found
    return {f.name: values[f.name].T.reshape(f.shape(tile.shape)) for f in job.fields}, entries


def _in_passes(
    engine: Engine,
    job: Job,
    cells: Cells,
    records: list[object],
    passes: Values | None,
    done: Pass | None = None,
    found: _Batch | None = None,
) -> _Batch:
    """Measures each cell by its `Pass`, but for those whose pass is `done` and in `found`."""
    if passes is None or (found is None and not passes.any()):
        return _measure(engine, job, cells, records, Pass.FIRST)
    for which in (Pass(int(x)) for x in np.unique(passes[passes != done])):
        places = np.flatnonzero(passes == which)
        own = jax.tree.map(lambda array, places=places: array[..., places], records)
        part = _measure(engine, job, cells.subset(places), own, which)
        found = found or jax.tree.map(
            lambda x: np.empty((*x.shape[:-1], cells.count), x.dtype), part
        )
        found = jax.tree.map(partial(_mended, places), found, part)
    assert found
    return found


def _measure(engine: Engine, job: Job, cells: Cells, records: list[object], which: Pass) -> _Batch:
    """The few cells that underflow, lose their section or turn stiff are then measured again."""
    known = Known(records)
    compute_all(engine, job.measures, cells, known, which)
    gathered = [engine.fetch(known[kind]) for each in job.measures for kind in each.gathers]
    found = _Batch({name: values.T for name, values in known.fields.items()}, gathered)
    if Passes not in known or not known[Passes].cells.any():
        return found
    return _in_passes(engine, job, cells, records, known[Passes].cells | which, which, found)


def _mended(places: Values, values: Values, better: Values) -> Values:
    values = values.copy()
    values[..., places] = better
    return values


def _interleaved(parts: list[_Batch]) -> _Batch:
    def whole(*arrays: Values) -> Values:
        size = sum(array.shape[-1] for array in arrays)
        found = np.empty((*arrays[0].shape[:-1], size), arrays[0].dtype)
        for first, array in enumerate(arrays):
            found[..., first :: len(arrays)] = array
        return found

    return jax.tree.map(whole, *parts) if parts[1:] else parts[0]
