"""Small linear systems, one for each cell of a block."""

import jax.numpy as jnp
from jax import Array, lax


def solve(matrix: Array, right_sides: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting; a singular cell gets non-finite values.

    Shapes are (n, n, cells) and (n, k, cells). Unlike a LAPACK call for each cell, this
    vectorises over cells and keeps the kernel a single function.
    """
    size = matrix.shape[0]
    if size == 1:
        return right_sides / matrix
    if size == 2:  # Cramer's rule is as accurate at this size, and much faster
        (a, b), (c, d) = matrix
        first, second = right_sides
        return jnp.stack([d * first - b * second, a * second - c * first]) / (a * d - b * c)
    row = jnp.arange(size)[:, None]

    def eliminate(column: Array, system: Array) -> Array:
        entries = system[:, column]
        heights = jnp.where(row >= column, jnp.abs(entries), -1)
        pivot_at = jnp.where(heights == heights.max(axis=0)[None], row, size).min(axis=0)
        is_pivot = (row == pivot_at[None])[:, None]
        pivot_row = jnp.sum(jnp.where(is_pivot, system, 0), axis=0)
        system = jnp.where(is_pivot, system[column][None], system)
        pivot_row = pivot_row / pivot_row[column][None]
        reduced = system - system[:, column][:, None] * pivot_row[None]
        return jnp.where((row == column)[:, None], pivot_row[None], reduced)

    system = jnp.concatenate([matrix, right_sides], axis=1)
    return lax.fori_loop(0, size, eliminate, system)[:, size:]
