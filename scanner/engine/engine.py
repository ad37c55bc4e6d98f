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
from scanner.errors import ScannerError
from scanner.models.model import Model

log = logging.getLogger(__name__)

Kernel = Callable[..., Any]

_registry_lock = threading.Lock()


class _Call(NamedTuple):
    kernel: Kernel
    static: dict[str, Any]
    plan: Plan
    block: int
    capacity: int  # cells in a call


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
        shared = [np.asarray(value, self._kernel_type(np.asarray(value))) for value in shared]
        while True:
            plan = self.plan
            block = plan.sparse_block if sparse or single else plan.block
            call = _Call(kernel, static, plan, block, block if single else block * plan.blocks)
            try:
                with jax.enable_x64(self.dtype == np.float64):
                    return self._run(call, (parameters, *per_cell), shared)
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

    def _run(self, call: _Call, per_cell: Sequence[NDArray[Any]], shared: list[Any]) -> Any:
        cells, block, capacity = per_cell[0].shape[-1], call.block, call.capacity
        joined: list[NDArray[Any]] = []
        executable = None
        for first in range(0, max(cells, 1), capacity):
            if self.cancelled.is_set():
                raise CancelledError
            count = min(capacity, cells - first)
            padded = [self._pad(array, first, count, block, capacity) for array in per_cell]
            arguments = (np.int32(-(-count // block)), padded, shared)
            executable = executable or self._compile(call, arguments)
            leaves, structure = jax.tree.flatten(executable(*arguments))
            joined = joined or [np.empty((*leaf.shape[:-1], cells), leaf.dtype) for leaf in leaves]
            for whole, leaf in zip(joined, leaves, strict=True):
                whole[..., first : first + count] = np.asarray(leaf)[..., :count]
        return jax.tree.unflatten(structure, joined)

    def _kernel_type(self, array: NDArray[Any]) -> Any:
        return self.dtype if array.dtype.kind == "f" else np.int32

    def _pad(
        self, array: NDArray[Any], first: int, count: int, block: int, capacity: int
    ) -> NDArray[Any]:
        padded = np.empty((*array.shape[:-1], capacity), self._kernel_type(array))
        padded[..., :count] = array[..., first : first + count]
        # Copies of a real cell never keep a block's loop running longer than it would.
        # Blocks that hold no cell are never read.
        if count % block:
            padded[..., count : count - count % block + block] = padded[..., count - 1 : count]
        return padded

    def _compile(self, call: _Call, arguments: Any) -> Any:
        kernel, static = call.kernel, call.static
        shapes = tuple((array.shape, array.dtype) for array in jax.tree.leaves(arguments))
        identity = (self.program.digest, call.plan, call.block, shapes, *static.items())
        with _registry_lock:
            compiled = _compiled_kernel(self.device, kernel, *identity)
        with compiled.lock:
            if compiled.executable is None:
                function = self._over_blocks(call)
                if self.program.is_opaque:  # only the lowered kernel tells it from another
                    compile_ = partial(compile_cached, device=self.device)
                    compiled.executable = self._build(function, arguments, compile_)
                else:
                    name = f"{kernel.__module__}.{kernel.__name__} {identity}"
                    build = partial(self._build, function, arguments, _compile_anew)
                    compiled.executable = cached(name, self.device, build)
        return compiled.executable

    def _build(self, function: Kernel, arguments: Any, compile_: Callable[..., Any]) -> Any:
        sharding = jax.sharding.make_single_device_sharding(self.device)
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments
        )
        compile_ = partial(compile_, options=self.plan.compiler_options)
        whole = None
        if self.plan.one_function and single_function.IS_NEEDED:
            whole = single_function.compile_whole(function, shapes, compile_)
        return whole or compile_(jax.jit(function).lower(*shapes))

    def _over_blocks(self, call: _Call) -> Kernel:
        """The function that is compiled: the kernel, over as many blocks as hold cells."""
        kernel, block = partial(call.kernel, **call.static), call.block

        def function(blocks: Array, per_cell: list[Array], shared: list[Array]) -> Any:
            @jax.jit
            def one_block(index: Array) -> Any:
                parameters, *others = (
                    lax.dynamic_slice_in_dim(array, index * block, block, axis=-1)
                    for array in per_cell
                )
                return kernel(
                    BlockMap(self.program, call.plan, tuple(parameters)), *others, *shared
                )

            def store(index: Array, results: Any) -> Any:
                return jax.tree.map(
                    lambda whole, part: lax.dynamic_update_slice_in_dim(
                        whole, part, index * block, axis=-1
                    ),
                    results,
                    one_block(index),
                )

            empty = jax.tree.map(
                lambda part: jnp.zeros((*part.shape[:-1], per_cell[0].shape[-1]), part.dtype),
                one_block.eval_shape(blocks),
            )
            return lax.fori_loop(jnp.zeros_like(blocks), blocks, store, empty)

        function.__name__ = call.kernel.__name__
        return function


def start_engines(model: Model, precision: str, kind: str, cells: int = 1) -> list[Engine]:
    """One for each device of this kind, for a job of so many cells."""
    devices, program = find_devices(kind), trace(model, precision)
    plan = plan_for(devices[0])
    # A small job would fill a GPU's wide block with padding. Few widths mean few compiles.
    while plan.block // 4 >= max(cells, plan.sparse_block):
        plan = replace(plan, block=plan.block // 4)
    return [Engine(program, device, plan) for device in devices]
