"""The function that Python calls: a loop that takes each block of cells through the kernel.

    void kernel(void **arrays, int64 cells, int64 first, int64 stop)

`arrays` holds the kernel's arguments and then its results, all contiguous. Those with an axis of
cells have it last, `cells` long. The call computes the cells from `first` up to `stop`.
"""

from functools import partial
from typing import Any

import numpy as np

from scanner.native import arrays
from scanner.native.arithmetic import convert
from scanner.native.arrays import CELLS, InMemory, Values
from scanner.native.assembly import EACH, Function, Value, constant, element_of, vector
from scanner.native.contraction import contracted
from scanner.native.interleaving import interleaved
from scanner.native.translation import Operand, translate

SYMBOL = "kernel"
# As XLA does, treat subnormal numbers as 0: each one would cost a hundred cycles.
_FLUSH_TO_ZERO = 0x8040

_ARRAYS = Value("%arrays", "ptr")
_CELLS, _FIRST, _STOP = (Value(f"%{name}", "i64") for name in ("cells", "first", "stop"))


def module_for(traced: Any, lanes: int, vectors: int, has_avx512: bool) -> str:
    """Results that are not floats are stored as 32-bit integers."""
    f = Function(lanes, vectors, has_avx512)
    avals = [*traced.in_avals, *traced.out_avals]
    pointers = [f.load(_ARRAYS, "ptr", place) for place in range(len(avals))]
    # Without one such slot, LLVM would spill registers across cache lines.
    control = f.value("alloca i32, align 64", "ptr")
    f.call("llvm.x86.sse.stmxcsr", [control], "void")
    usual = f.load(control, "i32")
    _set_control(f, control, f.binary("or", usual, _FLUSH_TO_ZERO))

    with f.loop([_FIRST], lambda at: f.compare("slt", at[0], _STOP)) as ((first,), following):
        block = _Block(f, first)
        given: list[Operand] = [
            block.load(pointer, aval)
            if CELLS in aval.shape
            else InMemory(pointer, aval.shape, element_of(aval.dtype))
            for pointer, aval in zip(pointers, traced.in_avals, strict=False)
        ]
        writers = [partial(block.store, pointer) for pointer in pointers[len(given) :]]
        for write, values in zip(writers, translate(f, traced, given, writers), strict=True):
            write(values, constant(0, "i64"))
        following.append(f.binary("add", first, lanes * vectors))

    _set_control(f, control, usual)
    f.do("ret void")
    body = list(interleaved(contracted(f), vectors))
    head = f"define void @{SYMBOL}({_ARRAYS}, {_CELLS}, {_FIRST}, {_STOP}) nounwind #0 {{"
    marks = 'attributes #0 = { "prefer-vector-width"="512" "min-legal-vector-width"="512" }'
    return "\n".join([*f.declarations, head, *body, "}", marks])


def _set_control(f: Function, control: Value, bits: Value) -> None:
    f.do(f"store {bits}, {control}")
    f.call("llvm.x86.sse.ldmxcsr", [control], "void")


class _Block:
    def __init__(self, f: Function, first: Value) -> None:
        self._f, self._first = f, first
        self._ahead = f.binary("mul", Value(EACH, "i64"), f.lanes)
        left = f.binary("sub", f.binary("sub", _STOP, first), self._ahead)
        left = convert(f, f.intrinsic("smin", left, f.lanes), "i32")
        self._is_cell = f.compare("slt", vector(range(f.lanes), "i32"), left)

    def _row(self, pointer: Value, element: str, row: Value | int) -> tuple[Value, list[Value]]:
        """The address of the block's first cell; and each vector's address, alignment and mask."""
        f = self._f
        start = f.address(
            pointer, element, f.binary("add", f.binary("mul", _CELLS, row), self._first)
        )
        return start, [f.address(start, element, self._ahead), constant(4, "i32"), self._is_cell]

    def load(self, pointer: Value, aval: Any) -> Values:
        f, element, shape = self._f, element_of(aval.dtype), arrays.held_shape(aval.shape)

        def row_at(index: tuple[int, ...]) -> Value:
            start, place = self._row(pointer, element, int(np.ravel_multi_index(index, shape)))
            # Copies of a real cell never keep a block's loop running longer than it would.
            padding = f.spread(f.load(start, element), f.lanes)
            name = f"llvm.masked.load.{padding.suffix}.p0"
            return f.call(name, [*place, padding], element, f.lanes)

        return arrays.filled(shape, row_at)

    def store(self, pointer: Value, values: Values, earlier: Value) -> None:
        """After so many earlier arrays of the same shape."""
        f = self._f
        skipped = f.binary("mul", earlier, values.size)
        for row, value in enumerate(values.flat):
            value = f.spread(value if value.is_float else convert(f, value, "i32"), f.lanes)
            _, place = self._row(pointer, value.element, f.binary("add", skipped, row))
            f.call(f"llvm.masked.store.{value.suffix}.p0", [value, *place], "void")
