"""The CPU as a device. Its columns are NumPy arrays, which native code and XLA can both use."""

import logging
import math
import weakref
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from scanner.backend.compiler import Program
from scanner.backend.device import (
    LEAST_BATCH,
    Bundle,
    Chosen,
    Column,
    Device,
    Executable,
    StageCall,
    address_of,
    as_array,
    tangent_entries,
)
from scanner.backend.hardware import keep_freed_memory, usable_cores
from scanner.backend.kernels import Call, Layout
from scanner.backend.llvm import machine
from scanner.backend.llvm.executable import compile_natively, run_stages
from scanner.backend.llvm.proof import native_obstacle
from scanner.backend.xla.executable import OnHost
from scanner.common.arrays import Values, as_slice

log = logging.getLogger(__name__)

_BATCH = 2**16
_WORTH_KEEPING = 2**24  # bytes; the C library keeps smaller pieces by itself
_LINE = 64  # bytes of the cache
_JACOBIAN_ENTRIES = 2**22  # in a batch


class Host(Device):
    """With `is_portable`, native code keeps to the arithmetic that OpenCL has too."""

    name, model, is_gpu, is_remote = "cpu", "cpu", False, False

    def __init__(self, backend: str = "auto", *, is_portable: bool = False) -> None:
        keep_freed_memory()
        is_native = backend != "xla" and native_obstacle() is None
        self._processor = machine.this_processor() if is_native else None
        self._is_portable = is_portable
        self._spare: list[NDArray[np.uint8]] = []
        self._left_to_xla: set[str] = set()  # the digests of maps
        self.backend = "native" if self._processor else "xla"
        self.can_run_stages = self._processor is not None
        self.identity, self.threads = f"{self._processor} {is_portable}", usable_cores()

    def empty(self, layouts: Sequence[Layout], count: int) -> list[Column]:
        *starts, size = _starts(tuple(layouts), count)
        memory = self._memory(size)
        first, pairs = address_of(memory), zip(layouts, starts, strict=True)
        return [Column(layout, count, (memory, start), first + start) for layout, start in pairs]

    def _memory(self, size: int) -> NDArray[np.uint8]:
        """One piece for a whole record, so that NumPy asks for huge pages. A large one is used
        again when its last column is gone, since fresh pages cost a light cell a tenth more."""
        if size < _WORTH_KEEPING:
            return np.empty(size, np.uint8)
        try:
            piece = self._spare.pop()
        except IndexError:
            piece = None
        if piece is None or piece.size < size:
            piece = np.empty(size, np.uint8)
        memory = np.frombuffer(piece.data, np.uint8)
        weakref.finalize(memory, self._spare.append, piece)
        return memory

    def release(self) -> None:
        self._spare.clear()

    def upload(self, array: Values) -> Column:
        array, layout = np.ascontiguousarray(array), Layout(array.shape[:-1], array.dtype.name)
        return Column(layout, array.shape[-1], (array, 0), address_of(array))

    def download(self, column: Column) -> Values:
        return as_array(column)

    def spread(self, tables: Sequence[Values], grid: tuple[int, ...], cells: range) -> Column:
        rows = np.empty((len(tables), len(cells)), tables[0].dtype)
        for row, table in zip(rows, tables, strict=True):
            if table.size == 1:
                row[:] = table.item()
            elif len(cells) == math.prod(grid):
                row.reshape(grid)[...] = table
            else:
                row[:] = np.broadcast_to(table, grid).ravel()[as_slice(cells)]
        return self.upload(rows)

    def queues(self, count: int) -> "_Queues":
        return _Queues()

    def compile(self, program: Program, call: Call) -> Executable:
        if self._processor is None:
            return OnHost(program, call)
        native = compile_natively(program, call, self._processor, self._is_portable)
        return OnHost(program, call, reason=native) if isinstance(native, str) else native

    def executable(self, program: Program, call: Call) -> Executable:
        found = super().executable(program, call)
        if isinstance(found, OnHost) and found.reason and program.digest not in self._left_to_xla:
            self._left_to_xla.add(program.digest)
            log.warning("part of this scan is left to XLA, which is slower: %s.", found.reason)
        return found

    def run_stages(self, program: Program, columns: Bundle, calls: Sequence[StageCall]) -> int:
        return run_stages(program, self._processor, columns, calls) if self._processor else 0

    def batch(self, program: Program) -> int:
        return min(_BATCH, max(LEAST_BATCH, _JACOBIAN_ENTRIES // tangent_entries(program)))

    def provenance(self, program: Program) -> dict[str, str]:
        if self._processor is None:
            return super().provenance(program)
        return {
            "backend": "native, xla" if program.digest in self._left_to_xla else "native",
            "instructions": self._processor.instructions,
        }


@lru_cache(maxsize=64)
def _starts(layouts: tuple[Layout, ...], count: int) -> list[int]:
    """Of columns that each begin a line of the cache; and last, their end."""
    return list(accumulate((-(-x.size * count // _LINE) * _LINE for x in layouts), initial=0))


class _Queues:
    """The column of stages is all that is needed."""

    def take(self, stage: int, stages: Column, ranks: Column | None) -> Chosen:
        waits = as_array(stages) == int(stage)
        count = int(np.count_nonzero(waits))
        if not count or (count == stages.count and ranks is None):
            return Chosen(count)
        (places,) = waits.nonzero()
        if ranks is not None:
            places = places.take(as_array(ranks).take(places).argsort(kind="stable"))
        return Chosen(count, places)
