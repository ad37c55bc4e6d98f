"""The orbits that are still being followed, and the scale that each has shown."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scanner.engine.engine import Engine
from scanner.measures.columns import Columns, Values
from scanner.measures.orbit import kernels
from scanner.measures.orbit.settings import TOLERANCES

# A variable that tends to 0 has no size of its own, and borrows this share of its past peak.
_BORROWED_SIZE = 1e-4
_HEADROOM = 1e3
_MOST_STEPS_A_CALL = 2**16


@dataclass
class Orbits(Columns):
    cell: Values
    parameters: Values
    state: Values
    peak: Values  # the greatest magnitude seen of each variable
    size: Values  # its magnitude in the latest window, kept above a share of the peak
    low: Values  # its least and greatest values in that window
    high: Values
    lag: Values  # of the closest return in that window
    gap: Values  # of that return, in units of size

    @classmethod
    def starting(cls, engine: Engine, parameters: Values, start: Values) -> Self:
        count = start.shape[-1]
        orbits = cls(
            cell=np.arange(count),
            parameters=parameters,
            state=start,
            peak=np.abs(start),
            size=start,
            low=start,
            high=start,
            lag=np.ones(count, np.int32),
            gap=np.full(count, np.inf),
        )
        orbits._update_size(engine)
        return orbits

    @property
    def magnitude(self) -> Values:
        return np.maximum(-self.low, self.high)

    @property
    def keeps_sign(self) -> Values:
        return (self.low > 0) | (self.high < 0)

    def advance(self, engine: Engine, steps: int, window: int, enough: float) -> None:
        """Take `steps`, then `window` more in search of the closest return."""
        while steps > _MOST_STEPS_A_CALL:  # so that an interrupt is heard
            self.advance(engine, _MOST_STEPS_A_CALL - 1, 1, enough)
            steps -= _MOST_STEPS_A_CALL
        self.state, self.lag, self.gap, self.low, self.high = engine.run(
            kernels.advance,
            self.parameters,
            (self.state, self.size, self._headroom(engine)),
            (steps, window, enough),
        )
        self._update_size(engine)

    def strict_size(self, engine: Engine) -> Values:
        """Each variable's own magnitude, unless that may be no more than rounding error."""
        tolerances = TOLERANCES[engine.dtype]
        magnitude = self.magnitude
        floor = np.maximum(tolerances.vanished * self.peak, tolerances.least_size)
        here = np.fmin(magnitude, self._headroom(engine) * np.abs(self.state))
        return _with_circles(engine, np.where(magnitude > floor, here, self.size))

    def _headroom(self, engine: Engine) -> Values:
        """A population that crashes to 1e-100 and recovers has not stood still in between.

        So a variable that keeps its sign, and is not dying away, is also held to its own value.
        """
        on_a_line = np.array([[length is None] for length in engine.program.circles])
        is_held = self.keeps_sign & on_a_line & (self.magnitude >= self.size)
        return np.where(is_held, _HEADROOM, np.inf)

    def _update_size(self, engine: Engine) -> None:
        magnitude = self.magnitude
        self.peak = np.maximum(self.peak, magnitude)
        borrowed = np.maximum(_BORROWED_SIZE * self.peak, TOLERANCES[engine.dtype].least_size)
        self.size = _with_circles(engine, np.maximum(magnitude, borrowed))


def _with_circles(engine: Engine, size: Values) -> Values:
    for row, length in zip(size, engine.program.circles, strict=True):
        if length is not None:
            row[:] = length
    return size
