"""Printing a kernel in OpenCL C 1.2.

A thread finds its cell in a queue, reads that cell's numbers straight from their columns, writes
the results back, and adds the cell to the queue of its next stage. So live cells are packed into
full warps while their data stay where they are.
"""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from scanner.backend.engine import DONE
from scanner.backend.ir.arrays import stored_as
from scanner.backend.ir.form import Loop, Statement, Store, Value, walk
from scanner.backend.kernels import Call, Layout, Load, Results

TYPES = {
    **{"float64": "double", "float32": "float", "bool": "bool"},
    **{"int64": "long", "int32": "int", "int16": "short", "int8": "char"},
}
_SIGNS = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|"},
    **{"xor": "^", "shl": "<<", "ashr": ">>", "lshr": ">>"},
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="},
}
_UNSIGNED = ("add", "sub", "mul", "shl", "lshr")  # a signed overflow is undefined in C
_FUNCTIONS = {"abs": "fabs", "roundeven": "rint"}  # the others keep their names

# Every kernel's first arguments. Its columns and its shared values follow.
_CONTROLS = (
    "uint cells",  # in each column
    "uint first",  # this launch takes the chosen cells from `first` up to `stop`
    "uint stop",
    "int queue",  # that they wait in, or -1 if all cells are chosen
    "uint head",  # the place there of the first one
    "int turns",  # for which a thread goes on with a cell that stays in this stage
    "uint zero",  # see _TURN
    "uint ring",  # each queue's length, a power of two
    "__global uint *queues",
    "__global uint *tails",
    "uint witnesses",  # so many cells, `spacing` apart, copy their numbers to `witness`
    "uint spacing",
    "__global {real} *witness",
)
_BEFORE = """\
    const uint place = first + get_global_id(0);
    if (place >= stop) return;
    const size_t cell = queue < 0 ? place : queues[(size_t)queue * ring + ((head + place) & (ring - 1))];
    const size_t pitch = cells;
    const uint seat = place % spacing ? witnesses : place / spacing;"""  # noqa: E501
# A compiler would work every address out once, and hold them all in registers through the loops.
# Adding a zero that it does not know hides that the addresses repeat.
_TURN = """\
    for (int turn = 1;; turn++) {
        const size_t source = cell + (zero & turn), target = cell + (zero & ~turn);"""
_ROUTING = """\
    const int next = {stages}[cell];
    if (next != {done}) queues[(size_t)next * ring + (atomic_inc(tails + next) & (ring - 1))] = cell;"""  # noqa: E501


class Source(NamedTuple):
    text: str
    name: str
    reads: tuple[int, ...]  # the call's per-cell arguments that it uses
    columns: tuple[int, ...]  # that it takes, numbered through those arguments and then the results
    results: Results


def print_kernel(body: list[Statement], call: Call, results: Results, real: str) -> Source:
    cell_reads = (s for s in walk(body) if isinstance(s, Value) and s.operation == "cell")
    reads = tuple(sorted({read.detail[0] for read in cell_reads}))
    first_result = 1 if call.updates else len(call.per_cell)
    layouts = call.per_cell if call.updates else (*call.per_cell, *results.layouts)
    written = [first_result + place for place in results.written]
    columns = tuple(sorted({*reads, *written, *[first_result] * call.routes}))
    stages, name = f"column{first_result}", f"scanner_{call.name}"

    arguments = [control.format(real=TYPES[real]) for control in _CONTROLS]
    arguments += [f"__global {TYPES[stored_as(layouts[at].dtype)]} *column{at}" for at in columns]
    for at, (shape, dtype) in enumerate(call.shared):
        kind = TYPES[stored_as(dtype)]
        arguments.append(f"__global const {kind} *shared{at}" if shape else f"{kind} shared{at}")
    may_repeat = call.updates and call.load is not Load.EVEN
    shown = [(at, layouts[at]) for at in reads], [(at, layouts[at]) for at in written]
    lines = [
        "#pragma OPENCL FP_CONTRACT OFF",  # products have been fused already, as on the CPU
        *["#pragma OPENCL EXTENSION cl_khr_fp64 : enable"] * (real == "float64"),
        f"__kernel void {name}(\n    " + ",\n    ".join(arguments) + ")\n{",
        _BEFORE,
        _TURN,
        *_witnessing(shown[0], 0, "source"),
        *_Printer(call, written).lines(body, " " * 8),
        *_witnessing(shown[1], sum(layout.rows for _, layout in shown[0]), "target"),
        f"        if (turn >= turns || {stages}[target] != queue)" * may_repeat + " break;",
        "    }",
        *[_ROUTING.format(stages=stages, done=DONE)] * call.routes,
        "}",
    ]
    return Source("\n".join(lines), name, reads, columns, results)


def _witnessing(columns: list[tuple[int, Layout]], row: int, cell: str) -> Iterator[str]:
    yield "        if (turn == 1 && seat < witnesses) {"
    for at, layout in columns:
        number = f"column{at}[row * pitch + {cell}]"
        yield f"            for (uint row = 0; row < {layout.rows}; row++)"
        yield f"                witness[({row} + row) * witnesses + seat] = {number};"
        row += layout.rows
    yield "        }"


def _literal(value: Value) -> str:
    number, kind = value.detail, TYPES[value.element]
    if not value.is_float:  # the least number has no positive twin to negate
        return f"({kind})({number + 1:d}L - 1)" if number < 0 else f"({kind}){number:d}L"
    if math.isfinite(number):
        return f"({number.hex()}{'f' * (kind == 'float')})"
    if kind == "float":
        return f"as_float({int(np.float32(number).view(np.uint32)):#x}U)"
    return f"as_double({int(np.float64(number).view(np.uint64)):#x}UL)"


class _Printer:
    def __init__(self, call: Call, written: list[int]) -> None:
        self._call, self._written = call, written
        self._numbers = count()
        self._names: dict[Value, str] = {}

    def lines(self, body: list[Statement], indent: str) -> Iterator[str]:
        for statement in body:
            if isinstance(statement, Loop):
                yield from self._loop(statement, indent)
            elif isinstance(statement, Store):
                row, value = map(self._name, statement.operands)
                at = self._written[statement.result]
                yield f"{indent}column{at}[{row} * pitch + target] = {value};"
            else:
                yield f"{indent}const {self._declare(statement)} = {self._expression(statement)};"

    def _declare(self, value: Value) -> str:
        self._names[value] = f"v{next(self._numbers)}"
        return f"{TYPES[value.element]} {self._names[value]}"

    def _name(self, value: Value) -> str:
        return _literal(value) if value.is_constant else self._names[value]

    def _loop(self, loop: Loop, indent: str) -> Iterator[str]:
        inner = indent + " " * 4
        for carried, first in zip(loop.carried, loop.first, strict=True):
            yield f"{indent}{self._declare(carried)} = {self._name(first)};"
        yield f"{indent}for (;;) {{"
        yield from self.lines(loop.test, inner)
        yield f"{inner}if (!{self._name(loop.goes_on)}) break;"
        yield from self.lines(loop.body, inner)
        # In two passes, since one variable may take another's old value.
        for place, value in enumerate(loop.following):
            yield f"{inner}const {TYPES[value.element]} next{place} = {self._name(value)};"
        for place, carried in enumerate(loop.carried):
            yield f"{inner}{self._name(carried)} = next{place};"
        yield f"{indent}}}"

    def _expression(self, value: Value) -> str:
        operation, kind = value.operation, TYPES[value.element]
        given = list(map(self._name, value.operands))
        if operation in _UNSIGNED and not value.is_float:
            left, right = (f"(u{kind}){operand}" for operand in given)
            return f"({kind})({left} {_SIGNS[operation]} {right})"
        if operation in _SIGNS:
            return f" {_SIGNS[operation]} ".join(given)
        match operation:
            case "cell":
                return "column{}[{} * pitch + source]".format(*value.detail)
            case "shared":
                is_array = self._call.shared[value.detail].shape
                return f"shared{value.detail}" + (f"[{given[0]}]" if is_array else "")
            case "across" | "rounded":  # a thread's only company is itself
                return given[0]
            case "neg":
                return f"-{given[0]}" if value.is_float else f"({kind})-(u{kind}){given[0]}"
            case "select":
                return "{} ? {} : {}".format(*given)
            case "min" | "max":
                return "{0} {2} {1} ? {0} : {1}".format(*given, "<" if operation == "min" else ">")
            case "bitcast":
                return f"as_{kind}({given[0]})"
            case "convert" if value.operands[0].is_float and not value.is_float:
                return f"isnan({given[0]}) ? 0 : convert_{kind}_sat({given[0]})"
            case "convert":
                return f"({kind}){given[0]}"
        function = value.detail if operation == "library" else _FUNCTIONS.get(operation, operation)
        return f"{function}({', '.join(given)})"
