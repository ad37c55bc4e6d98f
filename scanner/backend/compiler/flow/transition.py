"""Passing from one mode of a switched flow to the next, when a guard is due.

The orbit is carried the last instant to the guard's zero, the switches and events act there, and
it is carried back by the same time under the new rates. A nearby orbit needs another time, so the
Jacobian of this zero-time discontinuity map is the saltation matrix (di Bernardo, Budd, Champneys
and Kowalczyk 2008, doi:10.1007/978-1-84628-708-4, section 2.5).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler.flow import guards, runge_kutta, triggers
from scanner.backend.compiler.flow.equations import Equations
from scanner.backend.compiler.flow.events import happened
from scanner.backend.compiler.flow.guards import Resolution, Watched
from scanner.backend.compiler.flow.levels import Level
from scanner.backend.compiler.flow.modes import HeldEquations, Mode, traced_once
from scanner.backend.compiler.flow.section import along_level
from scanner.backend.compiler.flow.segment import where

_PARALLEL = 1e-3  # two guards whose delays by a shift agree to this share have one surface
_MOST_WINDOWS = 16  # a guard that is further below 0 got there by a jump


class Passed(NamedTuple):
    state: Array  # at the time at which the transition began
    arrival: Array  # on the guard's zero, before any event
    image: Array  # there, after the events
    delay: Array  # until that zero
    mode: Mode
    fired: Array  # flags each event, and last the pulse
    is_sample: Array


class _Crossing(NamedTuple):
    """Its arrays have a row for each guard."""

    is_first: Array
    is_crossed: Array  # it has the first one's surface
    is_next: Array  # it is due as well, and waits for a transition of its own
    slope: Array  # of the first
    delay: Array
    is_sharp: Array  # the first passes through 0, and neither jumped past it nor only touches it


def first_mode(equations: Equations, state: Array, time: Array, step: Array) -> Mode:
    """An event that is due at the very start has happened already."""
    switches, unknown = equations.parts.switches, jnp.full_like(time, jnp.nan)
    sides, surface = (
        unknown + jnp.zeros(switches.count),
        jnp.zeros(len(switches.owners), time.dtype),
    )
    signs = jnp.ones(len(equations.flow.events) + 1 + equations.flow.chooses_section, time.dtype)
    flags = jnp.zeros(len(sides) + len(signs), time.dtype)
    held = HeldEquations(equations.frozen, Mode(sides, sides, surface, signs, flags, flags))
    short = guards.resolution(held, time, step, step)
    held = HeldEquations(held, _anew(held, state, time + short.instant))
    return held.mode._replace(triggers=_signs(_levels(held, state, time), short))


@traced_once
def _anew(equations: HeldEquations, state: Array, time: Array) -> Mode:
    """Returns the mode with every switch on its true side, and no sliding."""
    mode = jax.tree.map(jnp.zeros_like, equations.mode)._replace(triggers=equations.mode.triggers)
    unknown = HeldEquations(equations, mode._replace(sides=mode.sides + jnp.nan))
    sides = unknown.evaluated(state, time, is_open=True).sides
    return mode._replace(sides=sides, beyond=sides)


@traced_once
def _levels(equations: HeldEquations, state: Array, time: Array) -> Level:
    def of(state: Array, time: Array) -> Array:
        return triggers.levels(equations, state, time)

    return Level(*jax.jvp(of, (state, time), (equations.rates(state, time), jnp.ones_like(time))))


def _signs(level: Level, short: Resolution) -> Array:
    """A level that is about 0 counts as on the side to which it moves."""
    return jnp.where(level.value + short.window * level.slope > 0, 1, -jnp.ones_like(level.value))


def _first_of(flags: Array) -> Array:
    places = jnp.arange(len(flags))
    return flags & (places == jnp.where(flags, places, len(flags)).min())


class Transition:
    """`may_sample` is false just after a sample, which must not be taken twice."""

    def __init__(
        self, equations: HeldEquations, watched: Watched, may_sample: Array, *, is_exact: bool
    ) -> None:
        self._equations = equations.in_library if is_exact else equations
        self._frozen, self._watched, self._short = equations.frozen, watched, watched.resolution
        self._switches, self._flow = equations.switches, equations.flow
        self._may_sample, self._is_exact = may_sample, is_exact
        self._borders = len(self._switches.owners)
        self._triggers = slice(self._borders, self._borders + triggers.count(equations))

    def __call__(self, state: Array, time: Array) -> Passed:
        equations, crossing = self._equations, self._crossing(*lax.stop_gradient((state, time)))
        arrival, delay = self._arrival(state, time, crossing)
        then = time + delay
        point, now = lax.stop_gradient((arrival, then))
        mode = self._switched(point, now, crossing)
        image, mode, fired, is_sample = self._after_events(arrival, then, mode, crossing)
        after = HeldEquations(equations, mode)
        if self._is_exact:
            rates = after.rates(image, then)
            back = runge_kutta.take_step(after.rates, image, rates, then, -delay).values
        else:
            # Right on a border, a root's slope would be infinite.
            back = image - delay * after.rates(*where(fired.any(), (image, then), (state, time)))
        return Passed(back, arrival, image, delay, mode, fired, is_sample)

    def _crossing(self, state: Array, time: Array) -> _Crossing:
        (value, slope), is_due, short = self._watched.level, self._watched.is_due > 0, self._short
        probe = self._frozen.probe(state)
        shifts = jax.jvp(lambda x: guards.values(self._frozen, x, time), (state,), (probe,))[1]
        is_tangent = -slope * short.span <= jnp.finfo(time.dtype).eps ** 0.8 * jnp.abs(shifts)
        is_sharp = (jnp.abs(value) < _MOST_WINDOWS * short.window * -slope) & ~is_tangent
        delays = jnp.where(is_sharp, -value / slope, -_MOST_WINDOWS * short.window)
        is_first = _first_of(is_due & (delays == jnp.where(is_due, delays, jnp.inf).min()))

        def of_first(values: Array) -> Array:
            return jnp.where(is_first, values, 0).sum()

        shifts /= slope
        is_parallel = jnp.abs(shifts - of_first(shifts)) <= _PARALLEL * jnp.abs(shifts)
        is_with = is_sharp & is_parallel & (jnp.abs(delays - of_first(delays)) <= short.instant)
        is_crossed, was_sharp = is_first | is_with, (is_first & is_sharp).any()
        is_next = (is_due | (is_sharp & (delays < 2 * short.window))) & ~is_crossed
        delay = jnp.where(was_sharp, of_first(delays), 0)
        return _Crossing(is_first, is_crossed, is_next, of_first(slope), delay, was_sharp)

    def _arrival(self, state: Array, time: Array, crossing: _Crossing) -> tuple[Array, Array]:
        equations = self._equations

        def guard(state: Array, time: Array) -> Array:
            return jnp.where(crossing.is_first, guards.values(equations, state, time), 0).sum()

        def motion(state: Array, time: Array) -> tuple[Array, Array]:
            rates = equations.rates(state, time)
            return rates, jax.jvp(guard, (state, time), (rates, jnp.ones_like(time)))[1]

        value = guard(state, time)
        rise = crossing.delay * crossing.slope - (value - lax.stop_gradient(value))
        if self._is_exact:
            arrival, then = along_level(motion, state, time, rise, is_exact=True)
            return where(crossing.is_sharp, (arrival, then - time), (state, 0))
        delay = jnp.where(crossing.is_sharp, rise / crossing.slope, 0)
        return state + delay * equations.rates(state, time), delay

    def _per_switch(self, flags: Array) -> Array:
        own = flags[: self._borders]
        return self._switches.for_switches(own, own, jnp.zeros(self._switches.count, bool))

    def _switched(self, state: Array, time: Array, crossing: _Crossing) -> Mode:
        """Returns the mode beyond the crossed borders, or else that of sliding on one of them."""
        equations, switches, old = self._frozen, self._switches, self._frozen.mode
        is_crossed, borders = (
            self._per_switch(crossing.is_crossed),
            crossing.is_crossed[: self._borders],
        )
        instant = self._short.instant
        ahead = (state + instant * equations.rates(state, time), time + instant)
        is_kept = is_crossed | self._per_switch(crossing.is_next)
        is_kept |= (old.is_on_surface[: switches.count] > 0) | (
            switches.is_equality & old.is_sliding
        )
        across = equations.evaluated(state, time).beyond

        def settled(sides: Array) -> Array:
            if not switches.follows_switch.any():
                return sides
            given = old._replace(
                sides=jnp.where(switches.follows_switch & ~is_kept, jnp.nan, sides)
            )
            # A border can be met at the very instant at which its argument jumps away from it.
            reach = 2 * _MOST_WINDOWS * self._short.window * -self._watched.level.slope
            slack = switches.for_switches(
                borders & crossing.is_sharp, reach[: self._borders], jnp.full_like(sides, jnp.inf)
            )
            held = HeldEquations(equations, given)
            return held.evaluated(*ahead, is_open=True, slack=slack).sides

        sides = settled(switches.for_switches(borders, across, old.sides))
        is_fresh = jnp.concatenate([is_crossed, crossing.is_crossed[self._triggers]])
        free = old._replace(sides=sides, beyond=sides, is_fresh=is_fresh.astype(time.dtype))
        if not equations.can_slide:
            return free
        surface = _first_of(borders & switches.for_borders(switches.can_slide)).astype(time.dtype)
        entering = old._replace(beyond=sides, surface=surface, is_on_surface=free.is_fresh)
        beyond = jnp.where(old.is_on_surface[: switches.count] > 0, old.beyond, sides)
        sliding = where(old.is_sliding, free._replace(beyond=beyond), entering)
        sliding = sliding._replace(is_fresh=jnp.maximum(free.is_fresh, sliding.is_on_surface))
        mixture = HeldEquations(equations, sliding).mixture(*ahead)
        is_held_back = (mixture.other_speed > 0) & ~crossing.is_crossed[-1]
        is_pushed_on = (mixture.own_speed < 0) & ~crossing.is_crossed[-2]
        sides = jnp.where(is_held_back, sliding.sides, sliding.beyond)
        left = jax.tree.map(jnp.zeros_like, old)._replace(
            sides=sides, beyond=sides, triggers=old.triggers, is_fresh=sliding.is_fresh
        )
        return where(is_held_back & is_pushed_on, sliding, left)

    def _after_events(
        self, state: Array, time: Array, mode: Mode, crossing: _Crossing
    ) -> tuple[Array, Mode, Array, Array]:
        """Returns the state, the mode, the events that happened, and whether this is a sample."""
        frozen, flow, count = self._frozen, self._flow, len(self._flow.events)
        now, old = lax.stop_gradient(time), frozen.mode.triggers
        is_crossed, is_next = (x[self._triggers] for x in (crossing.is_crossed, crossing.is_next))
        is_held = mode.is_on_surface[self._switches.count :] > 0

        def signs_in(mode: Mode, state: Array) -> tuple[Array, Level]:
            level = _levels(HeldEquations(frozen, mode), lax.stop_gradient(state), now)
            return _signs(level, self._short), level

        def jumped_to(state: Array, has_jumped: Array, mode: Mode) -> Mode:
            ticks = jnp.where(
                self._switches.is_clock, frozen.rates(lax.stop_gradient(state), now), 0
            )
            ahead = lax.stop_gradient(state) + self._short.instant * ticks
            return where(has_jumped, _anew(frozen, ahead, now + self._short.instant), mode)

        found, level = signs_in(mode, state)
        signs = jnp.where(is_crossed, -old, jnp.where(is_next | is_held, old, found))
        passes = jnp.where(signs != old, signs, 0)  # 1 upwards, and -1 downwards
        if (is_angle := self._wraps_of_angles()).any():
            # Wrapping passes no level but one that it lands on.
            has_wrapped = (self._per_switch(crossing.is_crossed) & is_angle).any()
            is_on = jnp.abs(level.value) < self._short.window * jnp.abs(level.slope)
            passes = jnp.where(has_wrapped & ~is_crossed, jnp.where(is_on, found, 0), passes)
        signs = jnp.where(is_next | is_held, signs, found)
        image, fired = state, jnp.zeros(count + 1, bool)
        if count:
            image, fired = happened(self._equations, state, time, passes, signs, fired)
            mode = jumped_to(image, fired.any(), mode)
            later = jnp.where(fired.any(), signs_in(mode, image)[0], signs)
            rise = triggers.heights(frozen, image) - triggers.heights(frozen, state)
            # A jump of a variable makes a maximum if it rose before, or else if it falls after.
            is_peak = jnp.where(rise < 0, signs < 0, later > 0)
            passes = jnp.where(jnp.where(rise == 0, later > signs, is_peak), 1, passes)
            signs = later
        is_ruled = passes[count] > 0
        is_sample = is_ruled & flow.has_section
        if flow.chooses_section:
            is_sample = jnp.where(frozen.terms.choice == 0, is_sample, passes[-1] > 0)
        if flow.has_pulse:
            is_pulsed = is_ruled & (
                self._may_sample | ~is_sample | frozen.parts.pulse_leaves_section
            )
            pulsed = jnp.where(is_pulsed, self._equations.pulsed(image, time), image)
            fired = jnp.append(fired[:-1], is_pulsed)
            image, fired = happened(self._equations, pulsed, time, 0 * passes, signs, fired, image)
            mode = jumped_to(image, is_pulsed, mode)
            signs = jnp.where(is_pulsed, signs_in(mode, image)[0], signs)
            is_sample &= is_pulsed | self._may_sample
        else:
            is_sample &= self._may_sample
        return image, mode._replace(triggers=signs), fired, is_sample & (now > 0)

    def _wraps_of_angles(self) -> np.ndarray:
        """Flags the switches that wrap a variable, but for the phase of the forcing."""
        flow, rows = self._flow, self._switches.wrapped_rows
        angles = [i for i, row in enumerate(rows) if row < flow.own_rows(len(self._frozen.circles))]
        return np.isin(range(self._switches.count), angles)
