"""Sharing a scan's work among its devices, and going on when one fails."""

import logging
import threading
from collections import Counter
from collections.abc import Callable
from queue import SimpleQueue
from typing import TypeVar

from scanner.backend.choosing import alternatives
from scanner.backend.compiler import Program
from scanner.backend.device import Device, OutOfMemoryError, UnfitError
from scanner.backend.engine import Engine
from scanner.backend.hardware import Hardware
from scanner.common.errors import ScannerError

log = logging.getLogger(__name__)

Found = TypeVar("Found")


class _Crew:
    """Devices of one kind, with a turn for each thread that keeps one busy."""

    def __init__(self, program: Program, devices: list[Device], cancelled: threading.Event) -> None:
        self.engines = [Engine(program, device, cancelled) for device in devices]
        self.device, self.threads = devices[0], sum(device.threads for device in devices)
        names = Counter(device.name for device in devices)
        self.place = " and ".join(name if n == 1 else f"{n} x {name}" for name, n in names.items())
        # Work takes the engine that has been free longest, so a faster device gets more of it.
        self.free: SimpleQueue[Engine] = SimpleQueue()
        for turn in range(self.threads):
            self.free.put(self.engines[turn % len(devices)])


class Fleet:
    def __init__(self, program: Program, wanted: Hardware) -> None:
        self._program, self._alternatives = program, alternatives(wanted, program.dtype.name)
        self.cancelled, self._lock = threading.Event(), threading.Lock()
        self.crew = _Crew(program, next(self._alternatives), self.cancelled)
        self._used: dict[_Crew, None] = {}

    def do(self, work: Callable[[Engine], Found], cells: int) -> Found:
        """The work, on a free engine. It takes its `cells` in batches of the engine's own size."""
        while True:
            crew = self.crew
            engine = crew.free.get()
            batch = min(cells, engine.batch)
            try:
                found = work(engine)
                self._used[crew] = None
                return found
            except OutOfMemoryError:
                pass  # shrink below, when the traceback no longer holds the batch's memory
            except UnfitError as error:
                self._fall_back(crew, str(error))
                continue
            finally:
                crew.free.put(engine)
            engine.shrink(batch)

    def provenance(self) -> list[dict[str, str]]:
        """Of each kind of device that has finished some work."""
        crews = list(self._used)
        return [{"device": crew.place, **crew.device.provenance(self._program)} for crew in crews]

    def release(self) -> None:
        for engine in self.crew.engines:
            engine.device.release()

    def _fall_back(self, failed: _Crew, reason: str) -> None:
        with self._lock:
            if self.crew is not failed:  # another thread has done so
                return
            self.release()
            problem = f"cannot use OpenCL on {failed.place}: {reason}"
            devices = next(self._alternatives, None)
            if devices is None:
                raise ScannerError(
                    f"{problem}. Install the package's 'cuda' extra, so that XLA can take over on "
                    "the GPU, or use --device cpu."
                ) from None
            self.crew = _Crew(self._program, devices, self.cancelled)
            log.warning("%s. Going on with %s on %s.", problem, devices[0].backend, self.crew.place)
