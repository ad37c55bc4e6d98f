"""The levels of a switched flow whose passing through 0 makes an event, a pulse or a sample.

They are, in order: one for each event; the job's own rule for sampling, which its pulse follows;
and, for an orbit that no longer meets that, a section of the scanner's choice. The choice is a
number for each cell: 0 for the job's rule, 1 + the row of a variable for its maxima or, if it is an
angle, for its turns, and -1 for no sampling at all.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.backend.compiler.flow.modes import HeldEquations, traced_once


def count(equations: HeldEquations) -> int:
    return len(equations.flow.events) + 1 + equations.flow.chooses_section


@traced_once
def levels(equations: HeldEquations, state: Array, time: Array) -> Array:
    flow, terms, size = equations.flow, equations.terms, len(state)
    found = list(equations.evaluated(state, time).outputs[size:])
    idle = -jnp.ones_like(time)
    if flow.is_at_maxima or flow.chooses_section:
        falls = _falls(equations, state, time)
    if flow.is_at_maxima:
        found.append(falls[flow.peaking])
    elif not flow.has_section:
        found.append(jnp.sin(2 * math.pi * time / terms.period) if flow.has_pulse else idle)
    if flow.chooses_section:
        if not flow.has_pulse:
            found[-1] = jnp.where(terms.choice == 0, found[-1], idle)
        circles, own = equations.circles, falls
        if circles.any():
            waves = jnp.sin(state * (2 * math.pi / np.where(circles > 0, circles, 1)))
            own = jnp.where(circles > 0, waves, falls)
        found.append(jnp.where(terms.choice > 0, _chosen(own, terms.choice), idle))
    return jnp.stack(found)


def heights(equations: HeldEquations, state: Array) -> Array:
    """Returns, for each level that marks a variable's maxima, that variable; for the others, 0."""
    flow, zero = equations.flow, jnp.zeros_like(state[0])
    found = [*(zero for _ in flow.events), state[flow.peaking] if flow.is_at_maxima else zero]
    if flow.chooses_section:
        found.append(_chosen(jnp.where(equations.circles > 0, 0, state), equations.terms.choice))
    return jnp.stack(found)


def _chosen(values: Array, choice: Array) -> Array:
    return jnp.where(choice == np.arange(1, len(values) + 1), values, 0).sum()


def _falls(equations: HeldEquations, state: Array, time: Array) -> Array:
    """A variable that slides at a fixed value does not yet fall, whatever rounding says."""
    falls = -equations.rates(state, time)
    if not equations.can_slide:
        return falls
    own, other, *_ = equations.mixture(state, time)
    noise = jnp.finfo(own.dtype).eps ** 0.7 * jnp.abs(other - own)
    return jnp.where(equations.mode.is_sliding, falls - noise, falls)
