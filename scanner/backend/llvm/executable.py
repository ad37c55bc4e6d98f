"""Compiling a kernel to native code, and calling it."""

import math
import operator
import threading
from array import array
from collections.abc import Sequence
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from scanner.backend import meter
from scanner.backend.blocks import Style
from scanner.backend.cache import cached_for
from scanner.backend.compiler import Program
from scanner.backend.device import Bundle, Launch, StageCall, address_of, report_fault
from scanner.backend.ir.form import Loop, Statement, UntranslatableError, Value, walk
from scanner.backend.ir.placing import Translated
from scanner.backend.ir.translation import most_unrolled, translate
from scanner.backend.ir.unrolled import CELLS
from scanner.backend.kernels import Call, Load, Results, trace_kernel
from scanner.backend.llvm import driver, exponential, machine, printing, workers
from scanner.backend.llvm.machine import Processor
from scanner.common.arrays import Values

STYLE = Style(polynomials=True, flushes=True, in_lockstep=True)

# For a map of up to so many operations, without AVX-512 and with it. A short step needs more
# vectors to fill its waits. More gain nothing, nor does unrolling, nor constants kept in memory.
_VECTORS = ((12, 6, 8), (30, 6, 6), (100, 2, 2), (math.inf, 1, 1))
# A loop with tangents and sums carries so much that it does best with fewer: three, or as many as
# carry this many numbers together.
_MOST_CARRIED, _FEW_VECTORS = (30, 40), 3
_STAGGERS = (6.5, 5)
_MOST_VECTORS = {Load.EVEN: 8, Load.UNEVEN: 2, Load.SLOW: 2, Load.FEW: 1}
_MOST_REPEATED = 6000  # instructions in all of a block's vectors; compile time grows with them
_OPERATIONS_A_CALL = 2**34  # of the map: at most a second or two, after which an interrupt is heard
_LEAST_OPERATIONS = 16
_NO_KERNEL = (0,) * 8
_GROUP_BYTES = 2**20  # of the rows that are gathered at once


class _Compiled(NamedTuple):
    objects: list[bytes]
    block: int
    group: int  # the cells that are gathered at once
    pitch: int
    reads: Values  # pairs of an argument and a row of it
    work: int  # bytes for each cell of a block
    tables: bytes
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
    shortcuts = exponential.shortcuts() if processor.has_avx512 and not is_portable else {}
    try:
        kernel = translate(
            traced, most_unrolled(len(program.circles), bool(program.flow)), shortcuts
        )
    except UntranslatableError as error:
        return f"native code has no form for {error}"
    statements = list(walk(kernel.body))
    first, reads = _rows_read(statements)
    count = len(reads)
    for number, place in enumerate(results.written):
        first["result", number], count = count, count + results.layouts[place].rows
    block = _block(program, call, processor, kernel, statements)
    group = min(
        driver.GROUP, max(_GROUP_BYTES // (8 * max(count, 1) * block.cells), 1) * block.cells
    )
    pitch = 64 * (
        -(-group // 8) | 1
    )  # with an odd number of cache lines, rows do not evict each other
    rows = printing.Rows(first, count, pitch, len(call.shared))
    pieces = (printing.print_subroutine(x, block.lanes) for x in kernel.subroutines)
    modules = {printing.SYMBOL: printing.print_module(kernel.body, rows, block)}
    objects = workers.compile_all(list((modules | dict(chain(*pieces))).values()), processor)
    return _Compiled(objects, block.cells, group, pitch, reads, kernel.work, kernel.tables, results)


def _rows_read(statements: list[Statement]) -> tuple[dict[tuple[str | int, ...], int], Values]:
    """Returns `printing.Rows.first`, and the argument and the place that each row is read from."""
    loads = [s for s in statements if isinstance(s, Value) and s.loads_from("argument")]
    whole = {s.detail.number: s.detail.length for s in loads if not s.operands[0].is_constant}
    single = {
        (s.detail.number, s.operands[0].detail) for s in loads if s.detail.number not in whole
    }
    first: dict[tuple[str | int, ...], int] = {
        ("argument", *x): i for i, x in enumerate(sorted(single))
    }
    parts = [np.array(sorted(single), int).reshape(-1, 2)]
    for number, length in sorted(whole.items()):
        first["argument", number] = sum(map(len, parts))
        parts.append(_rows_of(number, length))
    return first, np.concatenate(parts)


def _rows_of(column: int, count: int) -> Values:
    return np.column_stack([np.full(count, column), np.arange(count)])


def _block(
    program: Program,
    call: Call,
    processor: Processor,
    kernel: Translated,
    statements: list[Statement],
) -> printing.Block:
    wanted = next(n[processor.has_avx512] for most, *n in _VECTORS if program.operations <= most)
    loops, most = [s for s in statements if isinstance(s, Loop) and not _is_brief(s)], 1
    if loops and not kernel.work:  # or else it does not wait on a chain
        carried = max(min(sum(x.varies for x in loop.carried) for loop in loops), 1)
        fitting = max(_MOST_CARRIED[processor.has_avx512] // carried, _FEW_VECTORS)
        most = min(wanted, fitting, _MOST_VECTORS[call.load], _MOST_REPEATED // len(statements))
    lanes = processor.vector_bytes // program.dtype.itemsize
    vectors = max(n for n in range(1, max(most, 1) + 1) if driver.GROUP % (n * lanes) == 0)
    return printing.Block(lanes, vectors, _STAGGERS[processor.has_avx512])


def _is_brief(loop: Loop) -> bool:
    """Whether it counts up to a small constant, as one over a matrix's columns does."""
    test = loop.goes_on
    return test.operation == "lt" and test.operands[1].is_constant and test.operands[1].detail <= 4


class _Driver(NamedTuple):
    """ctypes releases the interpreter for the length of a call."""

    run: Any
    run_stages: Any
    loaded: machine.Loaded


@cache
def _driver(processor: Processor) -> _Driver:
    assembly = driver.assembly(is_arm=processor.is_arm)
    loaded = machine.load(workers.compile_all([assembly], processor), driver.SIGNATURES, processor)
    run, stages = map(operator.call, driver.SIGNATURES.values(), loaded.addresses)
    return _Driver(run, stages, loaded)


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
        self._kernel = machine.load(compiled.objects, [printing.SYMBOL], processor)
        self._run, self._steps_a_call = _driver(processor).run, _steps_a_call(program)
        layouts = (*call.per_cell, *self.results.layouts)
        first_output = 1 if call.updates else len(call.per_cell)
        written = (first_output + place for place in self.results.written)
        rows = np.concatenate([compiled.reads, *(_rows_of(at, layouts[at].rows) for at in written)])
        sizes = np.array([np.dtype(layout.dtype).itemsize for layout in layouts])
        self._rows = np.column_stack([rows, sizes[rows[:, 0]]]).astype(np.int64)
        self.description = (
            *(*self._kernel.addresses, self.block, compiled.group, compiled.pitch),
            *(address_of(self._rows), len(compiled.reads), len(rows)),
        )
        self.room = len(rows) * compiled.pitch + compiled.work * self.block
        self._tables = np.frombuffer(bytearray(compiled.tables or b" "), np.uint8)

    def addresses(self, shared: Sequence[Values]) -> "array[int]":
        return array("Q", map(address_of, [*shared, self._tables]))

    def __call__(self, launch: Launch) -> None:
        (count, places), inputs = launch.cells, launch.inputs
        given = (
            *(*self.description, self.addresses(launch.shared).tobytes()),
            *(inputs.addresses + launch.outputs.addresses, inputs[0].count),
            *(_buffer.address(self.room), None if places is None else address_of(places)),
        )
        most = max(self._steps_a_call // max(launch.steps, 1) // self.block, 1) * self.block
        with meter.launching(threading.get_ident()):
            for first in range(0, count, most):
                launch.stop_if_cancelled()
                self._run(*given, first, min(first + most, count))


def run_stages(
    program: Program, processor: Processor, columns: Bundle, calls: Sequence[StageCall]
) -> int:
    """See `Device.run_stages`."""
    table, pointers, room = array("q"), [], 0
    for call in calls:
        if isinstance(call.executable, Native):
            pointers.append(call.executable.addresses(call.shared))
            table.extend((*call.executable.description, pointers[-1].buffer_info()[0]))
            room = max(room, call.executable.room)
        else:
            table.extend(_NO_KERNEL)
        table.extend((call.steps, call.stage, call.is_ranked, call.repeats))
    count = columns[0].count
    buffer = _buffer.address(room + 16 * count)
    schedule = (table.tobytes(), len(calls), _steps_a_call(program))
    lists = (buffer + room, buffer + room + 8 * count)
    with meter.launching(threading.get_ident()):
        return _driver(processor).run_stages(columns.addresses, count, buffer, *schedule, *lists)
