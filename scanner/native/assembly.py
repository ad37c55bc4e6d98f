"""Writing a function in LLVM's assembly language."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

# Past this, XLA's loops over whole arrays build sooner and run about as fast.
MOST_INSTRUCTIONS = 12_000

# A line that holds this mark is written out once for each vector of a block, with its number.
EACH = "§"
NAME = re.compile(rf"%v\w+(?:\.{EACH})?")  # of a value

_TYPES = {"float64": "double", "float32": "float", "int64": "i64", "int32": "i32", "bool": "i1"}


class UntranslatableError(Exception):
    """The kernel is left to XLA."""


@dataclass(frozen=True)
class Value:
    text: str
    element: str  # LLVM's type of one lane
    lanes: int = 0  # 0 for a scalar, which all cells share
    is_constant: bool = False

    @property
    def type(self) -> str:
        return type_of(self.element, self.lanes)

    @property
    def is_float(self) -> bool:
        return self.element in ("double", "float")

    @property
    def suffix(self) -> str:
        """How the name of an intrinsic spells its type."""
        element = {"double": "f64", "float": "f32"}.get(self.element, self.element)
        return f"v{self.lanes}{element}" if self.lanes else element

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def type_of(element: str, lanes: int) -> str:
    return f"<{lanes} x {element}>" if lanes else element


def element_of(dtype: Any) -> str:
    if str(dtype) not in _TYPES:
        raise UntranslatableError(f"numbers of type {dtype}")
    return _TYPES[str(dtype)]


def constant(number: Any, element: str) -> Value:
    if element in ("double", "float"):
        # Both are written as the bits of a double.
        exact = np.float64(np.float32(number) if element == "float" else number)
        return Value(f"0x{int(exact.view(np.uint64)):016X}", element, is_constant=True)
    return Value(str(int(number)), element, is_constant=True)


def vector(numbers: Sequence[Any], element: str) -> Value:
    text = ", ".join(str(constant(number, element)) for number in numbers)
    return Value(f"<{text}>", element, len(numbers), is_constant=True)


class Function:
    """Operations on scalars stay scalar. Where one meets a vector, it is copied to every lane."""

    def __init__(self, lanes: int, vectors: int, has_avx512: bool) -> None:
        self.lanes, self.vectors, self.has_avx512 = lanes, vectors, has_avx512
        self.declarations: dict[str, None] = {}
        self.lines = ["entry:"]
        self.depth = 0  # of the loops around the next instruction
        self._block = "entry"
        self._numbers = itertools.count()

    def do(self, instruction: str) -> None:
        if len(self.lines) > MOST_INSTRUCTIONS:
            raise UntranslatableError("too many instructions")
        self.lines.append(f"  {instruction}")

    def value(self, instruction: str, element: str, lanes: int = 0) -> Value:
        result = Value(
            f"%v{next(self._numbers)}" + f".{EACH}" * (EACH in instruction), element, lanes
        )
        self.do(f"{result.text} = {instruction}")
        return result

    def spread(self, value: Value, lanes: int) -> Value:
        if value.lanes == lanes:
            return value
        if value.is_constant:
            return Value(f"splat ({value})", value.element, lanes, is_constant=True)
        one = self.value(
            f"insertelement {type_of(value.element, 1)} poison, {value}, i32 0", value.element, 1
        )
        return self.shuffle(one, one, [0] * lanes)

    def alike(self, *values: Value | float) -> list[Value]:
        """All with the same lanes. A plain number takes the type of the first value."""
        element = next(value.element for value in values if isinstance(value, Value))
        typed = [v if isinstance(v, Value) else constant(v, element) for v in values]
        return [self.spread(value, max(v.lanes for v in typed)) for value in typed]

    def shuffle(self, first: Value, second: Value, order: Sequence[int]) -> Value:
        instruction = f"shufflevector {first}, {second}, {vector(order, 'i32')}"
        return self.value(instruction, first.element, len(order))

    def binary(self, operation: str, left: Value | float, right: Value | float) -> Value:
        a, b = self.alike(left, right)
        return self.value(f"{operation} {a}, {b.text}", a.element, a.lanes)

    def compare(self, test: str, left: Value, right: Value | float) -> Value:
        a, b = self.alike(left, right)
        return self.value(f"{'fcmp' if a.is_float else 'icmp'} {test} {a}, {b.text}", "i1", a.lanes)

    def select(self, test: Value, then: Value | float, otherwise: Value | float) -> Value:
        a, b = self.alike(then, otherwise)
        a, b, test = self.alike(a, b, test)
        return self.value(f"select {test}, {a}, {b}", a.element, a.lanes)

    def cast(self, operation: str, value: Value, element: str) -> Value:
        instruction = f"{operation} {value} to {type_of(element, value.lanes)}"
        return self.value(instruction, element, value.lanes)

    def call(self, name: str, arguments: Sequence[Value], element: str, lanes: int = 0) -> Value:
        result = type_of(element, lanes)
        self.declarations[f"declare {result} @{name}({', '.join(a.type for a in arguments)})"] = (
            None
        )
        instruction = f"call {result} @{name}({', '.join(map(str, arguments))})"
        if element == "void":
            self.do(instruction)
            return Value("", element)
        return self.value(instruction, element, lanes)

    def intrinsic(self, name: str, *arguments: Value | float) -> Value:
        """One whose arguments and result all have the same type."""
        first, *_ = values = self.alike(*arguments)
        return self.call(f"llvm.{name}.{first.suffix}", values, first.element, first.lanes)

    def address(self, pointer: Value, element: str, offset: Value | int) -> Value:
        place = offset if isinstance(offset, Value) else constant(offset, "i64")
        return self.value(f"getelementptr {element}, {pointer}, {place}", "ptr")

    def load(self, pointer: Value, element: str, offset: Value | int = 0) -> Value:
        return self.value(f"load {element}, {self.address(pointer, element, offset)}", element)

    @contextmanager
    def loop(
        self, first: Sequence[Value], goes_on: Callable[[list[Value]], Value]
    ) -> Iterator[tuple[list[Value], list[Value]]]:
        """Yields the carried values, which outlast the loop, and a list to fill with the next."""
        head, body, end = (f"{part}{next(self._numbers)}" for part in ("head", "body", "end"))
        before = self._block
        self.do(f"br label %{head}")
        self._begin(head)
        place = len(self.lines)
        carried = [self.value(EACH * bool(v.lanes), v.element, v.lanes) for v in first]
        self.do(f"br {goes_on(carried)}, label %{body}, label %{end}")
        self._begin(body)
        following: list[Value] = []
        self.depth += 1
        yield carried, following
        self.depth -= 1
        for line, (start, after) in enumerate(zip(first, following, strict=True), place):
            after = self.spread(after, start.lanes)
            sources = f"[{start.text}, %{before}], [{after.text}, %{self._block}]"
            self.lines[line] = f"  {carried[line - place].text} = phi {start.type} {sources}"
        self.do(f"br label %{head}")
        self._begin(end)

    def _begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self._block = block
