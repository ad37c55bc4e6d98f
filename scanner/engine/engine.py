"""Compiling kernels and feeding them any number of cells.

A kernel is a pure JAX function `kernel(step, *per_cell, *shared)` of one block of cells, which
lie along the last axis of every per-cell array. Each kernel is compiled for one shape only, and
short input is padded. Every cell therefore meets the same machine code whatever its company,
which is why results do not depend on tile size or order.
"""

import logging
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from scanner.compiler import Program, trace
from scanner.compiler.fusion import bits_of, hidden_zero
from scanner.engine import single_function
from scanner.engine.block_map import BlockMap
from scanner.engine.cache import cached, compile_cached
from scanner.engine.devices import (
    LEAST_BLOCK,
    Plan,
    describe_devices,
    find_devices,
    memory_of,
    plan_for,
)
from scanner.engine.packing import Layout, layout_of, pack_cells, row_count, spans, unpack
from scanner.engine.states import repeat
from scanner.errors import ScannerError
from scanner.models.model import Model

log = logging.getLogger(__name__)

Kernel = Callable[..., Any]

_registry_lock = threading.Lock()


class _Call(NamedTuple):
    """All that a compiled kernel depends on, but for the map and the device."""

    kernel: Kernel
    static: tuple[tuple[str, Hashable], ...]
    plan: Plan
    block: int
    capacity: int  # cells in a call
    per_cell: Layout
    shared: Layout


class _CompiledKernel:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


@lru_cache(maxsize=256)
def _compiled_kernel(*identity: Hashable) -> _CompiledKernel:
    return _CompiledKernel()


@contextmanager
def compiling_anew(folder: Path) -> Iterator[None]:
    """For timing: forget the kernels in memory, and keep new ones in this empty folder."""
    _compiled_kernel.cache_clear()
    usual = os.environ.get("SCANNER_CACHE_DIR", "")
    os.environ["SCANNER_CACHE_DIR"] = str(folder)
    try:
        yield
    finally:
        os.environ["SCANNER_CACHE_DIR"] = usual


def _compile_anew(lowered: Any, options: dict[str, Any]) -> Any:
    return lowered.compile(options)


class Engine:
    def __init__(self, program: Program, device: Any, plan: Plan) -> None:
        self.program, self.device = program, device
        self.plan = plan.fitted_to(len(program.circles), program.operations, memory_of(device))
        self.dtype = program.dtype
        self.cancelled = threading.Event()

    def run(
        self,
        kernel: Kernel,
        parameters: NDArray[Any],
        per_cell: Sequence[NDArray[Any]],
        shared: Sequence[Any] = (),
        *,
        sparse: bool = False,
        single: bool = False,
        **static: Hashable,
    ) -> Any:
        """The kernel's results for all cells, as NumPy arrays. `static` is compiled in.

        `sparse` takes narrow blocks. `single` also takes one a call, which suits large results.
        """
        if not len(parameters):  # a kernel's arguments must not be empty
            parameters = np.zeros((1, parameters.shape[-1]))
        arrays, constants = (parameters, *per_cell), [np.asarray(value) for value in shared]
        layouts = layout_of(arrays, per_cell=True), layout_of(constants, per_cell=False)
        # The first place is for the count of blocks.
        flat = np.concatenate([[0], *(value.ravel() for value in constants)]).astype(self.dtype)
        while True:
            plan = self.plan
            block = plan.sparse_block if sparse or single else plan.block
            capacity = block if single else block * plan.blocks
            call = _Call(kernel, tuple(static.items()), plan, block, capacity, *layouts)
            try:
                with jax.enable_x64(self.dtype == np.float64):
                    return self._run(call, arrays, flat)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                self._shrink(plan)

    def _shrink(self, failed: Plan) -> None:
        cells = failed.block * failed.blocks // 2
        if cells < LEAST_BLOCK:
            raise ScannerError(
                f"{describe_devices([self.device])} has no memory left, even for {LEAST_BLOCK} "
                "cells. End the other programs that use it, or choose another device."
            ) from None
        if self.plan is failed:  # or else another thread has done so
            self.plan = failed.at_most(cells)
            log.warning("the device ran out of memory; going on with %d cells at a time.", cells)

    def _run(self, call: _Call, arrays: Sequence[NDArray[Any]], shared: NDArray[Any]) -> Any:
        cells, executable = arrays[0].shape[-1], self._compile(call)
        packed = np.empty((row_count(call.per_cell), call.capacity), self.dtype)
        for first in range(0, max(cells, 1), call.capacity):
            if self.cancelled.is_set():
                raise CancelledError
            taken = slice(first, min(first + call.capacity, cells))
            pack_cells(arrays, call.per_cell, taken, call.block, packed)
            shared[0] = -((first - taken.stop) // call.block)
            (((is_tuple, layout), results),) = executable(packed, shared).items()
            if not first:
                joined = np.empty((len(results), cells), self.dtype)
            joined[:, taken] = np.asarray(results)[:, : taken.stop - first]
        found = unpack(joined, layout)
        return tuple(found) if is_tuple else found[0]

    def _compile(self, call: _Call) -> Any:
        with _registry_lock:
            compiled = _compiled_kernel(self.program.digest, self.device, call)
        with compiled.lock:
            if compiled.executable is None:
                if self.program.is_opaque:  # only the lowered kernel tells it from another
                    compiled.executable = self._build(
                        call, partial(compile_cached, device=self.device)
                    )
                else:
                    kernel = f"{call.kernel.__module__}.{call.kernel.__name__}"
                    name = f"{self.program.digest} {kernel} {call[1:]}"
                    build = partial(self._build, call, _compile_anew)
                    compiled.executable = cached(name, self.device, build)
        return compiled.executable

    def _build(self, call: _Call, compile_: Callable[..., Any]) -> Any:
        function, shapes = self.function_for(call)
        compile_ = partial(compile_, options=call.plan.compiler_options)
        whole = None
        if call.plan.one_function and single_function.IS_NEEDED:
            whole = single_function.compile_whole(function, shapes, compile_)
        return whole or compile_(jax.jit(function).lower(*shapes))

    def function_for(self, call: _Call) -> tuple[Kernel, list[jax.ShapeDtypeStruct]]:
        """The kernel over as many blocks as hold cells, and the shapes of its arguments.

        Its result is a dict whose one key says how to unpack it, so that a cached executable does.
        """
        block = call.block

        def function(packed: Array, shared: Array) -> dict[Any, Array]:
            @jax.jit
            def one_block(index: Array) -> Any:
                cells = lax.dynamic_slice_in_dim(packed, index * block, block, axis=1)
                parameters, *others = unpack(cells, call.per_cell)
                step = BlockMap(self.program, call.plan, tuple(parameters))
                return call.kernel(
                    step, *others, *unpack(shared[1:], call.shared), **dict(call.static)
                )

            # XLA aborts the process if a kernel compiled whole has an argument that it never reads.
            blocks = (shared[0].astype(np.int32) + hidden_zero(bits_of(packed[0, 0]))).astype(
                np.int32
            )
            shapes = one_block.eval_shape(blocks)
            layout = layout_of(jax.tree.leaves(shapes), per_cell=True)

            def store(index: Array, results: Array) -> Array:
                for span, part in zip(
                    spans(layout), jax.tree.leaves(one_block(index)), strict=True
                ):
                    rows = part.reshape(-1, block).astype(self.dtype)
                    results = lax.dynamic_update_slice(
                        results, rows, (np.int32(span.start), index * block)
                    )
                return results

            empty = jnp.zeros((row_count(layout), call.capacity), self.dtype)
            return {(isinstance(shapes, tuple), layout): repeat(blocks, store, empty)}

        function.__name__ = call.kernel.__name__
        sharding = jax.sharding.make_single_device_sharding(self.device)
        sizes = ((row_count(call.per_cell), call.capacity), (1 + row_count(call.shared),))
        return function, [jax.ShapeDtypeStruct(s, self.dtype, sharding=sharding) for s in sizes]


def start_engines(model: Model, precision: str, kind: str, cells: int = 1) -> list[Engine]:
    """One for each device of this kind, for a job of so many cells."""
    devices, program = find_devices(kind), trace(model, precision)
    plan = plan_for(devices[0])
    # A small job would fill a GPU's wide block with padding. Few widths mean few compiles.
    while plan.block // 4 >= max(cells, plan.sparse_block):
        plan = replace(plan, block=plan.block // 4)
    return [Engine(program, device, plan) for device in devices]
