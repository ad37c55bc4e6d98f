"""A kernel's small arrays as NumPy arrays of values, so that rearranging them costs nothing.

A kernel is traced for CELLS cells, and any axis of that length is taken for the cells. Here it has
length 1. Whatever would tell one cell from another is refused.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from scanner.backend.ir import arithmetic
from scanner.backend.ir.form import Builder, UntranslatableError, Value, element_of

CELLS = 1_000_003  # a prime, so that no product of other lengths is mistaken for it
_MOST_VALUES = 320  # holds the linear system of a map with 16 variables

Values = Any  # a NumPy array of Value


class InMemory(NamedTuple):
    """An array that all cells share, which may be too large to hold whole."""

    argument: int
    shape: tuple[int, ...]
    element: str

    def load(self, f: Builder, corner: Sequence[Value], shape: Sequence[int]) -> Values:
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        first = f.constant(0, "int32")
        for start, stride in zip(corner, strides, strict=False):
            first = f.apply("add", first, f.apply("mul", start, stride))

        def value_at(index: tuple[int, ...]) -> Value:
            place = f.apply("add", first, int(np.dot(index, strides)))
            stored = f.emit("shared", stored_as(self.element), place, detail=self.argument)
            return arithmetic.convert(f, stored, self.element)

        return filled(shape, value_at)


def stored_as(element: str) -> str:
    return "int8" if element == "bool" else element


def held_shape(shape: Sequence[int]) -> tuple[int, ...]:
    held = tuple(1 if length == CELLS else length for length in shape)
    if math.prod(held) > _MOST_VALUES or shape.count(CELLS) > 1:
        raise UntranslatableError(f"an array of {math.prod(held):,} numbers for each cell")
    return held


def filled(shape: Sequence[int], value_at: Callable[[tuple[int, ...]], Value]) -> Values:
    values = np.empty(held_shape(shape), object)
    for index in np.ndindex(values.shape):
        values[index] = value_at(index)
    return values


def constants(f: Builder, numbers: Any, aval: Any) -> Values:
    if CELLS in aval.shape:
        raise UntranslatableError("a constant for each cell")
    array, element = np.asarray(numbers, aval.dtype), element_of(aval.dtype)
    return filled(aval.shape, lambda index: f.constant(array[index], element))


def elementwise(rule: Callable[..., Value], *operands: Values) -> Values:
    return np.asarray(np.frompyfunc(rule, len(operands), 1)(*operands), object)


def _spare_cells(shape: Sequence[int], axes: Sequence[int]) -> None:
    if any(shape[axis] == CELLS for axis in axes):
        raise UntranslatableError("an operation across cells")


def _broadcast(f: Builder, equation: Any, x: Values) -> Values:
    shape, kept = held_shape(equation.params["shape"]), equation.params["broadcast_dimensions"]
    new = [axis for axis in range(len(shape)) if axis not in kept]
    return np.broadcast_to(np.expand_dims(x.transpose(np.argsort(kept).tolist()), new), shape)


def _reshape(f: Builder, equation: Any, x: Values) -> Values:
    old, new = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    before = {math.prod(s[: s.index(CELLS)]) if CELLS in s else None for s in (old, new)}
    if len(before) > 1 or (equation.primitive.name == "reshape" and equation.params["dimensions"]):
        raise UntranslatableError("a reshaping across cells")
    return x.reshape(held_shape(new))


def _slice(f: Builder, equation: Any, x: Values) -> Values:
    given, old, new = equation.params, equation.invars[0].aval, equation.outvars[0].aval
    _spare_cells(old.shape, np.flatnonzero(np.not_equal(old.shape, new.shape)).tolist())
    strides = given["strides"] or [1] * x.ndim
    return x[(*map(slice, given["start_indices"], given["limit_indices"], strides), ...)]


def _along(name: str, operation: Callable[..., Any]) -> Callable[..., Any]:
    """The rule for a primitive that works along the axes in its parameter `name`."""

    def rule(f: Builder, equation: Any, *operands: Values) -> Any:
        for atom in equation.invars:
            _spare_cells(atom.aval.shape, np.ravel(equation.params[name]).tolist())
        return operation(*operands, **equation.params)

    return rule


def _iota(f: Builder, equation: Any) -> Values:
    aval, axis = equation.outvars[0].aval, equation.params["dimension"]
    _spare_cells(aval.shape, [axis])
    return filled(aval.shape, lambda index: f.constant(index[axis], element_of(aval.dtype)))


def _pad(f: Builder, equation: Any, x: Values, padding: Values) -> Values:
    widths = equation.params["padding_config"]
    _spare_cells(equation.invars[0].aval.shape, [i for i, width in enumerate(widths) if any(width)])
    if min(min(width) for width in widths) < 0:
        raise UntranslatableError("negative padding")
    padded = filled(equation.outvars[0].aval.shape, lambda _: padding[()])
    ends = zip(widths, padded.shape, strict=True)
    padded[tuple(slice(low, end - high, gap + 1) for (low, high, gap), end in ends)] = x
    return padded


def _reduction(name: str, f: Builder, equation: Any, x: Values) -> Values:
    axes, shape = list(equation.params["axes"]), equation.invars[0].aval.shape
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    if not x.size:
        raise UntranslatableError("an empty reduction")

    def total(index: tuple[int, ...]) -> Value:
        parts = x.transpose(kept + axes)[(*index, ...)].flat
        value = reduce(partial(arithmetic.ELEMENTWISE[name], f), parts)
        if all(shape[axis] != CELLS for axis in axes):
            return value
        # Kernels look across a block only to learn how long its loops must run.
        allowed = ("and", "or") if value.element == "bool" else ("max", "min")
        if value.is_float or name not in allowed:
            raise UntranslatableError("an operation across cells")
        if not value.varies:
            return value
        return f.emit("across", value.element, value, detail=name, varies=False)

    return filled(equation.outvars[0].aval.shape, total)


def _dot(f: Builder, equation: Any, *operands: Values) -> Values:
    (summed, batched), shape = equation.params["dimension_numbers"], equation.outvars[0].aval.shape
    sides = []
    for atom, x, inner, batch in zip(equation.invars, operands, summed, batched, strict=True):
        _spare_cells(atom.aval.shape, inner)
        free = [axis for axis in range(x.ndim) if axis not in (*inner, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, inner)]
        sides.append(x.transpose([*batch, *free, *inner]).reshape(sizes))
    left, right = sides

    def entry(at: tuple[int, ...]) -> Value:
        terms = map(partial(f.apply, "mul"), left[at[0], at[1]], right[at[0], at[2]])
        return reduce(partial(f.apply, "add"), terms)

    return filled((*left.shape[:2], right.shape[1]), entry).reshape(held_shape(shape))


def _corner(f: Builder, starts: Sequence[Values], room: Sequence[int]) -> list[Value]:
    """Moved, as XLA moves it, until the window fits."""
    wide = [arithmetic.convert(f, start[()], "int32") for start in starts]
    pairs = zip(wide, room, strict=True)
    return [f.apply("max", f.apply("min", start, most), 0) for start, most in pairs]


def _windows(
    f: Builder, shape: Sequence[int], window: Sequence[int], starts: Sequence[Values]
) -> list[tuple[Value, tuple[slice, ...]]]:
    """Every place that the window could have, each with the test that it has."""
    room = np.subtract(shape, window).tolist()
    _spare_cells(shape, np.flatnonzero(room).tolist())
    corner, places = _corner(f, starts, room), []
    for index in np.ndindex(*(most + 1 for most in room)):
        tests = [f.apply("eq", start, at) for start, at in zip(corner, index, strict=True)]
        place = tuple(slice(at, at + size) for at, size in zip(index, window, strict=True))
        places.append((reduce(partial(f.apply, "and"), tests), place))
    return places


def _dynamic_slice(f: Builder, equation: Any, x: Values | InMemory, *starts: Values) -> Values:
    shape, window = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    if isinstance(x, InMemory):
        return x.load(f, _corner(f, starts, np.subtract(shape, window).tolist()), window)
    (_, first), *others = _windows(f, shape, window, starts)
    found = x[first]
    for is_here, place in others:
        found = elementwise(partial(f.select, is_here), x[place], found)
    return found


def _gather(f: Builder, equation: Any, x: Values, starts: Values) -> Values:
    """Only that of one window, which is how `vmap` and a newer JAX write a dynamic slice."""
    numbers, axes = equation.params["dimension_numbers"], tuple(range(x.ndim))
    is_window = numbers.offset_dims == axes and starts.ndim == 1
    if not is_window or equation.params["mode"].name != "CLIP":
        raise UntranslatableError("the primitive gather")
    moved = dict(zip(numbers.start_index_map, starts, strict=True))
    corner = (np.array(moved.get(axis, f.constant(0, "int32"))) for axis in axes)
    return _dynamic_slice(f, equation, x, *corner)


def _dynamic_update(f: Builder, equation: Any, x: Values, new: Values, *starts: Values) -> Values:
    updated = x.copy()
    shape, window = (atom.aval.shape for atom in equation.invars[:2])
    for is_here, place in _windows(f, shape, window, starts):
        updated[place] = elementwise(partial(f.select, is_here), new, updated[place])
    return updated


# Called as rule(builder, equation, *operands).
STRUCTURAL: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "transpose": lambda f, equation, x: x.transpose(equation.params["permutation"]),
    "stack": lambda f, equation, *parts: np.stack(parts, equation.params["axis"]),
    "concatenate": _along("dimension", lambda *parts, dimension: np.concatenate(parts, dimension)),
    "rev": _along("dimensions", lambda x, dimensions: np.flip(x, dimensions)),
    "split": _along("axis", lambda x, sizes, axis: np.split(x, np.cumsum(sizes[:-1]), axis)),
    "unstack": _along(
        "axis", lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])]
    ),
    "optimization_barrier": lambda f, equation, *arrays: [
        elementwise(lambda x: f.emit("rounded", x.element, x) if x.is_float else x, array)
        for array in arrays
    ],
    "dot_general": _dot,
    "iota": _iota,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "dynamic_update_slice": _dynamic_update,
    "reduce_sum": partial(_reduction, "add"),
    "reduce_prod": partial(_reduction, "mul"),
    **{f"reduce_{name}": partial(_reduction, name) for name in ("max", "min", "and", "or")},
}
