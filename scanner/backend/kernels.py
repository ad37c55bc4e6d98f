"""What a kernel is, and tracing one.

A kernel is a pure JAX function `kernel(step, *per_cell, *shared, **static)` of one block of cells.
Its arguments and its result are arrays, or named records of arrays. Those that belong to cells have
the cells on their last axis. A loop may run until the block's slowest cell is done, but it must
leave the others untouched: no cell's result depends on its company.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from numpy.typing import DTypeLike

from scanner.backend import compiling
from scanner.backend.blocks import BlockMap, Style
from scanner.backend.compiler import Program
from scanner.common.jax_internals import ClosedJaxpr

Kernel = Callable[..., Any]


class Layout(NamedTuple):
    """Of an array, less any axis of cells."""

    shape: tuple[int, ...]
    dtype: str

    @property
    def rows(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        """In bytes."""
        return self.rows * np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class _Unset:
    layout: Layout


def unset(like: Array, *more_rows: int) -> Any:
    """A result that gets its memory but no value, since a later stage writes it before any use."""
    return _Unset(Layout((*more_rows, *like.shape[:-1]), like.dtype.name))


class Load(Enum):
    """How a kernel's work is spread over its cells, from which a device chooses its blocks."""

    EVEN = "alike for every cell"
    UNEVEN = "in loops whose lengths differ from cell to cell"
    SLOW = "uneven, and very long for a few cells"
    FEW = "a few long orbits, or large results"


class Call(NamedTuple):
    """All that a compiled kernel depends on, but for the map and the device."""

    kernel: Kernel
    static: tuple[tuple[str, Hashable], ...]
    tree: PyTreeDef  # of the parameters, the other per-cell arguments and the shared ones
    per_cell: tuple[Layout, ...]
    shared: tuple[Layout, ...]
    load: Load
    routes: bool  # its result is a record that begins with each cell's next stage
    updates: bool  # that record replaces the kernel's one per-cell argument

    @property
    def name(self) -> str:
        return self.kernel.__name__.strip("_<>")

    def identity(self, program: Program) -> str:
        return f"{program.digest} {self.kernel.__module__}.{self.kernel.__name__} {self[1:]}"


class Results(NamedTuple):
    tree: PyTreeDef  # of the kernel's result
    layouts: tuple[Layout, ...]
    written: tuple[int, ...]  # the others are unset, or stay as they were


def trace_kernel(
    program: Program, call: Call, style: Style, cells: int
) -> tuple[ClosedJaxpr, Results]:
    """A function from the call's arrays, in order, to the results that it writes."""
    compiling.refuse_in_fork()
    described: list[Results] = []

    def flat(*arrays: Array) -> list[Array]:
        parameters, per_cell, shared = jax.tree.unflatten(call.tree, arrays)
        step = None if parameters is None else BlockMap(program, style, tuple(parameters))
        found, tree = jax.tree.flatten(call.kernel(step, *per_cell, *shared, **dict(call.static)))
        layouts, written = [], {}
        for place, value in enumerate(found):
            if isinstance(value, _Unset):
                layouts.append(value.layout)
                continue
            if value.shape[-1:] != (cells,):
                raise TypeError(f"a result of {call.name} does not have the cells last")
            layouts.append(Layout(value.shape[:-1], _stored(value.dtype, program)))
            if call.updates:
                if value is arrays[1 + place]:
                    continue
                layouts[place] = layouts[place]._replace(dtype=call.per_cell[1 + place].dtype)
            written[place] = jnp.asarray(value, layouts[place].dtype)
        if call.updates and tuple(layouts) != call.per_cell[1:]:  # it would write out of bounds
            raise TypeError(f"{call.name} changes the shape of its record")
        described.append(Results(tree, tuple(layouts), tuple(written)))
        return list(written.values())

    shapes = [jax.ShapeDtypeStruct((*shape, cells), dtype) for shape, dtype in call.per_cell]
    shapes += [jax.ShapeDtypeStruct(*layout) for layout in call.shared]
    with jax.enable_x64(program.dtype == np.float64):
        return jax.make_jaxpr(flat)(*shapes), described[0]


def _stored(dtype: DTypeLike, program: Program) -> str:
    """Floats have the map's precision, and whole numbers at most 32 bits."""
    given = np.dtype(dtype)
    return program.dtype.name if given.kind == "f" else given.name.replace("int64", "int32")


def row_count(layouts: Sequence[Layout]) -> int:
    return sum(layout.rows for layout in layouts)


def spans(layouts: Sequence[Layout]) -> Iterator[slice]:
    first = 0
    for layout in layouts:
        yield slice(first, first := first + layout.rows)


def unpack(packed: Any, layouts: Sequence[Layout]) -> list[Any]:
    """Many arrays from the rows of one, which NumPy or JAX holds, with or without an axis of cells.

    JAX spends longer on each argument and result of a call than a kernel does on a short stage, and
    holds the interpreter meanwhile. So under XLA they travel packed, as floats. That is exact for
    whole numbers up to 2^24.
    """
    return [
        packed[span].reshape(shape + packed.shape[1:]).astype(dtype)
        for span, (shape, dtype) in zip(spans(layouts), layouts, strict=True)
    ]
