"""Compiling a kernel to native code, and calling it."""

import ctypes
import math
import threading
from functools import cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from scanner.backend import meter
from scanner.backend.block_map import Style
from scanner.backend.cache import cached
from scanner.backend.device import Launch, report_fault
from scanner.backend.ir.arrays import CELLS
from scanner.backend.ir.form import Loop, UntranslatableError, Value, walk
from scanner.backend.ir.translation import translate
from scanner.backend.kernels import Call, Load, Results, trace_kernel
from scanner.backend.llvm import driver, exponential, machine, printing
from scanner.backend.llvm.machine import Processor
from scanner.compiler import Program

STYLE = Style(polynomials=True, flushes=True, in_lockstep=True)

# For a map of up to so many operations. A short step needs more vectors to fill its waits.
_VECTORS = ((12, 6), (30, 4), (100, 2), (math.inf, 1))
_MOST_VECTORS = {Load.EVEN: 6, Load.UNEVEN: 2, Load.SLOW: 2, Load.FEW: 1}
_MOST_REPEATED = 6000  # instructions in all of a block's vectors; compile time grows with them
_STEPS_A_CALL = 2**26  # a fraction of a second, after which an interrupt is heard
_POINTER, _WHOLE = ctypes.c_void_p, ctypes.c_int64
_DRIVE = ctypes.CFUNCTYPE(
    None, _POINTER, _WHOLE, _POINTER, _WHOLE, _WHOLE, *[_POINTER] * 3, _WHOLE, _WHOLE
)


class _Compiled(NamedTuple):
    code: bytes
    block: int
    reads: list[tuple[int, int]]  # an argument, and a row of it
    results: Results


def compile_natively(
    program: Program, call: Call, processor: Processor, is_portable: bool
) -> "Native | str":
    """Or else the reason why it cannot be done."""
    build = partial(_compile, program, call, processor, is_portable)
    identity = f"{processor} {is_portable} {call.identity(program)}"
    try:
        # An opaque map's digest does not tell it from another, so only its assembly can.
        compiled = build() if program.is_opaque else cached(identity, build)
    except Exception as error:  # a later JAX can trace to anything
        return report_fault(call, error)
    return compiled if isinstance(compiled, str) else Native(compiled, call, processor)


def _compile(
    program: Program, call: Call, processor: Processor, is_portable: bool
) -> _Compiled | str:
    traced, results = trace_kernel(program, call, STYLE, CELLS)
    try:
        is_special = processor.has_avx512 and not is_portable
        body = translate(traced, exponential.shortcuts() if is_special else {})
    except UntranslatableError as error:
        return f"native code has no form for {error}"
    statements = list(walk(body))
    reads = sorted(s.detail for s in statements if isinstance(s, Value) and s.operation == "cell")
    sizes = (results.layouts[place].rows for place in results.written)
    first_rows = list(accumulate(sizes, initial=len(reads)))
    lanes, vectors = processor.vector_bytes // program.dtype.itemsize, 1
    if any(isinstance(statement, Loop) for statement in statements):
        vectors = min(_vectors(program, call, processor), _MOST_REPEATED // len(statements) or 1)
        vectors -= vectors == 5  # no group is a multiple of five
    rows = {read: row for row, read in enumerate(reads)}
    assembly = printing.print_module(body, rows, first_rows, lanes, vectors)
    build = partial(machine.compile_, assembly, processor)
    code = cached(f"{processor} {assembly}", build) if program.is_opaque else build()
    return _Compiled(code, lanes * vectors, reads, results)


def _vectors(program: Program, call: Call, processor: Processor) -> int:
    vectors = next(count for most, count in _VECTORS if program.operations <= most)
    # AVX2 has half the registers.
    return min(vectors, _MOST_VECTORS[call.load], 6 if processor.has_avx512 else 4)


@cache
def _driver(processor: Processor) -> tuple[Any, machine.Loaded]:
    """ctypes releases the interpreter for the length of a call."""
    code = cached(f"{processor} driver", lambda: machine.compile_(driver.assembly(), processor))
    loaded = machine.load(code, driver.SYMBOL, processor)
    return _DRIVE(loaded.address), loaded


class Native:
    def __init__(self, compiled: _Compiled, call: Call, processor: Processor) -> None:
        self.results, self.block, self._reads = (
            compiled.results,
            compiled.block,
            len(compiled.reads),
        )
        self._kernel = machine.load(compiled.code, printing.SYMBOL, processor)
        self._drive, self._driver = _driver(processor)
        layouts, inputs = (*call.per_cell, *self.results.layouts), len(call.per_cell)
        written = (inputs + place for place in self.results.written)
        rows = compiled.reads + [(at, row) for at in written for row in range(layouts[at].rows)]
        self._rows = [(at, row, np.dtype(layouts[at].dtype).itemsize) for at, row in rows]
        self._used = {at for at, _ in rows}
        self._table = _WHOLE * (2 * len(rows))

    def __call__(self, launch: Launch) -> None:
        columns, (count, places) = (*launch.inputs, *launch.outputs), launch.cells
        starts, cells = {at: _address(columns[at].data) for at in self._used}, columns[0].count
        rows = self._table(
            *[n for at, row, size in self._rows for n in (starts[at] + row * size * cells, size)]
        )
        shared = (_POINTER * len(launch.shared))(*[value.ctypes.data for value in launch.shared])
        buffer = np.empty(len(self._rows) * driver.PITCH + 64, np.uint8)
        given = (self._kernel.address, self.block, rows, self._reads, len(self._rows))
        where = (
            -(-_address(buffer) // 64) * 64,
            shared,
            places if places is None else _address(places),
        )
        most = driver.GROUP * max(1, _STEPS_A_CALL // (driver.GROUP * max(launch.steps, 1)))
        with meter.launching(threading.get_ident()):
            for first in range(0, count, most):
                launch.stop_if_cancelled()
                self._drive(*given, *where, first, min(first + most, count))


def _address(array: np.ndarray[Any, Any]) -> int:
    return array.ctypes.data
