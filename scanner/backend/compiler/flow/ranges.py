"""A variable's least and greatest value within a step of the integrator, and its mean on a
circle."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scanner.backend.compiler.flow.levels import Level, share_to_zero
from scanner.common.arrays import Values


class Motion(NamedTuple):
    state: Array
    rates: Array
    accelerations: Array


def turning_point(first: Motion, last: Motion, step: Array) -> Array:
    """Each variable's value where its rate changes sign, or else at the first end.

    It is read off the polynomial of degree 5 that has the same motion at both ends. Its error is
    h^6/46080 of a swing, for a step of h radians: about a millionth.
    """
    early, late = first.rates * step, last.rates * step
    bent, bent_late = (0.5 * step * step * end.accelerations for end in (first, last))
    gap = last.state - first.state - early - bent
    slope_gap, bend_gap = late - early - 2 * bent, bent_late - bent
    third = 10 * gap - 4 * slope_gap + bend_gap
    fourth = -15 * gap + 7 * slope_gap - 2 * bend_gap
    fifth = 6 * gap - 3 * slope_gap + bend_gap
    share = early / (early - late)
    for _ in range(2):
        slope = early + share * (
            2 * bent + share * (3 * third + share * (4 * fourth + 5 * share * fifth))
        )
        share -= slope / (
            2 * bent + share * (6 * third + share * (12 * fourth + 20 * share * fifth))
        )
    rise = share * (early + share * (bent + share * (third + share * (fourth + share * fifth))))
    turns = ((early < 0) != (late < 0)) & (share > 0) & (share < 1)
    return first.state + jnp.where(turns, rise, 0)


def whole_turns(first: Motion, last: Motion, step: Array, circles: Values) -> Array:
    """The mean over a step of what wrapping takes off each variable."""
    per_length = (circles > 0) / (circles + (circles == 0))
    before, after = (circles * jnp.floor(end.state * per_length) for end in (first, last))
    seam, way = jnp.maximum(before, after), jnp.sign(after - before)
    early, late = (Level(way * (end.state - seam), way * end.rates) for end in (first, last))
    share = jnp.where(early.value < 0, share_to_zero(early, late, step), 0)
    return jnp.where(way == 0, before, after + (before - after) * share)
