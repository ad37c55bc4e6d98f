"""Dense linear algebra, with a matrix for each cell of a block: shape (n, n, cells).

Where a library would branch or index, these mask, so that all cells take the same instructions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.blocks import descending, where
from scanner.backend.compiler.elementary import power_of_two, split_logarithm

_MOST_WHOLE = 5  # rows; a larger matrix is reflected only in the three that change
_SWEEPS_A_VALUE = 30  # LAPACK's limit; two are usual
_ODD_SHIFT_EVERY = 10  # sweeps. A symmetric spectrum, such as a permutation's, stalls without.
_BALANCING_PASSES = 12


def solve(matrix: Array, right_sides: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting; a singular cell gets non-finite values.

    Shapes are (n, n, cells) and (n, k, cells). Unlike LAPACK, this
    vectorises over cells and keeps the kernel a single function. It is as accurate as Gaussian
    elimination (Higham 2002, doi:10.1137/1.9780898718027, ch. 14).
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


def orthogonal_part(vector: Array, basis: Array) -> Array:
    """What no vector of an orthonormal basis, of shape (vector, variable, cell), accounts for.

    One pass of Gram-Schmidt loses orthogonality where it cancels, and a second restores it
    (Giraud, Langou and Rozložník 2005, doi:10.1016/j.camwa.2005.08.009).
    """
    for _ in range(2):
        vector -= (basis * (basis * vector).sum(axis=1, keepdims=True)).sum(axis=0)
    return vector


class Eigenvalues(NamedTuple):
    """By descending modulus; of a complex pair, the one with positive imaginary part first."""

    real: Array
    imaginary: Array
    modulus: Array


def eigenvalues(matrix: Array) -> Eigenvalues:
    """All NaN for a matrix that is not finite, or on which the iteration fails."""
    size, is_known = len(matrix), jnp.isfinite(matrix).all(axis=(0, 1))
    if size == 1:
        real, imaginary = matrix[0], jnp.zeros_like(matrix[0])
    elif size == 2:
        (a, b), (c, d) = matrix
        middle, spread, turn = _planar(a, b, c, d)
        real, imaginary = jnp.stack([middle + spread, middle - spread]), jnp.stack([turn, 0 - turn])
    else:
        real, imaginary, has_converged = _by_iteration(jnp.where(is_known, matrix, 0))
        is_known &= has_converged
    parts = [real, imaginary, _length(real, imaginary)]
    if size > 2:
        parts = descending([parts[2], imaginary], *parts)
    return Eigenvalues(*(jnp.where(is_known, part, jnp.nan) for part in parts))


def _unit(magnitude: Array) -> tuple[Array, Array]:
    """A power of two near the magnitude, and its reciprocal: scaling by them rounds nothing."""
    limits = jnp.finfo(magnitude.dtype)
    twos = split_logarithm(jnp.clip(magnitude, 4 * limits.tiny, limits.max / 16))[0]
    return power_of_two(twos, magnitude.dtype), power_of_two(-twos, magnitude.dtype)


def _length(x: Array, y: Array) -> Array:
    unit, per_unit = _unit(jnp.abs(x) + jnp.abs(y))
    length = unit * jnp.sqrt((x * per_unit) ** 2 + (y * per_unit) ** 2)
    return jnp.where(y == 0, jnp.abs(x), length)


def _planar(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues are the first, plus or minus the second and i times the third."""
    half = (a - d) / 2
    unit, per_unit = _unit(jnp.abs(half) + jnp.sqrt(jnp.abs(b)) * jnp.sqrt(jnp.abs(c)))
    coupling = jnp.where((b == 0) | (c == 0), 0, (b * per_unit) * (c * per_unit))
    discriminant = (half * per_unit) ** 2 + coupling
    root = unit * jnp.sqrt(jnp.abs(discriminant))
    spread = jnp.where(discriminant < 0, 0, jnp.where(a + d < 0, -root, root))
    return (a + d) / 2, spread, jnp.where(discriminant < 0, root, 0)


def _balanced(matrix: Array) -> Array:
    """A similar matrix whose rows are as long as its columns (Parlett and Reinsch 1969,
    doi:10.1007/BF02165404). A variable that feeds no other, or that none feeds, is cut loose, which
    keeps a triangular matrix's eigenvalues exact."""
    is_diagonal = jnp.eye(len(matrix), dtype=bool)[..., None]

    def rescale(_: Array, matrix: Array) -> Array:
        couplings = jnp.where(is_diagonal, 0, jnp.abs(matrix))
        rows, columns = couplings.sum(axis=1), couplings.sum(axis=0)
        is_coupled = (rows > 0) & (columns > 0)
        # All variables move at once, so each goes half as far as it would alone.
        twos = (split_logarithm(rows)[0] - split_logarithm(columns)[0] + 2) >> 2
        up, down = (jnp.where(is_coupled, power_of_two(t, matrix.dtype), 0) for t in (twos, -twos))
        return jnp.where(is_diagonal, matrix, matrix * (down[:, None] * up))

    return lax.fori_loop(0, max(_BALANCING_PASSES, len(matrix)), rescale, matrix)


def _diagonal(matrix: Array, offset: int) -> Array:
    """Entry i is matrix[i, i + offset], or 0 where there is none."""
    size = len(matrix)
    first = offset if offset >= 0 else -offset * size
    entries = lax.slice_in_dim(matrix.reshape(size * size, -1), first, None, size + 1)
    return jnp.pad(entries[: size - abs(offset)], [(max(-offset, 0), max(offset, 0)), (0, 0)])


def _shifted(rows: Array, by: int) -> Array:
    """Row i is rows[i + by], or 0 where there is none."""
    blank = jnp.zeros_like(rows[: abs(by)])
    return jnp.concatenate([rows[by:], blank] if by > 0 else [blank, rows[:by]])


class _Sweeps(NamedTuple):
    taken: Array
    matrix: Array
    low: Array  # the first and last rows of the block that is not yet reduced
    high: Array


def _by_iteration(given: Array) -> tuple[Array, Array, Array]:
    """Real and imaginary parts by Francis's double-shift QR iteration, and whether it converged.

    Each sweep is an orthogonal similarity, so it keeps the eigenvalues. It is shifted by those of
    the last two rows, which makes the entry that links them to the rest vanish quadratically
    (Francis 1962, doi:10.1093/comjnl/4.4.332). Cells deflate at different places, so the unreduced
    block is read off the matrix anew for every sweep. The odd shift's numbers are LAPACK's.
    """
    size, matrix = len(given), _balanced(given)
    unit, per_unit = _unit(jnp.abs(matrix).max(axis=(0, 1)))
    row, rounding = jnp.arange(size, dtype=given.dtype)[:, None], jnp.finfo(given.dtype).eps

    def sweep(carry: _Sweeps) -> _Sweeps:
        """Reflect the block between `low` and `high` by its shifts, and then back to Hessenberg
        form. The first sweep has the whole matrix for its block, and no shifts."""
        count, matrix, low, high = carry
        bulge = jnp.where(count > 0, _first_column(matrix, row, low, high, count), 0)

        def reflect(index: Array, matrix: Array) -> Array:
            is_column = (row == index - 1)[None]
            x = jnp.where(index == low, bulge, jnp.where(is_column, matrix, 0).sum(axis=1))
            is_inside = (index >= low) & (index < high)
            x = jnp.where(is_inside & (row >= index), x, 0)
            reflected = _reflected(matrix, x, row == index)
            return jnp.where(is_column & ((row > index) & (index > low))[:, None], 0, reflected)

        if size <= _MOST_WHOLE:
            swept = lax.fori_loop(0, size - 1, reflect, matrix)
        else:
            swept = lax.fori_loop(0, jnp.where(count == 0, size - 1, 0), reflect, matrix)
            swept = _chased(swept, bulge, low, jnp.where(count == 0, 0, high))
        diagonal = jnp.abs(_diagonal(swept, 0))
        # The matrix's entries are near 1, so the second term is far below its rounding.
        negligible = rounding * (diagonal + _shifted(diagonal, -1) + rounding)
        is_linked = jnp.abs(_diagonal(swept, -1)) > negligible
        is_cut = (row[:, None] == row + 1) & ~is_linked[:, None]
        swept = jnp.where(is_cut, 0, swept)
        last = jnp.where(is_linked & _shifted(is_linked, -1), row, 0).max(axis=0)
        first = jnp.where(~is_linked & (row <= last), row, 0).max(axis=0)
        return _Sweeps(count + 1, *where(high > 0, (swept, first, last), (matrix, low, high)))

    zero = jnp.zeros_like(unit)
    first = _Sweeps(jnp.int32(0), matrix * per_unit, zero, zero + (size - 1))
    _, matrix, _, high = lax.while_loop(
        lambda s: (s.taken < _SWEEPS_A_VALUE * size) & (s.high > 0).any(), sweep, first
    )
    # What is left on the diagonal are single numbers and blocks of two.
    a, b, c = _diagonal(matrix, 0), _diagonal(matrix, 1), _shifted(_diagonal(matrix, -1), 1)
    middle, spread, turn = _planar(a, b, c, _shifted(a, 1))
    opens, closes = c != 0, _shifted(c != 0, -1)
    real = jnp.where(opens, middle + spread, jnp.where(closes, _shifted(middle - spread, -1), a))
    imaginary = jnp.where(opens, turn, jnp.where(closes, 0 - _shifted(turn, -1), 0))
    return real * unit, imaginary * unit, high == 0


def _first_column(matrix: Array, row: Array, low: Array, high: Array, count: Array) -> Array:
    """Of (H - s)(H - s'), where s and s' are the eigenvalues of the block's last two rows."""
    on, above, left = (_diagonal(matrix, offset) for offset in (0, 1, -1))

    def at(rows: Array, place: Array) -> Array:
        return jnp.where(row == place, rows, 0).sum(axis=0)

    a, d, link = at(on, high - 1), at(on, high), at(left, high)
    coupling = at(above, high - 1) * link
    odd = jnp.abs(link) + jnp.abs(at(left, high - 1))
    is_odd = count % _ODD_SHIFT_EVERY == 0
    a, d, coupling = where(is_odd, (d + 0.75 * odd,) * 2 + (-0.4375 * odd**2,), (a, d, coupling))
    top, below = at(on, low), at(left, low + 1)
    entries = (
        (top - a) * (top - d) - coupling + at(above, low) * below,
        below * ((top - a) + (at(on, low + 1) - d)),
        below * at(left, low + 2),
    )
    return sum((jnp.where(row == low + i, x, 0) for i, x in enumerate(entries)), jnp.zeros_like(on))


def _chased(matrix: Array, bulge: Array, low: Array, high: Array) -> Array:
    """Sweeps a Hessenberg matrix. Each reflection changes three rows and three columns."""
    place, bulge = jnp.arange(3)[:, None], jnp.pad(bulge, [(0, 1), (0, 0)])
    column = jnp.arange(len(matrix) + 1)[:, None]

    def reflect(index: Array, matrix: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(matrix, index, 3)
        before = lax.dynamic_index_in_dim(rows, jnp.maximum(index - 1, 0), 1, keepdims=False)
        x = jnp.where(index == low, lax.dynamic_slice_in_dim(bulge, index, 3), before)
        is_inside = (index >= low) & (index < high)
        v, w = _reflector(jnp.where(is_inside, x, 0), place == 0)
        rows -= w[:, None] * (v[:, None] * rows).sum(axis=0)
        is_cleared = (place > 0)[:, None] & (column == index - 1) & is_inside & (index > low)
        matrix = lax.dynamic_update_slice_in_dim(matrix, jnp.where(is_cleared, 0, rows), index, 0)
        columns = lax.dynamic_slice_in_dim(matrix, index, 3, axis=1)
        columns -= (columns * v).sum(axis=1)[:, None] * w
        return lax.dynamic_update_slice_in_dim(matrix, columns, index, axis=1)

    first = jnp.where(high > 0, low, len(matrix)).astype(jnp.int32).min()
    padded = jnp.pad(matrix, [(0, 1), (0, 1), (0, 0)])
    return lax.fori_loop(first, high.astype(jnp.int32).max(), reflect, padded)[:-1, :-1]


def _reflector(x: Array, is_axis: Array) -> tuple[Array, Array]:
    """Returns v and w of the Householder reflection I - w v' that turns x onto that axis."""
    x = x * _unit(jnp.abs(x).max(axis=0))[1]
    along, rest = jnp.where(is_axis, x, 0).sum(axis=0), jnp.where(is_axis, 0, x * x).sum(axis=0)
    length = jnp.sqrt(along * along + rest)
    v = jnp.where(is_axis, along + jnp.where(along < 0, -length, length), x)
    w = v * jnp.where(rest > 0, 1 / (length * (length + jnp.abs(along))), 0)
    return v, w


def _reflected(matrix: Array, x: Array, is_axis: Array) -> Array:
    """Returns P M P, for that reflection P."""
    v, w = _reflector(x, is_axis)
    matrix = matrix - w[:, None] * (v[:, None] * matrix).sum(axis=0)
    return matrix - (matrix * v).sum(axis=1)[:, None] * w
