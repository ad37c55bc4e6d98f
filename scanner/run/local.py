"""Computing tiles on this machine's cores or GPUs."""

import math
import platform
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import h5py
import jax
import numpy as np

from scanner.backend import compiling
from scanner.backend.compiler import trace
from scanner.backend.engine import Engine
from scanner.backend.hardware import Hardware, usable_cores
from scanner.backend.pool import EnginePool
from scanner.common import limits
from scanner.job.job import Job
from scanner.job.tiles import Region, Tiling
from scanner.run.runner import Progress, Save
from scanner.run.tile import Found, compute_tile
from scanner.store.header import combine
from scanner.store.tiles import Tile
from scanner.version import __version__

_LEAST_BATCH = 1024  # below this, a batch's fixed costs outweigh another core's help
_LEAST_FILLED = 64  # cells, for the vectors of a costly map
_LAST_PIECES = 4
_HEEDING_SECONDS = 0.2  # on Windows, Ctrl-C is heard only between waits
_VERSIONS = {
    "scanner": __version__,
    "jax": jax.__version__,
    "numpy": np.__version__,
    "h5py": h5py.__version__,
    "python": platform.python_version(),
}


class LocalRunner:
    """On threads: kernels, NumPy and zlib all release the interpreter while they work."""

    def __init__(self, job: Job, hardware: Hardware, pool: EnginePool | None = None) -> None:
        self._job, self._pool = job, pool or EnginePool(trace(job.model, job.precision), hardware)
        group = self._pool.group
        self.is_on_gpu, self.is_native = group.device.is_gpu, group.device.backend == "native"
        self.place = f"{group.place} with {group.device.backend}"
        self.batch = group.engines[0].batch

    def run(
        self, tiling: Tiling, tiles: Iterable[int], cells: int, save: Save, progress: Progress
    ) -> None:
        group = self._pool.group
        # A GPU is at its best on a whole tile, so only devices share one, and not their threads.
        sharers = len(group.engines) if group.device.is_remote else group.threads
        least = max(_LEAST_BATCH // self._job.model.kind.effort, _LEAST_FILLED)
        batch = min(group.engines[0].batch, max(-(-cells // sharers), least))
        batches_a_tile = -(-math.prod(tiling.tile_shape) // batch)
        # Beyond those being computed, a tile is being saved for each device.
        at_once = -(-group.threads // batches_a_tile) + len(group.engines)
        threads = max(group.threads, usable_cores())  # the CPU may have to take over
        # One pool computes batches. The other splits tiles into them, and saves what comes back.
        started: list[threading.Thread] = []
        workers = ThreadPoolExecutor(
            threads, initializer=lambda: started.append(threading.current_thread())
        )
        with workers, ThreadPoolExecutor(at_once) as keepers:

            def finish(tile: int, batch: int) -> None:
                save(tile, self.compute(tiling.region(tile), batch, workers.map, progress.add))

            running: set[Future[None]] = set()
            try:
                for tile in map(int, tiles):
                    running = _wait_until(running, at_once - 1, progress)
                    # The last tiles come in smaller batches, so that the threads end together.
                    share = max(-(-cells // sharers), batch // _LAST_PIECES, least)
                    running.add(keepers.submit(finish, tile, min(batch, share)))
                    cells -= tiling.cells(tile)
                _wait_until(running, 0, progress)
            except BaseException:
                self._pool.cancelled.set()
                compiling.abandon(started)
                raise
        self._pool.release()

    def compute(
        self,
        region: Region,
        batch: int | None = None,
        mapper: Callable[..., Iterable[Any]] = map,
        report: Callable[[int], None] = lambda cells: None,
    ) -> Tile:
        """One tile; by default on the calling thread alone."""

        def spread(work: Callable[[Engine, range], Found], ranges: Iterable[range]) -> list[Found]:
            def do(cells: range) -> Found:
                return self._pool.do(lambda engine: work(engine, cells), len(cells))

            return list(mapper(do, ranges))

        found = compute_tile(self._job, region, batch or limits.TILE_CELLS, spread, report)
        return Tile(*found, combine([*self._pool.provenance(), _VERSIONS]))


def _wait_until(running: set[Future[None]], most: int, progress: Progress) -> set[Future[None]]:
    while len(running) > most:
        done, running = wait(running, _HEEDING_SECONDS, FIRST_COMPLETED)
        progress.show_compiling(compiling.current())
        for future in done:
            future.result()
    return running
