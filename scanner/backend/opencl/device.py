"""An OpenCL device: its memory, its queues of cells, and the kernel that fills in parameters."""

import itertools
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from scanner.backend import meter
from scanner.backend.compiler import Program
from scanner.backend.device import (
    THREADS_A_GPU,
    Chosen,
    Column,
    Device,
    Executable,
    OutOfMemoryError,
    UnfitError,
)
from scanner.backend.kernels import Call, Layout
from scanner.backend.opencl.discovery import opencl
from scanner.backend.opencl.executable import Built, OpenClKernel
from scanner.common.arrays import Values

_STAGES = 8  # that a batch can have
_DIMENSIONS = 3  # of a grid
_NO_MEMORY = ("MEM_OBJECT_ALLOCATION_FAILURE", "OUT_OF_HOST_MEMORY", "INVALID_BUFFER_SIZE")
# From an allocation this means a lack of memory too. From any other call it means that a kernel
# faulted or that the card was reset, after which the context is useless.
_NO_RESOURCES = "OUT_OF_RESOURCES"
# A waiting thread sleeps for this share of the time that it has waited, within these seconds.
_NAP_SHARE, _SHORTEST_NAP, _LONGEST_NAP = 1 / 16, 2e-5, 2e-3
# Each table has a start in `values` and three strides; along an axis that it ignores, 0.
_SPREAD = """
__kernel void scanner_spread(uint cells, uint first, uint stride, uint middle, uint last, uint rows,
    __global const uint *tables, __global const {bits} *values, __global {bits} *column)
{{
    const uint cell = get_global_id(0), flat = first + cell * stride;
    if (cell >= cells) return;
    const uint i = flat / last / middle, j = flat / last % middle, k = flat % last;
    for (uint row = 0; row < rows; row++, tables += 4)
        column[(size_t)row * cells + cell] =
            values[tables[0] + i * tables[1] + j * tables[2] + k * tables[3]];
}}"""


_opened: dict[tuple[Any, bool], "OpenClDevice"] = {}
_opening, _contexts = threading.Lock(), itertools.count()


def opened(device: Any, is_gpu: bool) -> "OpenClDevice":
    """Compiled kernels belong to a context, so it is kept for the process, unless it fails."""
    with _opening:
        if (device, is_gpu) not in _opened or _opened[device, is_gpu].failure:
            _opened[device, is_gpu] = OpenClDevice(device, is_gpu)
        return _opened[device, is_gpu]


class OpenClDevice(Device):
    backend, threads = "opencl", THREADS_A_GPU

    def __init__(self, device: Any, is_gpu: bool) -> None:
        self.cl_device, self.is_gpu = device, is_gpu
        self.name = f"{'gpu' if is_gpu else 'cpu'} ({device.name.strip()})"
        self.model = device.name.strip()
        self.compiler = f"{device.name} {device.platform.version} {device.driver_version}"
        self.identity = f"{self.compiler} {is_gpu} {next(_contexts)}"
        self.failure = ""  # once the driver has reported one, no result from it is trusted
        # No one column may be larger than the second, and none holds a quarter of a batch.
        self.memory = min(device.global_mem_size, 4 * device.max_mem_alloc_size)
        self._own = threading.local()
        self._spreaders: dict[int, Built] = {}
        self.table = lru_cache(maxsize=64)(self._table)
        with self.explaining():
            self.context = opencl().Context([device])
            # It touches each new buffer, so that a lack of memory shows before a launch.
            self._touches = opencl().CommandQueue(self.context)
            self._pool = opencl().tools.MemoryPool(opencl().tools.ImmediateAllocator(self._touches))

    @property
    def queue(self) -> Any:
        """Of commands. Each thread has its own, so one's copies overlap another's kernels."""
        if not hasattr(self._own, "queue"):
            self._own.queue = opencl().CommandQueue(self.context)
        return self._own.queue

    @property
    def tally(self) -> "Tally":
        if not hasattr(self._own, "tally"):
            self._own.tally = Tally(self)
        return self._own.tally

    @contextmanager
    def explaining(self, *, is_allocating: bool = False) -> Iterator[None]:
        """Turns the driver's errors into ours."""
        try:
            yield
        except opencl().Error as error:
            report = str(error).splitlines()[0]
            is_full = any(name in report for name in _NO_MEMORY)
            if not self.failure and (is_full or (is_allocating and _NO_RESOURCES in report)):
                raise OutOfMemoryError from None
            meaning = ", which means a fault or a reset" if _NO_RESOURCES in report else ""
            self.failure = self.failure or f"its driver reports {report}{meaning}"
        if self.failure:
            raise UnfitError(self.failure)

    def wait(self, event: Any) -> None:
        """NVIDIA's and Intel's drivers would keep a core spinning in their own wait."""
        self.queue.flush()
        began = time.perf_counter()
        while (status := event.command_execution_status) > 0:
            nap = _NAP_SHARE * (time.perf_counter() - began)
            time.sleep(min(max(nap, _SHORTEST_NAP), _LONGEST_NAP))
        if status < 0:  # the command's own error, which the wait would not name
            name = opencl().status_code.to_string(status, "error %d")
            if name in _NO_MEMORY:
                raise OutOfMemoryError
            self.failure = f"its driver reports {name} from a running command, as after a reset"
        else:
            event.wait()

    def allocate(self, size: int) -> Any:
        with self.explaining(is_allocating=True):
            buffer = self._pool.allocate(max(size, 1))
            self._touches.finish()  # a late touch could discard what another queue has written
        return buffer

    def put(self, array: Values) -> Any:
        buffer = self.allocate(array.nbytes)
        self.copy(buffer, array, array.nbytes)
        return buffer

    def get(self, buffer: Any, shape: tuple[int, ...], dtype: Any) -> Values:
        array = np.empty(shape, dtype)
        self.copy(array, buffer, array.nbytes)
        return array

    def copy(self, target: Any, source: Any, size: int) -> None:
        if size:
            meter.moved(size)
            with self.explaining():
                self.wait(opencl().enqueue_copy(self.queue, target, source, is_blocking=False))

    def _table(self, data: bytes) -> Any:
        """An array that all cells share. Every batch asks for the same few, which end in zeros."""
        buffer, filled = self.allocate(len(data)), np.frombuffer(data.rstrip(b"\0"), np.uint8)
        with self.explaining():
            self.wait(opencl().enqueue_fill_buffer(self.queue, buffer, np.uint8(0), 0, len(data)))
        self.copy(buffer, filled, filled.size)
        return buffer

    def empty(self, layouts: Sequence[Layout], count: int) -> list[Column]:
        return [Column(layout, count, self.allocate(layout.size * count)) for layout in layouts]

    def upload(self, array: Values) -> Column:
        return Column(Layout(array.shape[:-1], array.dtype.name), array.shape[-1], self.put(array))

    def download(self, column: Column) -> Values:
        return self.get(column.data, (*column.layout.shape, column.count), column.layout.dtype)

    def spread(self, tables: Sequence[Values], grid: tuple[int, ...], cells: range) -> Column:
        grid, size = (1,) * (_DIMENSIONS - len(grid)) + grid, tables[0].itemsize
        starts = np.cumsum([0, *(table.size for table in tables)])
        strides = [np.floor_divide(np.broadcast_to(t, grid).strides, size) for t in tables]
        described = self.put(np.column_stack([starts[:-1], strides]).astype(np.uint32))
        values = self.put(np.concatenate([table.ravel() for table in tables]))
        (column,) = self.empty([Layout((len(tables),), tables[0].dtype.name)], len(cells))
        if size not in self._spreaders:
            text = _SPREAD.format(bits="ulong" if size == 8 else "uint")
            with self.explaining():
                self._spreaders[size] = Built(self, text, "scanner_spread", [])
        numbers = map(np.uint32, (len(cells), cells.start, cells.step, *grid[1:], len(tables)))
        self._spreaders[size].run(len(cells), *numbers, described, values, column.data)
        return column

    def queues(self, count: int) -> "Rings":
        return Rings(self, count)

    def compile(self, program: Program, call: Call) -> Executable:
        return OpenClKernel(self, program, call)

    def release(self) -> None:
        self.table.cache_clear()
        self._pool.free_held()


class Tally:
    """Two counters that one host thread's launches add to. They wrap round, and are never reset."""

    def __init__(self, device: OpenClDevice) -> None:
        self._device, self._last = device, np.zeros(2, np.uint32)
        self.buffer = device.put(self._last)

    def increase(self) -> list[int]:
        before, self._last = self._last, self._device.get(self.buffer, (2,), np.uint32)
        return (self._last - before).tolist()


class Rings:
    """A ring of cells' numbers for each stage. Kernels add at its tail; the host moves its head.

    A cell waits in one ring at a time, but may join the ring that is being read. So each has room
    for every cell twice.
    """

    def __init__(self, device: OpenClDevice, count: int) -> None:
        self._device, self.length = device, 1 << (2 * count - 1).bit_length()
        self._heads, self._tails = np.zeros((2, _STAGES), np.uint32)
        self.cells = device.allocate(4 * _STAGES * self.length)
        self.tails, self.have_changed = device.put(self._tails), False

    def take(self, stage: int, stages: Column, ranks: Column | None) -> Chosen:
        """Ranks are ignored. A ring keeps neighbours in the plane together, and they are alike."""
        if self.have_changed:
            self._tails = self._device.get(self.tails, (_STAGES,), np.uint32)
            self.have_changed = False
        head, self._heads[stage] = int(self._heads[stage]), self._tails[stage]
        return Chosen((int(self._tails[stage]) - head) % 2**32, (int(stage), head))
