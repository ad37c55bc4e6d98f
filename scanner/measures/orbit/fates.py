"""Where each orbit ended: what the orbit measure hands on to the measures that build on it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scanner.common import limits
from scanner.common.arrays import Values
from scanner.measures.orbit.settings import Regime

EXTINCT_BITS = 16  # so few pass exactly through a float32

# In a kernel, a JAX array. Between kernels, a device's column. After `Engine.fetch`, a NumPy array.
Held = Any
Populations = tuple[range, ...]  # the rows of each


@dataclass
class Fates:
    regime: Held
    period: Held
    exponent: Held
    error: Held
    extinct: Held  # a bit for each population, in rows of EXTINCT_BITS
    passes: Held  # the `Pass` that the cell needs, or was computed by
    is_slow: Held  # an average over it needs far more than the usual samples
    parameters: Held
    point: Held  # on the cycle, or else the last state; NaN if the orbit diverged
    size: Held  # each variable's magnitude, kept above a share of its past peak
    mean: Held
    low: Held
    high: Held
    # A flow's last row is the return time, and its exponent is for a unit of time.
    cause: Held = None  # of a flow

    def __len__(self) -> int:
        return next(iter(vars(self).values())).shape[-1]

    def __getitem__(self, places: Values) -> Self:
        """A copy that holds only these cells, given as a mask or as indices."""
        indices = np.flatnonzero(places) if places.dtype == bool else places
        return type(self)(**{name: pick(values, indices) for name, values in self._held()})

    def __setitem__(self, places: Values, other: Self) -> None:
        for name, values in self._held():
            values[..., places] = getattr(other, name)

    def _held(self) -> list[tuple[str, Held]]:
        return [(name, values) for name, values in vars(self).items() if values is not None]

    @property
    def is_bounded(self) -> Held:
        return self.regime != Regime.DIVERGENT

    @property
    def is_aperiodic(self) -> Held:
        """On an attractor, as far as the steps could tell, that is no confirmed cycle."""
        return (self.regime >= Regime.LONG_PERIOD) & (self.regime <= Regime.CHAOTIC)

    @property
    def signed_period(self) -> Held:
        """Negative for a neutral cycle, which is never the same attractor as a stable one. A
        flow's equilibrium counts as a cycle of a period that no other has."""
        is_steady = self.regime == Regime.STEADY
        is_neutral = (self.regime == Regime.NEUTRAL) | (is_steady & (self.exponent == 0))
        return (self.period + is_steady * (limits.PERIOD + 1)) * (1 - 2 * is_neutral)

    @property
    def extent(self) -> Held:
        """The attractor's width in each variable, which is never 0."""
        return self.size.__array_namespace__().maximum(self.high - self.low, 0.01 * self.size)


def pick(values: Values, places: Values) -> Values:
    indices = np.flatnonzero(places) if places.dtype == bool else places
    return values.take(indices, axis=-1, mode="clip")  # the default's checks double its time


def as_bits(flags: Held, populations: Populations) -> Held:
    """In a kernel: whether all of each one's rows are flagged, as `Fates.extinct` holds it."""
    xp = flags.__array_namespace__()
    words = [xp.zeros_like(flags[0], xp.int32)] * (-(-len(populations) // EXTINCT_BITS) or 1)
    for bit, rows in enumerate(populations):
        words[bit // EXTINCT_BITS] += (
            flags[rows.start : rows.stop].all(axis=0).astype(xp.int32) << bit % EXTINCT_BITS
        )
    return xp.stack(words).astype(xp.int8 if len(populations) < 8 else xp.int32)


def in_populations(populations: Populations, count: int) -> Values:
    """Returns a column that flags their rows."""
    return np.isin(range(count), [row for rows in populations for row in rows])[:, None]
