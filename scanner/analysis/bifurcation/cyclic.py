"""Linear algebra round a cycle: bordered block-cyclic systems, and the multipliers.

A cycle's linear equations are A[k] v[k] - v[k+1] = r[k] for each of its points. In the last, a
`corner` matrix times v[0] stands for v[k+1], and that brings in a multiplier. The Jacobians A[k]
are never multiplied together, so a long or unstable cycle costs no digits.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from scanner.common.arrays import Values

_LARGEST_DENSE, _FEWEST_SPARSE_BLOCKS = 256, 16
_LONG_BORDER = 80
_NUMBERS_AT_ONCE = 2**22
_GRADED = 1e4  # a product this large leaves its multipliers near 1 only twelve digits
_SWEEPS, _SEPARATED = 4, 1e-13


class Bordered(NamedTuple):
    """The cyclic matrix, with more columns to its right and more rows beneath the whole.

    Several matrices can be stacked on leading axes, over which the parts broadcast.
    """

    blocks: Values  # (point, variable, variable)
    corner: Values
    columns: Values
    rows: Values

    @property
    def is_sparse(self) -> bool:
        """A long border is an orbit's own equations, and mostly zeros."""
        is_long = self.blocks.shape[-3] > _FEWEST_SPARSE_BLOCKS
        return (self.rows.shape[-1] > _LARGEST_DENSE and is_long) or self.rows.shape[
            -2
        ] > _LONG_BORDER

    def dense(self) -> Values:
        *stack, period, width, _ = self.blocks.shape
        inner, size = period * width, self.rows.shape[-1]
        in_blocks, in_shift = _flat_places(period, width, size)
        flat = np.zeros((*stack, size * size), np.result_type(*self))
        flat[..., in_blocks] = self.blocks
        flat[..., in_shift] = -1
        matrix = flat.reshape(*stack, size, size)
        matrix[..., inner - width : inner, :width] -= self.corner
        matrix[..., :inner, inner:] = self.columns
        matrix[..., inner:, :] = self.rows
        return matrix

    def sparse(self) -> sparse.csc_array:
        period, width, _ = self.blocks.shape
        inner, size = period * width, self.rows.shape[-1]
        in_blocks, in_shift = _flat_places(period, width, size)
        every = np.arange(size)
        parts = (
            (in_blocks, self.blocks),
            (in_shift, -np.ones(in_shift.size)),
            (every[inner - width : inner, None] * size + every[:width], -self.corner),
            (every[:inner, None] * size + every[inner:], self.columns),
            (every[inner:, None] * size + every, self.rows),
        )
        places, values = (np.concatenate([p[i].ravel() for p in parts]) for i in (0, 1))
        places, values = places[values != 0], values[values != 0]
        return sparse.csc_array((values, divmod(places, size)), (size, size))

    def solve_each(self, sides: Values) -> Values:
        """For one leading axis of matrices, and a vector for each. NaN where one is singular."""
        count, size = sides.shape
        whole = Bordered(
            self.blocks, *(np.broadcast_to(x, (count, *x.shape[-2:])) for x in self[1:])
        )
        found = np.full(sides.shape, np.nan, np.result_type(sides, *self))
        is_finite = np.isfinite(self.blocks).all(axis=(1, 2, 3))
        together = 1 if self.is_sparse else max(_NUMBERS_AT_ONCE // size**2, 1)
        groups = np.array_split(np.flatnonzero(is_finite), -(-count // together) or 1)
        while groups:
            group = groups.pop()
            try:
                if self.is_sparse and group.size:
                    one = Bordered(*(part[group[0]].astype(found.dtype) for part in whole))
                    found[group] = splu(one.sparse()).solve(sides[group[0]])
                elif group.size:
                    matrices = Bordered(*(part[group] for part in whole)).dense()
                    found[group] = np.linalg.solve(matrices, sides[group, :, None])[..., 0]
            except (np.linalg.LinAlgError, RuntimeError):
                groups += np.array_split(group, 2) if group.size > 1 else []
        return found


@lru_cache(maxsize=64)
def _flat_places(period: int, width: int, size: int) -> tuple[Values, Values]:
    """Of the blocks' entries, and of the -1s that lead from each point to the next."""
    rows = np.arange(period * width).reshape(period, width)
    return rows[:, :, None] * size + rows[:, None, :], rows[:-1].ravel() * (size + 1) + width


class Factors:
    """Of one real matrix. If it is singular, its solutions are not finite."""

    def __init__(self, matrix: Bordered) -> None:
        self._sparse = None
        if not matrix.is_sparse:
            self._lu, self._pivots, _ = lapack.dgetrf(matrix.dense())
            return
        try:
            self._sparse = splu(matrix.sparse())
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error

    def solve(self, sides: Values, *, transposed: bool = False) -> Values:
        if self._sparse:
            return self._sparse.solve(sides, "T" if transposed else "N")
        if sides.ndim > 1:  # OpenBLAS would wake a thread for each, which costs far more
            return np.array([self.solve(side, transposed=transposed) for side in sides.T]).T
        return lapack.dgetrs(self._lu, self._pivots, sides, int(transposed))[0]

    @property
    def sign(self) -> int:
        """Of the determinant."""
        if self._sparse:
            diagonal = self._sparse.U.diagonal()
            swaps = _swaps(self._sparse.perm_r) + _swaps(self._sparse.perm_c)
        else:
            diagonal = self._lu.diagonal()
            swaps = int(np.count_nonzero(self._pivots != np.arange(diagonal.size)))
        return -1 if (swaps + np.count_nonzero(diagonal < 0)) % 2 else 1


def _swaps(permutation: Values) -> int:
    size = permutation.size
    links = sparse.csr_array((np.ones(size), (np.arange(size), permutation)))
    return size - connected_components(links)[0]


def multipliers(jacobians: Values) -> Values:
    """Of each of a stack of cycles, by descending modulus; NaN where a derivative is lacking."""
    product = jacobians[:, 0]
    for k in range(1, jacobians.shape[1]):
        product = jacobians[:, k] @ product
    largest = np.abs(product).max(axis=(1, 2))
    values = np.full(product.shape[:2], np.nan + 0j)
    is_finite = np.isfinite(largest)
    values[is_finite] = np.linalg.eigvals(product[is_finite])
    if min(jacobians.shape[1:3]) > 1 and (is_graded := is_finite & (largest > _GRADED)).any():
        values[is_graded] = _graded_multipliers(jacobians[is_graded])
    order = np.lexsort((-values.imag, -np.abs(values)))
    return np.take_along_axis(values, order, axis=-1)


def _graded_multipliers(jacobians: Values) -> Values:
    """Orthogonal iteration round the cycle splits the product into blocks, each with multipliers of
    one size, so that the vast ones cannot drown the others. This is the unshifted periodic QR
    algorithm (Bojanczyk, Golub and Van Dooren 1992, Proc. SPIE 1770)."""
    count, period, size, _ = jacobians.shape
    basis = np.broadcast_to(np.eye(size), (count, size, size))
    for _ in range(_SWEEPS):
        first, triangle = basis, np.eye(size)
        for k in range(period):
            basis, factor = np.linalg.qr(jacobians[:, k] @ basis)
            triangle = factor @ triangle
    values = np.empty((count, size), complex)
    for found, turn, upper in zip(values, first.mT @ basis, triangle, strict=True):
        splits = [i for i in range(1, size) if np.abs(turn[i:, :i]).max() < _SEPARATED]
        for part in (slice(*ends) for ends in pairwise([0, *splits, size])):
            found[part] = np.linalg.eigvals(turn[part, part] @ upper[part, part])
    return values
