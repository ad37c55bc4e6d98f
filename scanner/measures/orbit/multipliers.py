"""The leading eigenvalue of many small matrices."""

import numpy as np

from scanner.measures.orbit.columns import Values


def leading_multiplier(matrices: Values) -> tuple[Values, Values]:
    """The logarithm of its modulus, and whether it is complex. Shape: (n, n, cells).

    A matrix that is not finite gives NaN.
    """
    matrices = matrices.astype(np.float64)
    if len(matrices) == 1:
        modulus, is_complex = np.abs(matrices[0, 0]), np.zeros(matrices.shape[-1], bool)
    elif len(matrices) == 2:
        (a, b), (c, d) = matrices
        discriminant = ((a - d) / 2) ** 2 + b * c
        centre, spread = np.abs(a + d) / 2, np.sqrt(np.abs(discriminant))
        is_complex = discriminant < 0
        modulus = np.where(is_complex, np.hypot(centre, spread), centre + spread)
    else:
        finite = np.isfinite(matrices).all(axis=(0, 1))
        values = np.linalg.eigvals(np.moveaxis(np.where(finite, matrices, 0), -1, 0))
        leading = np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], axis=1)[:, 0]
        modulus, is_complex = np.where(finite, np.abs(leading), np.nan), leading.imag != 0
    return np.log(modulus), is_complex
