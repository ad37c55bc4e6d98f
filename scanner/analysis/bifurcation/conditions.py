"""Test functions: each changes sign where one kind of bifurcation happens."""

from functools import cache

import numpy as np

from scanner.analysis.bifurcation.continuation import Vector
from scanner.analysis.bifurcation.system import System

FOLD, FLIP, NEIMARK_SACKER, BRANCH, TURNING = "fold", "flip", "neimark-sacker", "branch", "turning"


@cache
def _pairs(count: int) -> tuple[Vector, ...]:
    return np.triu_indices(count, 1)


def test_value(system: System, kind: str, point: Vector) -> float:
    if kind == TURNING:
        return _turning(system, point)
    values = system.linearise(point).multipliers
    if kind == NEIMARK_SACKER:
        first, second = _pairs(values.size)
        return _signed_product(values[first] * values[second] - 1)
    return _signed_product(values + 1 if kind == FLIP else values - 1)


def _signed_product(factors: Vector) -> float:
    """The product's sign and zeros, from its four smallest factors, so that it cannot overflow."""
    smallest = np.sort(np.abs(factors))[:4]
    # Complex factors come in conjugate pairs, which leave the parity alone.
    return float((-1) ** np.sum(factors.real < 0) * np.prod(smallest / np.hypot(1, smallest)))


def _turning(system: System, point: Vector) -> float:
    """The numerator, by Cramer's rule, of the equilibrium's derivative by the dose."""
    settings = system.job.settings("paradox")
    dose = [axis.name for axis in system.job.axes].index(settings["dose"])
    slopes = system.linearise(point).slopes
    matrix = slopes[:, : system.dimension].copy()
    matrix[:, system.job.model.variables.index(settings["of"])] = slopes[:, system.dimension + dose]
    sign, logarithm = np.linalg.slogdet(matrix)
    return float(sign * np.exp(np.clip(logarithm, -700, 700)))


def critical_pair(system: System, point: Vector) -> tuple[complex, complex]:
    """The two multipliers whose product is nearest 1."""
    values = system.linearise(point).multipliers
    first, second = _pairs(values.size)
    best = np.argmin(np.abs(values[first] * values[second] - 1))
    return values[first[best]], values[second[best]]


def cosine(system: System, point: Vector) -> float:
    """Of the critical pair's angle. Beyond ±1 the pair is real, and nothing bifurcates."""
    return sum(critical_pair(system, point)).real / 2


def is_double(cosines: Vector | float) -> Vector:
    """Whether the critical pair has met at 1 or -1, where a Neimark-Sacker curve ends."""
    return np.abs(cosines) > 1 - 1e-8


def holds(system: System, kind: str, point: Vector) -> bool:
    """A test function also changes sign where a map with corners makes it jump."""
    is_zero = abs(test_value(system, kind, point)) < 1e-6
    return is_zero and (kind != NEIMARK_SACKER or abs(cosine(system, point)) < 1 - 1e-12)


def crossing_equations(system: System, unknowns: Vector, axis: int) -> Vector:
    """Moore's equations, which are regular where two branches cross along an axis.

    The unknowns are the point, a left null vector of the residual's slopes, and a number that is
    0 at a true crossing.
    """
    size = system.dimension
    null, unfolding = unknowns[-size - 1 : -1], unknowns[-1]
    here = system.linearise(unknowns)
    along = here.slopes[:, [*range(size), size + axis]]
    return np.concatenate([here.residual + unfolding * null, null @ along, [null @ null - 1]])


def crossing_unknowns(system: System, point: Vector) -> Vector:
    null = np.linalg.svd(system.linearise(point).slopes[:, : system.dimension])[0][:, -1]
    return np.concatenate([point, null, [0]])
