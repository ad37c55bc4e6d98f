"""Records of arrays that hold one cell in each place of their last axis."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]
Places = NDArray[Any]  # a mask over cells, or their indices


def pick(values: Values, places: Places) -> Values:
    indices = np.flatnonzero(places) if places.dtype == bool else places
    return values.take(indices, axis=-1, mode="clip")  # the default's checks double its time


def put(rows: Values, places: Places, values: Values | float) -> None:
    """A row at a time, which NumPy does several times faster than `rows[:, places] = values`."""
    for row, given in zip(rows, np.broadcast_to(values, (len(rows), places.size)), strict=True):
        row[places] = given


@dataclass
class Columns:
    def __len__(self) -> int:
        return next(iter(vars(self).values())).shape[-1]

    def __getitem__(self, places: Places) -> Self:
        """A copy that holds only these cells, packed together."""
        indices = np.flatnonzero(places) if places.dtype == bool else places
        return type(self)(**{name: pick(values, indices) for name, values in vars(self).items()})

    def resized(self, cells: int) -> Self:
        """An unfilled record like this one."""
        blank = {n: np.empty((*v.shape[:-1], cells), v.dtype) for n, v in vars(self).items()}
        return type(self)(**blank)

    def __setitem__(self, places: Places, other: Self) -> None:
        for name, values in vars(self).items():
            values[..., places] = getattr(other, name)
