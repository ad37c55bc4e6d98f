"""A flow's rates, linearised about a point: the step towards an equilibrium, and its eigenvalues.

A large flow's Jacobian is never formed. Its linear flow is advanced by short steps, and `krylov.py`
takes those as a map, whose leading multiplier comes from the eigenvalue that lies furthest right
(Tuckerman and Barkley 2000, doi:10.1007/978-1-4612-1208-9_20).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from scanner.backend import krylov
from scanner.backend.blocks import BlockMap, identity_like, largest
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.flow.modes import Mode
from scanner.backend.matrices import eigenvalues, solve

_MOST_DENSE = 32  # variables; the eigenvalues of a stiff flow are hard to part by its time steps
_MOST_WITH_HISTORY = 72  # which is far faster than its leading roots
_POWERS = 12
_ORDER, _STEP = 6, 0.5  # of the Taylor series that takes a step, and its length in the fastest time
_LEAST_STEPS = 4
_TRUNCATION = _STEP**_ORDER / math.factorial(_ORDER + 1)  # a rate's relative error, at most


class Linear(NamedTuple):
    decays: Array  # the eigenvalues' real parts, or of a large flow the greatest alone
    leading: Array  # the greatest of those
    error: Array | float  # of that, beyond rounding
    frequency: Array  # of the same eigenvalue
    fastest: Array  # of their moduli
    slowest: Array


class LinearFlow(NamedTuple):
    """All is in units of size."""

    step: BlockMap
    point: Array
    size: Array
    mode: Mode | None
    most_dense: int | None = None

    @property
    def is_large(self) -> bool:
        assert self.step.flow
        usual = _MOST_WITH_HISTORY if self.step.flow.history else _MOST_DENSE
        return len(self.point) > (self.most_dense or usual)

    def newton_step(self) -> tuple[Array, Array]:
        """Returns the point's offset from the root of its rates, and a bound on the length."""
        if self.is_large:
            time = _STEP / self._fastest()
            steps = jnp.full_like(time, _LEAST_STEPS, jnp.int32)

            def advanced(vector: Array, rates: Array | float = 0.0) -> Array:
                return self.step.each_for(
                    steps, lambda _, x: self._advanced(x, time, rates), vector
                )

            moved = advanced(jnp.zeros_like(self.point), self._rates(self.point))
            change, length, _ = krylov.fixed_point_step(advanced, moved, self._rounding)
            return -change, length
        value, matrix = self.step.with_jacobian(self._rates, self.point, self.size)
        limits = jnp.finfo(value.dtype)
        # The shift keeps the equation regular on a line of equilibria.
        shift = limits.eps**0.55 * jnp.abs(matrix).max(axis=(0, 1)) + limits.tiny**0.5
        change = solve(matrix - shift * identity_like(value), value[:, None])[:, 0]
        return change, jnp.abs(change).max(axis=0)

    def spectrum(self, is_wanted: Array, offset: Array) -> tuple[Linear, Array]:
        """Also returns the rates at an offset from the point."""
        if self.is_large:
            return self._without_matrix(is_wanted), self._pushed(offset)
        matrix = self.step.with_jacobian(self._rates, self.point, self.size)[1]
        real, imaginary, moduli = eigenvalues(matrix)
        if self.step.can_slide and self.mode:
            is_across = (real == real.min(axis=0)) & (self.mode.surface.sum(axis=0) > 0)
            real = jnp.where(is_across, -jnp.inf, real)
        leading = real.max(axis=0)
        frequency = jnp.where(real == leading, jnp.abs(imaginary), 0).max(axis=0)
        found = Linear(real, leading, 0.0, frequency, moduli[0], moduli[-1])
        return found, (matrix * offset).sum(axis=1)

    @property
    def _rounding(self) -> float:
        return float(jnp.finfo(self.point.dtype).eps)

    def _rates(self, point: Array) -> Array:
        return self.step.of_flow(FlowProgram.rates, point, self.mode) / self.size

    def _pushed(self, vector: Array) -> Array:
        return jax.jvp(self._rates, (self.point,), (vector * self.size,))[1]

    def _fastest(self) -> Array:
        """Estimates the greatest modulus by the power method."""

        def take_power(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            image = self._pushed(so_far[0])
            length = largest(image)
            recent = jnp.where(index < _POWERS // 2, 1, so_far[1] * length ** (2 / _POWERS))
            return image * jnp.where(length > 0, 1 / length, 0), recent

        first = krylov.generic_vector(self.point)
        found = lax.fori_loop(0, _POWERS, take_power, (first, first[0]))[1]
        return jnp.where(found > 0, found, 1)

    def _advanced(self, vector: Array, time: Array, rates: Array | float = 0.0) -> Array:
        """Takes a step of dx/dt = J x + rates, by Horner's rule."""

        def add_term(index: Array, total: Array) -> Array:
            share = time / (_ORDER - index).astype(time.dtype)
            return vector + share * (self._pushed(total) + rates)

        return lax.fori_loop(0, _ORDER, add_term, vector)

    def _without_matrix(self, is_wanted: Array) -> Linear:
        fastest = self._fastest()
        time, zero = _STEP / fastest, jnp.zeros_like(fastest)

        def push(vector: Array, laps: Array, factor: Array) -> Array:
            steps = (laps * _LEAST_STEPS).astype(jnp.int32)
            return self.step.each_for(steps, lambda _, x: factor * self._advanced(x, time), vector)

        rough = krylov.Leading(zero, zero, krylov.generic_vector(self.point))
        period = jnp.where(is_wanted, _LEAST_STEPS, 0).astype(jnp.int32)
        growth, error, vector = krylov.leading_growth(
            push, rough, period, 4 * _LEAST_STEPS, self._rounding
        )
        turn = krylov.angle_of(lambda x: self._advanced(x, time), vector)
        leading, frequency = growth / time, 2 * math.pi * turn / time
        modulus = jnp.sqrt(leading**2 + frequency**2)
        error = error / time + _TRUNCATION * modulus * (modulus / fastest) ** _ORDER
        return Linear(leading[None], leading, error, frequency, fastest, modulus)
