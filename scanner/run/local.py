"""Computing tiles on this machine's cores or GPU."""

import math
import platform
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import h5py
import jax
import numpy as np

from scanner.compiler import trace
from scanner.engine.cache import enable_kernel_cache
from scanner.engine.devices import describe_device, find_device, plan_for, usable_cores
from scanner.engine.engine import Engine
from scanner.job.job import Job
from scanner.job.tiles import Tiling
from scanner.run.progress import Progress
from scanner.run.tile import compute_tile
from scanner.store.header import Provenance
from scanner.store.tile_folder import Tile
from scanner.version import __version__

_LEAST_BATCH = 1024  # below this, a batch's fixed costs outweigh another core's help
_GPU_THREADS = 4  # while some wait for the GPU, others prepare and store


class LocalRunner:
    """Threads suffice: JAX, NumPy and zlib all release the interpreter while they work."""

    def __init__(self, job: Job, device: str) -> None:
        self._job = job
        found = find_device(device)
        enable_kernel_cache()
        self._engine = Engine(trace(job.model, job.precision), found, plan_for(found))
        self.threads = usable_cores() if self._engine.plan.is_cpu else _GPU_THREADS
        self.provenance: Provenance = {
            "device": describe_device(found),
            "scanner": __version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "h5py": h5py.__version__,
            "python": platform.python_version(),
        }

    def run(
        self,
        tiling: Tiling,
        tiles: Iterable[int],
        cells: int,
        save: Callable[[int, Tile], None],
        progress: Progress,
    ) -> None:
        """Compute and save the tiles, which hold `cells` in all. Few are in memory at a time."""
        batch = min(self._engine.plan.batch, max(-(-cells // self.threads), _LEAST_BATCH))
        batches_a_tile = -(-math.prod(tiling.tile_shape) // batch)
        at_once = -(-self.threads // batches_a_tile) + 1
        # One pool computes batches. The other splits tiles into them, and saves what comes back.
        with ThreadPoolExecutor(self.threads) as workers, ThreadPoolExecutor(at_once) as keepers:

            def finish(tile: int) -> None:
                work = (self._job, self._engine, tiling.region(tile), batch)
                save(tile, compute_tile(*work, workers.map, progress.add))

            running: set[Future[None]] = set()
            try:
                for tile in tiles:
                    running = _wait_until(running, at_once - 1)
                    running.add(keepers.submit(finish, int(tile)))
                _wait_until(running, 0)
            except BaseException:
                self._engine.cancelled.set()
                raise


def _wait_until(running: set[Future[None]], most: int) -> set[Future[None]]:
    while len(running) > most:
        done, running = wait(running, return_when=FIRST_COMPLETED)
        for future in done:
            future.result()
    return running
