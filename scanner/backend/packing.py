"""Many arrays as rows of one, all of floats. That is exact for whole numbers up to 2^24.

JAX spends longer on each argument and result of a call than a kernel does on a short stage, and
holds the interpreter meanwhile. So a kernel under XLA has two arguments and one result.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from scanner.backend.kernels import Layout


def row_count(layouts: Sequence[Layout]) -> int:
    return sum(layout.rows for layout in layouts)


def spans(layouts: Sequence[Layout]) -> Iterator[slice]:
    first = 0
    for layout in layouts:
        yield slice(first, first := first + layout.rows)


def unpack(packed: Any, layouts: Sequence[Layout]) -> list[Any]:
    """Of a NumPy or a JAX array, with or without an axis of cells."""
    return [
        packed[span].reshape(shape + packed.shape[1:]).astype(dtype)
        for span, (shape, dtype) in zip(spans(layouts), layouts, strict=True)
    ]
