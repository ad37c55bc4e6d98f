"""Watching all that can end a mode of a switched flow, and aiming the steps at the first of them.

A guard is an expression that is positive while the mode lasts. There is one for each border of a
switch, one for each trigger, and two for the ways out of sliding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scanner.backend.compiler.flow import levels, triggers
from scanner.backend.compiler.flow.control import greater, lesser
from scanner.backend.compiler.flow.levels import Level
from scanner.backend.compiler.flow.modes import HeldEquations, traced_once
from scanner.backend.compiler.flow.segment import Attempt, Judgement
from scanner.model.flow import prelude_length

_WINDOW = 30  # times the tolerance; a tangent errs by about this share at each switch
_LEAST_WINDOWS = 4  # a step this short is taken whatever lies within it, so that time goes on
_ALWAYS_RESOLVED = 1e-6  # of the first step; a guard that needs less has a corner of its own
_MOST_CURVE = 0.25  # of a guard's slope on its way to 0, for that time to be foreseen


class Resolution(NamedTuple):
    """Short times, in proportion to the steps that accuracy allows."""

    span: Array
    window: Array  # a guard that is this close to 0 is due
    instant: Array  # two that reach 0 this close together do so at once


def resolution(equations: HeldEquations, time: Array, step: Array, first: Array) -> Resolution:
    flow, period, eps = equations.flow, equations.terms.period, jnp.finfo(time.dtype).eps
    span = lesser(step, jnp.abs(time) + first)  # a state at rest allows any step
    clock = jnp.abs(time) + period
    if flow.prelude:
        clock += prelude_length(flow.prelude, period, jnp)
    rounding = 8 * eps * clock
    window = _WINDOW * flow.tolerance * span + rounding
    return Resolution(span, window, lesser(eps**0.6 * span + rounding, window))


def for_guards(equations: HeldEquations, flags: Array) -> Array:
    """Spreads flags of the switches and the triggers over their guards."""
    count, flags = equations.switches.count, flags > 0
    exits = [jnp.zeros(2, bool)] if equations.can_slide else []
    return jnp.concatenate([equations.switches.for_borders(flags[:count]), flags[count:], *exits])


@traced_once
def values(equations: HeldEquations, state: Array, time: Array) -> Array:
    mode = equations.mode
    parts = [
        equations.evaluated(state, time).margins,
        mode.triggers * triggers.levels(equations, state, time),
    ]
    if not equations.can_slide:
        return jnp.concatenate(parts)
    mixture = equations.mixture(state, time)
    exits = jnp.where(mode.is_sliding, jnp.stack([-mixture.own_speed, mixture.other_speed]), 1)
    return jnp.where(for_guards(equations, mode.is_on_surface), 1, jnp.concatenate([*parts, exits]))


@traced_once
def measured(equations: HeldEquations, state: Array, rates: Array, time: Array) -> Level:
    def of(state: Array, time: Array) -> Array:
        return values(equations, state, time)

    return Level(*jax.jvp(of, (state, time), (rates, jnp.ones_like(time))))


class Watched(NamedTuple):
    level: Level
    offset: Array  # by which a guard that rounding left below 0 has been raised
    is_due: Array  # for each guard, as a float
    resolution: Resolution


class GuardWatch:
    def __init__(self, equations: HeldEquations, first_step: Array) -> None:
        self._equations, self._first_step = equations.frozen, first_step

    def begin(self, state: Array, rates: Array, time: Array, step: Array) -> tuple[Watched, Array]:
        value, slope = measured(self._equations, state, rates, time)
        short = resolution(self._equations, time, step, self._first_step)
        is_closing = value + short.window * slope < 0
        is_fresh = for_guards(self._equations, self._equations.mode.is_fresh)
        is_due = is_closing & ~is_fresh
        offset = jnp.where(is_due, 0, greater(-value, 0))
        level = Level(value + offset, jnp.where(is_closing & is_fresh, 0, slope))
        return Watched(level, offset, is_due.astype(time.dtype), short), is_due.any()

    def judge(self, memory: Watched, attempt: Attempt) -> Judgement:
        first, length = memory.level, attempt.length
        value, slope = measured(self._equations, attempt.state, attempt.rates, attempt.time)
        last = Level(value + memory.offset, slope)
        short = resolution(self._equations, attempt.time, attempt.allowed, self._first_step)
        shortest = _LEAST_WINDOWS * short.window
        is_near = jnp.abs(last.value) < short.window * -slope
        is_past = (last.value < 0) & ~is_near
        ending = last._replace(value=jnp.where(is_near, 0, last.value))
        hides = levels.may_hide_zeros(first, ending, length)
        to_zero = levels.share_to_zero(first, last, length, iterations=3)
        to_zero = jnp.where((first.value <= 0) & (first.slope <= 0), 0, to_zero)
        share = jnp.where(is_past, to_zero, jnp.where(hides, levels.share_to_turn(first, last), 1))
        is_too_long = (is_past | hides).any() & (length > 2 * shortest)
        is_tiny = length < _ALWAYS_RESOLVED * self._first_step
        aim = jnp.where(is_too_long, share.min() * length, _foreseen(first, last, length))
        is_due = is_near | is_past
        return Judgement(
            Watched(last, memory.offset, is_due.astype(length.dtype), short),
            is_resolved=levels.is_resolved(first, last, length).all() | is_tiny,
            is_too_long=is_too_long,
            is_due=is_due.any(),
            aim=greater(aim, jnp.where(is_too_long, shortest, 0) / _LEAST_WINDOWS),
        )


def _foreseen(first: Level, last: Level, length: Array) -> Array:
    """Returns the time until the first guard that runs nearly straight reaches 0."""
    left = -last.value / last.slope
    curve = 0.5 * left * (last.slope - first.slope) / (length * last.slope)
    is_straight = (last.slope < 0) & (left > 0) & (jnp.abs(curve) < _MOST_CURVE)
    return jnp.where(is_straight, left / (1 + curve), jnp.inf).min()
