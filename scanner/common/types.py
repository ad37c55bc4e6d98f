"""Names for the two kinds of plain data that pass between all packages."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]  # of any element type; where it holds cells, they are its last axis
Masked = np.ma.MaskedArray[Any, Any]  # masked where a scan has not yet computed
Table = dict[str, Any]  # as TOML or JSON would hold it


def as_slice(cells: range) -> slice:
    return slice(cells.start, cells.stop, cells.step)
