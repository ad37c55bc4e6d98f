"""Printing a kernel in LLVM's assembly language, as

    void kernel(char *rows, void **shared, int64 cells)

`rows` has a row for each number that the kernel reads of a cell, then one for each that it writes,
and then the work arrays of one block. `cells` is a whole number of blocks. `driver.py` fills and
empties the rows. The last of `shared` holds the tables.

Each piece of a subroutine is a module of its own, which is named after its text.
"""

import hashlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from scanner.backend.ir.form import (
    COMPARISONS,
    Invocation,
    Loop,
    Memory,
    Statement,
    Store,
    Subroutine,
    Value,
    bits_of,
    walk,
)

SYMBOL = "kernel"

_TYPES = {"float64": "double", "float32": "float"}
_ON_FLOATS = {
    **{name: f"f{name}" for name in ("add", "sub", "mul", "div")},
    **{name: f"fcmp o{name}" for name in ("lt", "le", "gt", "ge", "eq")},
    "ne": "fcmp une",
}
_ON_INTEGERS = {
    **{name: name for name in ("add", "sub", "mul", "and", "or", "xor", "shl", "ashr", "lshr")},
    **{name: f"icmp s{name}" for name in ("lt", "le", "gt", "ge")},
    **{"eq": "icmp eq", "ne": "icmp ne", "div": "sdiv", "rem": "srem"},
}
# The other intrinsics have their operations' names.
_INTRINSICS = {"abs": "fabs", "min": "smin", "max": "smax", "rounded": "arithmetic.fence"}
_MARKS = 'attributes #0 = { nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }'
# Without one such slot, LLVM would spill registers across cache lines.
_ALIGNING = ("%aligned = alloca i8, align 64", "store volatile i8 0, ptr %aligned")

# A function of C's library, a lane at a time. It stands apart so that the caller saves its
# registers once, and not for each lane.
_LANEWISE = """define internal {vector} @each.{name}({given}) noinline willreturn memory(none) #0 {{
entry:
  br label %next
next:
  %lane = phi i32 [0, %entry], [%following, %next]
  %before = phi {vector} [poison, %entry], [%after, %next]
  {extractions}
  %found = call {scalar} @{name}({arguments})
  %after = insertelement {vector} %before, {scalar} %found, i32 %lane
  %following = add i32 %lane, 1
  %more = icmp ult i32 %following, {lanes}
  br i1 %more, label %next, label %done
done:
  ret {vector} %after
}}"""
# These mostly vanish, or merge with the instruction after them.
_FREE = ("bitcast", "or", "shl", "neg", "rounded", *COMPARISONS)
# A step has many chains. Starting them all at once would only spill registers.
_MOST_CHAINS = 2


class Block(NamedTuple):
    lanes: int  # in a vector
    vectors: int
    stagger: float  # see `interleaved`

    @property
    def cells(self) -> int:
        return self.lanes * self.vectors


class Rows(NamedTuple):
    # By a memory's kind and number, the row of its first place. One that is read only here and
    # there has a row for each place that is read, and that place is part of the key.
    first: Mapping[tuple[str | int, ...], int]
    total: int
    pitch: int  # in bytes
    tables: int  # their place among the shared arguments


@lru_cache(maxsize=16)
def print_subroutine(subroutine: Subroutine, lanes: int) -> list[tuple[str, str]]:
    """Returns the name and the module of each piece."""
    found = []
    for piece in subroutine.pieces:
        printer = _Printer(piece, Rows({}, 0, 0, 0), Block(lanes, 1, 0))
        printer.print(piece)
        lines = "\n".join(["block:", *_ALIGNING, *printer.lines, "ret void", "}", _MARKS])
        name = f"piece_{hashlib.sha256(lines.encode()).hexdigest()[:24]}"
        head = f"define void @{name}(ptr noalias %work, ptr %tables) #0 {{"
        found.append((name, "\n".join([*printer.declarations, head, lines])))
    return found


def print_module(body: list[Statement], rows: Rows, block: Block) -> str:
    printer = _Printer(body, rows, block)
    printer.print(body)
    return "\n".join(
        [
            *printer.declarations,
            f"define void @{SYMBOL}(ptr noalias %rows, ptr noalias %shared, i64 %cells) #0 {{",
            "entry:",
            *_ALIGNING,
            f"%work = getelementptr i8, ptr %rows, i64 {rows.total * rows.pitch}",
            *(_pointer(f"shared{i}", i) for i in range(rows.tables)),
            _pointer("tables", rows.tables),
            "br label %block",
            "block:",
            "%first = phi i64 [0, %entry], [%next, %stored]",
            *printer.lines,
            "br label %stored",
            "stored:",
            f"%next = add i64 %first, {block.cells}",
            "%more = icmp slt i64 %next, %cells",
            "br i1 %more, label %block, label %done",
            "done:",
            "ret void",
            "}",
            _MARKS,
        ]
    )


def _pointer(name: str, place: int) -> str:
    entry = f"%{name}.at = getelementptr ptr, ptr %shared, i64 {place}"
    return f"{entry}\n%{name} = load ptr, ptr %{name}.at"


def _scalar(element: str) -> str:
    return _TYPES.get(element) or f"i{bits_of(element)}"


def _number(number: float, element: str) -> str:
    if element in _TYPES:  # both are written as the bits of a double
        return f"0x{int(np.float64(number).view(np.uint64)):016X}"
    return str(int(number))


def _as_vectors(statement: Statement) -> Sequence[Value]:
    """Lists the operands that a statement needs in every lane."""
    if isinstance(statement, Loop):
        each = zip(statement.carried, statement.first, statement.following, strict=True)
        return [value for carried, *values in each if carried.varies for value in values]
    if isinstance(statement, Store):
        return statement.operands[1:] if statement.memory.varies else ()
    is_vector = isinstance(statement, Value) and statement.varies and statement.operation != "load"
    return statement.operands if is_vector else ()


class _Printer:
    """Operations on what all cells share stay scalar, and are copied to every lane on demand."""

    def __init__(self, body: list[Statement], rows: Rows, block: Block) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self._rows = rows
        self._lanes, self._vectors, self._stagger = block
        self._numbers, self._label = count(), "block"
        self._names: dict[tuple[Value, int | None], str] = {}  # by vector, or None as a scalar
        self._meets_vectors = {
            value for statement in walk(body) for value in _as_vectors(statement)
        }

    def print(self, body: list[Statement]) -> None:
        run: list[Value] = []
        for statement in [*body, None]:
            if isinstance(statement, Value) and statement.operation != "across":
                run.append(statement)
                continue
            for value, vector in interleaved(run, self._vectors, self._stagger):
                place = vector if value.varies else None
                self._define(value, place, self._compute(value, place))
            run = []
            if isinstance(statement, Loop):
                self._loop(statement)
            elif isinstance(statement, Store):
                self._store(statement)
            elif isinstance(statement, Invocation):
                self._invoke(statement)
            elif statement is not None:
                self._define(statement, None, self._across(statement))

    def _type(self, element: str, vector: int | None) -> str:
        return _scalar(element) if vector is None else f"<{self._lanes} x {_scalar(element)}>"

    def _suffix(self, element: str, vector: int | None) -> str:
        """How the name of an intrinsic spells a type."""
        lanes = "" if vector is None else f"v{self._lanes}"
        return f"{lanes}{'f' if element in _TYPES else 'i'}{bits_of(element)}"

    def _name(self, value: Value, vector: int | None) -> str:
        if value.is_constant:
            number = _number(value.detail, value.element)
            return number if vector is None else f"splat ({_scalar(value.element)} {number})"
        return self._names[value, vector]

    def _typed(self, value: Value, vector: int | None) -> str:
        return f"{self._type(value.element, vector)} {self._name(value, vector)}"

    def _do(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _call(self, result: str, name: str, arguments: Sequence[tuple[str, str]]) -> str:
        self.declarations[f"declare {result} @{name}({', '.join(a[0] for a in arguments)})"] = None
        return self._do(f"call {result} @{name}({', '.join(map(' '.join, arguments))})")

    def _define(self, value: Value, vector: int | None, name: str) -> None:
        self._names[value, vector] = name
        if vector is None and value in self._meets_vectors:
            kind = self._type(value.element, 0)
            one = self._do(f"insertelement {kind} poison, {self._typed(value, None)}, i32 0")
            order = f"{self._type('int32', 0)} zeroinitializer"
            spread = self._do(f"shufflevector {kind} {one}, {kind} poison, {order}")
            self._names |= {(value, each): spread for each in range(self._vectors)}

    def _compute(self, value: Value, vector: int | None) -> str:
        operation, kind = value.operation, self._type(value.element, vector)
        if operation == "load":
            return self._load(value, vector)
        given = [(self._type(x.element, vector), self._name(x, vector)) for x in value.operands]
        typed = list(map(" ".join, given))
        binary = (_ON_FLOATS if value.operands[0].is_float else _ON_INTEGERS).get(operation)
        if binary:
            return self._do(f"{binary} {typed[0]}, {given[1][1]}")
        match operation:
            case "neg" if value.is_float:
                return self._do(f"fneg {typed[0]}")
            case "neg":
                return self._do(f"sub {kind} zeroinitializer, {given[0][1]}")
            case "select":
                return self._do(f"select {', '.join(typed)}")
            case "bitcast":
                return self._do(f"bitcast {typed[0]} to {kind}")
            case "convert":
                return self._convert(value, vector, given[0])
            case "library":
                return self._from_library(value, vector, given)
            case "look_up":  # this and the next are AVX-512's; see exponential.py
                low, high = (
                    (kind, f"<{', '.join(f'double {_number(x, value.element)}' for x in half)}>")
                    for half in np.split(np.array(value.detail), 2)
                )
                return self._call(kind, "llvm.x86.avx512.vpermi2var.pd.512", [low, *given, high])
            case "scale":
                options = [given[0], ("i8", "-1"), ("i32", "4")]  # all lanes, the usual rounding
                return self._call(kind, "llvm.x86.avx512.mask.scalef.pd.512", given + options)
        name = f"llvm.{_INTRINSICS.get(operation, operation)}.{self._suffix(value.element, vector)}"
        return self._call(kind, name, given)

    def _convert(self, value: Value, vector: int | None, given: tuple[str, str]) -> str:
        source, kind = value.operands[0], self._type(value.element, vector)
        if source.is_float and not value.is_float:
            suffixes = (self._suffix(x.element, vector) for x in (value, source))
            return self._call(kind, f"llvm.fptosi.sat.{'.'.join(suffixes)}", [given])
        widens = bits_of(value.element) > bits_of(source.element)
        if source.is_float:
            cast = "fpext" if widens else "fptrunc"
        else:
            cast = "sitofp" if value.is_float else "sext" if widens else "trunc"
        return self._do(f"{cast} {' '.join(given)} to {kind}")

    def _from_library(self, value: Value, vector: int | None, given: list[tuple[str, str]]) -> str:
        name, scalar = (
            value.detail + ("f" if value.element == "float32" else ""),
            _scalar(value.element),
        )
        if vector is None:
            return self._call(scalar, name, given)
        kind, places = given[0][0], range(len(given))
        lanewise = _LANEWISE.format(
            name=name,
            scalar=scalar,
            vector=kind,
            lanes=self._lanes,
            given=", ".join(f"{kind} %all{i}" for i in places),
            extractions="\n".join(
                f"%one{i} = extractelement {kind} %all{i}, i32 %lane" for i in places
            ),
            arguments=", ".join(f"{scalar} %one{i}" for i in places),
        )
        declaration = f"declare {scalar} @{name}({', '.join([scalar] * len(given))})"
        self.declarations |= dict.fromkeys([declaration, lanewise])
        return self._do(f"call {kind} @each.{name}({', '.join(map(' '.join, given))})")

    def _across(self, value: Value) -> str:
        kind, suffix = self._type(value.element, 0), self._suffix(value.element, 0)
        operation = _INTRINSICS.get(value.detail, value.detail)
        total, *others = (self._name(value.operands[0], each) for each in range(self._vectors))
        for other in others:
            if value.element == "bool":
                total = self._do(f"{operation} {kind} {total}, {other}")
            else:
                pair = [(kind, total), (kind, other)]
                total = self._call(kind, f"llvm.{operation}.{suffix}", pair)
        name = f"llvm.vector.reduce.{operation}.{suffix}"
        return self._call(_scalar(value.element), name, [(kind, total)])

    def _start(self, memory: Memory) -> str:
        """Of a memory other than the rows."""
        if memory.kind in ("work", "frame"):
            return self._do(
                f"getelementptr i8, ptr %work, i64 {memory.number * self._lanes * self._vectors}"
            )
        if memory.kind == "table":
            return self._do(f"getelementptr i8, ptr %tables, i64 {memory.number}")
        return f"%shared{memory.number}"

    def _address(self, memory: Memory, place: Value, vector: int | None) -> str:
        """Gives that of a vector's first lane; or, if the place varies, one for each lane."""
        number, lane = _scalar(memory.element), (vector or 0) * self._lanes
        index = self._typed(place, vector if place.varies else None)
        if memory.kind in ("argument", "result"):
            key: tuple[str | int, ...] = (memory.kind, memory.number)
            rows = self._rows
            if key not in rows.first:
                key, index = (*key, place.detail), "i32 0"
            offset = rows.first[key] * rows.pitch + lane * bits_of(memory.element) // 8
            block = self._do(f"getelementptr {number}, ptr %rows, i64 %first")
            start = self._do(f"getelementptr i8, ptr {block}, i64 {offset}")
            found = self._do(f"getelementptr [{rows.pitch} x i8], ptr {start}, {index}")
        elif memory.varies:
            entry = f"[{self._lanes * self._vectors} x {number}]"
            found = self._do(
                f"getelementptr {entry}, ptr {self._start(memory)}, {index}, i32 {lane}"
            )
        else:
            found = self._do(f"getelementptr {number}, ptr {self._start(memory)}, {index}")
        if not (place.varies and memory.varies):
            return found
        lanes = f"{self._type('int32', 0)} <{', '.join(f'i32 {i}' for i in range(self._lanes))}>"
        return self._do(f"getelementptr {number}, <{self._lanes} x ptr> {found}, {lanes}")

    def _load(self, value: Value, vector: int | None) -> str:
        kind, (place,) = self._type(value.element, vector), value.operands
        address = self._address(value.detail, place, vector)
        if not place.varies:
            return self._do(f"load {kind}, ptr {address}, align 1")
        found = "poison"
        for lane in range(self._lanes):
            own = self._do(f"extractelement <{self._lanes} x ptr> {address}, i32 {lane}")
            number = self._do(f"load {_scalar(value.element)}, ptr {own}")
            found = self._do(
                f"insertelement {kind} {found}, {_scalar(value.element)} {number}, i32 {lane}"
            )
        return found

    def _store(self, store: Store) -> None:
        place, value = store.operands
        for vector in range(self._vectors) if store.memory.varies else [None]:
            address = self._address(store.memory, place, vector)
            self.lines.append(f"store {self._typed(value, vector)}, ptr {address}, align 1")

    def _invoke(self, invocation: Invocation) -> None:
        frame, tables = self._start(invocation.memory), self._start(invocation.tables)
        for name, _ in print_subroutine(invocation.subroutine, self._lanes):
            self.declarations[f"declare void @{name}(ptr, ptr)"] = None
            self.lines.append(f"call void @{name}(ptr {frame}, ptr {tables})")

    def _loop(self, loop: Loop) -> None:
        head, body, end = (f"{part}{next(self._numbers)}" for part in ("head", "body", "end"))
        before = self._label
        self.lines.append(f"br label %{head}")
        self._begin(head)
        place = len(self.lines)
        variables = zip(loop.carried, loop.first, loop.following, strict=True)
        phis = [
            (self._do("phi"), carried, first, following, vector)
            for carried, first, following in variables
            for vector in (range(self._vectors) if carried.varies else [None])
        ]
        for name, carried, _, _, vector in phis:
            self._define(carried, vector, name)
        self.print(loop.test)
        self.lines.append(f"br {self._typed(loop.goes_on, None)}, label %{body}, label %{end}")
        self._begin(body)
        self.print(loop.body)
        for line, (_, carried, first, following, vector) in enumerate(phis, place):
            self.lines[line] += (
                f" {self._type(carried.element, vector)} [{self._name(first, vector)}, %{before}],"
                f" [{self._name(following, vector)}, %{self._label}]"
            )
        self.lines.append(f"br label %{head}")
        self._begin(end)

    def _begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._label = label


def interleaved(run: Sequence[Value], vectors: int, stagger: float) -> list[tuple[Value, int]]:
    """Each instruction of a straight run with each vector's number; what all share comes first.

    A step is one long chain, in which each instruction waits about four cycles for the last.
    Several vectors fill those waits. Each follows the last by `stagger` links of the chain, since
    in strict lockstep they would all queue for the divider at once, and then all hold their most
    values at once.
    """
    varying = [value for value in run if value.varies]
    depths = _depths(varying)
    order = sorted(
        (depths[value] + stagger * vector, place, vector)
        for place, value in enumerate(varying)
        for vector in range(vectors)
    )
    shared = [(value, 0) for value in run if not value.varies]
    return shared + [(varying[place], vector) for _, place, vector in order]


def _depths(run: Sequence[Value]) -> dict[Value, int]:
    """Each instruction's link of the chain: as late as its uses allow, to spare registers."""
    depths: dict[Value, int] = {}
    for place, value in enumerate(run):
        ready = (depths[x] + (x.operation not in _FREE) for x in value.operands if x in depths)
        depths[value] = max([place // _MOST_CHAINS, *ready])
    needed: dict[Value, int] = {}
    for value in reversed(run):
        if value in needed:
            depths[value] = needed[value] - (value.operation not in _FREE)
        for x in value.operands:
            needed[x] = min(needed.get(x, depths[value]), depths[value])
    return depths
