"""A job's fixed-point equations, and their test functions, of one vector: the state, then the axes.

Each axis runs from 0 to 1. A variable x is held as asinh(x/scale), which is linear near 0 and lets
a branch that runs off to infinity do so in few steps; one on a circle is held in turns.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanner.analysis.bifurcation.continuation import Vector
from scanner.backend.cache import compile_cached
from scanner.backend.compiler import Program
from scanner.backend.xla import runtime
from scanner.common.arrays import short_way
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.model.expression import evaluate_all

_FURTHEST = 30.0  # 1e13 times the scale
_REMEMBERED_NUMBERS = 2**18
# Stand-ins for a population of 0. In the slope of f/x, terms of order 1/x cancel.
_ALMOST_ZERO, _SAFE_TO_DIFFERENTIATE = 1e-40, 1e-6
FOLD, FLIP, NEIMARK_SACKER, BRANCH, TURNING = "fold", "flip", "neimark-sacker", "branch", "turning"


@dataclass(frozen=True)
class Linearisation:
    residual: Vector
    slopes: Vector  # of the residual, by every unknown
    jacobian: Vector  # of the map, with its control, by the state

    @cached_property
    def multipliers(self) -> Vector:
        """By descending modulus; NaN where the map has no derivative."""
        with suppress(np.linalg.LinAlgError):
            values = np.linalg.eigvals(self.jacobian) + 0j
            return values[np.lexsort((-values.imag, -np.abs(values)))]
        return np.full(len(self.jacobian), np.nan + 0j)


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, through the kernel cache."""
    executables: dict[Any, Any] = {}

    def call(*arguments: Vector) -> Any:
        shapes = tuple(argument.shape for argument in arguments)
        if shapes not in executables:
            executables[shapes] = compile_cached(jax.jit(function).trace(*arguments), runtime.cpu())
        return executables[shapes](*arguments)

    return call


class System:
    """Control moves no equilibrium, so it enters the Jacobian and the normal forms alone."""

    def __init__(self, job: Job, program: Program, scale: Vector, positive: Vector) -> None:
        self.job, self._program, self.positive = job, program, positive
        self.dimension = len(scale)
        self._is_circle = np.array([length is not None for length in program.circles])
        self._scale = np.array([n or s for n, s in zip(program.circles, scale, strict=True)])
        self._linearise = _compiled(self._traced_linearisation)
        self._forms = _compiled(jax.vmap(self._traced_forms, in_axes=(None, 0)))
        self._recent: dict[bytes, Linearisation] = {}

    def unknowns(self, states: Vector, place: float) -> Vector:
        """A row for each of several states, at one place on a line."""
        ratio = states / self._scale
        held = np.where(self._is_circle, ratio, np.arcsinh(ratio))
        return np.insert(held, self.dimension, place, 1)

    def state(self, point: Any, xp: ModuleType = np) -> Any:
        held = point[: self.dimension]
        return self._scale * xp.where(self._is_circle, held, xp.sinh(held))

    def coordinates(self, point: Any, xp: ModuleType = np) -> Table:
        axes = self.job.axes
        places = point[self.dimension : self.dimension + len(axes)]
        return {a.name: a.at(place, xp) for a, place in zip(axes, places, strict=True)}

    def difference(self, point: Vector, origin: Vector) -> Vector:
        offset = point - origin
        offset[..., : self.dimension] = short_way(offset[..., : self.dimension], self._is_circle)
        return offset

    def bounds(self, point: Vector) -> Vector:
        """All positive inside the axes' ranges, with populations alive and the state finite."""
        held, places = point[: self.dimension], point[self.dimension :][: len(self.job.axes)]
        # The margin keeps a bifurcation that lies exactly at the end of an axis.
        inside = np.append(places, 1 - places) + 1e-10
        return np.concatenate([inside, _FURTHEST - np.abs(held), held[self.positive]])

    def step_limit(self, point: Vector, tangent: Vector, axes: int, resolution: float) -> float:
        """A step covers at most `resolution` of an axis, and a tenth of the state's size."""
        size = self.dimension
        of_state = 0.1 * max(1, np.abs(point[:size] * ~self._is_circle).max() ** 2 / 4)
        return resolution / max(np.abs(tangent[size : size + axes]).max(), resolution / of_state)

    def linearise(self, point: Vector) -> Linearisation:
        point, size = point[: self.dimension + len(self.job.axes)], self.dimension
        key = point.tobytes()
        if key not in self._recent:
            packed = np.asarray(self._linearise(point))
            self._recent[key] = Linearisation(packed[:, 0], packed[:, 1:-size], packed[:, -size:])
            if len(self._recent) > _REMEMBERED_NUMBERS // packed.size:
                del self._recent[next(iter(self._recent))]
        return self._recent[key]

    def forms(self, point: Vector, directions: Vector) -> tuple[Vector, Vector]:
        """B(u, v) and C(u, v, w), the map's second and third derivatives, for real (u, v, w)."""
        second, third = self._forms(point[: self.dimension + len(self.job.axes)], directions)
        return np.asarray(second), np.asarray(third)

    def _map(self, point: Any, *, controlled: bool) -> Callable[[Any], Any]:
        model = self.job.model
        held = dict(zip(model.aims, self.state(point, jnp), strict=False))
        held |= {} if controlled else model.neutral
        values = evaluate_all(self.job.definitions, self.coordinates(point, jnp) | held, jnp)
        prepared = self._program.prepare([jnp.float64(values[name]) for name in model.parameters])
        return lambda x: jnp.stack(self._program.step(tuple(x), prepared, polynomials=False))

    def _residual(self, point: Any, least: float) -> Any:
        """For a population f/x - 1, which stays regular where its branch meets extinction."""
        state = self.state(point, jnp)
        is_tiny = self.positive & (jnp.abs(state) < least * self._scale)
        state += jax.lax.stop_gradient(jnp.where(is_tiny, least * self._scale - state, 0))
        offset = self._map(point, controlled=False)(state) - state
        unit = jnp.where(self._is_circle, self._scale, jnp.hypot(self._scale, state))
        offset /= jnp.where(self.positive, state, unit)
        return short_way(offset, self._is_circle)

    def _traced_linearisation(self, point: Any) -> Any:
        slopes = jax.jacfwd(self._residual)(point, _SAFE_TO_DIFFERENTIATE)
        jacobian = jax.jacfwd(self._map(point, controlled=True))(self.state(point, jnp))
        return jnp.hstack([self._residual(point, _ALMOST_ZERO)[:, None], slopes, jacobian])

    def _traced_forms(self, point: Any, directions: Any) -> tuple[Any, Any]:
        def along(function: Callable[[Any], Any], direction: Any) -> Callable[[Any], Any]:
            return lambda x: jax.jvp(function, (x,), (direction,))[1]

        second = along(along(self._map(point, controlled=True), directions[0]), directions[1])
        return jax.jvp(second, (self.state(point, jnp),), (directions[2],))


@cache
def _pairs(count: int) -> tuple[Vector, ...]:
    return np.triu_indices(count, 1)


def test_value(system: System, kind: str, point: Vector) -> float:
    """A function that changes sign where this kind of bifurcation happens.

    It is a product over the multipliers: of μ - 1 for a fold, of μ + 1 for a flip, and of μ μ' - 1
    over pairs for Neimark-Sacker (Kuznetsov 2004, doi:10.1007/978-1-4757-3978-7, ch. 10). A product
    is smooth where multipliers cross or become complex, which no one multiplier is.
    """
    if kind == TURNING:
        return _turning(system, point)
    values = system.linearise(point).multipliers
    if kind == NEIMARK_SACKER:
        first, second = _pairs(values.size)
        return _signed_product(values[first] * values[second] - 1)
    return _signed_product(values + 1 if kind == FLIP else values - 1)


def _signed_product(factors: Vector) -> float:
    """The product's sign and zeros, from its four smallest factors, so that it cannot overflow."""
    smallest = np.sort(np.abs(factors))[:4].tolist()
    # Complex factors come in conjugate pairs, which leave the parity alone.
    sign = -1 if np.count_nonzero(factors.real < 0) % 2 else 1
    return sign * math.prod(size / math.hypot(1, size) for size in smallest)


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
    """A test function also changes sign where a map with corners makes it jump.

    At a true zero it is about as small as the point's error, which is far below 1e-6.
    """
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
