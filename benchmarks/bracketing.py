"""An independent judge of the budmoth's paradox plane: bisection and differences, in NumPy.

At a fixed point Q is a function of N, and the growth factor falls as N rises, so the positive
equilibrium is the one root of a monotone function.
"""

import numpy as np

B, C, D, K = 0.1, 0.1, 0.1, 0.5


def _loss(n, theta, p):
    return theta * C * n / (D + n) + (1 - theta) * C * p * n / (D + p * n)


def _growth(n, quality, r, theta, p):
    before, after = (np.exp(r * (quality - share * n / K)) for share in (1, p))
    return p * (theta * before + (1 - theta) * after)


def equilibrium(r, theta, q):
    """N*, or NaN where the budmoth dies out."""
    p = 1 - q
    low, high = np.zeros(np.broadcast(theta, q).shape), 1e3
    for _ in range(90):
        n = (low + high) / 2
        grows = _growth(n, 1 - _loss(n, theta, p) / (1 - B), r, theta, p) > 1
        low, high = np.where(grows, n, low), np.where(grows, high, n)
    return np.where(p * np.exp(r) > 1, low, np.nan)


def paradox(r, theta, q):
    """The fields of the paradox measure. Slopes are complex steps, which are exact to rounding."""
    p, tiny = 1 - q, 1e-30j
    n = equilibrium(r, theta, q)
    quality = 1 - _loss(n, theta, p) / (1 - B)

    def image(n, quality, p):
        return n * _growth(n, quality, r, theta, p), 1 - B + B * quality - _loss(n, theta, p)

    def balance(n, p):
        return _growth(n, 1 - _loss(n, theta, p) / (1 - B), r, theta, p)

    with np.errstate(invalid="ignore"):
        (a, c), (b, d) = np.imag([image(n + tiny, quality, p), image(n, quality + tiny, p)]) * 1e30
        sensitivity = balance(n, p + tiny).imag / balance(n + tiny, p).imag
    determinant = a * d - b * c
    is_stable = (np.abs(a + d) < 1 + determinant) & (determinant < 1)  # Jury's test
    return {
        "paradox": np.select([np.isnan(n), ~is_stable, sensitivity > 0], [0, 1, 2], 3),
        "equilibrium_N": n,
        "sensitivity": sensitivity,
        "hormesis": n / equilibrium(r, theta, 0 * q),
    }
