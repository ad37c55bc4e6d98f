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
from scanner.job.tiles import Region, Tiling, region_shape
from scanner.measures.base import Fields
from scanner.run.progress import Progress
from scanner.store.header import Provenance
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
        save: Callable[[int, Fields], None],
        progress: Progress,
    ) -> None:
        """Compute and save the tiles, which hold `cells` in all. Few are in memory at a time."""
        batch = min(self._engine.plan.batch, max(-(-cells // self.threads), _LEAST_BATCH))
        batches_a_tile = -(-math.prod(tiling.tile_shape) // batch)
        at_once = -(-self.threads // batches_a_tile) + 1
        # One pool computes batches. The other splits tiles into them, and saves what comes back.
        with ThreadPoolExecutor(self.threads) as workers, ThreadPoolExecutor(at_once) as keepers:

            def finish(tile: int) -> None:
                save(tile, self._compute_tile(tiling.region(tile), batch, workers, progress))

            running: set[Future[None]] = set()
            try:
                for tile in tiles:
                    running = _wait_until(running, at_once - 1)
                    running.add(keepers.submit(finish, int(tile)))
                _wait_until(running, 0)
            except BaseException:
                self._engine.cancelled.set()
                raise

    def _compute_tile(
        self, region: Region, batch: int, workers: ThreadPoolExecutor, progress: Progress
    ) -> Fields:
        job, shape = self._job, region_shape(region)
        size = math.prod(shape)
        values = {field.name: np.empty(size, field.dtype) for field in job.fields}
        # Batches interleave, so that each gets its share of a tile's costly parts.
        batches = -(-size // batch)

        def compute(first: int) -> None:
            inside = np.unravel_index(np.arange(first, size, batches), shape)
            cells = job.cells([i + part.start for i, part in zip(inside, region, strict=True)])
            known: Fields = {}
            for measure in job.measures:
                known |= measure.compute(self._engine, cells, known)
            for name, found in known.items():
                values[name][first::batches] = found
            progress.add(inside[0].size)

        list(workers.map(compute, range(batches)))
        return {name: flat.reshape(shape) for name, flat in values.items()}


def _wait_until(running: set[Future[None]], most: int) -> set[Future[None]]:
    while len(running) > most:
        done, running = wait(running, return_when=FIRST_COMPLETED)
        for future in done:
            future.result()
    return running
