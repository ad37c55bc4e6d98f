"""Solving for a fixed point from one seed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scanner.backend.block_map import BlockMap
from scanner.backend.linear import solve
from scanner.backend.states import identity_like, join, split, where

ITERATIONS = 80
_SHORTEST_STEP = 2.0**-8  # as a share of Newton's
_FURTHEST_FACTOR = 10.0  # by which a positive variable may change in one step
_VANISHED = 1e-16  # a positive variable this far below its seed is heading for a root past 0


def with_jacobian(
    function: Callable[[Array], Array], point: Array, unit: Array
) -> tuple[Array, Array]:
    """The function, and its Jacobian for changes of one `unit` in each variable."""
    along = jax.vmap(lambda change: jax.jvp(function, (point,), (change,)), out_axes=(None, 1))
    return along(identity_like(point) * unit)


def damped_newton(step: BlockMap, seed: Array, size: Array, is_positive: Array) -> Array:
    """The fixed point that a damped Newton iteration reaches from the seed, or NaN.

    A variable that `is_positive` solves log(f/x) = 0 in place of f = x. That removes the root at
    0, keeps a tiny population as well determined as a large one, and tames exponential growth.
    """
    rounding = jnp.finfo(seed.dtype).eps

    def unit(x: Array) -> Array:
        return jnp.where(is_positive, x, jnp.maximum(jnp.abs(x), size))

    def residual(x: Array) -> Array:
        image = step(split(x))
        offset = join(step.displacement(image, split(x))) / size
        return jnp.where(is_positive, jnp.log(jnp.where(is_positive, join(image) / x, 1)), offset)

    def moved(x: Array, change: Array) -> Array:
        limited = jnp.clip(change, 1 / _FURTHEST_FACTOR - 1, _FURTHEST_FACTOR - 1)
        return join(step.wrap(split(x + jnp.where(is_positive, limited, change) * unit(x))))

    def improve(carry: Any) -> Any:
        count, going, solved, trial, (base, merit, change, share) = carry
        value, slopes = with_jacobian(residual, trial, unit(trial))
        solution = solve(slopes, jnp.stack([-value, jnp.full_like(value, rounding)], axis=1))
        new_change = solution[:, 0]
        # A population that rounding alone could move by 1% cannot be told from 0.
        is_clear = ~(is_positive & (jnp.abs(solution[:, 1]) > 1e-2)).any(axis=0)
        new_merit, length = jnp.sum(value * value, axis=0), jnp.abs(new_change).max(axis=0)
        # Next to extinction or a fold, rounding in the residual leaves the step uncertain.
        at_rounding = (new_merit <= (32 * rounding) ** 2) & (length <= 1e-2)
        arrived = going & ((length <= rounding**0.6) | at_rounding) & (new_merit <= rounding**0.5)
        better = (new_merit < merit) & (length < jnp.inf)
        search = where(
            better,
            (trial, new_merit, new_change, jnp.ones_like(share)),
            (base, merit, change, share / 2),
        )
        following = moved(*where(arrived, (trial, new_change), (search[0], search[3] * search[2])))
        trial = jnp.where(going, following, trial)
        has_vanished = (is_positive & (trial < _VANISHED * seed)).any(axis=0)
        going &= ~arrived & ~has_vanished & (search[3] >= _SHORTEST_STEP) & (search[1] < jnp.inf)
        going &= count + 1 < ITERATIONS
        return count + 1, going, solved | (arrived & is_clear), trial, search

    ones = jnp.ones_like(seed[0])
    search = (seed, jnp.inf * ones, jnp.zeros_like(seed), ones)
    carry = (jnp.int32(0), ones > 0, ones < 0, seed, search)
    _, _, solved, point, _ = step.until_done(lambda carry: carry[1], improve, carry)
    # A variable that cannot leave 0 is put right on it, since the map may be cut off just beyond.
    is_tiny = ~is_positive & (jnp.abs(point) <= 4 * rounding * size)
    stays = join(step(split(jnp.where(is_tiny, 0, point)))) == 0
    return jnp.where(solved, jnp.where(is_tiny & stays, 0, point), jnp.nan)
