"""Sharing a scan's work among its devices, and replacing a kind of device that fails."""

import logging
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import TypeVar

from scanner.backend import choosing
from scanner.backend.compiler import Program, trace
from scanner.backend.device import Device, OutOfMemoryError, StartAgainError, UnfitError
from scanner.backend.engine import Engine
from scanner.backend.hardware import Hardware
from scanner.backend.host import Host
from scanner.common.errors import ScannerError
from scanner.common.wording import counted_names
from scanner.model.map import Map

log = logging.getLogger(__name__)

Found = TypeVar("Found")
_TITLES = {"opencl": "OpenCL", "xla": "XLA", "native": "native code"}
_REMEDIES = {
    "opencl": "Run the same command again, or with --device cpu. With the package's 'cuda' extra, "
    "XLA would take over on the GPU.",
    "xla": "End the other programs that use the device, or choose another with --device.",
    "native": "End other programs, or use fewer cores.",
}


class _Group:
    """Devices of one kind, with a turn for each thread that keeps one busy."""

    def __init__(self, program: Program, devices: list[Device], cancelled: threading.Event) -> None:
        self.engines = [Engine(program, device, cancelled) for device in devices]
        self.device, self.threads = devices[0], sum(device.threads for device in devices)
        self.place = counted_names(device.name for device in devices)
        # Work takes the engine that has been free longest, so a faster device gets more of it.
        self.free: SimpleQueue[Engine] = SimpleQueue()
        for turn in range(self.threads):
            self.free.put(self.engines[turn % len(devices)])


class EnginePool:
    """Lends engines to threads. It halves a batch that runs out of memory, and moves on to the next
    back end when one fails. The failed batch is computed again there, so no tile is lost."""

    def __init__(
        self, program: Program, wanted: Hardware, cancelled: threading.Event | None = None
    ) -> None:
        self._program = program
        self._alternatives = choosing.alternatives(wanted, program.dtype.name)
        self.cancelled, self._lock = cancelled or threading.Event(), threading.Lock()
        self.group = _Group(program, next(self._alternatives), self.cancelled)
        self._used: dict[_Group, None] = {}

    def do(self, work: Callable[[Engine], Found], cells: int) -> Found:
        """The work, on a free engine. It takes its `cells` in batches of the engine's own size."""
        while True:
            group = self.group
            engine = group.free.get()
            batch = min(cells, engine.batch)
            try:
                found = work(engine)
                self._used[group] = None
                return found
            except OutOfMemoryError:
                pass  # shrink below, when the traceback no longer holds the batch's memory
            except StartAgainError:
                continue
            except UnfitError as error:
                self._fall_back(group, str(error))
                continue
            finally:
                group.free.put(engine)
            try:
                engine.shrink(batch)
            except UnfitError as error:
                self._fall_back(group, str(error))

    def provenance(self) -> list[dict[str, str]]:
        """Of each kind of device that has finished some work."""
        groups = list(self._used)
        return [
            {"device": group.place, **group.device.provenance(self._program)} for group in groups
        ]

    def release(self) -> None:
        for engine in self.group.engines:
            engine.device.release()

    def _fall_back(self, failed: _Group, reason: str) -> None:
        with self._lock:
            if self.group is not failed:  # another thread has done so
                return
            self.release()
            backend = failed.device.backend
            problem = f"cannot use {_TITLES[backend]} on {failed.place}: {reason}"
            devices = next(self._alternatives, None)
            if devices is None:
                raise ScannerError(
                    f"{problem}. Finished tiles are kept. {_REMEDIES[backend]}"
                ) from None
            self.group = _Group(self._program, devices, self.cancelled)
            log.warning(
                "%s. Going on with %s on %s.", problem, devices[0].backend, self.group.place
            )


def cpu_engine(model: Map, precision: str) -> Engine:
    return Engine(trace(model, precision), Host())
