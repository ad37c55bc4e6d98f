"""Where each orbit ended: what the orbit measure hands on to the measures that build on it."""

from dataclasses import dataclass

import numpy as np

from scanner.measures.columns import Columns, Values
from scanner.measures.orbit.settings import Regime

FATES = "orbit fates"


@dataclass
class Fates(Columns):
    regime: Values
    period: Values
    exponent: Values
    error: Values
    extinct: Values
    parameters: Values
    point: Values  # on the cycle, or else the last state; NaN if the orbit diverged
    size: Values  # each variable's magnitude, kept above a share of its past peak
    mean: Values
    low: Values
    high: Values

    @property
    def is_bounded(self) -> Values:
        return self.regime != Regime.DIVERGENT

    @property
    def is_aperiodic(self) -> Values:
        """On an attractor, as far as the steps could tell, that is no confirmed cycle."""
        return np.isin(self.regime, (Regime.LONG_PERIOD, Regime.QUASIPERIODIC, Regime.CHAOTIC))

    @property
    def extent(self) -> Values:
        """The attractor's width in each variable, which is never 0."""
        return np.maximum(self.high - self.low, 0.01 * self.size)
