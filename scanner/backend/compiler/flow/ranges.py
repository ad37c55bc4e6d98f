"""A variable's least and greatest value within a step of the integrator, its peaks, and its mean on
a circle."""

from functools import reduce
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from scanner.backend.compiler.flow.levels import Level, share_to_zero
from scanner.common.arrays import Values


class Motion(NamedTuple):
    state: Array
    rates: Array
    accelerations: Array


class Peaks(NamedTuple):
    """Counts the maxima of a series. It must rise and fall by `least` for one to count."""

    weights: Array  # they pick the series from a vector of values
    least: Array
    way: Array  # 1 while it rises, and -1 while it falls
    furthest: Array  # that it has come on that way
    counted: Array

    def including(self, values: Array) -> "Peaks":
        value = jnp.where(self.weights > 0, values, 0).sum(axis=0)
        gain = self.way * (value - self.furthest)
        turns = gain < -self.least
        return self._replace(
            way=jnp.where(turns, -self.way, self.way),
            furthest=jnp.where(turns | (gain > 0), value, self.furthest),
            counted=self.counted + (turns & (self.way > 0)),
        )


class Extent(NamedTuple):
    """Of each variable so far. For an integral, it is that of its rate."""

    low: Array
    high: Array
    peaks: Peaks | None

    def including(self, values: Array) -> Self:
        """Takes the next values in the order of time. It ignores NaN."""
        return type(self)(
            jnp.where(values < self.low, values, self.low),
            jnp.where(values > self.high, values, self.high),
            self.peaks and self.peaks.including(values),
        )


def turning_point(first: Motion, last: Motion, step: Array, *, of_rates: bool = False) -> Array:
    """Each variable's value where its rate changes sign, or else at the first end; or the same for
    its rate.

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
    terms = [early, bent, third, fourth, fifth]  # of the powers from 1
    if of_rates:
        return first.rates + _rise_to_turn(_derived(terms)[1:], 2 * bent_late) / step
    return first.state + _rise_to_turn(terms, late)


def _derived(terms: list[Array]) -> list[Array]:
    return [power * term for power, term in enumerate(terms, 1)]


def _rise_to_turn(terms: list[Array], late: Array) -> Array:
    """Is for a polynomial that starts from 0, and has the slope `late` at 1."""

    def at(terms: list[Array], share: Array) -> Array:
        return reduce(lambda higher, term: term + share * higher, reversed(terms))

    slopes, share = _derived(terms), terms[0] / (terms[0] - late)
    for _ in range(2):
        share -= at(slopes, share) / at(_derived(slopes[1:]), share)
    turns = ((terms[0] < 0) != (late < 0)) & (share > 0) & (share < 1)
    return jnp.where(turns, share * at(terms, share), 0)


def whole_turns(first: Motion, last: Motion, step: Array, circles: Values) -> Array:
    """The mean over a step of what wrapping takes off each variable."""
    per_length = (circles > 0) / (circles + (circles == 0))
    before, after = (circles * jnp.floor(end.state * per_length) for end in (first, last))
    seam, way = jnp.maximum(before, after), jnp.sign(after - before)
    early, late = (Level(way * (end.state - seam), way * end.rates) for end in (first, last))
    share = jnp.where(early.value < 0, share_to_zero(early, late, step), 0)
    return jnp.where(way == 0, before, after + (before - after) * share)
