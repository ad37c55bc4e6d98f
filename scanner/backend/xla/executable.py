"""A kernel as one XLA function, from packed cells to their packed results; and its use on a CPU.

On a CPU, XLA is fast only with shared values marked, and few calls.
Unrolling its steps, or forcing a step into one loop, gains nothing.
"""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend import compiling, meter
from scanner.backend.blocks import Style, repeat
from scanner.backend.cache import cached_for, compile_cached, compile_named
from scanner.backend.compiler import Program
from scanner.backend.compiler.elementary import bits_of, hidden_zero
from scanner.backend.device import Launch, OutOfMemoryError, as_array
from scanner.backend.kernels import (
    Call,
    Layout,
    Load,
    Results,
    row_count,
    spans,
    trace_kernel,
    unpack,
)
from scanner.backend.xla import runtime
from scanner.common.arrays import Values
from scanner.common.jax_internals import as_function, with_xla_metadata

IS_NEEDED = jax.__version_info__ < (0, 11)

_NEEDS_RUNTIME = re.compile(
    r"stablehlo\.(custom_call|sort|scatter|fft|dot_general|convolution|case|if)\b"
)
_STYLE = Style(polynomials=True, flushes=True, in_lockstep=True, is_xla=True)
_OPTIONS = (("xla_cpu_prefer_vector_width", 512),)
_SOONER = (("xla_cpu_use_fusion_emitters", False),)  # the older emitters compile in half the time
_FEW_VARIABLES, _MANY_OPERATIONS = 4, 150
_FLOW_BLOCK = 16
_JACOBIAN_ENTRIES = 2**20  # in a call
_BLOCKS = 65  # with 64, the rows of a call would all compete for the same cache lines


class Plan(NamedTuple):
    style: Style
    block: int  # cells that step in lockstep
    blocks: int = 1  # in one call
    one_function: bool = False  # compile it whole: faster to run, but slow to build when large
    options: tuple[tuple[str, Any], ...] = ()  # of the compiler


class Blocks:
    """Short input is padded to a whole block, so every cell meets the same machine code."""

    def __init__(self, program: Program, call: Call, device: jax.Device, plan: Plan) -> None:
        self._program, self._call, self._device, self.plan = program, call, device, plan
        self._traced: Any = None
        identity = f"{plan} {call.identity(program)}"
        with self.context():
            self.reads, self.results = cached_for(program, identity, self._describe)
            self.read = [call.per_cell[place] for place in self.reads]
            self.written = [self.results.layouts[place] for place in self.results.written]
            options = dict(plan.options)
            if program.is_opaque:
                self._compiled = self._build(lambda traced: compile_cached(traced, device, options))
            else:
                self._compiled = compile_named(identity, self._build, device, options)
        self._traced = None

    def __call__(self, packed: Any, shared: Sequence[Values], cells: int) -> Array:
        parts = [np.array([-(-cells // self.plan.block)]), *(value.ravel() for value in shared)]
        return self._compiled(packed, np.concatenate(parts).astype(self._program.dtype))

    @contextmanager
    def context(self) -> Iterator[None]:
        with on_device(self._device), jax.enable_x64(self._program.dtype == np.float64):
            yield

    def _trace(self) -> Any:
        if self._traced is None:
            self._traced = trace_kernel(self._program, self._call, self.plan.style, self.plan.block)
        return self._traced

    def _describe(self) -> tuple[tuple[int, ...], Results]:
        traced, results = self._trace()
        jaxpr = traced.jaxpr
        used = {id(v) for v in jaxpr.outvars} | {id(v) for e in jaxpr.eqns for v in e.invars}
        per_cell = jaxpr.invars[: len(self._call.per_cell)]
        return tuple(at for at, v in enumerate(per_cell) if id(v) in used) or (0,), results

    def _build(self, compile_: Callable[[Any], Any]) -> Any:
        function, shapes, whole = self.function(), self.shapes(), None
        if self.plan.one_function and IS_NEEDED:
            whole = compile_whole(function, shapes, compile_)
        return whole or compile_(jax.jit(function).trace(*shapes))

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The cells; and the count of blocks, followed by what all cells share."""
        sharding = jax.sharding.make_single_device_sharding(self._device)
        cells = (row_count(self.read), self.plan.block * self.plan.blocks)
        sizes = (cells, (1 + row_count(self._call.shared),))
        return [jax.ShapeDtypeStruct(s, self._program.dtype, sharding=sharding) for s in sizes]

    def function(self) -> Callable[[Array, Array], Array]:
        """The kernel over as many blocks as hold cells."""
        call, block, kernel = self._call, self.plan.block, as_function(self._trace()[0])

        def one_block(cells: Array, shared: Array) -> list[Array]:
            given = [_zeros(layout, block) for layout in call.per_cell]
            for place, array in zip(self.reads, unpack(cells, self.read), strict=True):
                given[place] = array
            found = kernel(*given, *unpack(shared[1:], call.shared))
            return [part.reshape(-1, block).astype(cells.dtype) for part in found]

        def function(packed: Array, shared: Array) -> Array:
            def store(index: Array, results: Array) -> Array:
                cells = lax.dynamic_slice_in_dim(packed, index * block, block, axis=1)
                for span, rows in zip(spans(self.written), one_block(cells, shared), strict=True):
                    corner = (np.int32(span.start), index * block)
                    results = lax.dynamic_update_slice(results, rows, corner)
                return results

            if self.plan.blocks == 1 and not self.plan.one_function:
                return jnp.concatenate(one_block(packed, shared))
            # XLA aborts the process if a kernel compiled whole has an argument that it never reads.
            zero = hidden_zero(bits_of(packed[0, 0])).astype(np.int32)
            empty = jnp.zeros((row_count(self.written), packed.shape[1]), packed.dtype)
            return repeat(shared[0].astype(np.int32) + zero, store, empty)

        function.__name__ = call.name
        return function


def _zeros(layout: Layout, cells: int) -> Array:
    return jnp.zeros((*layout.shape, cells), layout.dtype)


@contextmanager
def on_device(device: jax.Device) -> Iterator[None]:
    try:
        with jax.default_device(device):
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # the second after a first call
        if "RESOURCE_EXHAUSTED" in str(error):
            raise OutOfMemoryError from None
        raise


def compile_whole(function: Callable[..., Any], shapes: Any, compile_: Callable[[Any], Any]) -> Any:
    """The kernel as one CPU function, or None if it holds something that only XLA's runtime can
    run.

    Later versions of JAX do this unasked. JAX 0.10, the last for Python 3.11, leaves each operation
    of each step to a runtime dispatch, which is several times slower. XLA has a flag for it, but
    that must be set before JAX starts and affects the caller's own code, so kernels carry a mark
    instead.
    """

    def marked(*arguments: Any) -> Any:
        results = jax.jit(function)(*arguments)
        return with_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    marked.__name__ = function.__name__
    traced = jax.jit(marked).trace(*shapes)
    if _NEEDS_RUNTIME.search(traced.lower().as_text()):
        return None
    try:
        return compile_(traced)
    except jax.errors.JaxRuntimeError:
        return None


def _plan(program: Program, load: Load) -> Plan:
    """A block stays in the first-level cache for all its steps. Wider ones are slower."""
    dimension = len(program.circles)
    is_large = dimension > _FEW_VARIABLES or program.operations > _MANY_OPERATIONS
    cells = max(8, _JACOBIAN_ENTRIES // dimension**2)
    # Left to XLA's runtime, each operation has a fixed cost that a wider block spreads.
    even, uneven = min(256 if is_large else 64, cells), min(32, max(8, cells // 8))
    block = even if load is Load.EVEN else uneven
    blocks = 1 if load is Load.FEW else max(1, min(_BLOCKS, cells // block))
    options = _OPTIONS + (_SOONER if IS_NEEDED and is_large else ())
    if program.flow:  # its operations are in loops, and its cells wait for each other's steps
        return Plan(_STYLE, _FLOW_BLOCK, blocks, dimension <= 2 * _FEW_VARIABLES, options)
    return Plan(_STYLE, block, blocks, not is_large, options)


class OnHost:
    def __init__(self, program: Program, call: Call, reason: str = "") -> None:
        compiling.refuse_in_fork()
        self.reason = reason  # why it is not native code
        self._blocks = Blocks(program, call, runtime.cpu(), _plan(program, call.load))
        self.results, self._dtype = self._blocks.results, program.dtype

    def __call__(self, launch: Launch) -> None:
        compiling.refuse_in_fork()
        blocks, (count, places) = self._blocks, launch.cells
        block, capacity = blocks.plan.block, blocks.plan.block * blocks.plan.blocks
        read = [launch.inputs[place] for place in blocks.reads]
        written = [launch.outputs[place] for place in self.results.written]
        packed = np.empty((row_count(blocks.read), capacity), self._dtype)
        for first in range(0, count, capacity):
            launch.stop_if_cancelled()
            size = min(capacity, count - first)
            cells = slice(first, first + size) if places is None else places[first : first + size]
            for span, column in zip(spans(blocks.read), read, strict=True):
                packed[span, :size] = as_array(column).reshape(-1, column.count)[:, cells]
            # Copies of a real cell never keep a block's loop running longer than it would.
            packed[:, size : size + -size % block] = packed[:, size - 1 : size]
            with blocks.context(), meter.launching(threading.get_ident()):
                found = np.asarray(blocks(packed, launch.shared, size))
            with np.errstate(invalid="ignore"):
                for span, column in zip(spans(blocks.written), written, strict=True):
                    as_array(column).reshape(-1, column.count)[:, cells] = found[span, :size]
