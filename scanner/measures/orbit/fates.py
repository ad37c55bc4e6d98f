"""Where each orbit ended: what the orbit measure hands on to the measures that build on it."""

from dataclasses import dataclass
from typing import Any

from scanner.measures.columns import Columns
from scanner.measures.orbit.settings import Regime

FATES = "orbit fates"
EXTINCT_BITS = 16  # so few pass exactly through a float32

# In a kernel, a JAX array. Between kernels, a device's column. After `Engine.fetch`, a NumPy array.
Held = Any


@dataclass
class Fates(Columns):
    regime: Held
    period: Held
    exponent: Held
    error: Held
    extinct: Held  # a bit for each population, in rows of EXTINCT_BITS
    parameters: Held
    point: Held  # on the cycle, or else the last state; NaN if the orbit diverged
    size: Held  # each variable's magnitude, kept above a share of its past peak
    mean: Held
    low: Held
    high: Held

    @property
    def is_bounded(self) -> Held:
        return self.regime != Regime.DIVERGENT

    @property
    def is_aperiodic(self) -> Held:
        """On an attractor, as far as the steps could tell, that is no confirmed cycle."""
        return (self.regime >= Regime.LONG_PERIOD) & (self.regime <= Regime.CHAOTIC)

    @property
    def extent(self) -> Held:
        """The attractor's width in each variable, which is never 0."""
        return self.size.__array_namespace__().maximum(self.high - self.low, 0.01 * self.size)
