"""Bifurcation curves over two axes, with the special points on them."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.continuation import (
    Curve,
    LostCurveError,
    Vector,
    by_differences,
    sign_changes,
)
from scanner.analysis.bifurcation.normal_forms import coefficient
from scanner.analysis.bifurcation.points import Bifurcation
from scanner.analysis.bifurcation.system import (
    FLIP,
    NEIMARK_SACKER,
    System,
    cosine,
    crossing_equations,
    crossing_unknowns,
    is_double,
    test_value,
)

CRITICALITY = "criticality"

_RESOLUTION = 0.01
_INNER_RESONANCES = {"1:3": -0.5, "1:4": 0.0}  # the cosine of the multipliers' angle


class Traced(NamedTuple):
    kind: str
    points: list[Vector]
    special: list[tuple[str, Vector]]


def trace_curves(system: System, seeds: Iterable[Bifurcation]) -> list[Traced]:
    traced: list[Traced] = []
    size = system.dimension + 2
    for seed in seeds:
        curve = _curve(system, seed)
        if any(t.kind == seed.kind and curve.passes_through(t.points, seed.point) for t in traced):
            continue
        start = crossing_unknowns(system, seed.point) if seed.is_crossing else seed.point
        points = [point[:size] for point in curve.follow(start)]
        if len(points) > 1:
            traced.append(
                Traced(seed.kind, points, _special_points(system, seed.kind, curve, points))
            )
    return traced


def _curve(system: System, seed: Bifurcation) -> Curve:
    def equations(point: Vector) -> Vector:
        if seed.is_crossing:
            return crossing_equations(system, point, seed.axis)
        if seed.extinct is not None:
            return np.append(system.linearise(point).residual, point[seed.extinct])
        test = test_value(system, seed.kind, point)
        return np.append(system.linearise(point).residual, test)

    def bounds(point: Vector) -> Vector:
        if seed.extinct is not None:  # that population is 0 all along the curve
            point = point + np.eye(point.size)[seed.extinct]
        if seed.kind != NEIMARK_SACKER:
            return system.bounds(point)
        return np.append(system.bounds(point), 1 - abs(cosine(system, point)))

    step_limit = partial(system.step_limit, axes=2, resolution=_RESOLUTION)
    return Curve(equations, by_differences(equations), bounds, system.difference, step_limit)


def _cosine_above(system: System, value: float, point: Vector) -> float:
    return cosine(system, point) - value


def _special_points(
    system: System, kind: str, curve: Curve, points: list[Vector]
) -> list[tuple[str, Vector]]:
    special = []
    inner = points
    if kind == NEIMARK_SACKER:
        cosines = np.array([cosine(system, point) for point in points])
        is_end = is_double(cosines)
        special += [("1:1" if cosines[i] > 0 else "1:2", points[i]) for i in np.flatnonzero(is_end)]
        inner = [point for point, skip in zip(points, is_end, strict=True) if not skip]
        for label, value in _INNER_RESONANCES.items():
            for i, j in sign_changes(list(cosines - value)):
                with suppress(LostCurveError, ValueError):
                    test = partial(_cosine_above, system, value)
                    special.append((label, curve.locate(points[i], points[j], test)))
    if kind in (FLIP, NEIMARK_SACKER):
        values = [coefficient(system, kind, point) for point in inner]
        for i, j in sign_changes(list(np.sign(values))):
            with suppress(LostCurveError, ValueError):
                point = curve.locate(inner[i], inner[j], lambda u: coefficient(system, kind, u))
                # The sign also changes through a pole, where a second multiplier is critical.
                if abs(coefficient(system, kind, point)) < min(abs(values[i]), abs(values[j])):
                    special.append((CRITICALITY, point))
    return special
