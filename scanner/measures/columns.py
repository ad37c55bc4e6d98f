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


@dataclass
class Columns:
    def __len__(self) -> int:
        return next(iter(vars(self).values())).shape[-1]

    def __getitem__(self, places: Places) -> Self:
        """A copy that holds only these cells, packed together."""
        indices = np.flatnonzero(places) if places.dtype == bool else places
        return type(self)(**{name: pick(values, indices) for name, values in vars(self).items()})

    def __setitem__(self, places: Places, other: Self) -> None:
        for name, values in vars(self).items():
            values[..., places] = getattr(other, name)
