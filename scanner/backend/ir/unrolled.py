"""A kernel's small arrays as NumPy arrays of values, so that rearranging them costs nothing.

A kernel is traced for CELLS cells, and any axis of that length is taken for the cells. Here it has
length 1. Whatever would tell one cell from another is refused.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from itertools import product
from typing import Any

import numpy as np

from scanner.backend.ir import arithmetic
from scanner.backend.ir.form import Builder, UntranslatableError, Value, element_of

CELLS = 1_000_003  # a prime, so that no product of other lengths is mistaken for it

Values = Any  # a NumPy array of Value


@lru_cache(maxsize=1024)
def held_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    if shape.count(CELLS) > 1:
        raise UntranslatableError("an operation across cells")
    return tuple(1 if length == CELLS else length for length in shape)


def filled(shape: tuple[int, ...], value_at: Callable[[tuple[int, ...]], Value]) -> Values:
    values = np.empty(held_shape(shape), object)
    for index in product(*map(range, values.shape)):
        values[index] = value_at(index)
    return values


def constants(f: Builder, array: Any) -> Values:
    return filled(array.shape, lambda index: f.constant(array[index], element_of(array.dtype)))


def elementwise(rule: Callable[..., Value], *operands: Values) -> Values:
    if all(x.size == 1 for x in operands):  # as most are, and NumPy would take longer than the rule
        found = np.empty((1,) * max(x.ndim for x in operands), object)
        found.flat[0] = rule(*(x.item() for x in operands))
        return found
    return np.asarray(np.frompyfunc(rule, len(operands), 1)(*operands), object)


def spare_cells(shape: Sequence[int], axes: Sequence[int]) -> None:
    if any(shape[axis] == CELLS for axis in axes):
        raise UntranslatableError("an operation across cells")


def _broadcast(f: Builder, equation: Any, x: Values) -> Values:
    shape, kept = held_shape(equation.params["shape"]), equation.params["broadcast_dimensions"]
    new = [axis for axis in range(len(shape)) if axis not in kept]
    return np.broadcast_to(np.expand_dims(x.transpose(np.argsort(kept).tolist()), new), shape)


def new_shape(equation: Any) -> tuple[int, ...]:
    """Of a reshaping."""
    old, new = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    before = {math.prod(s[: s.index(CELLS)]) if CELLS in s else None for s in (old, new)}
    if len(before) > 1 or (equation.primitive.name == "reshape" and equation.params["dimensions"]):
        raise UntranslatableError("a reshaping across cells")
    return held_shape(new)


def _reshape(f: Builder, equation: Any, x: Values) -> Values:
    return x.reshape(new_shape(equation))


def _slice(f: Builder, equation: Any, x: Values) -> Values:
    given, old, new = equation.params, equation.invars[0].aval, equation.outvars[0].aval
    spare_cells(old.shape, np.flatnonzero(np.not_equal(old.shape, new.shape)).tolist())
    strides = given["strides"] or [1] * x.ndim
    return x[(*map(slice, given["start_indices"], given["limit_indices"], strides), ...)]


def _along(name: str, operation: Callable[..., Any]) -> Callable[..., Any]:
    """The rule for a primitive that works along the axes in its parameter `name`."""

    def rule(f: Builder, equation: Any, *operands: Values) -> Any:
        for atom in equation.invars:
            spare_cells(atom.aval.shape, np.ravel(equation.params[name]).tolist())
        return operation(*operands, **equation.params)

    return rule


def _iota(f: Builder, equation: Any) -> Values:
    aval, axis = equation.outvars[0].aval, equation.params["dimension"]
    spare_cells(aval.shape, [axis])
    return filled(aval.shape, lambda index: f.constant(index[axis], element_of(aval.dtype)))


def _pad(f: Builder, equation: Any, x: Values, padding: Values) -> Values:
    widths = equation.params["padding_config"]
    spare_cells(equation.invars[0].aval.shape, [i for i, width in enumerate(widths) if any(width)])
    x = x[(*(slice(max(-low, 0), high if high < 0 else None) for low, high, _ in widths), ...)]
    if any(gap and min(low, high) < 0 for low, high, gap in widths):
        raise UntranslatableError("negative padding")
    padded = filled(equation.outvars[0].aval.shape, lambda _: padding[()])
    ends = zip(widths, padded.shape, strict=True)
    padded[
        tuple(slice(max(low, 0), end - max(high, 0), gap + 1) for (low, high, gap), end in ends)
    ] = x
    return padded


def _reduction(name: str, f: Builder, equation: Any, x: Values) -> Values:
    axes = list(equation.params["axes"])
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    if not x.size:
        raise UntranslatableError("an empty reduction")

    def total(index: tuple[int, ...]) -> Value:
        parts = x.transpose(kept + axes)[(*index, ...)].flat
        return across(f, equation, name, reduce(partial(arithmetic.ELEMENTWISE[name], f), parts))

    return filled(equation.outvars[0].aval.shape, total)


def across(f: Builder, equation: Any, name: str, value: Value) -> Value:
    """Finishes a reduction. Kernels look across a block only to learn how long its loops run."""
    if all(equation.invars[0].aval.shape[axis] != CELLS for axis in equation.params["axes"]):
        return value
    allowed = ("and", "or") if value.element == "bool" else ("max", "min")
    if value.is_float or name not in allowed:
        raise UntranslatableError("an operation across cells")
    return (
        f.emit("across", value.element, value, detail=name, varies=False) if value.varies else value
    )


def _dot(f: Builder, equation: Any, *operands: Values) -> Values:
    (summed, batched), shape = equation.params["dimension_numbers"], equation.outvars[0].aval.shape
    sides = []
    for atom, x, inner, batch in zip(equation.invars, operands, summed, batched, strict=True):
        spare_cells(atom.aval.shape, inner)
        free = [axis for axis in range(x.ndim) if axis not in (*inner, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, inner)]
        sides.append(x.transpose([*batch, *free, *inner]).reshape(sizes))
    left, right = sides

    def entry(at: tuple[int, ...]) -> Value:
        terms = map(partial(f.apply, "mul"), left[at[0], at[1]], right[at[0], at[2]])
        return reduce(partial(f.apply, "add"), terms)

    return filled((*left.shape[:2], right.shape[1]), entry).reshape(held_shape(shape))


def corner_of(f: Builder, starts: Sequence[Value], room: Sequence[int]) -> list[Value]:
    """Moved, as XLA moves it, until the window fits."""
    wide = [arithmetic.convert(f, start, "int32") for start in starts]
    pairs = zip(wide, room, strict=True)
    zero = f.constant(0, "int32")
    if f.trusts_indices:
        return [x if most else zero for x, most in pairs]
    return [f.apply("max", f.apply("min", x, most), 0) if most else zero for x, most in pairs]


def _windows(
    f: Builder, shape: Sequence[int], window: Sequence[int], starts: Sequence[Values]
) -> list[tuple[Value, tuple[slice, ...]]]:
    """Every place that the window could have, each with the test that it has."""
    room = np.subtract(shape, window).tolist()
    spare_cells(shape, np.flatnonzero(room).tolist())
    corner, places = corner_of(f, [start[()] for start in starts], room), []
    for index in np.ndindex(*(most + 1 for most in room)):
        tests = [f.apply("eq", start, at) for start, at in zip(corner, index, strict=True)]
        place = tuple(slice(at, at + size) for at, size in zip(index, window, strict=True))
        places.append((reduce(partial(f.apply, "and"), tests), place))
    return places


def _dynamic_slice(f: Builder, equation: Any, x: Values, *starts: Values) -> Values:
    shape, window = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    (_, first), *others = _windows(f, shape, window, starts)
    found = x[first]
    for is_here, place in others:
        found = elementwise(partial(f.select, is_here), x[place], found)
    return found


def _dynamic_update(f: Builder, equation: Any, x: Values, new: Values, *starts: Values) -> Values:
    updated = x.copy()
    shape, window = (atom.aval.shape for atom in equation.invars[:2])
    for is_here, place in _windows(f, shape, window, starts):
        updated[place] = elementwise(partial(f.select, is_here), new, updated[place])
    return updated


REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul"}
REDUCTIONS |= {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
# These write no instruction, so they can take any number of values.
REARRANGING = (
    "reshape",
    "squeeze",
    "slice",
    "transpose",
    "stack",
    "concatenate",
    "rev",
    "split",
    "unstack",
)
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
    "dot_general": _dot,
    "iota": _iota,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    **{name: partial(_reduction, operation) for name, operation in REDUCTIONS.items()},
}
