"""The eigenvalues of many small matrices, of shape (n, n, cells). NaN in gives NaN out."""

import numpy as np

from scanner.measures.columns import Values


def multipliers(matrices: Values) -> Values:
    """By descending modulus; of a complex pair, the one with positive imaginary part first."""
    matrices = matrices.astype(np.float64)
    if len(matrices) == 1:
        return matrices[0] + 0j
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        discriminant = ((a - d) / 2) ** 2 + b * c
        spread = np.copysign(np.sqrt(np.maximum(discriminant, 0)), a + d)
        offset = spread + 1j * np.sqrt(np.maximum(-discriminant, 0))
        return np.stack([(a + d) / 2 + offset, (a + d) / 2 - offset])
    finite = np.isfinite(matrices).all(axis=(0, 1))
    values = np.linalg.eigvals(np.moveaxis(np.where(finite, matrices, 0), -1, 0)).T + 0j
    order = np.lexsort((-values.imag, -np.abs(values)), axis=0)
    return np.where(finite, np.take_along_axis(values, order, axis=0), complex(np.nan, np.nan))


def leading_multiplier(matrices: Values) -> tuple[Values, Values]:
    """The logarithm of its modulus, and its angle from 0 to pi."""
    leading = multipliers(matrices)[0]
    real, imaginary = leading.real.copy(), np.abs(leading.imag)
    return np.log(np.hypot(real, imaginary)), np.arctan2(imaginary, real)
