"""Many arrays as rows of one.

JAX spends longer on each argument and result of a call than a kernel does on a short stage, and
holds the interpreter meanwhile. So a call has two arguments and one result, all of floats. Whole
numbers travel as floats too, which is exact up to 2^24.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Each array's shape, less any axis of cells, and whether it holds whole numbers.
Layout = tuple[tuple[tuple[int, ...], bool], ...]


def layout_of(arrays: Sequence[Any], *, per_cell: bool) -> Layout:
    return tuple((a.shape[:-1] if per_cell else a.shape, a.dtype.kind != "f") for a in arrays)


def row_count(layout: Layout) -> int:
    return sum(math.prod(shape) for shape, _ in layout)


def spans(layout: Layout) -> Iterator[slice]:
    first = 0
    for shape, _ in layout:
        yield slice(first, first := first + math.prod(shape))


def unpack(packed: Any, layout: Layout) -> list[Any]:
    """Of a NumPy or a JAX array, with or without an axis of cells."""
    arrays = []
    for span, (shape, is_whole) in zip(spans(layout), layout, strict=True):
        array = packed[span].reshape(shape + packed.shape[1:])
        arrays.append(array.astype(np.int32) if is_whole else array)
    return arrays


def pack_cells(
    arrays: Sequence[NDArray[Any]], layout: Layout, cells: slice, block: int, packed: NDArray[Any]
) -> None:
    """Fill `packed` with these cells, up to the end of a block. The rest is never read."""
    count = cells.stop - cells.start
    for span, array in zip(spans(layout), arrays, strict=True):
        packed[span, :count] = array[..., cells].reshape(span.stop - span.start, count)
    # Copies of a real cell never keep a block's loop running longer than it would.
    if count % block:
        packed[:, count : count - count % block + block] = packed[:, count - 1 : count]
