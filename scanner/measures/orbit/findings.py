"""What the orbit measure has concluded about each cell."""

import numpy as np

from scanner.measures.columns import Values, pick, put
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
            regime=np.full(cells, Regime.DIVERGENT, np.int8),
            period=np.zeros(cells, np.int32),
            exponent=np.full(cells, np.nan),
            error=np.full(cells, np.nan),
            extinct=np.zeros(cells, np.uint64),
            parameters=parameters,
            point=np.full_like(start, np.nan),
            size=np.full_like(start, np.nan),
            mean=np.full(start.shape, np.nan),
            low=np.full(start.shape, np.nan),
            high=np.full(start.shape, np.nan),
        )

    def record_divergence(self, cell: Values) -> None:
        self._record(cell, Regime.DIVERGENT, np.nan, np.nan, np.nan, np.nan, np.nan)
        self._record_place(cell, np.nan, np.nan)
        self.fates.extinct[cell] = 0

    def record_cycles(self, orbits: Orbits, cycles: Cycles) -> None:
        cell = orbits.cell[cycles.orbit]
        rounding = 16 * cycles.uncertainty * cycles.size
        low, high = orbits.range_at(cycles.orbit)
        collapsed = np.maximum(_COLLAPSE * np.maximum(-low, high), rounding)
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
        put(fates.mean, cell, np.clip(mean, low, high))
        put(fates.low, cell, low)
        put(fates.high, cell, high)

    def _record_place(self, cell: Values, point: Values | float, size: Values | float) -> None:
        put(self.fates.point, cell, point)
        put(self.fates.size, cell, size)

    def _record_extinction(self, cell: Values, has_died: Values) -> None:
        bits = np.zeros(cell.size, np.uint64)
        for bit, row in enumerate(self.populations):
            bits |= has_died[row].astype(np.uint64) << np.uint64(bit)
        self.fates.extinct[cell] = bits
