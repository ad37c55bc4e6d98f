"""Compiling a kernel to native code, and calling it."""

import math
import operator
import threading
from array import array
from collections.abc import Sequence
from functools import cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from scanner.backend import meter
from scanner.backend.blocks import Style
from scanner.backend.cache import cached, cached_for
from scanner.backend.compiler import Program
from scanner.backend.device import Bundle, Launch, Visit, address_of, report_fault
from scanner.backend.ir.arrays import CELLS
from scanner.backend.ir.form import Loop, Statement, UntranslatableError, Value, walk
from scanner.backend.ir.translation import translate
from scanner.backend.kernels import Call, Load, Results, trace_kernel
from scanner.backend.llvm import driver, exponential, machine, printing
from scanner.backend.llvm.machine import Processor
from scanner.common.arrays import Values

STYLE = Style(polynomials=True, flushes=True, in_lockstep=True)

# For a map of up to so many operations, without AVX-512 and with it. A short step needs more
# vectors to fill its waits. More gain nothing, nor does unrolling, nor constants kept in memory.
_VECTORS = ((12, 4, 6), (30, 4, 3), (100, 2, 2), (math.inf, 1, 1))
_STAGGERS = (4.5, 2.5)
_MOST_VECTORS = {Load.EVEN: 6, Load.UNEVEN: 2, Load.SLOW: 2, Load.FEW: 1}
_MOST_REPEATED = 6000  # instructions in all of a block's vectors; compile time grows with them
_OPERATIONS_A_CALL = 2**34  # of the map: at most a second or two, after which an interrupt is heard
_LEAST_OPERATIONS = 16
_NO_KERNEL = (0,) * 6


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
        compiled = cached_for(program, identity, build)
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
    rows = printing.Rows({read: row for row, read in enumerate(reads)}, first_rows)
    assembly = printing.print_module(body, rows, block)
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


class _Driver(NamedTuple):
    """ctypes releases the interpreter for the length of a call."""

    run: Any
    travel: Any
    loaded: machine.Loaded


@cache
def _driver(processor: Processor) -> _Driver:
    assembly = driver.assembly(is_arm=processor.is_arm)
    code = cached(f"{processor} driver", partial(machine.compile_, assembly, processor))
    loaded = machine.load(code, driver.SIGNATURES, processor)
    run, travel = map(operator.call, driver.SIGNATURES.values(), loaded.addresses)
    return _Driver(run, travel, loaded)


def _steps_a_call(program: Program) -> int:
    return _OPERATIONS_A_CALL // max(program.operations, _LEAST_OPERATIONS)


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
        self.results, self.block = compiled.results, compiled.block
        self._kernel = machine.load(compiled.code, [printing.SYMBOL], processor)
        self._run, self._steps_a_call = _driver(processor).run, _steps_a_call(program)
        layouts = (*call.per_cell, *self.results.layouts)
        first_output = 1 if call.updates else len(call.per_cell)
        written = (first_output + place for place in self.results.written)
        rows = compiled.reads + [(at, row) for at in written for row in range(layouts[at].rows)]
        self._rows = np.array([(at, row, np.dtype(layouts[at].dtype).itemsize) for at, row in rows])
        self.description = (
            *(*self._kernel.addresses, self.block),
            *(address_of(self._rows), len(compiled.reads), len(rows)),
        )
        self.room = len(rows) * driver.PITCH

    def __call__(self, launch: Launch) -> None:
        (count, places), inputs = launch.cells, launch.inputs
        given = (
            *(*self.description, _addresses(launch.shared).tobytes()),
            *(inputs.addresses + launch.outputs.addresses, inputs[0].count),
            *(_buffer.address(self.room), None if places is None else address_of(places)),
        )
        most = max(self._steps_a_call // max(launch.steps, 1), driver.GROUP)
        with meter.launching(threading.get_ident()):
            for first in range(0, count, most):
                launch.stop_if_cancelled()
                self._run(*given, first, min(first + most, count))


def travel(program: Program, processor: Processor, columns: Bundle, visits: Sequence[Visit]) -> int:
    """See `Device.travel`."""
    table, pointers, room = array("q"), [], 0
    for visit in visits:
        if isinstance(visit.executable, Native):
            pointers.append(_addresses(visit.shared))
            table.extend((*visit.executable.description, pointers[-1].buffer_info()[0]))
            room = max(room, visit.executable.room)
        else:
            table.extend(_NO_KERNEL)
        table.extend((visit.steps, visit.stage, visit.is_ranked, visit.repeats))
    count = columns[0].count
    buffer = _buffer.address(room + 16 * count)
    journey = (table.tobytes(), len(visits), _steps_a_call(program))
    lists = (buffer + room, buffer + room + 8 * count)
    with meter.launching(threading.get_ident()):
        return _driver(processor).travel(columns.addresses, count, buffer, *journey, *lists)


def _addresses(shared: Sequence[Values]) -> "array[int]":
    return array("Q", map(address_of, shared))
