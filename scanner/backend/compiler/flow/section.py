"""Meeting the section of a smooth flow: aiming at it, and landing on it.

A step that passes the section is thrown away, and `levels.py` says how long it should have been.
The last short way is integrated with the level in the place of time (Hénon 1982,
doi:10.1016/0167-2789(82)90034-3), so a derivative of the result holds the shift of the crossing
time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scanner.backend.compiler.flow import levels, runge_kutta
from scanner.backend.compiler.flow.control import TANGENT_SLACK, lesser
from scanner.backend.compiler.flow.equations import Equations
from scanner.backend.compiler.flow.levels import Level
from scanner.backend.compiler.flow.segment import Attempt, Judgement

_LEFT = 10  # times the tolerance: the least fall after a maximum
_STIFF_LANDING, _SHORTEST_LANDING = 30, 1e-9  # times the tolerance; and as a share of a step


class _Memory(NamedTuple):
    level: Level
    is_armed: Array  # the orbit has left the section that it started on
    peak: Array  # the value, at the start, of the variable whose maxima are sampled


class SectionWatch:
    """`is_sample` says that the start is the result of a sampling, and so is on the section."""

    def __init__(self, equations: Equations, is_sample: Array) -> None:
        self._equations, self._flow, self._is_sample = equations.frozen, equations.flow, is_sample

    @property
    def _has_noisy_level(self) -> bool:
        """A fast variable's rate is a small difference of large terms, and flickers near 0."""
        return self._flow.is_implicit and self._flow.is_at_maxima

    def begin(self, state: Array, rates: Array, time: Array, step: Array) -> tuple[_Memory, bool]:
        level = Level(*self._equations.level_and_slope(state, rates))
        # Newton's method moves a sample off a curved section, and it must not cross at once.
        stays = self._is_sample & (not self._equations.parts.pulse_leaves_section)
        margin = step * jnp.where(stays, 1, TANGENT_SLACK * self._flow.tolerance)
        is_on = (level.value < 0) & (-level.value < margin * level.slope)
        is_on |= stays & self._has_noisy_level
        return _Memory(
            level, jnp.where(is_on, jnp.zeros_like(step), 1), state[self._flow.peaking]
        ), False

    def judge(self, memory: _Memory, attempt: Attempt) -> Judgement:
        (first, is_armed, peak), length, flow = memory, attempt.length, self._flow
        last = Level(*self._equations.level_and_slope(attempt.state, attempt.rates))
        share = flow.tolerance ** (1 / 3)
        if attempt.motions:  # the landing is explicit, and must be short beside the fastest time
            share = max(_STIFF_LANDING * flow.tolerance, _SHORTEST_LANDING)
        if self._equations.circles.any():
            rise = self._equations.on_level_circle(last.value - first.value)
            first = first._replace(value=last.value - rise)
        span, was_below = lesser(attempt.allowed, attempt.time), first.value < 0
        is_near = was_below & _is_within_reach(first, last, length, span, share)
        crosses = was_below & ~(last.value < 0) & ~is_near
        side = jnp.where(was_below, -1, jnp.ones_like(length))
        ends = (
            first.times(side),
            last._replace(value=jnp.where(is_near, 0, last.value)).times(side),
        )
        hides = levels.may_hide_zeros(*ends, length) & (length > flow.tolerance * span)
        share = jnp.where(
            crosses, levels.share_to_zero(first, last, length), levels.share_to_turn(*ends)
        )
        is_too_long = (crosses | hides) & (is_armed > 0)
        has_left = (last.value >= 0) | (last.slope <= 0)
        if self._has_noisy_level:
            has_left &= jnp.abs(
                attempt.state[flow.peaking] - peak
            ) > _LEFT * flow.tolerance * jnp.abs(peak)
        return Judgement(
            _Memory(last, jnp.where(has_left, 1, is_armed), peak),
            is_resolved=flow.is_at_maxima or levels.is_resolved(first, last, length),
            is_too_long=is_too_long,
            is_due=is_near & (is_armed > 0),
            aim=jnp.where(is_too_long, share * length, jnp.inf),
        )


def _is_within_reach(first: Level, last: Level, step: Array, span: Array, share: float) -> Array:
    """Says whether the time left is below that share of `span`, and of the time in which the slope
    changes."""
    left, allowed = jnp.abs(last.value), share * last.slope
    is_straight = left * jnp.abs(last.slope - first.slope) <= allowed * last.slope * step
    is_straight &= last.slope > jnp.finfo(step.dtype).tiny ** 0.9  # or the landing would overflow
    return (left < allowed * span) & is_straight


def landed(
    equations: Equations, state: Array, time: Array, *, is_exact: bool
) -> tuple[Array, Array]:
    """Returns the state and the time on the section. The midpoint rule gives them and their first
    derivatives; with `is_exact`, the higher ones are right too."""
    equations = equations.in_library

    def motion(state: Array, _: Array) -> tuple[Array, Array]:
        rates = equations.rates(state, time)
        return rates, equations.level_and_slope(state, rates)[1]

    return along_level(motion, state, time, -equations.level(state), is_exact=is_exact)


def along_level(
    motion: Callable[[Array, Array], tuple[Array, Array]],
    state: Array,
    time: Array,
    rise: Array,
    *,
    is_exact: bool,
) -> tuple[Array, Array]:
    """Integrates until a level has gained `rise`. `motion` gives the rates and its slope."""

    def by_level(values: Array, _: Array) -> Array:
        rates, slope = motion(values[:-1], values[-1])
        # At rest a fast variable has maxima of rounding, where all rates may be exactly 0.
        return jnp.append(rates, jnp.ones_like(time)) * (1 / jnp.where(slope == 0, jnp.inf, slope))

    values = jnp.append(state, time)
    first = by_level(values, rise)
    if is_exact:
        values = runge_kutta.take_step(by_level, values, first, rise, rise).values
    else:
        values += rise * by_level(values + 0.5 * rise * first, rise)
    return values[:-1], values[-1]
