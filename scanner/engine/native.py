"""A kernel as native code, in which a block's cells are the lanes of a few vectors."""

import logging
import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from scanner.compiler import Program
from scanner.engine.block_map import BlockMap
from scanner.engine.cache import cached
from scanner.engine.calls import Arrays, Call, Executable
from scanner.engine.packing import Layout, layout_of
from scanner.native import machine
from scanner.native.arrays import CELLS
from scanner.native.entry import module_for

log = logging.getLogger(__name__)

# For a map of up to so many operations. A short step needs more vectors to fill its waits.
_VECTORS = ((12, 6), (30, 4), (100, 2), (math.inf, 1))
_SPARSE_VECTORS = 2
_WHOLE = np.dtype(np.int32)


class _Compiled(NamedTuple):
    code: bytes
    block: int
    results: Layout
    is_tuple: bool


def native_executable(program: Program, call: Call) -> Executable | None:
    """None if the processor or the kernel is of a kind that is left to XLA."""
    processor = machine.this_processor()
    if processor is None:
        return None
    build = partial(_compile, program, call, processor)
    identity = f"{processor} {call.identity(program.digest)}"
    # An opaque map's digest does not tell it from another, so only its assembly can.
    compiled = build() if program.is_opaque else cached(identity, build)
    if compiled is None:
        return None
    function = machine.load(compiled.code, processor)
    capacity = -(-call.capacity // compiled.block) * compiled.block
    return partial(_run, function, compiled, capacity, program.dtype)


def _vectors(program: Program, call: Call, processor: machine.Processor) -> int:
    if call.capacity == call.block:  # a few long orbits
        return 1
    vectors = next(count for most, count in _VECTORS if program.operations <= most)
    vectors = vectors if processor.has_avx512 else min(vectors, 4)  # it has half the registers
    return min(vectors, _SPARSE_VECTORS) if call.block < call.plan.block else vectors


def _compile(program: Program, call: Call, processor: machine.Processor) -> _Compiled | None:
    def one_block(parameters: Any, *others: Any) -> Any:
        step = BlockMap(program, call.plan, tuple(parameters))
        return call.kernel(step, *others, **dict(call.static))

    shapes = [
        jax.ShapeDtypeStruct(shape + cells, _WHOLE if is_whole else program.dtype)
        for layout, cells in ((call.per_cell, (CELLS,)), (call.shared, ()))
        for shape, is_whole in layout
    ]
    traced, results = jax.make_jaxpr(one_block, return_shape=True)(*shapes)
    # The results' arrays are made on these terms, and the code writes to them unchecked.
    for aval in traced.out_avals:
        if aval.shape[-1:] != (CELLS,) or (aval.dtype.kind == "f" and aval.dtype != program.dtype):
            raise TypeError("a kernel's results need the cells last, and the map's precision")
    lanes = processor.vector_bytes // program.dtype.itemsize
    vectors = _vectors(program, call, processor)
    try:
        assembly = module_for(traced, lanes, vectors, processor.has_avx512)
        build = partial(machine.compile_, assembly, processor)
        code = cached(f"{processor} {assembly}", build) if program.is_opaque else build()
    except Exception as reason:  # a user's function, or a later JAX, can trace to anything
        log.debug("XLA compiles %s, because of %r.", call.kernel.__name__, reason)
        return None
    layout = layout_of(traced.out_avals, per_cell=True)
    return _Compiled(code, lanes * vectors, layout, isinstance(results, tuple))


def _run(
    function: Callable[..., None],
    compiled: _Compiled,
    capacity: int,
    dtype: np.dtype[Any],
    per_cell: Arrays,
    shared: Arrays,
    cancelled: threading.Event,
) -> Any:
    cells, kinds = per_cell[0].shape[-1], (dtype, _WHOLE)
    if any(array.shape[-1] != cells for array in per_cell):  # it would read past the end
        raise ValueError("a kernel's arrays must all hold the same cells")
    given = [np.ascontiguousarray(a, kinds[a.dtype.kind != "f"]) for a in (*per_cell, *shared)]
    found = [np.empty((*shape, cells), kinds[is_whole]) for shape, is_whole in compiled.results]
    addresses = np.array([array.ctypes.data for array in given + found], np.uintp)
    for first in range(0, cells, capacity):
        if cancelled.is_set():
            raise CancelledError
        function(addresses.ctypes.data, cells, first, min(first + capacity, cells))
    return tuple(found) if compiled.is_tuple else found[0]
