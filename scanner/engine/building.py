"""Turning a kernel of one block into an executable over many, once for each shape."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.compiler import Program
from scanner.compiler.fusion import bits_of, hidden_zero
from scanner.engine import single_function
from scanner.engine.block_map import BlockMap
from scanner.engine.cache import cached, compile_cached
from scanner.engine.devices import Plan
from scanner.engine.packing import Layout, layout_of, row_count, spans, unpack
from scanner.engine.states import repeat

Kernel = Callable[..., Any]

_registry_lock = threading.Lock()


class Call(NamedTuple):
    """All that an executable depends on, but for the map and the device."""

    kernel: Kernel
    static: tuple[tuple[str, Hashable], ...]
    plan: Plan
    block: int
    capacity: int  # cells in a call
    per_cell: Layout
    shared: Layout


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


@lru_cache(maxsize=256)
def _slot(*identity: Hashable) -> _Slot:
    return _Slot()


def executable_for(program: Program, device: Any, call: Call) -> Any:
    with _registry_lock:
        slot = _slot(program.digest, device, call)
    with slot.lock:
        if slot.executable is None:
            build, options = partial(_build, program, device, call), call.plan.compiler_options
            if program.is_opaque:  # only the lowered kernel tells it from another
                slot.executable = build(partial(compile_cached, device=device, options=options))
            else:
                kernel = f"{call.kernel.__module__}.{call.kernel.__name__}"
                anew = partial(build, lambda lowered: lowered.compile(options))
                slot.executable = cached(f"{program.digest} {kernel} {call[1:]}", device, anew)
    return slot.executable


@contextmanager
def compiling_anew(folder: Path) -> Iterator[None]:
    """For timing: forget the kernels in memory, and keep new ones in this empty folder."""
    _slot.cache_clear()
    usual = os.environ.get("SCANNER_CACHE_DIR", "")
    os.environ["SCANNER_CACHE_DIR"] = str(folder)
    try:
        yield
    finally:
        os.environ["SCANNER_CACHE_DIR"] = usual


def _build(program: Program, device: Any, call: Call, compile_: Callable[[Any], Any]) -> Any:
    function, shapes = over_blocks(program, call), argument_shapes(program, device, call)
    whole = None
    if call.plan.one_function and single_function.IS_NEEDED:
        whole = single_function.compile_whole(function, shapes, compile_)
    return whole or compile_(jax.jit(function).lower(*shapes))


def argument_shapes(program: Program, device: Any, call: Call) -> list[jax.ShapeDtypeStruct]:
    """The cells; and the count of blocks, followed by what all cells share."""
    sharding = jax.sharding.make_single_device_sharding(device)
    sizes = ((row_count(call.per_cell), call.capacity), (1 + row_count(call.shared),))
    return [jax.ShapeDtypeStruct(size, program.dtype, sharding=sharding) for size in sizes]


def over_blocks(program: Program, call: Call) -> Kernel:
    """The kernel over as many blocks as hold cells.

    Its result is a dict whose one key says how to unpack it, so that a cached executable does too.
    """
    block, kernel = call.block, partial(call.kernel, **dict(call.static))

    def function(packed: Array, shared: Array) -> dict[Any, Array]:
        @jax.jit
        def one_block(index: Array) -> Any:
            cells = lax.dynamic_slice_in_dim(packed, index * block, block, axis=1)
            parameters, *others = unpack(cells, call.per_cell)
            step = BlockMap(program, call.plan, tuple(parameters))
            return kernel(step, *others, *unpack(shared[1:], call.shared))

        def store(index: Array, results: Array) -> Array:
            parts = jax.tree.leaves(one_block(index))
            for span, part in zip(spans(layout), parts, strict=True):
                rows, corner = part.reshape(-1, block), (np.int32(span.start), index * block)
                results = lax.dynamic_update_slice(results, rows.astype(program.dtype), corner)
            return results

        # XLA aborts the process if a kernel compiled whole has an argument that it never reads.
        zero = hidden_zero(bits_of(packed[0, 0])).astype(np.int32)
        blocks = shared[0].astype(np.int32) + zero
        shapes = one_block.eval_shape(blocks)
        layout = layout_of(jax.tree.leaves(shapes), per_cell=True)
        empty = jnp.zeros((row_count(layout), call.capacity), program.dtype)
        return {(isinstance(shapes, tuple), layout): repeat(blocks, store, empty)}

    function.__name__ = call.kernel.__name__
    return function
