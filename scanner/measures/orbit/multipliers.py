"""The leading eigenvalue of many small matrices."""

import numpy as np

from scanner.measures.orbit.columns import Values


def leading_multiplier(matrices: Values) -> tuple[Values, Values]:
    """The logarithm of its modulus, and its angle from 0 to pi. Shape: (n, n, cells).

    A matrix that is not finite gives NaN.
    """
    matrices = matrices.astype(np.float64)
    if len(matrices) == 1:
        real, imaginary = matrices[0, 0], np.zeros(matrices.shape[-1])
    elif len(matrices) == 2:
        (a, b), (c, d) = matrices
        discriminant = ((a - d) / 2) ** 2 + b * c
        real = (a + d) / 2 + np.copysign(np.sqrt(np.maximum(discriminant, 0)), a + d)
        imaginary = np.sqrt(np.maximum(-discriminant, 0))
    else:
        finite = np.isfinite(matrices).all(axis=(0, 1))
        values = np.linalg.eigvals(np.moveaxis(np.where(finite, matrices, 0), -1, 0))
        leading = np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], axis=1)[:, 0]
        real, imaginary = np.where(finite, leading.real, np.nan), np.abs(leading.imag)
    return np.log(np.hypot(real, imaginary)), np.arctan2(imaginary, real)
