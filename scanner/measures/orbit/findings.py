"""What the orbit measure has concluded about each cell."""

import numpy as np

from scanner.measures.columns import Values, pick
from scanner.measures.orbit.cycles import Cycles
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.orbits import Orbits
from scanner.measures.orbit.sampling import Samples
from scanner.measures.orbit.settings import Regime

# Newton's method takes a dying population this far below the orbit's own value, or further.
_COLLAPSE = 1e-6


class Findings:
    """A cell counts as divergent until something else is recorded for it."""

    def __init__(self, parameters: Values, start: Values, populations: list[int]) -> None:
        self.populations = populations
        cells = start.shape[-1]
        self.fates = Fates(
            regime=np.empty(cells, np.int8),
            period=np.zeros(cells, np.int32),
            exponent=np.empty(cells),
            error=np.empty(cells),
            extinct=np.empty(cells, np.uint64),
            parameters=parameters,
            point=np.empty_like(start),
            size=np.empty_like(start),
            mean=np.empty(start.shape),
            low=np.empty(start.shape),
            high=np.empty(start.shape),
        )
        self.record_divergence(np.arange(cells))

    def record_divergence(self, cell: Values) -> None:
        self._record(cell, Regime.DIVERGENT, np.nan, np.nan, np.nan, np.nan, np.nan)
        self._record_place(cell, np.nan, np.nan)
        self.fates.extinct[cell] = 0

    def record_cycles(self, orbits: Orbits, cycles: Cycles) -> None:
        cell = orbits.cell[cycles.orbit]
        rounding = 16 * cycles.uncertainty * cycles.size
        collapsed = np.maximum(_COLLAPSE * pick(orbits.magnitude, cycles.orbit), rounding)
        is_zero = np.zeros(cycles.point.shape, bool)
        rows = self.populations
        is_zero[rows] = (np.maximum(-cycles.low, cycles.high) <= collapsed)[rows]
        mean, low, high = (np.where(is_zero, 0, v) for v in (cycles.mean, cycles.low, cycles.high))
        exponent, error = cycles.growth / cycles.period, cycles.growth_error / cycles.period
        self._record(cell, Regime.PERIODIC, exponent, error, mean, low, high)
        self.fates.period[cell] = cycles.period
        self._record_place(
            cell, np.where(is_zero, 0, cycles.point), pick(orbits.size, cycles.orbit)
        )
        self._record_extinction(cell, is_zero)

    def record_samples(
        self, orbits: Orbits, regime: Values, samples: Samples, died: Values
    ) -> None:
        cell = orbits.cell
        self._record_place(cell, samples.state, orbits.size)
        low, high = samples.low.min(axis=0), samples.high.max(axis=0)
        self._record(cell, regime, samples.exponent, samples.error, samples.mean, low, high)
        self._record_extinction(cell, died)

    def _record(
        self,
        cell: Values,
        regime: Values | Regime,
        exponent: Values | float,
        error: Values | float,
        mean: Values | float,
        low: Values | float,
        high: Values | float,
    ) -> None:
        fates = self.fates
        fates.regime[cell], fates.exponent[cell], fates.error[cell] = regime, exponent, error
        # Rounding in the sum must not put the mean of a constant outside its range.
        fates.mean[:, cell] = np.clip(mean, low, high)
        fates.low[:, cell], fates.high[:, cell] = low, high

    def _record_place(self, cell: Values, point: Values | float, size: Values | float) -> None:
        self.fates.point[:, cell], self.fates.size[:, cell] = point, size

    def _record_extinction(self, cell: Values, has_died: Values) -> None:
        bits = np.zeros(cell.size, np.uint64)
        for bit, row in enumerate(self.populations):
            bits |= has_died[row].astype(np.uint64) << np.uint64(bit)
        self.fates.extinct[cell] = bits
