"""Where each orbit ended: what the orbit measure hands on to the measures that build on it."""

from dataclasses import dataclass

from scanner.measures.columns import Columns, Values
from scanner.measures.orbit.settings import Regime

FATES = "orbit fates"
EXTINCT_BITS = 16  # so few pass exactly through a float32


@dataclass
class Fates(Columns):
    """In a kernel its arrays are JAX's. Between kernels they are a device's columns, until
    `Engine.fetch` brings them to the host."""

    regime: Values
    period: Values
    exponent: Values
    error: Values
    extinct: Values  # a bit for each population, in rows of EXTINCT_BITS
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
        return (self.regime >= Regime.LONG_PERIOD) & (self.regime <= Regime.CHAOTIC)

    @property
    def extent(self) -> Values:
        """The attractor's width in each variable, which is never 0."""
        return self.size.__array_namespace__().maximum(self.high - self.low, 0.01 * self.size)
