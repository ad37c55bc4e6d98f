"""The rates of a flow whose switches are held, and Filippov's rule for sliding.

Where the rates on both sides of a border point towards it, the orbit stays on it. It then moves
with the mixture of the two that is tangent to the border, until either turns away (Filippov 1988,
doi:10.1007/978-94-015-7793-9, section 4).
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.compiler.flow.equations import Equations, Parts, Terms
from scanner.backend.compiler.flow.switches import Evaluated
from scanner.model.map import Flowing

Function = TypeVar("Function", bound=Callable[..., Any])

_NOISE = 8  # roundings of a mixture's terms


class Mode(NamedTuple):
    """It is constant from one transition to the next. Flags are floats."""

    sides: Array  # of each switch
    beyond: Array  # the same, across the border on which the orbit slides
    surface: Array  # flags that border, if there is one
    triggers: Array  # the sign of each level in `triggers.py`
    # These flag each switch, and then each trigger:
    is_on_surface: Array  # its own border is the one on which the orbit slides
    is_fresh: Array  # the orbit has only just crossed it

    @property
    def is_sliding(self) -> Array:
        return self.surface.sum() > 0


class Mixture(NamedTuple):
    own: Array  # the rates on the side that the orbit came from
    other: Array
    own_speed: Array  # the slope of the surface's margin under them; negative while it slides
    other_speed: Array  # positive while it slides
    margin: Array


def traced_once(function: Function) -> Function:
    """Jits a function of held equations and arrays, which a kernel calls in many places."""

    @partial(jax.jit, static_argnums=(0, 1, 2))
    def flat(
        parts: Parts, flow: Flowing, polynomials: bool, terms: Terms, mode: Mode, arrays: Any
    ) -> Any:
        equations = Equations(parts, flow, terms, polynomials=polynomials)
        return function(HeldEquations(equations, mode), *arrays)

    @wraps(function)
    def call(held: "HeldEquations", *arrays: Any) -> Any:
        return flat(held.parts, held.flow, held.polynomials, held.terms, held.mode, arrays)

    return cast(Function, call)


class HeldEquations(Equations):
    def __init__(self, equations: Equations, mode: Mode) -> None:
        given = (equations.parts, equations.flow, equations.terms)
        super().__init__(*given, polynomials=equations.polynomials)
        self.mode, self.switches = mode, equations.parts.switches
        self.can_slide = bool(self.switches.can_slide.any())

    def evaluated(
        self, state: Array, time: Array, *, is_open: bool = False, slack: Array | None = None
    ) -> Evaluated:
        prepared, inputs = self.prepared(self.switches.program), jnp.append(state, time)
        return self.parts.held_margins(is_open, prepared, inputs, self.mode.sides, slack)

    def rates(self, state: Array, time: Array, pull: Array | None = None) -> Array:
        """With a `pull`, a sliding orbit that is off its surface returns to it at that rate."""
        if not self.can_slide:
            return self._on(self.mode.sides, state, time)
        return self._mixed(state, time, pull)

    @traced_once
    def _mixed(self, state: Array, time: Array, pull: Array | None) -> Array:
        own, other, own_speed, other_speed, margin = self.mixture(state, time)
        gap = own_speed - other_speed
        share = (own_speed if pull is None else own_speed + pull * margin) / gap
        mixed = own + jnp.where(gap == 0, 0, share) * (other - own)
        # A variable that slides must not drift by rounding, which its error's control would chase.
        is_noise = jnp.abs(mixed) < _NOISE * jnp.finfo(own.dtype).eps * jnp.abs(other - own)
        mixed -= lax.stop_gradient(jnp.where(is_noise, mixed, 0))
        return jnp.where(self.mode.is_sliding, mixed, own)

    @traced_once
    def mixture(self, state: Array, time: Array) -> Mixture:
        mode, is_open = self.mode, self.switches.follows_state_jump
        # Only the borders on the orbit's own side are watched.
        beyond = jnp.where(is_open, jnp.nan, mode.beyond) if is_open.any() else mode.beyond
        own = self._on(mode.sides, state, time)
        other = self._on(beyond, state, time, is_open=bool(is_open.any()))
        (margin, own_speed), (_, other_speed) = (
            jax.jvp(self._surface, (state, time), (rates, jnp.ones_like(time)))
            for rates in (own, other)
        )
        return Mixture(own, other, own_speed, other_speed, margin)

    def _surface(self, state: Array, time: Array) -> Array:
        margins, flags = self.evaluated(state, time).margins, self.mode.surface
        can_slide = self.switches.for_borders(self.switches.can_slide)
        return jnp.where(can_slide & (flags > 0), margins, 0).sum()

    def _on(self, sides: Array, state: Array, time: Array, *, is_open: bool = False) -> Array:
        given = (self.prepared(self.switches.program), jnp.append(state, time), sides)
        return self.parts.held_outputs(self.polynomials, is_open, *given)[: len(state)]
