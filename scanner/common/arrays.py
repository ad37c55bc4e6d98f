"""Names for NumPy's arrays, and small operations on them that many packages need."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from jax import Array

Values = NDArray[Any]  # of any element type; where it holds cells, they are its last axis
Masked = np.ma.MaskedArray[Any, Any]  # masked where a scan has not yet computed
Offsets = TypeVar("Offsets", Values, "Array")


def as_slice(cells: range) -> slice:
    return slice(cells.start, cells.stop, cells.step)


def short_way(offset: Offsets, length: Any) -> Offsets:
    """A difference of two places, the short way round a circle. A length of 0 means a line."""
    per_length = (length > 0) / (length + 1.0 * (length == 0))
    return offset - length * (offset * per_length).round()


def stretches(flags: Values) -> list[slice]:
    """The unbroken runs of true values."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [slice(*ends) for ends in changes.reshape(-1, 2).tolist()]


def picked(vector: Any, places: Values) -> Any:
    """Returns vector[places], in NumPy or JAX. JAX's own indexing would test every place."""
    if isinstance(vector, np.ndarray):
        return vector[places]
    from jax import lax

    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, places[..., None].astype(np.int32), numbers, (1,), mode="clip")
