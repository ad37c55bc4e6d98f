"""Filling a machine of many cores: with threads, and with processes where those cannot.

Each batch of cells holds the interpreter's lock for a millisecond or two, whatever its cost. So
once cheap ones come very fast, more threads would only queue. The rest of a long scan then goes to
a helper process for each core, and this one only saves. Whatever a helper leaves undone, for any
reason, falls to the threads again, which also report any error.
"""

import logging
import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress

from scanner.backend.hardware import Hardware, free_memory, usable_cores
from scanner.common.errors import InputError
from scanner.common.warning import once_a_scan
from scanner.job.job import Job
from scanner.job.tiles import Tiling
from scanner.run.helper import Helper, HelperError
from scanner.run.local import LocalRunner
from scanner.run.runner import Progress, Save
from scanner.run.sending import pickled

log = logging.getLogger(__name__)

FEWEST_CORES = 4
CROWDED_RATE = 150  # batches a second
LEAST_SECONDS_LEFT = 5.0  # a helper takes one or two to start
_BYTES_A_HELPER = 2**29
_AHEAD = 2  # tiles, so that a helper computes one while the last is saved


class NodeRunner:
    def __init__(self, job: Job, hardware: Hardware) -> None:
        self._job, self._hardware, self._threads = job, hardware, LocalRunner(job, hardware)
        self.is_on_gpu, self.place = self._threads.is_on_gpu, self._threads.place

    def run(
        self, tiling: Tiling, tiles: Iterable[int], cells: int, save: Save, progress: Progress
    ) -> None:
        cores, waiting = usable_cores(), deque(map(int, tiles))
        is_worth = cores >= FEWEST_CORES and self._threads.is_native
        if is_worth and free_memory() > cores * _BYTES_A_HELPER:
            batches = -(-tiling.cells(0) // self._threads.batch)
            first = _until_crowded(waiting, max(2 * cores // batches, 4), batches)
            self._threads.run(tiling, first, cells, save, progress)
            if waiting:
                with suppress(InputError):  # the model cannot be pickled
                    self._share(cores, tiling, waiting, save, progress)
            cells = sum(map(tiling.cells, waiting))
        self._threads.run(tiling, waiting, cells, save, progress)

    def _share(
        self, count: int, tiling: Tiling, waiting: deque[int], save: Save, progress: Progress
    ) -> None:
        order = (pickled(self._job), self._job.fingerprint, self._hardware._replace(device="cpu"))
        log.info("Going on with %d processes.", count)

        def feed(helper: Helper) -> None:
            asked: deque[int] = deque()
            with suppress(HelperError):
                helper.begin(*order, tiling)
                while True:
                    with suppress(IndexError):  # none is left
                        while len(asked) < _AHEAD:
                            asked.append(waiting.popleft())
                            helper.ask(asked[-1])
                    if not asked:
                        return
                    tile, warnings = helper.answer()
                    save(asked[0], tile)
                    progress.add(tiling.cells(asked.popleft()))
                    for warning in warnings:
                        _pass_on(warning)
            waiting.extendleft(asked)

        with ThreadPoolExecutor(count) as feeders, ExitStack() as stack:
            feeding = []
            with suppress(OSError):  # the system allows no more
                for _ in range(count):
                    feeding.append(feeders.submit(feed, stack.enter_context(Helper())))
            for finished in wait(feeding, return_when=FIRST_EXCEPTION).done:
                finished.result()


@once_a_scan
def _pass_on(warning: str) -> None:
    log.warning("%s", warning)


def _until_crowded(waiting: deque[int], window: int, batches: int) -> Iterator[int]:
    """The threads take a tile whenever they have finished one. Their pace is that over the last
    `window` tiles, of so many `batches` each."""
    taken: deque[float] = deque(maxlen=window + 1)
    while waiting:
        taken.append(time.perf_counter())
        pace = (taken[-1] - taken[0]) / window
        is_long = pace * len(waiting) >= LEAST_SECONDS_LEFT
        if len(taken) > window and pace * CROWDED_RATE <= batches and is_long:
            return
        yield waiting.popleft()
