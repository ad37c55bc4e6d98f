"""The weights of a weighted Birkhoff average, and its error.

The weight exp(-1/(t(1-t))) makes an average over a torus converge faster than any power of its
length (Das, Sander, Saiki and Yorke), and costs little on a chaotic orbit.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.common.types import Values

_HARMONICS = np.arange(1, 4)
SUMS = 1 + 2 * _HARMONICS.size
PIECE = 1024  # terms of an average that one launch takes


class Totals(NamedTuple):
    """Of the weights of a whole average."""

    per_weight: float  # the reciprocal of the bump's total
    leaks: Values  # each wave's total over the bump's
    is_counted: Values  # in a short average, a wave can be 0 at every term
    per_wave: float  # the bump's total square, over that of the waves


def pieces(terms: int) -> Iterator[tuple[int, int, Values]]:
    """Each piece's first term, its number of terms, and PIECE rows of weights."""
    for first in range(0, terms, PIECE):
        yield first, min(PIECE, terms - first), weights(first, terms)


@lru_cache(maxsize=32)
def weights(first: int, terms: int) -> Values:
    """A column for each sum: the bump, and the bump times slow waves."""
    time = (np.arange(first, min(first + PIECE, terms))[:, None] + 0.5) / terms
    angles = 2 * np.pi * time * _HARMONICS
    waves = np.hstack([np.ones_like(time), np.cos(angles), np.sin(angles)])
    return np.pad(np.exp(-1 / (time * (1 - time))) * waves, [(0, PIECE - len(time)), (0, 0)])


@lru_cache(maxsize=32)
def totals(terms: int) -> Totals:
    sums, squares = np.zeros((2, SUMS))
    for _, _, rows in pieces(terms):
        sums, squares = sums + rows.sum(axis=0), squares + np.square(rows).sum(axis=0)
    is_counted = squares[1:] > 1e-6 * squares[0]
    per_wave = squares[0] / squares[1:][is_counted].sum()
    return Totals(1 / sums[0], sums[1:] / sums[0], is_counted, per_wave)


def estimate(sums: Array, totals: Totals) -> tuple[Array, Array]:
    """The average and its error, from the sums under each column of weights.

    With the mean taken out, a sum under a slow wave holds the same noise as the sum under the
    bump alone: the sampling noise of chaos, the leakage of a torus, or the trend of a transient.
    """
    column = (-1,) + (1,) * (sums.ndim - 1)
    noise = sums[1:] - sums[0] * totals.leaks.reshape(column)
    variance = jnp.where(totals.is_counted.reshape(column), noise**2, 0).sum(axis=0)
    return sums[0] * totals.per_weight, jnp.sqrt(variance * totals.per_wave) * totals.per_weight
