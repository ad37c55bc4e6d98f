"""The records of the intermediate form, and the builder that writes them."""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

# Past this, XLA's loops over whole arrays build sooner and run about as fast.
MOST_INSTRUCTIONS = 36_000

_ELEMENTS = ("float64", "float32", "int64", "int32", "int16", "int8", "bool")
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_FOLDED = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "xor")},
    **{"and": operator.and_, "or": operator.or_, "min": min, "max": max},
}


class UntranslatableError(Exception):
    """The kernel holds something that this form cannot express. The message names it."""


@dataclass(eq=False, slots=True)
class Value:
    """One number, and the instruction that computes it. A printer must know these operations:

    constant                     `detail` is the number
    carried                      a loop's variable
    cell                         `detail` is the argument and the row of it to read
    shared                       `detail` is the argument; the operand is a place in it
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


@dataclass(eq=False, slots=True)
class Store:
    result: int
    operands: tuple[Value, Value]  # the row, and the value to write there


@dataclass(eq=False, slots=True)
class Loop:
    """`carried` start as `first`, and become `following` after each turn. They outlast the loop."""

    carried: list[Value]
    first: list[Value]
    test: list["Statement"]
    goes_on: Value
    body: list["Statement"]
    following: list[Value]


Statement = Value | Store | Loop
Number = Value | float


def element_of(dtype: DTypeLike) -> str:
    if str(dtype) not in _ELEMENTS:
        raise UntranslatableError(f"numbers of type {dtype}")
    return str(dtype)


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


class Builder:
    """Appends instructions. One that has been computed already is not computed again."""

    def __init__(self) -> None:
        self.body: list[Statement] = []
        self.depth = 0  # of the loops around the next instruction
        self._known: dict[Hashable, Value] = {}
        self._constants: dict[tuple[str, bytes], Value] = {}
        self._count = 0

    def constant(self, number: Any, element: str) -> Value:
        with np.errstate(over="ignore"):
            typed = np.asarray(number).astype(element)
        key = (element, typed.tobytes())
        if key not in self._constants:
            self._constants[key] = Value("constant", element, detail=typed.item())
        return self._constants[key]

    def emit(
        self,
        operation: str,
        element: str,
        *operands: Value,
        detail: Hashable = None,
        varies: bool | None = None,
    ) -> Value:
        key = (operation, element, operands, detail)
        if key not in self._known:
            self._count += 1
            if self._count > MOST_INSTRUCTIONS:
                raise UntranslatableError(f"more than {MOST_INSTRUCTIONS:,} instructions")
            varies = any(x.varies for x in operands) if varies is None else varies
            self._known[key] = Value(operation, element, operands, detail, varies)
            self.body.append(self._known[key])
        return self._known[key]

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
            if element == "bool" and operation in ("and", "or"):
                return other if fixed.detail == (operation == "and") else fixed
        return self.emit(operation, element, *operands)

    def select(self, test: Value, then: Number, otherwise: Number) -> Value:
        chosen, other = self._typed(then, otherwise)
        if test.is_constant or chosen is other:
            return chosen if test.detail else other
        return self.emit("select", chosen.element, test, chosen, other)

    def store(self, result: int, row: Value, value: Value) -> None:
        self.body.append(Store(result, (row, value)))

    def loop(
        self,
        first: Sequence[Value],
        varying: Sequence[bool],
        goes_on: Callable[[list[Value]], Value],
        turn: Callable[[list[Value]], list[Value]],
    ) -> list[Value]:
        pairs = zip(first, varying, strict=True)
        carried = [Value("carried", start.element, varies=varies) for start, varies in pairs]
        with self._scope() as test:
            condition = goes_on(carried)
        with self._scope() as body:
            following = turn(carried)
        self.body.append(Loop(carried, list(first), test, condition, body, following))
        return carried

    @contextmanager
    def _scope(self) -> Iterator[list[Statement]]:
        outer = self.body, self._known
        self.body, self._known = [], dict(self._known)
        self.depth += 1
        yield self.body
        self.depth -= 1
        self.body, self._known = outer

    def _typed(self, *numbers: Number) -> list[Value]:
        element = next(x.element for x in numbers if isinstance(x, Value))
        values = [x if isinstance(x, Value) else self.constant(x, element) for x in numbers]
        if any(value.element != element for value in values):
            raise UntranslatableError("an operation on numbers of two types")
        return values
