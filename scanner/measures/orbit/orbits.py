"""The orbits that are still being followed, and the scale that each has shown."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scanner.engine.engine import Engine
from scanner.measures.columns import Columns, Places, Values, pick
from scanner.measures.orbit import kernels

_MOST_STEPS_A_CALL = 2**16


@dataclass
class Orbits(Columns):
    cell: Values
    parameters: Values
    state: Values
    peak: Values  # the greatest magnitude seen of each variable
    size: Values  # its magnitude in the latest window, kept above a share of the peak
    strict_size: Values  # see `scales.strict_size`
    low: Values  # its least and greatest values in that window
    high: Values
    lag: Values  # of the closest return in that window
    gap: Values  # of that return, in units of size

    @classmethod
    def starting(cls, parameters: Values, start: Values) -> Self:
        """Sizes and returns mean nothing until the first `advance`."""
        count = start.shape[-1]
        return cls(
            cell=np.arange(count),
            parameters=parameters,
            state=start,
            peak=np.abs(start),
            size=start,
            strict_size=start,
            low=start,
            high=start,
            lag=np.ones(count, np.int32),
            gap=np.full(count, np.inf),
        )

    @property
    def magnitude(self) -> Values:
        return np.maximum(-self.low, self.high)

    def range_at(self, places: Places) -> tuple[Values, Values]:
        return pick(self.low, places), pick(self.high, places)

    def advance(self, engine: Engine, steps: int, window: int, enough: float) -> None:
        """Take `steps`, then `window` more in search of the closest return."""
        while steps > _MOST_STEPS_A_CALL:  # so that an interrupt is heard
            self.advance(engine, _MOST_STEPS_A_CALL - 1, 1, enough)
            steps -= _MOST_STEPS_A_CALL
        seen = (self.state, self.peak, self.low, self.high)
        found = engine.run(kernels.advance, self.parameters, seen, (steps, window, enough))
        self.state, self.peak, self.low, self.high, *found = found
        self.size, self.strict_size, self.lag, self.gap = found
