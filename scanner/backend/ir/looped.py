"""JAX's structural primitives on large arrays, whose code does not grow with their size."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from scanner.backend.ir import deferred, unrolled
from scanner.backend.ir.arithmetic import ELEMENTWISE, convert
from scanner.backend.ir.deferred import Array, Index, Large, Shape, as_large, as_values, view
from scanner.backend.ir.form import (
    Builder,
    Memory,
    UntranslatableError,
    Value,
    element_of,
    stored_as,
)
from scanner.backend.ir.unrolled import CELLS, corner_of, held_shape, spare_cells

_SHORT_SUM = 4  # terms, which need no loop
_MOST_TOTALS = 16  # that one loop keeps in registers


def _result(equation: Any) -> tuple[Shape, str]:
    aval = equation.outvars[0].aval
    return held_shape(aval.shape), element_of(aval.dtype)


def _on_axes(f: Builder, x: Large, shape: Shape, axes: Sequence[int]) -> Large:
    """`axes` says which axis of the result each of its own becomes."""
    long = [axis for axis, length in zip(axes, x.shape, strict=True) if length > 1]
    if math.prod(shape) == x.size and long == sorted(long):
        return x._replace(shape=shape)
    return view(f, x, shape, lambda index: [index[axis] for axis in axes])


def _broadcast(f: Builder, equation: Any, x: Array) -> Large:
    return _on_axes(
        f, as_large(f, x), _result(equation)[0], equation.params["broadcast_dimensions"]
    )


def _transpose(f: Builder, equation: Any, x: Large) -> Large:
    return _on_axes(f, x, _result(equation)[0], np.argsort(equation.params["permutation"]).tolist())


def _reshape(f: Builder, equation: Any, x: Large) -> Large:
    return x._replace(shape=unrolled.new_shape(equation))


def _window(
    f: Builder, x: Large, shape: Shape, corner: Sequence[Value | int], strides: Sequence[int] = ()
) -> Large:
    if shape == x.shape and not strides:
        return x

    def source(index: Index) -> list[Value]:
        each = zip(index, strides or [1] * len(shape), corner, strict=True)
        return [f.apply("add", f.apply("mul", i, stride), start) for i, stride, start in each]

    found = view(f, x, shape, source)
    found.entries.varies |= any(getattr(start, "varies", False) for start in corner)
    return found


def _slice(f: Builder, equation: Any, x: Large) -> Large:
    given, old, new = equation.params, equation.invars[0].aval, equation.outvars[0].aval
    spare_cells(old.shape, np.flatnonzero(np.not_equal(old.shape, new.shape)).tolist())
    strides = given["strides"] if set(given["strides"] or [1]) != {1} else ()
    return _window(f, x, held_shape(new.shape), given["start_indices"], strides)


def _parts(f: Builder, equation: Any, x: Large) -> list[Large]:
    """Splits an array, or unstacks it."""
    axis = equation.params["axis"]
    spare_cells(equation.invars[0].aval.shape, [axis])
    sizes, found = equation.params.get("sizes") or [1] * x.shape[axis], []
    for size, first, result in zip(
        sizes, accumulate(sizes, initial=0), equation.outvars, strict=False
    ):
        shape = (*x.shape[:axis], int(size), *x.shape[axis + 1 :])
        corner = [int(first) if other == axis else 0 for other in range(len(shape))]
        found.append(_window(f, x, shape, corner)._replace(shape=held_shape(result.aval.shape)))
    return found


def _reverse(f: Builder, equation: Any, x: Large) -> Large:
    axes = equation.params["dimensions"]
    spare_cells(equation.invars[0].aval.shape, axes)
    each = [(n - 1, -1) if axis in axes else (0, 1) for axis, n in enumerate(x.shape)]
    return _window(f, x, x.shape, *zip(*each, strict=True))


def _joined(f: Builder, equation: Any, *parts: Array) -> Large:
    """Concatenates or stacks. Large parts of one shape are computed in one loop."""
    (shape, element), given = _result(equation), equation.params
    axis = given["dimension"] if "dimension" in given else given["axis"]
    spare_cells(equation.outvars[0].aval.shape, [axis])
    groups: dict[Any, list[tuple[int, Array]]] = {}
    first = 0
    for part in (part for part in parts if part.size):
        own = part.shape if "dimension" in given else (*part.shape[:axis], 1, *part.shape[axis:])
        part = deferred.reshaped(part, own)
        if own == shape:
            return as_large(f, part)
        groups.setdefault(own if isinstance(part, Large) else first, []).append((first, part))
        first += own[axis]
    memory = Memory("work", stored_as(element), math.prod(shape), any(map(deferred.varies, parts)))

    def place(index: Index, first: int) -> Value:
        moved = [f.apply("add", i, first) if own == axis else i for own, i in enumerate(index)]
        return deferred.place_of(f, moved, shape)

    def turn(group: list[tuple[int, Array]], index: Index, _: list[Value]) -> list[Value]:
        for first, part in group:
            f.store(memory, place(index, first), convert(f, part.at(f, index), memory.element))
        return []

    for group in groups.values():
        if isinstance(part := group[0][1], Large):
            deferred.sweep(f, part.shape, partial(turn, group))
        else:
            deferred.store_at(f, memory, part, partial(place, first=group[0][0]))
    return deferred.in_memory(f, memory, shape, element)


def _iota(f: Builder, equation: Any) -> Large:
    axis, (shape, element) = equation.params["dimension"], _result(equation)
    spare_cells(equation.outvars[0].aval.shape, [axis])
    return deferred.derived(f, shape, element, lambda index: convert(f, index[axis], element), [])


def _pad(f: Builder, equation: Any, x: Array, padding: Array) -> Large:
    widths, (shape, element) = equation.params["padding_config"], _result(equation)
    spare_cells(equation.invars[0].aval.shape, [i for i, width in enumerate(widths) if any(width)])
    x, outside = as_large(f, x), as_values(f, padding).item()
    x.entries.keep(f, x.shape)

    def entry(index: Index) -> Value:
        is_inside, inner = f.constant(True, "bool"), []
        for i, (low, _, gap), length in zip(index, widths, x.shape, strict=True):
            offset = f.apply("sub", i, int(low))
            inner += corner_of(
                f,
                [ELEMENTWISE["div"](f, offset, f.constant(gap + 1, "int32")) if gap else offset],
                [length - 1],
            )
            is_hit = f.apply("eq", f.apply("mul", inner[-1], int(gap) + 1), offset)
            is_inside = f.apply("and", is_inside, is_hit)
        return f.select(is_inside, x.at(f, inner), outside)

    return deferred.derived(f, shape, element, entry, [x], 1, outside.varies)


def _neutral(operation: str, element: str) -> float:
    if operation in ("max", "min") and element != "bool":
        limits = (
            (-math.inf, math.inf)
            if "float" in element
            else (np.iinfo(element).min, np.iinfo(element).max)
        )
        return limits[operation == "min"]
    return {"mul": 1, "and": -1, "min": 1}.get(operation, 0)


def _totals(
    f: Builder,
    equation: Any,
    operation: str,
    over: Shape,
    term: Callable[[Index, Index], Value],
    sources: Sequence[Large],
) -> Array:
    """Reduces term(the result's index, an index `over` the rest) for each entry of the result."""
    (shape, element), count = _result(equation), math.prod(over)
    combine, varies = partial(ELEMENTWISE[operation], f), any(x.entries.varies for x in sources)

    def constants(shape: Shape) -> list[Index]:
        return [tuple(f.constant(i, "int32") for i in index) for index in np.ndindex(shape)]

    def totals(indices: list[Index]) -> list[Value]:
        def turn(inner: Index, so_far: list[Value]) -> list[Value]:
            return [
                combine(term(index, inner), x) for index, x in zip(indices, so_far, strict=True)
            ]

        if not 0 < count <= _SHORT_SUM:
            first = [f.constant(_neutral(operation, element), element)] * len(indices)
            return deferred.sweep(f, over, turn, first, varies)
        leading, *others = constants(over)
        found = [term(index, leading) for index in indices]
        for inner in others:
            found = turn(inner, found)
        return found

    cost = sum(x.entries.cost(f) for x in sources)
    if math.prod(shape) == 1 or math.prod(shape) * (1 + cost) <= _MOST_TOTALS:
        each = iter(totals(constants(shape)))
        return unrolled.filled(shape, lambda _: next(each))
    return deferred.derived(f, shape, element, lambda index: totals([index])[0], sources, count)


def _merged(count: int, *parts: tuple[Sequence[int], Sequence[Value]]) -> list[Value]:
    """Puts an index together from its values on some axes and on others."""
    known = {axis: i for axes, index in parts for axis, i in zip(axes, index, strict=True)}
    return [known[axis] for axis in range(count)]


def _reduction(operation: str, f: Builder, equation: Any, x: Array) -> Array:
    x, axes = as_large(f, x), equation.params["axes"]
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]

    def term(index: Index, inner: Index) -> Value:
        return x.at(f, _merged(len(x.shape), (kept, index), (axes, inner)))

    found = _totals(f, equation, operation, tuple(x.shape[axis] for axis in axes), term, [x])
    if all(equation.invars[0].aval.shape[axis] != CELLS for axis in axes):
        return found
    return unrolled.elementwise(
        partial(unrolled.across, f, equation, operation), as_values(f, found)
    )


def _dot(f: Builder, equation: Any, *operands: Array) -> Array:
    (summed, batched), (_, element) = equation.params["dimension_numbers"], _result(equation)
    sides = [as_large(f, x) for x in operands]
    for atom, x, inner in zip(equation.invars, sides, summed, strict=True):
        spare_cells(atom.aval.shape, inner)
        x.entries.keep(f, x.shape)

    def term(index: Index, inner: Index) -> Value:
        common, rest, factors = index[: len(batched[0])], index[len(batched[0]) :], []
        for x, own, batch in zip(sides, summed, batched, strict=True):
            free = [axis for axis in range(len(x.shape)) if axis not in (*own, *batch)]
            whole = _merged(len(x.shape), (batch, common), (free, rest[: len(free)]), (own, inner))
            factors.append(convert(f, x.at(f, whole), element))
            rest = rest[len(free) :]
        return f.apply("mul", *factors)

    return _totals(
        f, equation, "add", tuple(sides[0].shape[axis] for axis in summed[0]), term, sides
    )


def _room(shape: Shape, window: Sequence[int]) -> list[int]:
    room = np.subtract(shape, window, dtype=int).tolist()
    spare_cells(shape, np.flatnonzero(room).tolist())
    return room


def _dynamic_slice(f: Builder, equation: Any, x: Array, *starts: Array) -> Large:
    room = _room(equation.invars[0].aval.shape, equation.outvars[0].aval.shape)
    corner = corner_of(f, [as_values(f, start).item() for start in starts], room)
    return _window(f, as_large(f, x), _result(equation)[0], corner)


def _dynamic_update(f: Builder, equation: Any, x: Array, new: Array, *starts: Array) -> Large:
    room = _room(*(atom.aval.shape for atom in equation.invars[:2]))
    corner = corner_of(f, [as_values(f, start).item() for start in starts], room)
    return deferred.patched(f, as_large(f, x), tuple(corner), as_large(f, new))


def _gather(f: Builder, equation: Any, x: Array, starts: Array) -> Large:
    given, (shape, element) = equation.params, _result(equation)
    numbers, whole = given["dimension_numbers"], equation.invars[0].aval.shape
    sizes = [
        n if i in numbers.operand_batching_dims else own
        for i, (n, own) in enumerate(zip(whole, given["slice_sizes"], strict=True))
    ]
    room, axes = _room(whole, sizes), numbers.start_index_map
    x, starts = as_large(f, x), as_large(f, starts)
    x.entries.keep(f, x.shape)
    known = getattr(starts.entries.whole_of, "data", None)
    is_safe = (
        known is not None and len(axes) == 1 and 0 <= known.min() <= known.max() <= room[axes[0]]
    )
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(whole)) if axis not in dropped]

    def entry(index: Index) -> Value:
        outer = [i for axis, i in enumerate(index) if axis not in numbers.offset_dims]
        source = [f.constant(0, "int32")] * len(whole)
        for axis, own in zip(kept, numbers.offset_dims, strict=True):
            source[axis] = index[own]
        for axis, own in zip(
            numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
        ):
            source[axis] = outer[own]
        places = (starts.at(f, [*outer, f.constant(i, "int32")]) for i in range(len(axes)))
        wanted = [convert(f, start, "int32") for start in places]
        corner = wanted if is_safe else corner_of(f, wanted, [room[axis] for axis in axes])
        for axis, start in zip(axes, corner, strict=True):
            source[axis] = f.apply("add", source[axis], start)
        found = x.at(f, source)
        if given["mode"].name == "FILL_OR_DROP" and not is_safe:
            found = f.select(_are_equal(f, wanted, corner), found, given["fill_value"])
        return found

    return deferred.derived(f, shape, element, entry, [x, starts])


def _are_equal(f: Builder, ones: Sequence[Value], others: Sequence[Value]) -> Value:
    found = f.constant(True, "bool")
    for pair in zip(ones, others, strict=True):
        found = f.apply("and", found, f.apply("eq", *pair))
    return found


def _scatter(
    operation: str | None, f: Builder, equation: Any, x: Array, starts: Array, new: Array
) -> Large:
    """Takes only one window, which is how `vmap` and `x.at[a:b]` write an update."""
    numbers, x = equation.params["dimension_numbers"], as_large(f, x)
    if math.prod(starts.shape[:-1]) > 1:
        raise UntranslatableError("an update at a list of places")
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = iter(equation.invars[2].aval.shape[axis] for axis in numbers.update_window_dims)
    whole = equation.invars[0].aval.shape
    window = [
        (n if axis in numbers.operand_batching_dims else 1) if axis in dropped else next(lengths)
        for axis, n in enumerate(whole)
    ]
    moved = dict(zip(numbers.scatter_dims_to_operand_dims, as_values(f, starts).flat, strict=True))
    wanted = [
        convert(f, moved.get(axis, f.constant(0, "int32")), "int32") for axis in range(len(whole))
    ]
    corner, element = corner_of(f, wanted, _room(whole, window)), x.entries.element
    new = as_large(f, new)._replace(shape=held_shape(tuple(window)))
    fits = _are_equal(f, wanted, corner)
    is_dropped = equation.params["mode"].name == "FILL_OR_DROP" and not (
        fits.is_constant and fits.detail
    )
    if operation or is_dropped:
        old = _window(f, x, new.shape, corner)
        if operation:
            new = deferred.elementwise(f, partial(ELEMENTWISE[operation], f), element, [old, new])
        if is_dropped:
            new = deferred.elementwise(f, f.select, element, [np.array(fits), new, old])
    return deferred.patched(f, x, tuple(corner), new)


# Called as rule(builder, equation, *operands). One that only rearranges has a `Large` among them.
STRUCTURAL: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "transpose": _transpose,
    "stack": _joined,
    "concatenate": _joined,
    "rev": _reverse,
    "split": _parts,
    "unstack": _parts,
    "dot_general": _dot,
    "iota": _iota,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    **{
        f"scatter{sign}{name}": partial(_scatter, name)
        for name in ("add", "sub", "mul")
        for sign in "-_"
    },
    **{name: partial(_reduction, operation) for name, operation in unrolled.REDUCTIONS.items()},
}
