"""Scanning a view from coarse to fine, with no cell computed twice.

The passes are interlaced, as in a PNG file. The first takes every s-th cell along both axes, and
each later one halves one of the two strides. A cell's result never depends on its company, so the
last picture is exactly the plain scan of the same job.
"""

import math
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import product
from statistics import median
from typing import NamedTuple

import numpy as np

from scanner.apps.explorer.frames import Frame, part_of, with_axes
from scanner.apps.explorer.tasks import Task, helpers_name
from scanner.backend.compiler import Program
from scanner.backend.hardware import Hardware
from scanner.backend.pool import EnginePool
from scanner.common.arrays import Masked
from scanner.job.job import Job
from scanner.job.tiles import Region, region_shape
from scanner.run.local import LocalRunner
from scanner.store.header import Header, Provenance, combine
from scanner.store.tiles import Entries, Labels, Tile

Strides = tuple[int, ...]

# A first guess at a cell's cost, until some have been timed.
_SECONDS_A_STEP, _USUAL_OPERATIONS = 6e-9, 40
_FIRST_SECONDS = 0.05
# A new view waits for the pieces that have begun. Shorter ones lose too much to their fixed costs.
_PIECE_SECONDS, _LEAST_PIECE = 0.1, 64
_LEAST_SIDE = 8


class Progress(NamedTuple):
    share: float  # of the cells
    strides: Strides | None  # of the picture that has just been completed, if one has


class Refinement:
    def __init__(self, job: Job, program: Program, hardware: Hardware, task: Task) -> None:
        self._job, self._task, self._header = job, task, Header.of(job, None)
        pool = EnginePool(program, hardware, task.cancelled)
        self._runner, self._threads = LocalRunner(job, hardware, pool), pool.group.threads
        self._arrays = {f.name: np.empty(f.shape(job.shape), f.dtype) for f in job.fields}
        self._pieces: list[tuple[Region, Entries]] = []
        self._records: list[Provenance] = []
        steps = sum(measure.steps for measure in job.measures) * job.model.kind.effort
        heaviness = max(program.operations / _USUAL_OPERATIONS, 1)
        self._guess, self._costs = _SECONDS_A_STEP * steps * heaviness, deque[float](maxlen=9)

    def run(self) -> Generator[Progress, None, None]:
        """Yields after each piece, while the next are being computed."""
        running: deque[tuple[Region, Strides | None, Future[Tile]]] = deque()
        planned, done = self._plan(), 0
        with ThreadPoolExecutor(self._threads, helpers_name()) as pool:
            try:
                while True:
                    while len(running) < 3 * self._threads and (piece := next(planned, None)):
                        running.append((*piece, pool.submit(self._compute, piece[0])))
                    if not running:
                        return
                    region, strides, future = running.popleft()
                    self._keep(region, future.result())
                    done += math.prod(region_shape(region))
                    yield Progress(done / self._job.size, strides)
            finally:
                pool.shutdown(cancel_futures=True)

    def frame(self, strides: Strides) -> Frame:
        """Of a pass that has been completed."""
        lattice, pieces = tuple(slice(None, None, stride) for stride in strides), self._pieces
        labels = Labels(self._header, lambda group: enumerate(found[group] for _, found in pieces))
        arrays = dict(self._arrays)
        for name in labels.merged:
            arrays[name] = np.zeros_like(arrays[name])
            for number, (region, _) in enumerate(pieces):
                arrays[name][region] = labels.relabel(name, number, self._arrays[name][region])

        def fetch(name: str) -> Masked:
            return np.ma.MaskedArray(arrays[name][lattice])

        axes = {a.name: part_of(a, part) for a, part in zip(self._job.axes, lattice, strict=True)}
        return Frame(with_axes(labels.header, axes), fetch, labels.entries, combine(self._records))

    def _compute(self, region: Region) -> Tile:
        self._task.pause()
        began = time.perf_counter()
        tile = self._runner.compute(region)
        self._costs.append((time.perf_counter() - began) / math.prod(region_shape(region)))
        return tile

    def _keep(self, region: Region, tile: Tile) -> None:
        for name, values in tile.values.items():
            self._arrays[name][region] = values
        self._pieces.append((region, tile.entries))
        if tile.provenance not in self._records:
            self._records.append(tile.provenance)

    def _plan(self) -> Iterator[tuple[Region, Strides | None]]:
        """Each pass's last piece comes with the strides that it completes."""
        shape, whole = self._job.shape, self._header.tiling.whole
        cuttable = [axis for axis in range(len(shape)) if axis != whole]
        strides, coarser = [1] * len(shape), list[int]()
        affordable = _FIRST_SECONDS * self._threads / self._guess
        while self._job.size / math.prod(strides) > affordable:
            roomy = [a for a in cuttable if shape[a] // strides[a] >= 2 * _LEAST_SIDE]
            if not roomy:
                break
            coarser.append(min(roomy, key=strides.__getitem__))
            strides[coarser[-1]] *= 2

        offsets = [0] * len(shape)
        while True:
            *pieces, last = self._divided(tuple(map(slice, offsets, shape, strides)), cuttable)
            strides = [offset or stride for offset, stride in zip(offsets, strides, strict=True)]
            yield from ((piece, None) for piece in pieces)
            yield last, tuple(strides)
            if not coarser:
                return
            halved = coarser.pop()
            offsets = [stride // 2 * (axis == halved) for axis, stride in enumerate(strides)]

    def _divided(self, lattice: Region, cuttable: list[int]) -> list[Region]:
        """Into pieces that each spread over the whole view, and so cost alike."""
        shape = region_shape(lattice)
        # The first pieces may have included compiling.
        cost = median(self._costs) if len(self._costs) > self._threads else self._guess
        rounds = math.ceil(math.prod(shape) * cost / (_PIECE_SECONDS * self._threads))
        wanted = min(rounds * self._threads, math.prod(shape) // _LEAST_PIECE) or 1
        counts = [1] * len(shape)
        for axis in cuttable:
            counts[axis] = min(math.ceil(wanted / math.prod(counts)), shape[axis])
        parts = (
            [slice(part.start + k * part.step, part.stop, count * part.step) for k in range(count)]
            for part, count in zip(lattice, counts, strict=True)
        )
        return list(product(*parts))
