"""Finding the zeros of an expression within a step, from its value and slope at the two ends.

The cubic through those stands in for the expression. By Descartes' rule of signs, a polynomial has
no more zeros in an interval than its Bernstein coefficients have changes of sign. Raised to degree
4, the cubic's own error falls on the middle coefficient alone, so that one is taken with a margin
either way. A step in which a zero could hide is shortened.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_MOST_BEND = 0.05  # of a level in one step, as a share of its size; a sine then moves by a radian
# The middle coefficient's doubt, as shares of the slopes and of the bend. They are 8/3 of the
# cubic's error for a sine that moves by two radians.
_DOUBT_BY_SLOPES, _DOUBT_BY_BEND = 0.027, 0.15
_MOST_SHARE = 0.95  # of a step that is cut short at a turning point


class Level(NamedTuple):
    value: Array
    slope: Array  # by time

    def times(self, factor: Array) -> "Level":
        return Level(self.value * factor, self.slope * factor)


def _bend(first: Level, last: Level, step: Array) -> Array:
    return jnp.abs(last.value - first.value - 0.5 * step * (first.slope + last.slope))


def is_resolved(first: Level, last: Level, step: Array) -> Array:
    """The state's own error cannot show an expression that swings faster than the state does."""
    sizes = jnp.abs(first.value) + jnp.abs(last.value)
    slopes = step * (jnp.abs(first.slope) + jnp.abs(last.slope))
    return ~(_bend(first, last, step) > _MOST_BEND * (sizes + slopes))


def may_hide_zeros(first: Level, last: Level, step: Array) -> Array:
    """Says whether a level that starts at or above 0 may go below it and come back."""
    early, late = first.slope * step, last.slope * step
    second, fourth = first.value + 0.25 * early, last.value - 0.25 * late
    middle = 0.5 * (first.value + last.value) + (early - late) * (1 / 6)
    doubt = _DOUBT_BY_SLOPES * (jnp.abs(early) + jnp.abs(late))
    doubt += _DOUBT_BY_BEND * _bend(first, last, step)
    ends_above = last.value > 0
    rises_late = (fourth > 0) | ends_above
    return (
        ((second < 0) & ((middle + doubt > 0) | rises_late))
        | ((middle < doubt) & rises_late)
        | ((fourth < 0) & ends_above)
    )


def share_to_zero(first: Level, last: Level, step: Array, iterations: int = 1) -> Array:
    """Returns the share of a step after which a level that changes sign is 0, or else a half."""
    early, late, rise = first.slope * step, last.slope * step, last.value - first.value
    cubic = early + late - 2 * rise
    square, share = rise - early - cubic, -first.value / rise
    for _ in range(iterations):
        value = first.value + share * (early + share * (square + share * cubic))
        share -= value / (early + share * (2 * square + 3 * share * cubic))
    return jnp.where((early * rise > 0) & (share > 0) & (share < 1), share, 0.5)


def share_to_turn(first: Level, last: Level) -> Array:
    """Returns the share of a step after which a falling level turns, or else a half."""
    share = first.slope / (first.slope - last.slope)
    share = jnp.where(share < _MOST_SHARE, share, _MOST_SHARE)
    return jnp.where((first.slope < 0) & (last.slope > 0), share, 0.5)
