"""Carrying an attractor along an axis, so that hysteresis shows."""

import numpy as np

from scanner.backend.engine import Engine
from scanner.backend.kernels import Load
from scanner.measures.columns import Values
from scanner.measures.iterating import later
from scanner.measures.orbit.settings import TOLERANCES


def hand_on(
    engine: Engine,
    parameters: Values,
    own_start: Values,
    state: Values | None,
    steps: int,
    escape: float,
) -> tuple[Values, Values]:
    """The start of each cell of lines that lie side by side, and the state after the last.

    Arrays have shape (name, place along the line, line). `state` is where each line had got to.
    """
    nudge = TOLERANCES[engine.dtype].near
    starts = np.empty_like(own_start)
    state = own_start[:, 0] if state is None else state
    with np.errstate(all="ignore"):
        for place in range(starts.shape[1]):
            own = own_start[:, place]
            # Unmoved, the orbit would stay on a cycle or an axis that has just become unstable.
            moved = state + nudge * (own - state)
            starts[:, place] = np.where(np.abs(state).max(axis=0) <= escape, moved, own)
            state = later(engine, parameters[:, place], starts[:, place], steps, Load.FEW)
    return starts, state
