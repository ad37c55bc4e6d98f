"""What a cycle's multipliers say of its bifurcations, or a steady state's eigenvalues.

A test function changes sign at a bifurcation. Each is a product: of μ - 1 for a fold, of μ + 1 for
a flip, and of μ μ' - 1 over pairs for Neimark-Sacker; or of λ for a fold, and of λ + λ' over pairs
for Hopf (Kuznetsov 2004, doi:10.1007/978-1-4757-3978-7, ch. 10). A product is smooth where values
cross or become complex, which no one value is. All take a row of values for each cycle.

A critical pair is held as one more real unknown, which goes on smoothly where the pair turns real.
"""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np

from scanner.analysis.bifurcation import cyclic
from scanner.common.arrays import Values

FOLD, FLIP, NEIMARK_SACKER, HOPF, BRANCH = "fold", "flip", "neimark-sacker", "hopf", "branch"
BORDER, TURNING = "border", "turning"
PAIRS = (NEIMARK_SACKER, HOPF)

NOISE = 1e-9  # a test function this small has no sign
NEUTRAL = 1e-6  # from the unit circle: a double multiplier's error is a root of the point's
_SLOW = 1e-3  # of the typical rate; below this, an eigenvalue is judged by its absolute size


class Spectra(ABC):
    name: str  # of the values, in a listing
    at_fold: float
    kinds: tuple[str, ...]  # that have a test; the last is the pair's
    rate = 1.0  # a typical size of the values

    @abstractmethod
    def of(self, jacobians: Values) -> Values:
        """Returns the values, with the least stable first; NaN where a derivative is lacking."""

    @abstractmethod
    def test(self, kind: str, values: Values) -> Values: ...

    @abstractmethod
    def growth(self, values: Values) -> Values:
        """Says of each how far it lies on the unstable side."""

    @abstractmethod
    def unknown(self, values: Values) -> Values:
        """Returns that of the pair which is nearest to being critical."""

    @abstractmethod
    def rotation(self, unknown: Values) -> Values:
        """Is positive while the pair is complex. A real pair does not bifurcate."""

    @abstractmethod
    def pair(self, unknown: Values) -> Values:
        """Returns the one with the positive imaginary part."""

    @abstractmethod
    def companion(self, unknown: float) -> tuple[Values, Values]:
        """Returns the matrix that multiplies a + bμ by the pair's μ, and its slope."""

    def stability(self, values: Values) -> Values:
        """Is positive unless a value is unstable."""
        return NEUTRAL - self.growth(values).max(axis=1, initial=-1).clip(max=1)

    def others(self, kind: str, values: Values, points: Values) -> Values:
        """Returns those that are not critical, at points of a curve of this kind."""
        if kind not in PAIRS:
            return _without(values, np.full(len(points), -1 if kind == FLIP else self.at_fold))
        critical = self.pair(points[:, -1])
        return _without(_without(values, critical), critical.conj())


class Multipliers(Spectra):
    """The pair's unknown is the cosine of its angle."""

    name, at_fold, kinds = "multipliers", 1, (FOLD, FLIP, NEIMARK_SACKER)

    def of(self, jacobians: Values) -> Values:
        return cyclic.multipliers(jacobians)

    def test(self, kind: str, values: Values) -> Values:
        if kind == NEIMARK_SACKER:
            return _signed_product(_pairs(values).prod(axis=-1) - 1, 4)
        return _signed_product(values + 1 if kind == FLIP else values - 1, 4)

    def growth(self, values: Values) -> Values:
        return np.abs(values) - 1

    def unknown(self, values: Values) -> Values:
        pairs = _pairs(values)
        return _best(pairs, pairs.prod(axis=-1) - 1).sum(axis=-1).real / 2

    def rotation(self, unknown: Values) -> Values:
        return 1 - np.abs(unknown)

    def pair(self, unknown: Values) -> Values:
        return np.exp(1j * np.arccos(unknown.clip(-1, 1)))

    def companion(self, unknown: float) -> tuple[Values, Values]:
        return np.array([[0, -1], [1, 2 * unknown]]), np.array([[0, 0], [0, 2]])


class Eigenvalues(Spectra):
    """The pair's unknown is asinh((ω/rate)²), which stays small however fast the rotation is."""

    name, at_fold, kinds = "eigenvalues", 0, (FOLD, HOPF)

    def __init__(self, rate: float = 1.0) -> None:
        self.rate = rate

    def of(self, jacobians: Values) -> Values:
        values = cyclic.multipliers(jacobians)
        return np.take_along_axis(values, np.lexsort((-values.imag, -values.real)), axis=-1)

    def test(self, kind: str, values: Values) -> Values:
        """A stiff flow has several small factors, whose product would pass for 0."""
        return _signed_product(
            self._sums(_pairs(values)) if kind == HOPF else values / self.rate, 1
        )

    def growth(self, values: Values) -> Values:
        return values.real / (np.abs(values) + _SLOW * self.rate)

    def unknown(self, values: Values) -> Values:
        pairs = _pairs(values)
        return np.arcsinh(_best(pairs, self._sums(pairs)).prod(axis=-1).real / self.rate**2)

    def rotation(self, unknown: Values) -> Values:
        return unknown

    def pair(self, unknown: Values) -> Values:
        return 1j * self.rate * np.sqrt(np.sinh(unknown.clip(0)))

    def companion(self, unknown: float) -> tuple[Values, Values]:
        square = np.array([[0, -(self.rate**2)], [0, 0]])
        return square * np.sinh(unknown) + np.eye(2, k=-1), square * np.cosh(unknown)

    def _sums(self, pairs: Values) -> Values:
        return pairs.sum(axis=-1) / (np.abs(pairs).sum(axis=-1) + _SLOW * self.rate)


def _signed_product(factors: Values, count: int) -> Values:
    """Has the product's sign and zeros. It takes only the smallest factors, and cannot overflow."""
    # Complex factors come in conjugate pairs, which leave the parity alone.
    sign = 1 - 2 * (np.count_nonzero(factors.real < 0, axis=-1) % 2)
    return sign * np.tanh(np.sort(np.abs(factors))[:, :count]).prod(axis=-1)


def _pairs(values: Values) -> Values:
    return values[:, _pair_indices(values.shape[1])]


@cache
def _pair_indices(count: int) -> Values:
    return np.column_stack(np.triu_indices(count, 1))


def _best(pairs: Values, misses: Values) -> Values:
    return pairs[np.arange(len(pairs)), np.abs(misses).argmin(axis=1)]


def _without(values: Values, known: Values) -> Values:
    """Two values that nearly meet are each known to half the digits, but their sum to all. So the
    nearest that stays takes over the error of the one that goes."""
    order = np.abs(values - known[:, None]).argsort(axis=1)
    gone, kept = np.split(np.take_along_axis(values, order, axis=1), [1], axis=1)
    kept[:, :1] += gone - known[:, None]
    return kept
