"""One step of the implicit method Radau IIA, with five stages and of order 9, for stiff flows.

The step is the polynomial whose slope equals the rates at five times, the last of them its end. It
damps a mode however fast that decays. Its equations are solved by Newton's method with one
Jacobian, and in the eigenvectors of the method's matrix they fall apart into three systems of the
state's size (Hairer and Wanner 1996, doi:10.1007/978-3-642-05221-7, IV.5 and IV.8).

The Jacobian only steers the iteration. So a tangent can share the state's, an integral needs none,
and a derivative of the step takes no second derivative of the rates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler.flow.control import greater
from scanner.backend.compiler.flow.ranges import Motion
from scanner.backend.compiler.flow.solver import Problem, Solver, Step
from scanner.common.arrays import Values

STAGES = 5
_MOST_ITERATIONS = 12
_SOLVED = 0.03  # of the tolerance; this error has the same sign from one step to the next
_TRUE_RATES = 0.05  # the most by which a watched rate may miss the polynomial's slope
_ROUNDINGS = 8
_HALVES = 300.0  # a squared error at which the step is halved


def _collocation() -> tuple[Values, Values]:
    """Returns 0 and the stages' times, and the matrix that takes a polynomial's values there to its
    slopes (Berrut and Trefethen 2004, doi:10.1137/S0036144502417715)."""
    roots = np.polynomial.legendre.legroots([0] * (STAGES - 1) + [-1, 1])
    times = np.concatenate([[0], (roots[:-1] + 1) / 2, [1]])
    gaps = times[:, None] - times + np.eye(STAGES + 1)
    slopes = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1) / gaps
    return times, slopes - np.diag(slopes.sum(axis=1))


def _modes(matrix: Values) -> tuple[Values, Values, Values]:
    """Returns the real eigenvalue and one of each pair; and the real matrices that lead to their
    modes and back. The modes' real parts come first, and then the pairs' imaginary parts."""
    values, vectors = np.linalg.eig(matrix)
    kept = np.argsort(values.imag)[STAGES // 2 :]
    back = np.hstack([vectors[:, kept].real, -vectors[:, kept[1:]].imag])
    return values[kept], np.linalg.inv(back), back


TIMES, SLOPES = _collocation()
_SHIFTS, _TO_MODES, _FROM_MODES = _modes(SLOPES[1:, 1:])


def _combined(weights: Values, rows: Array) -> Array:
    return (jnp.asarray(weights, rows.dtype)[..., None] * rows).sum(axis=-2)


class _Inverses(NamedTuple):
    """Of shift - step J, for each of the shifts."""

    real: Array
    imaginary: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Inverses":
        """Gauss-Jordan elimination, without pivoting. If that loses digits, the iteration fails and
        the step is shortened, which makes the diagonal dominant."""
        places, identity = jnp.arange(len(matrix)), np.eye(len(matrix), dtype=matrix.dtype)

        def eliminate(k: Array, parts: _Inverses) -> _Inverses:
            def at(x: Array, axis: int) -> Array:
                return lax.dynamic_slice_in_dim(x, k, 1, axis, allow_negative_indices=False)

            is_own = places == k
            (a, b), (c, d) = ([at(x, axis) for x in parts] for axis in (1, 2))
            p, q = at(a, 2), at(b, 2)
            p, q = (x * (1 / (p * p + q * q)) for x in (p, -q))
            a, b = jnp.where(is_own, 1, a), jnp.where(is_own, 0, b)
            a, b = a * p - b * q, a * q + b * p
            real, imaginary = (jnp.where(is_own, 0, x) for x in parts)
            return _Inverses(
                jnp.where(is_own[:, None], a, real - (c * a - d * b)),
                jnp.where(is_own[:, None], b, imaginary - (c * b + d * a)),
            )

        real, imaginary = (
            x.astype(matrix.dtype)[:, None, None] * identity for x in (_SHIFTS.real, _SHIFTS.imag)
        )
        first = cls(real - matrix, imaginary + jnp.zeros_like(matrix))
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, first)

    def of_first(self, vector: Array) -> Array:
        """Applies the real one to each part of the state's size."""
        return (self.real[0] * vector.reshape(-1, 1, self.real.shape[-1])).sum(axis=-1).ravel()

    def solve(self, residual: Array) -> Array:
        """Returns the stages' change, for a residual with a row for each."""
        modes, pairs = _combined(_TO_MODES, residual), len(_SHIFTS) - 1
        x, y = modes[1:].reshape(2, pairs, -1, 1, self.real.shape[-1])
        a, b = (part[1:, None] for part in self)
        parts = ((a * x - b * y).sum(axis=-1), (a * y + b * x).sum(axis=-1))
        found = [self.of_first(modes[0])[None], *(part.reshape(pairs, -1) for part in parts)]
        return _combined(_FROM_MODES, jnp.concatenate(found))


class _Iterate(NamedTuple):
    """Flags are floats, and lengths are squared."""

    going: Array
    taken: Array
    offsets: Array  # of each stage from the step's start
    length: Array  # of the last change
    left: Array  # the error that remains


def _misses(rises: Array, slopes: Array, rows: slice) -> Array:
    """A fast variable's rate magnifies its error, which would make false maxima."""
    usual = jnp.abs(slopes[:, rows]).sum(axis=0) / STAGES
    return (jnp.abs(rises[-1, rows] - slopes[-1, rows]) > _TRUE_RATES * usual).any()


def take_step(problem: Problem, values: Array, first: Array, time: Array, step: Array) -> Step:
    times = jnp.asarray(TIMES[1:], values.dtype)
    start, speeds, now, length = lax.stop_gradient((values, first, time, step))
    inverses = _Inverses.of(
        length * problem.jacobian(start + length / 2 * speeds, now + length / 2)
    )
    per_unit = problem.per_unit(start + length * speeds)
    rounding = (_ROUNDINGS * jnp.finfo(values.dtype).eps / problem.tolerance) ** 2
    one, held = jnp.ones_like(length), len(per_unit)  # the rest are integrals

    def improve(old: _Iterate) -> _Iterate:
        def at_stage(stage: tuple[Array, Array]) -> Array:
            return step * problem.rates(values + stage[0], time + stage[1] * step)

        rises = lax.map(at_stage, (old.offsets, times))
        own = old.offsets[:, :held]
        slopes = _combined(SLOPES[1:, 1:], own)
        change = inverses.solve(rises[:, :held] - slopes)
        offsets = own + change
        if held < len(values):
            integrals = _combined(np.linalg.inv(SLOPES[1:, 1:]), rises[:, held:])
            offsets = jnp.concatenate([offsets, integrals], axis=1)
        size = ((lax.stop_gradient(change) * per_unit) ** 2).sum() / STAGES
        ratio = size / old.length
        left = size * jnp.where(old.taken < 2, 1, jnp.minimum(4 * ratio, 1))
        if problem.peaking.stop > problem.peaking.start:
            is_rough = _misses(*lax.stop_gradient((rises, slopes)), problem.peaking)
            left = jnp.where(is_rough & (size > rounding), greater(left, 2), left)
        going = (left > _SOLVED**2) & (old.taken + 1 < _MOST_ITERATIONS)
        going &= (ratio < 0.5) | ((old.taken < 3) & (ratio < 100))
        return _Iterate(
            jnp.where(going | (old.taken < 1), one, 0), old.taken + 1, offsets, size, left
        )

    guess = _Iterate(one, 0 * one, times[:, None] * (step * first), jnp.inf * one, one)
    last = lax.while_loop(lambda x: x.going > 0, improve, guess)
    offsets, per_step = last.offsets, 1 / step
    early, late = _combined(SLOPES[[0, -1], 1:], offsets) * per_step
    bent, bent_late = _combined((SLOPES @ SLOPES)[[0, -1], 1:], offsets) * per_step * per_step
    end = values + offsets[-1]

    # The slope at the start is the one that the polynomial was not fitted to. Its miss is of order
    # 6, and the step's error is far smaller.
    miss = inverses.of_first(length * (speeds - lax.stop_gradient(early))[:held])
    slack = problem.tolerance**-0.25
    error = ((miss * problem.per_unit(lax.stop_gradient(end)) * (1 / slack)) ** 2).sum()
    error = jnp.where(last.left <= 1, error, jnp.maximum(error, _HALVES) + 0 * last.left)
    motions = Motion(values, early, bent), Motion(end, late, bent_late)
    return Step(end, late, error, motions=motions)


RADAU = Solver(take_step, 6, is_implicit=True)
