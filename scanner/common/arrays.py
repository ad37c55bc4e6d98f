"""Names for the two kinds of plain data that pass between all packages.

Variables that live on a circle.
"""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]  # of any element type; where it holds cells, they are its last axis
Masked = np.ma.MaskedArray[Any, Any]  # masked where a scan has not yet computed


def as_slice(cells: range) -> slice:
    return slice(cells.start, cells.stop, cells.step)


if TYPE_CHECKING:
    from jax import Array

Offsets = TypeVar("Offsets", Values, "Array")


def short_way(offset: Offsets, length: float | Values) -> Offsets:
    """A difference of two places, the short way round a circle. A length of 0 means a line."""
    per_length = (length > 0) / (length + 1.0 * (length == 0))
    return offset - length * (offset * per_length).round()
