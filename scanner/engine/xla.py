"""A kernel as XLA compiles it: for GPUs, and wherever native code does not serve."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.compiler import Program
from scanner.compiler.fusion import bits_of, hidden_zero
from scanner.engine import single_function
from scanner.engine.block_map import BlockMap
from scanner.engine.cache import cached_executable, compile_cached
from scanner.engine.calls import Arrays, Call, Executable, Kernel
from scanner.engine.packing import layout_of, pack_cells, row_count, spans, unpack
from scanner.engine.states import repeat


def xla_executable(program: Program, device: Any, call: Call) -> Executable:
    build, options = partial(_build, program, device, call), call.plan.compiler_options
    if program.is_opaque:  # only the lowered kernel tells it from another
        compiled = build(partial(compile_cached, device=device, options=options))
    else:
        anew = partial(build, lambda lowered: lowered.compile(options))
        compiled = cached_executable(call.identity(program.digest), device, anew)
    return partial(_run, compiled, call, program.dtype)


def _run(
    compiled: Any,
    call: Call,
    dtype: Any,
    per_cell: Arrays,
    shared: Arrays,
    cancelled: threading.Event,
) -> Any:
    cells = per_cell[0].shape[-1]
    packed = np.empty((row_count(call.per_cell), call.capacity), dtype)
    # The first place is for the count of blocks.
    flat = np.concatenate([[0], *(value.ravel() for value in shared)]).astype(dtype)
    for first in range(0, max(cells, 1), call.capacity):
        if cancelled.is_set():
            raise CancelledError
        taken = slice(first, min(first + call.capacity, cells))
        pack_cells(per_cell, call.per_cell, taken, call.block, packed)
        flat[0] = -((first - taken.stop) // call.block)
        with jax.enable_x64(dtype == np.float64):
            (((is_tuple, layout), results),) = compiled(packed, flat).items()
        if not first:
            joined = np.empty((len(results), cells), dtype)
        joined[:, taken] = np.asarray(results)[:, : taken.stop - first]
    found = unpack(joined, layout)
    return tuple(found) if is_tuple else found[0]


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
