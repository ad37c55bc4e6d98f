"""The weights of a weighted Birkhoff average, and its error.

The weight exp(-1/(t(1-t))) makes an average over a torus converge faster than any power of its
length (Das, Sander, Saiki and Yorke), and costs little on a chaotic orbit.
"""

from typing import Any

import numpy as np

from scanner.measures.columns import Values

_HARMONICS = np.arange(1, 4)
SUMS = 1 + 2 * _HARMONICS.size


def bump(time: Any, exp: Any = np.exp) -> Any:
    """For times strictly between 0 and 1."""
    return exp(-1 / (time * (1 - time)))


def weights(time: Values) -> Values:
    """A column for each sum: the bump, and the bump times slow waves."""
    angles = 2 * np.pi * time[:, None] * _HARMONICS
    waves = np.hstack([np.ones((time.size, 1)), np.cos(angles), np.sin(angles)])
    return bump(time)[:, None] * waves


def error(sums: Values, totals: Values, squares: Values) -> Values:
    """The first sum's error, given each column's total weight and total squared weight.

    With the mean taken out, a sum under a slow wave holds the same noise as the sum under the
    bump alone: the sampling noise of chaos, the leakage of a torus, or the trend of a transient.
    """
    variance, waves = np.zeros(sums.shape[1:]), 0
    for wave, total, square in zip(sums[1:], totals[1:], squares[1:], strict=True):
        if square > 1e-6 * squares[0]:
            variance += (wave - sums[0] * total / totals[0]) ** 2
            waves += square / squares[0]
    return np.sqrt(variance / waves)
