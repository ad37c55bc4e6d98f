"""Computing tiles on this machine's cores or GPUs."""

import math
import platform
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from queue import SimpleQueue
from typing import Any

import h5py
import jax
import numpy as np

from scanner.engine.allocation import keep_freed_memory, usable_cores
from scanner.engine.devices import THREADS_A_GPU, describe_devices
from scanner.engine.engine import Engine, start_engines
from scanner.job.job import Job
from scanner.job.tiles import Region, Tiling
from scanner.native import machine
from scanner.run.progress import Progress
from scanner.run.runner import Save
from scanner.run.tile import Work, compute_tile
from scanner.store.header import Provenance
from scanner.store.tiles import Tile
from scanner.version import __version__

_LEAST_BATCH = 1024  # below this, a batch's fixed costs outweigh another core's help
_LAST_PIECES = 4


class LocalRunner:
    """Threads suffice: kernels, NumPy and zlib all release the interpreter while they work."""

    def __init__(self, job: Job, device: str) -> None:
        self._job = job
        keep_freed_memory()
        self._engines = start_engines(job.model, job.precision, device, job.size)
        self._plan, count = self._engines[0].plan, len(self._engines)
        self.threads = usable_cores() if self._plan.is_cpu else THREADS_A_GPU * count
        # Work takes the engine that has been free longest, which shares it among the devices.
        self._free: SimpleQueue[Engine] = SimpleQueue()
        for slot in range(max(self.threads, count)):
            self._free.put(self._engines[slot % count])
        self.is_on_gpu = not self._plan.is_cpu
        self.place = describe_devices([engine.device for engine in self._engines])
        self.provenance: Provenance = {
            "device": self.place,
            "scanner": __version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "h5py": h5py.__version__,
            "python": platform.python_version(),
        }
        if self._plan.is_native and (processor := machine.this_processor()):
            self.provenance["instructions"] = "AVX-512" if processor.has_avx512 else "AVX2"

    def run(
        self, tiling: Tiling, tiles: Iterable[int], cells: int, save: Save, progress: Progress
    ) -> None:
        batch = min(self._plan.batch, max(-(-cells // self.threads), _LEAST_BATCH))
        batches_a_tile = -(-math.prod(tiling.tile_shape) // batch)
        at_once = -(-self.threads // batches_a_tile) + 1
        # One pool computes batches. The other splits tiles into them, and saves what comes back.
        with ThreadPoolExecutor(self.threads) as workers, ThreadPoolExecutor(at_once) as keepers:

            def finish(tile: int, batch: int) -> None:
                save(tile, self.compute(tiling.region(tile), batch, workers.map, progress.add))

            running: set[Future[None]] = set()
            try:
                for tile in map(int, tiles):
                    running = _wait_until(running, at_once - 1)
                    # The last tiles come in smaller batches, so that the threads end together.
                    share = max(-(-cells // self.threads), batch // _LAST_PIECES, _LEAST_BATCH)
                    running.add(keepers.submit(finish, tile, min(batch, share)))
                    cells -= tiling.cells(tile)
                _wait_until(running, 0)
            except BaseException:
                for engine in self._engines:
                    engine.cancelled.set()
                raise

    def compute(
        self,
        region: Region,
        batch: int | None = None,
        mapper: Callable[..., Iterable[Any]] = map,
        report: Callable[[int], None] = lambda cells: None,
    ) -> Tile:
        """One tile; by default on the calling thread alone."""

        def spread(work: Work, items: Iterable[Any]) -> list[Any]:
            return list(mapper(lambda item: self._on_free_engine(work, item), items))

        found = compute_tile(self._job, region, batch or self._plan.batch, spread, report)
        return Tile(*found, self.provenance)

    def _on_free_engine(self, work: Work, item: Any) -> Any:
        engine = self._free.get()
        try:
            return work(engine, item)
        finally:
            self._free.put(engine)


def _wait_until(running: set[Future[None]], most: int) -> set[Future[None]]:
    while len(running) > most:
        done, running = wait(running, return_when=FIRST_COMPLETED)
        for future in done:
            future.result()
    return running
