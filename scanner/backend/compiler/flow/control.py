"""Choosing the length of an integrator's steps, for a solver of any order.

A step's error is held to the tolerance relative to the largest variable, and to a hundred times
that relative to each variable's own size. So a population stays accurate however far it falls. A
state that stands still, such as one free of disease, would allow steps far too long for its
neighbours. So where a derivative is wanted, a tangent rides along and has its error held too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from scanner.backend.compiler.elementary import bits_of
from scanner.backend.compiler.flow.augmented import Layout
from scanner.backend.compiler.flow.equations import Equations
from scanner.backend.compiler.flow.solver import Solver

_SMALL_SLACK = TANGENT_SLACK = 100  # times the tolerance
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.72, 0.2, 5.0
# A variable that is nothing but rounding error, or that a jump starts from 0, can meet no relative
# tolerance. So after many steps, or a very short one, its size counts as at least a share of its
# start. Declared populations never get this.
_PATIENCE, _VERY_SHORT, LEAST_SIZE = 512, 1e-6, 1e-4
# At an equilibrium the steps would overflow. A stiff flow's may grow by the square of this.
_LONGEST = 1e12  # times the first step


def lesser(a: Array, b: Array | float) -> Array:
    """Takes one instruction, unlike `jnp.minimum`. If `a` is NaN, it returns `b`."""
    return jnp.where(a < b, a, b)


def greater(a: Array, b: Array | float) -> Array:
    return jnp.where(a > b, a, b)


def growth(squared_error: Array, order: int) -> Array:
    """Returns the factor that would bring a step's error just below 1, or the least one for NaN.

    A float's bits rise with its logarithm, so a shift takes a root, to within 6%. An order that is
    no power of two counts as the next one, which only makes the steps change more gently.
    """
    bits, dtype, places = bits_of(squared_error), squared_error.dtype, (2 * order - 1).bit_length()
    one, safety = (np.array(x, dtype).view(bits.dtype) for x in (1, _SAFETY))
    shifted = lax.shift_right_logical(bits, jnp.full_like(bits, places))
    factor = lax.bitcast_convert_type(safety + (one >> places) - shifted, dtype)
    return greater(lesser(factor, _MOST_FACTOR), _LEAST_FACTOR)


def deepest_contraction(dtype: DTypeLike, variables: int) -> float:
    """Returns how far a transverse tangent is followed in one return, since that takes short steps.
    In the plane, Liouville's formula gives the rest."""
    return float(jnp.finfo(dtype).tiny) ** (0.7 if variables > 2 else 0.07)


class StepControl:
    """It serves one integration, whose start gives the scales of the state and of time."""

    def __init__(
        self,
        equations: Equations,
        layout: Layout,
        solver: Solver,
        motion: tuple[Array, Array, Array],
    ) -> None:
        """`motion` holds the state, its rates and its accelerations, at the start."""
        self._flow, self._circles, self._layout = equations.flow, equations.circles, layout
        self._populations, self._order = equations.parts.populations, solver.order
        self._longest = _LONGEST ** (1 + solver.is_implicit)
        terms, (start, rates, accelerations) = equations.frozen.terms, motion
        self._reach, self._limits = terms.reach, jnp.finfo(start.dtype)
        self._per_size = 1 / greater(jnp.abs(start), self._reach)
        # From the time in which the rates change. It is bold, since each sampling starts afresh.
        own = slice(len(start) - self._flow.integrals)
        speed, bend = (jnp.abs(x * self._per_size)[own].max() for x in (rates, accelerations))
        span = speed / greater(bend, speed * speed)
        span = jnp.where((span > 0) & (span < jnp.inf), span, 1)
        step = span * (5 * self._flow.tolerance ** (1 / solver.order))
        if self._flow.is_forced or self._flow.prelude:  # a stimulus may be about to end a rest
            step = greater(
                step, _VERY_SHORT * jnp.where(terms.period > 0, terms.period, self._flow.prelude)
            )
        self.first_step = step if self._flow.has_section else lesser(step, terms.period / 8)

    def allowed(self, step: Array, rates: Array) -> Array:
        """Holds a step to the job's longest, and to a quarter turn of every angle."""
        if self._circles.any():
            speeds = jnp.abs(lax.stop_gradient(self._layout.split(rates).state))
            step = lesser(
                jnp.where(self._circles > 0, self._circles / 4 / speeds, jnp.inf).min(), step
            )
        return lesser(step, self._flow.longest_step) if self._flow.longest_step else step

    def following(self, length: Array, squared_error: Array) -> Array:
        return lesser(length * growth(squared_error, self._order), self._longest * self.first_step)

    def is_stuck(self, step: Array, time: Array) -> Array:
        return step < self._limits.eps * (jnp.abs(time) + self.first_step)

    def is_lenient(self, step: Array, trials: Array) -> Array:
        return (trials > _PATIENCE) | (step < _VERY_SHORT * self.first_step)

    def per_unit(self, before: Array, after: Array, least_size: Array) -> Array:
        """Returns the reciprocals of the errors that the state and the tangent may have."""
        (old, old_tangent, *_), (new, new_tangent, *_) = map(self._layout.split, (before, after))
        circles, tolerance = self._circles, self._flow.tolerance
        tiny = self._limits.tiny * max(2.0**40, 1 / tolerance)  # its error's reciprocal is finite
        is_population = np.isin(range(len(old)), self._populations)
        sizes = greater(jnp.abs(old), jnp.abs(new))
        is_integral = self._flow.is_integral(len(old))
        if (is_line := (circles == 0) & ~is_integral).sum() > 1:
            held = lesser(_SMALL_SLACK * sizes, jnp.where(is_line, sizes, 0).max())
            sizes = jnp.where(is_integral, sizes, held) if is_integral.any() else held
        if is_integral.any():  # each starts from 0, and may add up nothing but rounding
            least_size = jnp.where(is_integral, LEAST_SIZE, least_size)
        sizes += jnp.where(is_population, 0, least_size * self._reach) + tiny
        per_unit = (1 / tolerance) / jnp.where(circles > 0, circles / 4, sizes)
        if not len(old_tangent):
            return per_unit
        own = greater(jnp.abs(old_tangent), jnp.abs(new_tangent)) * self._per_size
        length = own.sum()
        # Where a variable is 0 for good, its tangent stands in for it, and may fall as far.
        stands_in = (old == 0) & (new == 0)
        units = jnp.where(stands_in, own + least_size * length, TANGENT_SLACK * length)
        if self._layout.augmentation.is_transverse:
            first = self._layout.split(self._layout.first(old)).tangent
            units += (
                deepest_contraction(old.dtype, len(old)) * (jnp.abs(first) * self._per_size).sum()
            )
        return jnp.concatenate([per_unit, self._per_size / (tolerance * units + tiny * 2.0**20)])
