"""Critical normal-form coefficients, whose signs say whether a bifurcation is supercritical.

At a bifurcation the dynamics reduce to a centre manifold of one or two dimensions. Projecting the
map's second and third derivatives onto it gives the first nonlinear term there, in any dimension
(Kuznetsov 2004, doi:10.1007/978-1-4757-3978-7, section 5.4). The eigenvector q has unit length, and
the adjoint eigenvector p has <p, q> = 1.
"""

from itertools import product

import numpy as np

from scanner.analysis.bifurcation.continuation import Vector
from scanner.analysis.bifurcation.system import FLIP, NEIMARK_SACKER, TURNING, System, critical_pair

_CANCELLED = 1e-8  # terms that cancel to this share, 1,000 times the point's error, sum to 0
_ALSO_CRITICAL = 1e-6  # from the unit circle: a double multiplier's error is a root of the point's
_PARTS = np.array(list(product((0, 1), repeat=3)))


def coefficient(system: System, kind: str, point: Vector) -> float:
    """NaN where a further multiplier is critical, so that this normal form does not apply."""
    on_circle = np.abs(np.abs(system.linearise(point).multipliers) - 1) < _ALSO_CRITICAL
    if kind == TURNING or on_circle.sum() > (2 if kind == NEIMARK_SACKER else 1):
        return np.nan
    try:
        terms = _terms(system, kind, point)
    except np.linalg.LinAlgError:
        return np.nan
    total = float(terms.real.sum())
    return 0.0 if abs(total) <= _CANCELLED * np.abs(terms).sum() < np.inf else total


def criticality(kind: str, value: float) -> str | None:
    if kind not in (FLIP, NEIMARK_SACKER):
        return None
    if not abs(value) > 0:
        return "degenerate"
    return "supercritical" if (value > 0) == (kind == FLIP) else "subcritical"


def _terms(system: System, kind: str, point: Vector) -> Vector:
    matrix, identity = system.linearise(point).jacobian, np.eye(system.dimension)
    if kind == NEIMARK_SACKER:
        critical = critical_pair(system, point)[0]
    else:
        critical = -1 if kind == FLIP else 1
    q, adjoint = (_eigenvector(m, critical) for m in (matrix, matrix.T))
    adjoint = adjoint / (adjoint @ q)  # the conjugate of p

    def forms(u: Vector, v: Vector, w: Vector = q) -> tuple[Vector, Vector]:
        """B(u, v) and C(u, v, w) for complex vectors, from their real and imaginary parts."""
        parts = np.array([[x.real, x.imag] for x in (u, v, w)])
        second, third = system.forms(point, parts[np.arange(3), _PARTS])
        weights = 1j ** _PARTS.sum(axis=1)
        return weights[::2] @ second[::2], weights @ third

    square, cube = forms(q, q, q.conj())
    if kind == FLIP:
        bend = np.linalg.solve(matrix - identity, square)
        return np.array([cube / 6, -forms(q, bend)[0] / 2]) @ adjoint
    if kind == NEIMARK_SACKER:
        shift = np.linalg.solve(identity - matrix, forms(q, q.conj())[0])
        bend = np.linalg.solve(critical**2 * identity - matrix, square)
        cubic = np.array([cube, 2 * forms(q, shift)[0], forms(q.conj(), bend)[0]])
        return cubic @ adjoint / (2 * critical)
    return square * adjoint / 2


def _eigenvector(matrix: Vector, value: complex) -> Vector:
    """Of unit length, with its largest component real and positive."""
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, np.argmin(np.abs(values - value))] + 0j
    largest = vector[np.argmax(np.abs(vector))]
    return vector * abs(largest) / largest
