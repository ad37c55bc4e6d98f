"""The eigenvalues of many small matrices, of shape (n, n, cells). NaN in gives NaN out."""

import numpy as np

from scanner.measures.columns import Values


def multipliers(matrices: Values) -> Values:
    """By descending modulus; of a complex pair, the one with positive imaginary part first."""
    matrices = matrices.astype(np.float64)
    if len(matrices) == 1:
        return matrices[0] + 0j
    if len(matrices) == 2:
        middle, spread, imaginary = _planar(matrices)
        return np.stack([middle + (spread + 1j * imaginary), middle - (spread + 1j * imaginary)])
    finite = np.isfinite(matrices).all(axis=(0, 1))
    values = np.linalg.eigvals(np.moveaxis(np.where(finite, matrices, 0), -1, 0)).T + 0j
    order = np.lexsort((-values.imag, -np.abs(values)), axis=0)
    return np.where(finite, np.take_along_axis(values, order, axis=0), complex(np.nan, np.nan))


def _planar(matrices: Values) -> tuple[Values, Values, Values]:
    """The eigenvalues are the first, plus or minus the second and i times the third."""
    (a, b), (c, d) = matrices
    discriminant = ((a - d) / 2) ** 2 + b * c
    spread = np.copysign(np.sqrt(np.maximum(discriminant, 0)), a + d)
    return (a + d) / 2, spread, np.sqrt(np.maximum(-discriminant, 0))


def _leading(matrices: Values) -> tuple[Values, Values]:
    if len(matrices) == 2:  # complex arrays would take three times as long
        middle, spread, imaginary = _planar(matrices.astype(np.float64, copy=False))
        return middle + spread, imaginary
    leading = multipliers(matrices)[0]
    return leading.real.copy(), np.abs(leading.imag)


def _growth(real: Values, imaginary: Values) -> Values:
    return np.log(np.hypot(real, imaginary, out=np.abs(real), where=imaginary != 0))


def leading_growth(matrices: Values) -> Values:
    """The logarithm of the leading multiplier's modulus."""
    return _growth(*_leading(matrices))


def leading_multiplier(matrices: Values) -> tuple[Values, Values]:
    """The logarithm of its modulus, and its angle from 0 to pi."""
    real, imaginary = _leading(matrices)
    return _growth(real, imaginary), np.arctan2(imaginary, real)
