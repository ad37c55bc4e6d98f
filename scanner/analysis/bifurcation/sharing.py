"""Sharing a search among the cores. The answer is the same however many there are.

A flow's time goes into its kernels, which release the interpreter, so it gets threads. A map's goes
into Python itself, so it gets copies of the process, where the system makes those safely.
"""

import gc
import io
import logging
import multiprocessing
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np

from scanner.backend import compiling
from scanner.backend.hardware import usable_cores
from scanner.backend.xla import runtime

Item = TypeVar("Item")
Found = TypeVar("Found")

_SECONDS_A_LOOK = 0.25
_WORTH_A_FORK = 0.15  # seconds of work


@contextmanager
def arithmetic() -> Iterator[None]:
    """Each thread has its own settings."""
    with np.errstate(all="ignore"), jax.enable_x64(True), jax.default_device(runtime.cpu()):
        yield


def packed(value: Any, shared: object) -> bytes:
    """Pickles a value, but for one object that the reader has as well."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, found: Any) -> str | None:
            return "shared" if found is shared else None

    Pickler(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getvalue()


def unpacked(data: bytes, shared: object) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, _: Any) -> object:
            return shared

    return Unpickler(io.BytesIO(data)).load()


class Cores:
    """`shared` is the one object of a result that cannot be pickled. `look` is called now and then
    while this process only waits."""

    def __init__(self, shared: object, *, in_threads: bool) -> None:
        self.count, self._shared, self._in_threads = usable_cores(), shared, in_threads
        self._free, self._stopped = threading.Semaphore(self.count), threading.Event()
        self.overlaps = in_threads and self.count > 1
        self.is_copy, self.look = False, lambda: None

    @contextmanager
    def one(self) -> Iterator[None]:
        """Holds a core for a long kernel."""
        with self._free:
            if self._stopped.is_set():
                raise CancelledError
            yield

    def overlap(self, work: Callable[[Item], Found], items: Iterable[Item]) -> list[Found]:
        """For work that is too brief to pay for a process."""
        if len(items := list(items)) < 2 or not self.overlaps:
            return list(map(work, items))

        def in_thread(item: Item) -> Found:
            with arithmetic():
                return work(item)

        with ThreadPoolExecutor(self.count) as pool:
            try:
                return list(pool.map(in_thread, items))
            except BaseException:
                self._stopped.set()
                raise

    def share(self, work: Callable[[Item], Found], items: Iterable[Item]) -> list[Found]:
        """Whatever else the work changes may be lost. Items are done here while they are brief."""
        if len(items := list(items)) < 2 or not self._can_fork:
            return self.overlap(work, items)
        found, began = dict[int, Found](), time.perf_counter()
        while len(found) < len(items) and time.perf_counter() - began < _WORTH_A_FORK * (
            len(found) + 1
        ):
            found[len(found)] = work(items[len(found)])
        rest = dict.fromkeys(range(len(found), len(items)), ())
        found.update(self.as_finished(lambda place: work(items[place]), rest))
        return [found[place] for place in range(len(items))]

    def as_finished(
        self, work: Callable[[int], Found], needs: Mapping[int, Collection[int]]
    ) -> Generator[tuple[int, Found], None, None]:
        """Works on each key, in their order but after those that it needs have been yielded."""
        waiting, done = list(needs), set[int]()
        running: dict[Any, tuple[int, Any]] = {}  # by pipe
        try:
            while waiting or running:
                ready = [key for key in waiting if done.issuperset(needs[key])]
                if not (running or (ready[1:] and self._can_fork)):
                    waiting.remove(key := ready[0])
                    yield key, work(key)
                    done.add(key)
                    continue
                for key in ready[: self.count - len(running)]:
                    waiting.remove(key)
                    process, pipe = self._fork(work, key)
                    running[pipe] = key, process
                for pipe in wait(list(running), _SECONDS_A_LOOK):
                    key, process = running.pop(pipe)
                    try:
                        found = self._receive(pipe)
                    except EOFError:  # most likely it lacked a kernel, which later copies will have
                        found = work(key)
                    process.join()
                    yield key, found
                    done.add(key)
                self.look()
        finally:
            for _, process in running.values():
                process.kill()
                process.join()

    @property
    def _can_fork(self) -> bool:
        is_safe = sys.platform == "linux" and threading.current_thread() is threading.main_thread()
        is_allowed = not (self.is_copy or multiprocessing.current_process().daemon)
        return is_safe and is_allowed and self.count > 1 and not self._in_threads

    def _fork(self, work: Callable[[Any], Any], item: Any) -> tuple[Any, Any]:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=self._in_copy, args=(work, item, theirs), daemon=True)
        with warnings.catch_warnings(action="ignore"), theirs:  # of JAX's threads, which it avoids
            process.start()
        return process, ours

    def _in_copy(self, work: Callable[[Any], Any], item: Any, pipe: Connection) -> None:
        """Whatever goes wrong here is left to the parent, which then does the work itself."""
        with suppress(BaseException):
            gc.disable()
            compiling.mark_as_fork()
            self.is_copy, log, records = True, logging.getLogger("scanner"), SimpleQueue[Any]()
            log.handlers, log.propagate = [QueueHandler(records)], False
            found = work(item)
            pipe.send_bytes(
                packed((found, [records.get() for _ in range(records.qsize())]), self._shared)
            )

    def _receive(self, pipe: Any) -> Any:
        with pipe:
            found, records = unpacked(pipe.recv_bytes(), self._shared)
        for record in records:
            logging.getLogger(record.name).handle(record)
        return found
