"""Counting what a scan asks of its devices."""

import threading
import time
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext


class Meter:
    def __init__(self) -> None:
        self.launches = 0
        self.bytes_moved = 0  # between the host and a device with memory of its own
        self._busy = 0.0
        self._began = self._changed = time.perf_counter()
        self._running: Counter[Hashable] = Counter()
        self._lock = threading.Lock()

    def host_share(self) -> float:
        """Of the time so far, the share in which a core or a GPU that was used ran no kernel."""
        return 1 - self._busy / ((time.perf_counter() - self._began) * max(len(self._running), 1))

    def add_bytes(self, count: int) -> None:
        with self._lock:
            self.bytes_moved += count

    def change(self, place: Hashable, kernels: int) -> None:
        with self._lock:
            now = time.perf_counter()
            self._busy += (now - self._changed) * len(+self._running)
            self._changed = now
            self._running[place] += kernels
            self.launches += kernels > 0


_meters: list[Meter] = []
_UNCOUNTED = nullcontext()


@contextmanager
def metering() -> Iterator[Meter]:
    """Counts for every scan in this process, while the block lasts."""
    _meters.append(meter := Meter())
    try:
        yield meter
    finally:
        _meters.remove(meter)


def launching(place: Hashable) -> AbstractContextManager[None]:
    """A kernel runs meanwhile, on this core or GPU."""
    return _counted(place, list(_meters)) if _meters else _UNCOUNTED


@contextmanager
def _counted(place: Hashable, meters: list[Meter]) -> Iterator[None]:
    for meter in meters:
        meter.change(place, 1)
    try:
        yield
    finally:
        for meter in meters:
            meter.change(place, -1)


def moved(count: int) -> None:
    for meter in _meters:
        meter.add_bytes(count)
