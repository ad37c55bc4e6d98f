"""Whole numbers as short text."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def as_ranges(numbers: NDArray[Any], separator: str = ", ", most: int | None = None) -> str:
    """Ascending numbers as in "0-3, 7", cut short after the `most` runs."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1)[:most] + 1)
    named = [f"{run[0]}-{run[-1]}" if run.size > 1 else str(run[0]) for run in runs[:most]]
    return separator.join(named + ["..."] * (len(runs) > len(named)))
