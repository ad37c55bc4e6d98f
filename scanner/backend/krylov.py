"""Linear algebra for a large model, whose Jacobian is known only by what it does to a vector.

Arnoldi's iteration builds an orthonormal basis from a vector and its successive images, in which
the operator is a small Hessenberg matrix. That matrix stands in for it, both in solving an equation
and in finding its leading eigenvalue (Saad 2011, doi:10.1137/1.9781611970739, ch. 6). So time and
memory grow with the number of variables, and not with its square or its cube.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import largest, repeat, where
from scanner.backend.compiler.elementary import exp, log, turns
from scanner.backend.matrices import solve

Operator = Callable[[Array], Array]  # on a vector for each cell

MOST_DENSE = 16  # variables; up to here the whole Jacobian costs no more than a basis
_VECTORS = 12
_SQUARINGS = 26  # the 2^26th root of a power's norm is the spectral radius, to some 1e-8
_MOST_ROUNDS = 7
_PRECISE = 1e-5  # an error of the growth in a step, at which no more rounds are taken
_CLEAR, _NEAR_ZERO = 20, 0.01  # errors from 0 that show its sign; and a growth that needs more care


def generic_vector(like: Array) -> Array:
    """Returns one with a share of every mode of a lattice. RandomState's streams never change."""
    entries = np.random.RandomState(0).uniform(-0.7, 1, (len(like), 1))
    return jnp.broadcast_to(jnp.asarray(entries, like.dtype), like.shape)


def _normalised(vector: Array) -> tuple[Array, Array]:
    """Returns it with length 1, and its length. A vector of zeros stays so."""
    greatest = largest(vector)
    vector = vector * jnp.where(greatest > 0, 1 / greatest, 1)
    length = jnp.sqrt((vector * vector).sum(axis=0))
    return vector * jnp.where(length > 0, 1 / length, 1), length * greatest


class _Basis(NamedTuple):
    vectors: Array  # (vector, variable, cell), with one more than the matrix has columns
    columns: Array  # of the Hessenberg matrix, each with one more entry

    @property
    def matrix(self) -> Array:
        return jnp.swapaxes(self.columns[:, :-1], 0, 1)

    def combined(self, weights: Array) -> Array:
        return (self.vectors[:-1] * weights[:, None]).sum(axis=0)

    def miss(self, weights: Array) -> Array:
        """Returns the length of the part of that combination's image which the basis lacks."""
        return jnp.abs(self.columns[-1, -1] * weights[-1])


def _arnoldi(apply: Operator, first: Array, noise: float) -> _Basis:
    """Uses modified Gram-Schmidt. Once an image holds nothing new, the later vectors are 0,
    and cost nothing."""
    rows = jnp.arange(_VECTORS + 1)[:, None]

    def extend(index: Array, basis: _Basis) -> _Basis:
        def remove(earlier: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = lax.dynamic_index_in_dim(basis.vectors, earlier, keepdims=False)
            share = (vector * so_far[0]).sum(axis=0)
            return so_far[0] - share * vector, jnp.where(rows == earlier, share, so_far[1])

        image = apply(lax.dynamic_index_in_dim(basis.vectors, index, keepdims=False))
        rest, column = repeat(index + 1, remove, (image, jnp.zeros_like(basis.columns[0])))
        length = jnp.sqrt((rest * rest).sum(axis=0))
        is_spent = length <= noise**0.6 * largest(column)
        column = jnp.where((rows == index + 1) & ~is_spent, length, column)
        vector = rest * jnp.where(is_spent, 0, 1 / length)
        return _Basis(
            lax.dynamic_update_index_in_dim(basis.vectors, vector, index + 1, 0),
            lax.dynamic_update_index_in_dim(basis.columns, column, index, 0),
        )

    columns = jnp.zeros((_VECTORS, _VECTORS + 1, first.shape[-1]), first.dtype)
    empty = _Basis(jnp.where(rows[..., None] == 0, first, 0), columns)

    def goes_on(so_far: tuple[Array, _Basis]) -> Array:
        latest = lax.dynamic_index_in_dim(so_far[1].vectors, so_far[0], keepdims=False)
        return (so_far[0] < _VECTORS) & (latest != 0).any()

    return lax.while_loop(goes_on, lambda x: (x[0] + 1, extend(*x)), (jnp.int32(0), empty))[1]


class Correction(NamedTuple):
    change: Array
    length: Array  # of its largest entry, with what the basis may have missed
    gain: Array  # an estimate of the norm of (I - M)^-1


def fixed_point_step(apply: Operator, residual: Array, noise: float) -> Correction:
    """Solves (I - M) x = residual within one basis, which serves as an inexact step of Newton's
    method (Knoll and Keyes 2004, doi:10.1016/j.jcp.2003.08.010)."""
    first, length = _normalised(residual)
    basis = _arnoldi(
        apply, jnp.where(length > 0, first, _normalised(generic_vector(first))[0]), noise
    )
    identity = jnp.eye(_VECTORS, dtype=first.dtype)[..., None]
    sides = jnp.stack([identity[0] * length, generic_vector(basis.matrix[0])], axis=1)
    weights, probed = jnp.swapaxes(solve(identity - basis.matrix, sides), 0, 1)
    change, gain = basis.combined(weights), largest(probed)
    return Correction(change, largest(change) + gain * basis.miss(weights), gain)


def _dominant(matrix: Array) -> tuple[Array, Array]:
    """Returns the logarithm of the spectral radius, and a unit vector of the leading eigenspace.

    Repeated squaring needs no gap between the moduli (Gelfand's formula).
    """

    def square(_: Array, so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, logarithm, share = so_far
        norm = largest(power)
        power = power * jnp.where(norm > 0, 1 / norm, 0)
        return (power[:, :, None] * power).sum(axis=1), logarithm + share * log(norm), share / 2

    zero = jnp.zeros_like(matrix[0, 0])
    power, logarithm, _ = lax.fori_loop(0, _SQUARINGS, square, (matrix, zero, zero + 1))
    return logarithm, _normalised(power[:, 0])[0]


class Leading(NamedTuple):
    """Of the eigenvalue with the greatest modulus."""

    growth: Array  # the logarithm of that modulus, for one step
    error: Array  # of that growth
    vector: Array  # in its eigenspace


class _Rounds(NamedTuple):
    taken: Array
    going: Array
    laps: Array
    found: Leading


def leading_growth(
    push: Callable[[Array, Array, Array], Array],
    rough: Leading,
    period: Array,
    least_steps: int,
    noise: float,
    most_steps: float = float("inf"),
) -> Leading:
    """`push` takes a vector, a number of laps, and a factor to apply in each step. A lap has
    `period` steps, and a cell with none is left out.

    The modes of a lattice have nearly equal multipliers, which a power of the operator spreads out.
    So each round takes twice the laps of the one before, and starts from its eigenvector. The error
    is the last round's change, or more if its eigenvector still fits badly. No round beyond
    the first few pushes a vector for over `most_steps`.
    """
    lap_steps = period.astype(rough.growth.dtype)

    def take_round(old: _Rounds) -> _Rounds:
        laps, guess = jnp.where(old.going, old.laps, 0), old.found.growth
        factor, steps = exp(-guess), laps * lap_steps
        basis = _arnoldi(lambda x: push(x, laps, factor), _normalised(old.found.vector)[0], noise)
        logarithm, weights = _dominant(basis.matrix)
        misfit = jnp.where(basis.miss(weights) == 0, 0, basis.miss(weights) * exp(-logarithm))
        growth = guess + logarithm / steps
        error = jnp.maximum(jnp.abs(growth - guess), misfit**2 / steps) + 1e-7 / steps
        is_finite = jnp.isfinite(growth)
        found = where(
            is_finite,
            Leading(growth, error, basis.combined(weights)),
            old.found._replace(growth=growth, error=jnp.where(growth < 0, 0, jnp.inf)),
        )
        # A mode that grows only slightly faster than the rest takes longer to show.
        is_tried = old.taken >= jnp.where(jnp.abs(growth) < _NEAR_ZERO, 2, 1)
        is_clear = _CLEAR * error < jnp.abs(growth)
        is_done = is_tried & is_clear & ((error < max(_PRECISE, noise**0.6)) | (growth > 0))
        going = old.going & is_finite & ~is_done & (old.taken + 1 < _MOST_ROUNDS)
        going &= ~is_tried | (2 * steps <= most_steps)
        return _Rounds(old.taken + 1, going, 2 * old.laps, where(old.going, found, old.found))

    laps = jnp.ceil(least_steps / jnp.maximum(lap_steps, 1))
    first = _Rounds(jnp.int32(0), (period > 0) & jnp.isfinite(rough.growth), laps, rough)
    return lax.while_loop(lambda x: x.going.any(), take_round, first).found


def angle_of(apply: Operator, vector: Array) -> Array:
    """Returns an eigenvalue's angle in turns, from 0 to 1/2, given a vector of its eigenspace.

    For a complex pair, the vector and its image span a plane that the operator keeps.
    """
    first = _normalised(vector)[0]

    def follow(_: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
        vector, *before = so_far
        image = apply(vector)
        along, own = (first * image).sum(axis=0), (vector * image).sum(axis=0)
        return *_normalised(image - own * vector), along, own, before[0], before[2]

    zero = jnp.zeros_like(first[0])
    _, _, b, d, c, a = lax.fori_loop(0, 2, follow, (first, *[zero] * 5))
    square = -(((a - d) / 2) ** 2) - b * c
    is_pair = (square > 0) & (c > 1e-3 * jnp.abs(a))
    return jnp.where(is_pair, turns(jnp.sqrt(square), (a + d) / 2), jnp.where(a < 0, 0.5, 0))
