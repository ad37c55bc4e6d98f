"""The CPU as a device. Its columns are NumPy arrays, which native code and XLA can both use."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner.backend.allocation import keep_freed_memory, usable_cores
from scanner.backend.device import LEAST_BATCH, Chosen, Column, Device, Executable
from scanner.backend.kernels import Call, Layout
from scanner.backend.llvm import machine
from scanner.backend.llvm.executable import compile_natively
from scanner.backend.xla.on_host import OnHost
from scanner.compiler import Program

log = logging.getLogger(__name__)

_BATCH = 2**16
_JACOBIAN_ENTRIES = 2**22  # in a batch


class Host(Device):
    """With `is_portable`, native code keeps to the arithmetic that OpenCL has too."""

    name, is_gpu, is_remote = "cpu", False, False

    def __init__(self, backend: str = "auto", *, is_portable: bool = False) -> None:
        keep_freed_memory()
        self._processor = None if backend == "xla" else machine.this_processor()
        self._is_portable = is_portable
        self._left_to_xla: set[str] = set()  # the digests of maps
        self.backend = "native" if self._processor else "xla"
        self.identity, self.threads = f"{self._processor} {is_portable}", usable_cores()

    def empty(self, layout: Layout, count: int) -> Column:
        return Column(layout, count, np.empty((*layout.shape, count), layout.dtype))

    def upload(self, array: NDArray[Any]) -> Column:
        return Column(Layout(array.shape[:-1], array.dtype.name), array.shape[-1], array)

    def download(self, column: Column) -> NDArray[Any]:
        return column.data

    def spread(self, tables: Sequence[NDArray[Any]], grid: tuple[int, ...], cells: range) -> Column:
        rows = np.empty((len(tables), len(cells)), tables[0].dtype)
        for row, table in zip(rows, tables, strict=True):
            if table.size == 1:
                row[:] = table.item()
            else:
                row[:] = np.broadcast_to(table, grid).ravel()[cells.start : cells.stop : cells.step]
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

    def batch(self, program: Program) -> int:
        return min(_BATCH, max(LEAST_BATCH, _JACOBIAN_ENTRIES // len(program.circles) ** 2))

    def provenance(self, program: Program) -> dict[str, str]:
        if self._processor is None:
            return super().provenance(program)
        return {
            "backend": "native, xla" if program.digest in self._left_to_xla else "native",
            "instructions": "AVX-512" if self._processor.has_avx512 else "AVX2",
        }


class _Queues:
    """The column of stages is all that is needed."""

    def take(self, stage: int, stages: Column, ranks: Column | None) -> Chosen:
        (places,) = (stages.data == int(stage)).nonzero()
        if ranks is not None and places.size > 1:
            places = places.take(ranks.data.take(places).argsort(kind="stable"))
        elif places.size == stages.count:
            return Chosen(places.size)
        return Chosen(places.size, places)
