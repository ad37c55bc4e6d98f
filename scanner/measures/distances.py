"""Distances between states, for arrays of shape (variable, cell)."""

import numpy as np

from scanner.backend.engine import Engine
from scanner.measures.columns import Values


def displacement(engine: Engine, point: Values, origin: Values) -> Values:
    """point - origin, the short way round on a circle."""
    offset = point - origin
    for row, length in zip(offset, engine.program.circles, strict=True):
        if length is not None:
            row -= length * np.round(row / length)
    return offset
