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
from scanner.backend.device import Launch, address_of, report_fault
from scanner.backend.ir.arrays import CELLS
from scanner.backend.ir.form import Loop, Statement, UntranslatableError, Value, walk
from scanner.backend.ir.translation import translate
from scanner.backend.kernels import Call, Load, Results, trace_kernel
from scanner.backend.llvm import driver, exponential, machine, printing
from scanner.backend.llvm.machine import Processor
from scanner.compiler import Program

STYLE = Style(polynomials=True, flushes=True, in_lockstep=True)

# For a map of up to so many operations, with AVX2 and with AVX-512. A short step needs more vectors
# to fill its waits. Nothing is gained by more, by unrolling, or by constants kept in memory.
_VECTORS = ((12, 4, 6), (30, 4, 3), (100, 2, 2), (math.inf, 1, 1))
_STAGGERS = (4.5, 2.5)
_MOST_VECTORS = {Load.EVEN: 6, Load.UNEVEN: 2, Load.SLOW: 2, Load.FEW: 1}
_MOST_REPEATED = 6000  # instructions in all of a block's vectors; compile time grows with them
_OPERATIONS_A_CALL = 2**34  # of the map: at most a second or two, after which an interrupt is heard
_LEAST_OPERATIONS = 16
_ONCE: tuple[int, ...] = (1, 0, 0, 0, 0)  # the driver's last arguments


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
    return compiled if isinstance(compiled, str) else Native(compiled, program, call, processor)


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
    block = _block(program, call, processor, statements)
    rows = {read: row for row, read in enumerate(reads)}
    assembly = printing.print_module(body, rows, first_rows, block)
    build = partial(machine.compile_, assembly, processor)
    code = cached(f"{processor} {assembly}", build) if program.is_opaque else build()
    return _Compiled(code, block.cells, reads, results)


def _block(
    program: Program, call: Call, processor: Processor, statements: list[Statement]
) -> printing.Block:
    wanted = next(n[processor.has_avx512] for most, *n in _VECTORS if program.operations <= most)
    has_loop = any(isinstance(statement, Loop) for statement in statements)
    most = min(wanted, _MOST_VECTORS[call.load], _MOST_REPEATED // len(statements)) * has_loop
    lanes = processor.vector_bytes // program.dtype.itemsize
    vectors = max(n for n in range(1, max(most, 1) + 1) if driver.GROUP % (n * lanes) == 0)
    return printing.Block(lanes, vectors, _STAGGERS[processor.has_avx512])


@cache
def _driver(processor: Processor) -> tuple[Any, machine.Loaded]:
    """ctypes releases the interpreter for the length of a call."""
    code = cached(f"{processor} driver", lambda: machine.compile_(driver.assembly(), processor))
    loaded = machine.load(code, driver.SYMBOL, processor)
    return driver.SIGNATURE(loaded.address), loaded


class _Buffer(threading.local):
    """Each thread's room for a group of cells."""

    _size = 0

    def address(self, size: int) -> int:
        if size > self._size:
            self._memory, self._size = np.empty(size + 64, np.uint8), size
            self._address = -(-address_of(self._memory) // 64) * 64  # on a line of the cache
        return self._address


_buffer = _Buffer()


class Native:
    def __init__(
        self, compiled: _Compiled, program: Program, call: Call, processor: Processor
    ) -> None:
        self.results, self.block, self._reads = (
            compiled.results,
            compiled.block,
            len(compiled.reads),
        )
        self._kernel = machine.load(compiled.code, printing.SYMBOL, processor)
        self._drive, self._driver = _driver(processor)
        self._steps_a_call = _OPERATIONS_A_CALL // max(program.operations, _LEAST_OPERATIONS)
        layouts, inputs = (*call.per_cell, *self.results.layouts), len(call.per_cell)
        written = (inputs + place for place in self.results.written)
        rows = compiled.reads + [(at, row) for at in written for row in range(layouts[at].rows)]
        sizes = [np.dtype(layouts[at].dtype).itemsize for at, _ in rows]
        self._columns, self._rows = (
            np.array([at for at, _ in rows]),
            np.column_stack([sizes, sizes]),
        )
        self._offsets = np.multiply([row for _, row in rows], sizes)  # for each cell in a column

    def __call__(self, launch: Launch) -> None:
        count, places = launch.cells
        starts = [column.address for column in (*launch.inputs, *launch.outputs)]
        rows = self._rows.copy()
        rows[:, 0] = np.array(starts)[self._columns] + self._offsets * launch.inputs[0].count
        shared = (ctypes.c_char_p * len(launch.shared))(*[x.tobytes() for x in launch.shared])
        given = (
            *(self._kernel.address, self.block, rows.tobytes(), self._reads, len(rows)),
            *(_buffer.address(len(rows) * driver.PITCH), shared),
            None if places is None else address_of(places),
        )
        most, again = max(self._steps_a_call // max(launch.steps, 1), driver.GROUP), _ONCE
        if launch.repeats is not None and count < most:
            spare = np.empty_like(places)
            again = (most // count, launch.repeats, *starts[1:3], address_of(spare))
        with meter.launching(threading.get_ident()):
            for first in range(0, count, most):
                launch.stop_if_cancelled()
                self._drive(*given, first, min(first + most, count), *again)
