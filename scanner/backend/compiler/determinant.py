"""The determinants of small matrices, with shape (n, n, cells)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.compiler.elementary import log_magnitude


class _Elimination(NamedTuple):
    matrix: Array  # with the rows that have been pivots set to 0
    terms: Array  # the sum of the magnitudes that went into each entry
    logarithm: Array
    is_resolved: Array


def log_determinant(matrix: Array, least_share: float) -> tuple[Array, Array]:
    """log |det|, as the sum over Gaussian elimination's pivots; and whether it is more than noise.

    Elimination leaves zeros alone, so a tiny determinant of a sparse matrix keeps its digits, which
    no rotation of the matrix would. A pivot is noise if it is under `least_share` of its own terms
    (a running error bound: Higham 2002, doi:10.1137/1.9780898718027, section 3.3).
    """
    row = jnp.arange(len(matrix))[:, None]

    def eliminate(column: Array, left: _Elimination) -> _Elimination:
        heights = jnp.abs(left.matrix[:, column])
        highest = heights.max(axis=0)
        is_pivot = (row == jnp.where(heights == highest, row, len(row)).min(axis=0))[:, None]
        pivots, terms = (jnp.where(is_pivot, x, 0).sum(axis=0) for x in (left.matrix, left.terms))
        factors = (left.matrix[:, column] / jnp.where(highest > 0, pivots[column], 1))[:, None]
        # Beside a pivot of 0, rounding may have left any of that column's terms in doubt.
        doubt = jnp.where(highest > 0, terms[column], left.terms[:, column].max(axis=0))
        return _Elimination(
            jnp.where(is_pivot, 0, left.matrix - factors * pivots),
            jnp.where(is_pivot, 0, left.terms + jnp.abs(factors) * terms),
            left.logarithm + jnp.where(highest > 0, log_magnitude(highest), -jnp.inf),
            left.is_resolved & (highest >= least_share * doubt),
        )

    zero = jnp.zeros_like(matrix[0, 0])
    whole = _Elimination(matrix, jnp.abs(matrix), zero, zero == 0)
    return lax.fori_loop(0, len(matrix), eliminate, whole)[2:]
