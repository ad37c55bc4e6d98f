"""Computing tiles on a dask.distributed cluster. Only the client touches the output."""

import logging
import pickle
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from scanner.backend.hardware import Hardware
from scanner.common.errors import InputError, ScannerError, shorten
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.job.tiles import Tiling
from scanner.run.runner import Progress, Save
from scanner.run.sending import pickled, received
from scanner.store.tiles import PackedTile, packed
from scanner.version import __version__

log = logging.getLogger(__name__)

_CONNECT_SECONDS, _POLL_SECONDS = 10, 2
_TILES_A_THREAD, _MOST_IN_FLIGHT = 2, 4096
_ATTEMPTS = 3  # at a tile; within each, Dask itself survives a few lost workers
_RESUME = "Finished tiles are kept; run the same command to resume."

_worker_lock = threading.Lock()


@contextmanager
def connect(scheduler: Any, job: Job, hardware: Hardware) -> Iterator["DaskRunner"]:
    """`scheduler` is an address, a scheduler file, or a client that stays open."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install the package's 'dask' extra, or 'distributed'."
        ) from None
    if isinstance(scheduler, distributed.Client):
        yield DaskRunner(scheduler, job, hardware)
        return
    address = str(getattr(scheduler, "scheduler_address", scheduler)).strip()
    where: Table = {"scheduler_file" if address.endswith(".json") else "address": address}
    try:
        if "address" in where:
            distributed.comm.get_address_host_port(address)
        else:
            open(address).close()  # noqa: PTH123 - Dask would wait for it for ever
    except (ValueError, OSError, NotImplementedError):
        raise InputError(
            f"the scheduler must be an address such as tcp://HOST:8786, or an existing .json "
            f"scheduler file, not {shorten(address)}."
        ) from None
    try:
        client = distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError):
        raise ScannerError(
            f"no Dask scheduler answers at {address}. Start one with 'dask scheduler', "
            "and give the address that it prints."
        ) from None
    # Dask logs a lost connection as a series of tracebacks, where one message says it all.
    loggers = map(logging.getLogger, ("distributed", "distributed.client"))
    handlers = [handler for logger in loggers for handler in logger.handlers]
    for handler in handlers:
        handler.addFilter(_has_no_traceback)
    try:
        yield DaskRunner(client, job, hardware)
    finally:
        is_lost = client.status != "running"
        with suppress(Exception):
            client.close(timeout=_POLL_SECONDS)
        for handler in [] if is_lost else handlers:  # its tries to reconnect outlast the client
            handler.removeFilter(_has_no_traceback)


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


class DaskRunner:
    def __init__(self, client: Any, job: Job, hardware: Hardware) -> None:
        self._client, self.place = client, f"the Dask cluster at {client.scheduler.address}"
        self.is_on_gpu = hardware.device == "gpu"
        self._order = (__version__, pickled(job), job.fingerprint, hardware)

    def run(
        self, tiling: Tiling, tiles: Iterable[int], cells: int, save: Save, progress: Progress
    ) -> None:
        waiting, attempts = deque(map(int, tiles)), Counter[int]()
        running: dict[Any, int] = {}
        is_idle = False
        try:
            while waiting or running:
                threads = self._threads()
                if not threads and not is_idle:
                    log.info("Waiting for a Dask worker to join.")
                is_idle = not threads
                most = min(_TILES_A_THREAD * threads + 1, _MOST_IN_FLIGHT)
                while waiting and len(running) < most:
                    tile = waiting.popleft()
                    running[self._submit(tiling, tile)] = tile
                for future in _finished(running):
                    tile = running.pop(future)
                    attempts[tile] += 1
                    if (found := _collect(future, tile, attempts[tile])) is None:
                        waiting.appendleft(tile)
                        continue
                    save(tile, found)
                    progress.add(tiling.cells(tile))
                    del attempts[tile]
        finally:
            for future in running:
                future.release()

    def _threads(self) -> int:
        try:
            if self._client.status == "running":
                return sum(self._client.nthreads().values())
        except (OSError, RuntimeError, AttributeError, CancelledError):
            pass
        raise ScannerError(f"lost contact with {self.place}. {_RESUME}")

    def _submit(self, tiling: Tiling, tile: int) -> Any:
        key = f"scanner-{uuid.uuid4().hex}"
        call = pickle.dumps(_Call(*self._order, tiling, tile))
        return self._client.submit(pickle.loads, call, key=key)


class _Call:
    """Computes a tile when it is unpickled. The scheduler, which opens every task, then sees only
    bytes, and needs neither this package nor the model."""

    def __init__(self, *arguments: object) -> None:
        self._arguments = arguments

    def __reduce__(self) -> tuple[Callable[..., PackedTile], tuple[object, ...]]:
        return compute_on_worker, self._arguments


def _finished(running: dict[Any, int]) -> list[Any]:
    """Dask's own `wait` would need this client to be the process's default."""
    deadline = time.monotonic() + _POLL_SECONDS
    while not (done := [f for f in running if f.done()]) and time.monotonic() < deadline:
        time.sleep(0.005)
    return done


def _collect(future: Any, tile: int, attempt: int) -> PackedTile | None:
    """None if the tile was lost with its worker, and deserves another attempt."""
    from distributed import KilledWorker

    try:
        return future.result()
    except (KilledWorker, CancelledError, OSError):
        if attempt < _ATTEMPTS:
            return None
        raise ScannerError(
            f"workers died again and again on tile {tile}. Look in their logs; if memory ran out, "
            f"give them more or fewer threads. {_RESUME}"
        ) from None
    except ImportError as error:
        raise ScannerError(
            f"a Dask worker cannot import '{error.name}'. Install there what is installed here."
        ) from None
    finally:
        future.release()


def compute_on_worker(
    version: str, tables: bytes, fingerprint: str, hardware: Hardware, tiling: Tiling, tile: int
) -> PackedTile:
    if version != __version__:
        raise ScannerError(
            f"a Dask worker has scanner {__version__}, and this is {version}. Install the same."
        )
    with _worker_lock:
        runner = received(tables, fingerprint, hardware)
    return packed(runner.compute(tiling.region(tile)), tiling.tile_shape)
