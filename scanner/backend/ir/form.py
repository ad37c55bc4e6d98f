"""The records of the intermediate form, and the builder that writes them."""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

_ELEMENTS = ("float64", "float32", "int64", "int32", "int16", "int8", "bool")
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_FOLDED = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "xor")},
    **{"and": operator.and_, "or": operator.or_, "min": min, "max": max},
}


class UntranslatableError(Exception):
    """The kernel holds something that this form cannot express. The message names it."""


@dataclass(eq=False, slots=True)
class Memory:
    """A row of numbers. Its kind is one of these:

    argument result   of the kernel, for each cell; `number` says which
    shared            an argument that all cells share
    table             constants, in `data`
    work              a cell's own array. Its life may be short, and others then take its place.
    frame             within a subroutine, the work array that it was called on

    For a table or a work array, `number` becomes the offset in bytes that `placing.py` gives it.
    """

    kind: str
    element: str
    length: int
    varies: bool  # from cell to cell
    number: int = 0
    data: Any = field(default=None, repr=False)


@dataclass(eq=False, slots=True)
class Value:
    """One number, and the instruction that computes it. A printer must know these operations:

    constant                     `detail` is the number
    carried                      a loop's variable
    load                         `detail` is a `Memory`, and the operand is a place in it
    add sub mul div neg          whole numbers wrap, and are never divided by 0 or -1
    fma abs sqrt copysign        floats, as in C
    floor ceil round roundeven   floats, as in C
    library                      floats; `detail` names a function of C's library
    rem min max and or xor       whole numbers; the last three also truths
    shl ashr lshr                whole numbers, by a constant
    lt le gt ge eq ne            with NaN, only `ne` is true
    select                       a truth, the value if it holds, and the value if not
    convert bitcast              to `element`; a float saturates, and NaN gives 0
    rounded                      its operand, which may not be merged with what uses it
    across                       `detail` (min, max, and, or) over the cells that run in lockstep
    """

    operation: str
    element: str  # a NumPy type's name
    operands: tuple["Value", ...] = field(default=(), repr=False)
    detail: Any = None
    varies: bool = False  # from cell to cell

    @property
    def is_float(self) -> bool:
        return self.element.startswith("float")

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def loads_from(self, kind: str) -> bool:
        return self.operation == "load" and self.detail.kind == kind


@dataclass(eq=False, slots=True)
class Store:
    memory: Memory
    operands: tuple[Value, Value]  # a place that all cells share, and the value to write there


@dataclass(eq=False)
class Subroutine:
    """Code on one frame, which holds its arguments, its results, and then its own work arrays. Its
    only loops are over arrays. Long straight code comes in pieces, which are compiled apart."""

    pieces: list[list["Statement"]]
    frame: Memory
    tables: bytes


@dataclass(eq=False, slots=True)
class Invocation:
    subroutine: Subroutine
    memory: Memory  # its frame
    tables: Memory  # where the kernel holds the subroutine's
    operands: tuple[Value, ...] = ()


@dataclass(eq=False, slots=True)
class Loop:
    """`carried` start as `first`, and become `following` after each turn. They outlast the loop."""

    carried: list[Value]
    first: list[Value]
    test: list["Statement"]
    goes_on: Value
    body: list["Statement"]
    following: list[Value]
    turns: int = 0  # of a loop over an array, which holds no loop of any other kind


Statement = Value | Store | Invocation | Loop
Number = Value | float


@cache  # NumPy is slow to name a type
def element_of(dtype: Any) -> str:
    if str(dtype) not in _ELEMENTS:
        raise UntranslatableError(f"numbers of type {dtype}")
    return str(dtype)


def stored_as(element: str) -> str:
    return "int8" if element == "bool" else element


@cache
def bits_of(element: str) -> int:
    return 1 if element == "bool" else 8 * np.dtype(element).itemsize


def walk(body: Sequence[Statement]) -> Iterator[Statement]:
    """Every statement, those within loops too."""
    for statement in body:
        yield statement
        if isinstance(statement, Loop):
            yield from walk([*statement.test, *statement.body])


def used_by(statement: Statement) -> Sequence[Value]:
    if isinstance(statement, Loop):
        return [*statement.first, statement.goes_on, *statement.following]
    return statement.operands


def memory_of(statement: Statement) -> Memory | None:
    if isinstance(statement, Store | Invocation):
        return statement.memory
    is_load = isinstance(statement, Value) and statement.operation == "load"
    return statement.detail if is_load else None  # type: ignore[union-attr]


class Builder:
    """Appends instructions. One that has been computed already is not computed again.

    That holds for loads too. So no place may be loaded both before and after a store to it, within
    one turn of a loop.
    """

    def __init__(self) -> None:
        self.body: list[Statement] = []
        self.trusts_indices = False  # none can be out of bounds
        self._open = [self.body]  # the blocks round the next instruction
        self.known: dict[Hashable, Any] = {}  # a loop's entries are forgotten at its end
        self._constants: dict[tuple[str, bytes | int], Value] = {}

    def is_open(self, block: list[Statement]) -> bool:
        """Says whether the next instruction comes after all that this block holds so far."""
        return any(block is other for other in self._open)

    def constant(self, number: Any, element: str) -> Value:
        if type(number) is int and (element, number) in self._constants:  # as most indices are
            return self._constants[element, number]
        with np.errstate(over="ignore"):
            typed = np.asarray(number).astype(element)
        found = Value("constant", element, detail=typed.item())
        found = self._constants.setdefault((element, typed.tobytes()), found)
        if type(number) is int:
            self._constants[element, number] = found
        return found

    def unwritten(self, element: str) -> Value:
        """Returns a 0 that need not be stored, since it is overwritten before any use."""
        return self._constants.setdefault((element, b""), Value("constant", element, detail=0.0))

    def emit(
        self,
        operation: str,
        element: str,
        *operands: Value,
        detail: Hashable = None,
        varies: bool | None = None,
    ) -> Value:
        key = (operation, element, operands, detail)
        if (found := self.known.get(key)) is None:
            varies = any(x.varies for x in operands) if varies is None else varies
            found = self.known[key] = Value(operation, element, operands, detail, varies)
            self.body.append(found)
        return found

    def apply(self, operation: str, *numbers: Number) -> Value:
        """An operation on operands of one type. A plain number takes the type of the others."""
        first, *_ = operands = self._typed(*numbers)
        element = "bool" if operation in COMPARISONS else first.element
        constants = [x for x in operands if x.is_constant]
        is_exact = not first.is_float or operation in COMPARISONS
        if operation in _FOLDED and is_exact and len(constants) == len(operands):
            return self.constant(_FOLDED[operation](*(x.detail for x in operands)), element)
        if constants and len(operands) == 2:
            fixed, other = operands if first.is_constant else operands[::-1]
            if operation == "mul" and fixed.detail == 1:
                return other
            if operation == "add" and is_exact and fixed.detail == 0:
                return other
            if element == "bool" and operation in ("and", "or"):
                return other if fixed.detail == (operation == "and") else fixed
        return self.emit(operation, element, *operands)

    def select(self, test: Value, then: Number, otherwise: Number) -> Value:
        chosen, other = self._typed(then, otherwise)
        if test.is_constant or chosen is other:
            return chosen if test.detail else other
        return self.emit("select", chosen.element, test, chosen, other)

    def load(self, memory: Memory, place: Value) -> Value:
        if memory.kind == "table" and place.is_constant:
            return self.constant(memory.data[place.detail], memory.element)
        varies = memory.varies or place.varies
        return self.emit("load", memory.element, place, detail=memory, varies=varies)

    def store(self, memory: Memory, place: Value, value: Value) -> None:
        self.body.append(Store(memory, (place, value)))

    def loop(
        self,
        first: Sequence[Value],
        varying: Sequence[bool],
        goes_on: Callable[[list[Value]], Value],
        turn: Callable[[list[Value]], list[Value]],
        turns: int = 0,
    ) -> list[Value]:
        pairs = zip(first, varying, strict=True)
        carried = [Value("carried", start.element, varies=varies) for start, varies in pairs]
        with self._scope() as test:
            condition = goes_on(carried)
        with self._scope() as body:
            following = turn(carried)
        self.body.append(Loop(carried, list(first), test, condition, body, following, turns))
        return carried

    def counted(
        self,
        turns: int,
        turn: Callable[[Value, list[Value]], list[Value]],
        first: Sequence[Value] = (),
        varies: bool = True,
    ) -> list[Value]:
        """Loops over an array. `turn` takes the index, and what is carried from turn to turn."""

        def with_index(carried: list[Value]) -> list[Value]:
            following = turn(carried[0], carried[1:])
            return [self.apply("add", carried[0], 1), *following]

        return self.loop(
            [self.constant(0, "int32"), *first],
            [False, *[varies] * len(first)],
            lambda carried: self.apply("lt", carried[0], turns),
            with_index,
            turns,
        )[1:]

    @contextmanager
    def _scope(self) -> Iterator[list[Statement]]:
        count, self.body = len(self.known), []
        self._open.append(self.body)
        yield self.body
        self._open.pop()
        self.body = self._open[-1]
        while len(self.known) > count:
            self.known.popitem()

    def _typed(self, *numbers: Number) -> list[Value]:
        element = next(x.element for x in numbers if isinstance(x, Value))
        values = [x if isinstance(x, Value) else self.constant(x, element) for x in numbers]
        if any(value.element != element for value in values):
            raise UntranslatableError("an operation on numbers of two types")
        return values
