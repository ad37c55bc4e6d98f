"""Running an orbit through its transient, and finding how closely it returns to where it was.

An orbit that is settling on a cycle of period p nearly repeats after p steps, so its closest return
proposes a period, for `cycles.py` to test. Each variable is measured in units of its own size, so
that no result depends on the user's units. The two factors below only decide when a cycle is
proposed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scanner.backend.blocks import (
    BlockMap,
    first_of,
    largest,
    where,
    widen,
)
from scanner.backend.compiler.elementary import computed_once
from scanner.measures.orbit.records import Cell, Orbit, Purpose, Search, Stage
from scanner.measures.orbit.settings import TOLERANCES, tolerances_of

# A variable that tends to 0 has no size of its own, and borrows this share of its past peak.
_BORROWED_SIZE = 1e-4
HEADROOM = 1e3  # a variable's unit is at most this many times its present value


class Scales:
    """The units of distance, after a window in which each variable kept from `low` to `high`."""

    def __init__(self, step: BlockMap, past_peak: Array, low: Array, high: Array) -> None:
        self._tolerances = TOLERANCES[low.dtype]
        self._circles = step.lengths
        self._magnitude = jnp.maximum(-low, high)
        self.peak = jnp.maximum(past_peak, self._magnitude)
        borrowed = jnp.maximum(_BORROWED_SIZE * self.peak, self._tolerances.least_size)
        self.size = self._with_circles(jnp.maximum(self._magnitude, borrowed))
        # A population that crashes to 1e-100 and recovers has not stood still in between. So a
        # variable that keeps its sign is also held to its own value.
        keeps_sign = ((low > 0) | (high < 0)) & (self._circles == 0)
        self._headroom = jnp.where(keeps_sign, HEADROOM, jnp.inf).astype(low.dtype)

    def unit_of_gaps(self, state: Array) -> Array:
        """For returns to this state."""
        value = jnp.maximum(jnp.abs(state), jnp.finfo(state.dtype).tiny)
        held = jnp.minimum(self.size, self._headroom * value)
        # Held so, a variable that is dying away would never return.
        return jnp.maximum(value, jnp.where(self._magnitude >= self.size, held, self.size))

    def strict_size(self, state: Array) -> Array:
        """Each variable's own magnitude, unless that may be no more than rounding error."""
        floor = jnp.maximum(self._tolerances.vanished * self.peak, self._tolerances.least_size)
        here = jnp.fmin(self._magnitude, self._headroom * jnp.abs(state))
        return self._with_circles(jnp.where(self._magnitude > floor, here, self.size))

    def _with_circles(self, size: Array) -> Array:
        return jnp.where(self._circles > 0, self._circles, size)


def distance(step: BlockMap, point: Array, origin: Array, per_size: Array) -> Array:
    return computed_once(largest(step.offset(point, origin) * per_size))


class _Looking(NamedTuple):
    state: Array
    lag: Array  # a float, since a narrower integer would cost shuffles at every step
    gap: Array
    low: Array
    high: Array


def closest_return(step: BlockMap, orbit: Orbit, window: Array, enough: float) -> Orbit:
    """The orbit after `window` more steps, with its closest return within them.

    A longer lag wins only if it halves the gap, and none does once the gap is below `enough`.
    """
    anchor, swung = orbit.state, _with_swings(step, orbit.state)
    before = Scales(step, orbit.peak, *swung(orbit.low, orbit.high))
    per_size = 1 / before.unit_of_gaps(orbit.state)

    def look(index: Array, seen: _Looking) -> _Looking:
        state = step(seen.state)
        apart = distance(step, state, anchor, per_size)
        closer = (2 * apart < seen.gap) & (seen.gap > enough)
        lag = jnp.where(closer, (index + 1).astype(apart.dtype), seen.lag)
        gap = jnp.where(closer, apart, seen.gap)
        return _Looking(state, lag, gap, *widen(seen.low, seen.high, state))

    one = jnp.ones_like(orbit.gap)
    first = _Looking(anchor, one, jnp.inf * one, anchor, anchor)
    seen = step.loop(jnp.int32(0), window, look, first)
    state, (low, high) = seen.state, swung(seen.low, seen.high)
    scales = Scales(step, orbit.peak, low, high)
    gap = jnp.where(step.never_repeats, jnp.inf, seen.gap)
    sizes = scales.size, scales.strict_size(state)
    return Orbit(state, scales.peak, low, high, *sizes, seen.lag.astype(jnp.int32), gap)


def _with_swings(step: BlockMap, state: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Widens the range of each variable of a flow that passes through 0 between samples. It may be
    sampled just there, and then its size is that of its swing."""
    if not step.flow:
        return lambda low, high: (low, high)
    ahead = step.survey(state)
    least, most = (jnp.concatenate([x, jnp.ones_like(x[:1])]) for x in (ahead.low, ahead.high))
    swings = (least <= 0) & (most >= 0)
    return lambda low, high: where(
        swings, (jnp.fmin(low, least), jnp.fmax(high, most)), (low, high)
    )


def is_bounded(step: BlockMap, orbit: Orbit, escape: Array) -> Array:
    """An orbit that has stopped does not count as such, until `resting.py` has looked at it."""
    is_within = step.free((orbit.peak <= escape) & (jnp.abs(orbit.state) <= escape)).all(axis=0)
    return is_within & jnp.logical_not(step.stepping.has_stopped(orbit.state))


def skip(step: BlockMap, cell: Cell, steps: Array) -> Cell:
    state = step.iterate(step.unlocked(cell.orbit.state), steps)
    return cell._replace(orbit=cell.orbit._replace(state=state))


def advance(step: BlockMap, cell: Cell, steps: Array, window: Array, escape: Array) -> Cell:
    """A part of the transient. An orbit that then returns closely is tested as a cycle."""
    returned = tolerances_of(step).returned
    orbit = closest_return(step, skip(step, cell, steps).orbit, window, returned)
    return cell._replace(
        stage=first_of(
            (~is_bounded(step, orbit, escape), Stage.DONE),
            (orbit.gap <= returned, Stage.SEARCHING),
            otherwise=Stage.RUNNING,
        ),
        rank=orbit.lag,
        orbit=orbit,
        search=Search(jnp.full_like(orbit.lag, Purpose.SETTLE), orbit.lag, cell.search.has_cycle),
    )
