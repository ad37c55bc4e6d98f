"""What an engine needs of a place to compute."""

import ctypes
import threading
import warnings
from abc import ABC, abstractmethod
from array import array
from collections.abc import Hashable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from scanner.backend import compiling
from scanner.backend.compiler import Program
from scanner.backend.kernels import Call, Layout, Results
from scanner.common.arrays import Values

THREADS_A_GPU = 3  # while one waits for its kernel, the others launch theirs or copy results
LEAST_BATCH = 64
_GPU_BATCH = 2**20
_MEMORY_SHARE = 0.5
_registry_lock = threading.Lock()


class OutOfMemoryError(Exception):
    """A smaller batch may fit."""


class StartAgainError(Exception):
    """The batch is spoiled, but the device has changed its ways and can now compute it."""


class UnfitError(Exception):
    """This back end cannot run this map on this device. The message says why."""


class TranslatorWarning(RuntimeWarning):
    """A fault of the scanner's own, which another back end works round."""


def report_fault(call: Call, error: Exception) -> str:
    """The reason to give for falling back. Where warnings are errors, as in tests, it raises."""
    reason = f"translating the kernel '{call.name}' failed"
    cause = f"{type(error).__name__}: {error!s:.2000}"
    warnings.warn(f"{reason}: {cause}", TranslatorWarning, stacklevel=2)
    return reason


@dataclass(eq=False, slots=True)
class Column:
    """An array on a device, with the same numbers for each of `count` cells."""

    layout: Layout
    count: int
    data: Any  # in the device's own form
    address: int = 0  # of its first number, if that is in the host's memory


def as_array(column: Column) -> Values:
    """Of a column in the host's memory, whose `data` is some memory and an offset in it."""
    return np.ndarray((*column.layout.shape, column.count), column.layout.dtype, *column.data)


class Bundle(tuple[Column, ...]):
    """Columns that a kernel takes together, perhaps in many launches."""

    @cached_property
    def addresses(self) -> bytes:
        return array("Q", [column.address for column in self]).tobytes()


def address_of(values: Values) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(values.data))
    except (TypeError, ValueError):  # it is empty or read-only, and needs the slower way
        return values.ctypes.data


class Chosen(NamedTuple):
    """Some of a batch's cells."""

    number: int
    places: Any = None  # in the device's own form; None for all of them


class Queues(Protocol):
    """The cells of one batch, by the stage that each is waiting for."""

    def take(self, stage: int, stages: Column, ranks: Column | None) -> Chosen:
        """Those waiting for this stage. In order of rank, if the device gains by it."""


class Launch(NamedTuple):
    inputs: Bundle
    shared: Sequence[Values]
    outputs: Bundle
    cells: Chosen
    steps: int  # of the map, at most, for one cell
    cancelled: threading.Event
    queues: Queues | None = None
    repeats: int | None = None  # a cell left in this stage may be taken again at once

    def stop_if_cancelled(self) -> None:
        if self.cancelled.is_set():
            raise CancelledError


class Executable(Protocol):
    @property
    def results(self) -> Results: ...

    def __call__(self, launch: Launch) -> None:
        """Returns when the outputs are written."""


class StageCall(NamedTuple):
    """A stage's turn, in which the cells that wait for it are taken through its kernel."""

    stage: int
    executable: Executable | None  # None until some cell has needed it
    shared: Sequence[Values]
    steps: int
    is_ranked: bool
    repeats: bool  # until no cell waits


class Device(ABC):
    """Holds columns, and compiles and runs kernels on them. Several threads may use one at once."""

    name: str  # for messages and the result's attributes
    model: str  # as its driver calls it
    backend: str
    identity: str  # tells it from every device that compiles or performs differently
    threads: int  # that keep it busy
    is_gpu: bool
    is_remote = True  # its columns are not the host's own arrays
    can_run_stages = False
    memory: int  # in bytes

    @abstractmethod
    def empty(self, layouts: Sequence[Layout], count: int) -> list[Column]: ...

    @abstractmethod
    def upload(self, array: Values) -> Column: ...

    @abstractmethod
    def download(self, column: Column) -> Values: ...

    @abstractmethod
    def spread(self, tables: Sequence[Values], grid: tuple[int, ...], cells: range) -> Column:
        """A row for each table: its values, broadcast over the grid, at these flat indices."""

    @abstractmethod
    def queues(self, count: int) -> Queues: ...

    @abstractmethod
    def compile(self, program: Program, call: Call) -> Executable: ...

    def executable(self, program: Program, call: Call) -> Executable:
        """Compiled once, however many threads ask."""
        with _registry_lock:
            slot = _slot(program if program.is_opaque else program.digest, self.identity, call)
        with slot.lock:
            if slot.executable is None:
                slot.executable = compiling.watched(call.name, lambda: self.compile(program, call))
        return slot.executable

    def run_stages(self, program: Program, columns: Bundle, calls: Sequence[StageCall]) -> int:
        """Make the first few of a batch's calls without the interpreter, and say how many."""
        return 0

    def batch(self, program: Program) -> int:
        """The most cells that one thread takes through a measure at once."""
        fitting = int(_MEMORY_SHARE * self.memory) // (8 * self._numbers(program) * self.threads)
        return min(_GPU_BATCH, 1 << max(fitting, LEAST_BATCH).bit_length() - 1)

    def _numbers(self, program: Program) -> int:
        """That a cell may hold at once, in the records of all measures."""
        return 64 + 48 * len(program.circles) + 8 * tangent_entries(program)

    def provenance(self, program: Program) -> dict[str, str]:
        return {"backend": self.backend}

    def release(self) -> None:  # noqa: B027 - most devices keep nothing
        """Give back memory that was kept for reuse."""


def tangent_entries(program: Program) -> int:
    """Estimates those in a cell's record. A large model seldom has a tangent for every variable."""
    return len(program.circles) * min(len(program.circles), 32)


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Executable | None = None


@lru_cache(maxsize=256)
def _slot(*identity: Hashable) -> _Slot:
    return _Slot()


def forget_executables() -> None:
    _slot.cache_clear()
