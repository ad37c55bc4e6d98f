"""Compiling kernels and feeding them any number of cells.

A kernel is a pure JAX function `kernel(step, *per_cell, *shared)` of one block of cells, which
lie along the last axis of every per-cell array. Each kernel is compiled for one shape only, and
short input is padded. Every cell therefore meets the same machine code whatever its company,
which is why results do not depend on tile size or order.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from scanner.compiler import Program, trace
from scanner.engine import single_function
from scanner.engine.block_map import BlockMap
from scanner.engine.cache import cached, compile_cached
from scanner.engine.devices import Plan, find_devices, plan_for
from scanner.models.model import Model

Kernel = Callable[..., Any]

_registry_lock = threading.Lock()


class _CompiledKernel:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


@lru_cache(maxsize=256)
def _compiled_kernel(*identity: Hashable) -> _CompiledKernel:
    return _CompiledKernel()


def _compile_anew(lowered: Any, options: dict[str, Any]) -> Any:
    return lowered.compile(options)


class Engine:
    def __init__(self, program: Program, device: Any, plan: Plan) -> None:
        self.program, self.device = program, device
        self.plan = plan.fitted_to(len(program.circles), program.operations)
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
        block = self.plan.sparse_block if sparse or single else self.plan.block
        capacity = block if single else block * self.plan.blocks
        cells = parameters.shape[-1]
        if not len(parameters):  # a kernel's arguments must not be empty
            parameters = np.zeros((1, cells))
        shared = [np.asarray(value, self._kernel_type(np.asarray(value))) for value in shared]
        pieces = []
        with jax.enable_x64(self.dtype == np.float64):
            for first in range(0, max(cells, 1), capacity):
                if self.cancelled.is_set():
                    raise CancelledError
                count = min(capacity, cells - first)
                padded = [
                    self._pad(a, first, count, block, capacity) for a in (parameters, *per_cell)
                ]
                arguments = (np.int32(-(-count // block)), padded, shared)
                results = self._compile(kernel, static, block, arguments)(*arguments)
                leaves, structure = jax.tree.flatten(results)
                pieces.append([np.asarray(leaf)[..., :count] for leaf in leaves])
        joined = [np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True)]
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

    def _compile(self, kernel: Kernel, static: dict[str, Any], block: int, arguments: Any) -> Any:
        shapes = tuple((array.shape, array.dtype) for array in jax.tree.leaves(arguments))
        identity = (self.program.digest, self.plan, block, shapes, *static.items())
        with _registry_lock:
            compiled = _compiled_kernel(self.device, kernel, *identity)
        with compiled.lock:
            if compiled.executable is None:
                function = self._over_blocks(partial(kernel, **static), block)
                function.__name__ = kernel.__name__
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

    def _over_blocks(self, kernel: Kernel, block: int) -> Kernel:
        """The function that is compiled: the kernel, over as many blocks as hold cells."""

        def function(blocks: Array, per_cell: list[Array], shared: list[Array]) -> Any:
            @jax.jit
            def one_block(index: Array) -> Any:
                parameters, *others = (
                    lax.dynamic_slice_in_dim(array, index * block, block, axis=-1)
                    for array in per_cell
                )
                return kernel(
                    BlockMap(self.program, self.plan, tuple(parameters)), *others, *shared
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

        return function


def start_engines(model: Model, precision: str, kind: str) -> list[Engine]:
    """One for each device of this kind."""
    devices, program = find_devices(kind), trace(model, precision)
    return [Engine(program, device, plan_for(device)) for device in devices]
