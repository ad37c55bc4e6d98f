"""A GPU through XLA, for machines without OpenCL and for maps that cannot be translated.

XLA launches a few small kernels for every step of a loop, and waits for the host at every turn of
a loop whose length is not compiled in. So blocks are wide, loops go in runs of a fixed length, and
the few cells that need very long loops are handed to the CPU.
"""

import math
import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.backend import meter
from scanner.backend.blocks import Style
from scanner.backend.cache import cached_executable
from scanner.backend.compiler import Program
from scanner.backend.device import THREADS_A_GPU, Bundle, Chosen, Column, Device, Executable, Launch
from scanner.backend.host import Host
from scanner.backend.kernels import Call, Layout, Load, unpack
from scanner.backend.xla.executable import Blocks, Plan, on_device
from scanner.common.arrays import Values
from scanner.common.limits import DENSE_DIMENSION

STYLE = Style(polynomials=False, flushes=False, in_lockstep=True, run=16, is_xla=True)
# Each width is compiled when it is first needed, so there are few.
WIDTHS = (2**8, 2**10, 2**12, 2**14, 2**16, 2**18)
_WIDEST_UNEVEN = 2**14  # a block lasts as long as its slowest cell
_MOST_PADDING = 0.5  # as a share of a launch's live cells
_ASSUMED_MEMORY = 2**33


def cover(count: int, load: Load) -> Iterator[tuple[int, int]]:
    """The first place and the width of each block: as few as hold the cells with little padding."""
    widths, first = [w for w in WIDTHS if load is not Load.UNEVEN or w <= _WIDEST_UNEVEN], 0
    while first < count:
        room = max(count - first + _MOST_PADDING * count, widths[0])
        fitting = [width for width in widths if width <= room]
        width = next((width for width in fitting if width >= count - first), fitting[-1])
        yield first, width
        first += width


def _capacity(count: int) -> int:
    """Of a column. Every new shape costs a compile."""
    return max(WIDTHS[0], 1 << (count - 1).bit_length())


class XlaDevice(Device):
    backend, is_gpu, threads = "xla", True, THREADS_A_GPU

    def __init__(self, device: jax.Device) -> None:
        self.jax_device, self.name = device, f"{device.platform} ({device.device_kind})"
        self.model = device.device_kind
        self.identity = f"xla {self.name} {device.id} {device.client.platform_version}"
        self.memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
        self._helpers: dict[Hashable, Any] = {}

    @contextmanager
    def context(self) -> Iterator[None]:
        with on_device(self.jax_device), jax.enable_x64(True):
            yield

    def apply(self, function: Any, *arrays: Any, **static: Hashable) -> Any:
        """A jitted function, through the kernel cache."""
        leaves, tree = jax.tree.flatten(arrays)
        key = (function, tree, *(getattr(x, "aval", None) for x in leaves), *static.items())
        with self.context():
            if key not in self._helpers:
                identity, lower = f"{function.__name__} {key[1:]}", partial(function.lower, *arrays)
                self._helpers[key] = cached_executable(
                    identity, self.jax_device, lambda: lower(**static).compile()
                )
            return self._helpers[key](*arrays)

    def empty(self, layouts: Sequence[Layout], count: int) -> list[Column]:
        arrays = self.apply(_zeros, layouts=tuple(layouts), capacity=_capacity(count))
        return [Column(layout, count, a) for layout, a in zip(layouts, arrays, strict=True)]

    def upload(self, array: Values) -> Column:
        *shape, count = array.shape
        padded = np.pad(array, [(0, 0)] * len(shape) + [(0, _capacity(count) - count)])
        return Column(Layout(tuple(shape), array.dtype.name), count, self.put(padded))

    def download(self, column: Column) -> Values:
        with self.context():
            is_padded = column.data.shape[-1] > column.count
            return self.get(column.data[..., : column.count] if is_padded else column.data)

    def put(self, array: Values) -> Array:
        meter.moved(array.nbytes)
        with self.context():
            return jax.device_put(array, self.jax_device)

    def get(self, array: Array) -> Values:
        meter.moved(array.nbytes)
        with self.context():
            return np.array(array)

    def spread(self, tables: Sequence[Values], grid: tuple[int, ...], cells: range) -> Column:
        given = (list(map(self.put, tables)), cells.start, cells.step)
        rows = self.apply(_spread, *given, grid=grid, capacity=_capacity(len(cells)))
        return Column(Layout((len(tables),), tables[0].dtype.name), len(cells), rows)

    def _numbers(self, program: Program) -> int:
        """XLA also holds every term of the map as an array, with its tangents, and a whole Jacobian
        where a measure has one."""
        size = len(program.circles)
        jacobian = 8 * min(size, DENSE_DIMENSION) ** 2
        return super()._numbers(program) + jacobian + 2 * program.operations * (1 + min(size, 4))

    def queues(self, count: int) -> "_Queues":
        return _Queues(self)

    def compile(self, program: Program, call: Call) -> Executable:
        return (_OnCpu if call.load is Load.SLOW else _InBlocks)(self, program, call)


@partial(jax.jit, static_argnames=("layouts", "capacity"))
def _zeros(layouts: tuple[Layout, ...], capacity: int) -> list[Array]:
    return [jnp.zeros((*shape, capacity), dtype) for shape, dtype in layouts]


@partial(jax.jit, static_argnames=("grid", "capacity"))
def _spread(
    tables: list[Array], first: int, stride: int, grid: tuple[int, ...], capacity: int
) -> Array:
    flat = jnp.minimum(first + stride * jnp.arange(capacity), math.prod(grid) - 1)
    return jnp.stack([jnp.broadcast_to(table, grid).ravel()[flat] for table in tables])


class _Queues:
    def __init__(self, device: XlaDevice) -> None:
        self._device = device

    def take(self, stage: int, stages: Column, ranks: Column | None) -> Chosen:
        given = (stages.data, ranks and ranks.data, int(stage), stages.count)
        count, order = self._device.apply(_waiting, *given)
        return Chosen(int(self._device.get(count)), order)


@jax.jit
def _waiting(stages: Array, ranks: Array | None, stage: int, count: int) -> tuple[Array, Array]:
    waits = (stages == stage) & (jnp.arange(stages.size) < count)
    keys = jnp.where(waits, 0 if ranks is None else ranks.astype(jnp.int32), 2**30)
    return waits.sum(dtype=jnp.int32), jnp.argsort(keys).astype(jnp.int32)


def _places(order: Array | None, first: int, count: int, width: int) -> tuple[Array, Array]:
    """Of a block's cells, with copies of the last as padding; and which are no padding."""
    ahead = first + jnp.arange(width)
    held = jnp.minimum(ahead, count - 1)
    return held if order is None else order[held], ahead < count


@partial(jax.jit, static_argnames=("width", "dtype"))
def _gather(
    arrays: list[Array], order: Array | None, first: int, count: int, width: int, dtype: np.dtype
) -> Array:
    places, _ = _places(order, first, count, width)
    return jnp.concatenate([a[..., places].reshape(-1, width).astype(dtype) for a in arrays])


@partial(jax.jit, donate_argnames="arrays")
def _scatter(
    arrays: list[Array], packed: Array, order: Array | None, first: int, count: int
) -> list[Array]:
    places, is_cell = _places(order, first, count, packed.shape[1])
    places = jnp.where(is_cell, places, arrays[0].shape[-1])
    parts = unpack(packed, [Layout(array.shape[:-1], array.dtype.name) for array in arrays])
    return [a.at[..., places].set(part, mode="drop") for a, part in zip(arrays, parts, strict=True)]


def _read(
    device: XlaDevice, columns: Sequence[Column], cells: Chosen, first: int, **shape: Hashable
) -> Array:
    arrays = [column.data for column in columns]
    return device.apply(_gather, arrays, cells.places, first, cells.number, **shape)


def _write(
    device: XlaDevice, columns: Sequence[Column], cells: Chosen, first: int, packed: Array
) -> None:
    arrays = [column.data for column in columns]
    found = device.apply(_scatter, arrays, packed, cells.places, first, cells.number)
    for column, array in zip(columns, jax.block_until_ready(found), strict=True):
        column.data = array


class _InBlocks:
    def __init__(self, device: XlaDevice, program: Program, call: Call) -> None:
        self._device, self._dtype = device, program.dtype
        self._build = partial(Blocks, program, call, device.jax_device)
        self._load = call.load
        self._by_width: dict[int, Blocks] = {}
        self._lock = threading.Lock()
        self.results = self.blocks(WIDTHS[0]).results

    def blocks(self, width: int) -> Blocks:
        with self._lock:
            if width not in self._by_width:
                self._by_width[width] = self._build(Plan(STYLE, width))
        return self._by_width[width]

    def __call__(self, launch: Launch) -> None:
        cells, device = launch.cells, self._device
        written = [launch.outputs[place] for place in self.results.written]
        for first, width in cover(cells.number, self._load):
            launch.stop_if_cancelled()
            blocks = self.blocks(width)
            read = [launch.inputs[place] for place in blocks.reads]
            meter.moved(self._dtype.itemsize * sum(value.size for value in launch.shared))
            with meter.launching(device.identity):
                packed = _read(device, read, cells, first, width=width, dtype=self._dtype)
                with blocks.context():
                    found = blocks(packed, launch.shared, width)
                with device.context():
                    _write(device, written, cells, first, found)


class _OnCpu:
    """Which stages go to the CPU is fixed, so a cell's result does not depend on their number."""

    def __init__(self, device: XlaDevice, program: Program, call: Call) -> None:
        self._device, self._dtype, self._host = device, program.dtype, Host()
        self._executable = self._host.executable(program, call)
        self.results = self._executable.results

    def __call__(self, launch: Launch) -> None:
        cells, device, host, dtype = launch.cells, self._device, self._host, self._dtype
        count, blocks = cells.number, list(cover(cells.number, Load.SLOW))
        parts = [_read(device, launch.inputs, cells, at, width=n, dtype=dtype) for at, n in blocks]
        packed = np.concatenate(list(map(device.get, parts)), axis=1)
        arrays = unpack(packed[:, :count], [column.layout for column in launch.inputs])
        _, stages, ranks, *_ = columns = Bundle(map(host.upload, arrays))
        on_host = launch._replace(inputs=columns, outputs=Bundle(columns[1:]))
        while (left := host.queues(count).take(launch.repeats or 0, stages, ranks)).number:
            self._executable(on_host._replace(cells=left))
        rows = [host.download(columns[1 + at]).reshape(-1, count) for at in self.results.written]
        found = np.pad(np.concatenate(rows, dtype=dtype), [(0, 0), (0, packed.shape[1] - count)])
        written = [launch.outputs[place] for place in self.results.written]
        with device.context():
            for first, width in blocks:
                _write(device, written, cells, first, device.put(found[:, first : first + width]))
