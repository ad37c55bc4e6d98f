"""A flow's equations in one cell: its rates, its section, its pulse and its events."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler.flow.switches import Switches
from scanner.backend.compiler.program import Prepared, Program
from scanner.common.arrays import short_way
from scanner.model.map import Flowing


class Terms(NamedTuple):
    """What the state does not affect."""

    prepared: list[Prepared]  # for each of the programs
    period: Array
    reach: Array  # each variable's size at the job's start, or else the greatest of those
    choice: Array  # of the section; see `triggers.py`


class Programs(NamedTuple):
    """Each takes the state and then the time."""

    rates: Program
    crossing: Program
    pulse: Program
    levels: Program  # of the events, and last of the crossing
    held: Program  # the rates, and then the levels that are watched along with its switches
    events: tuple[Program, ...]  # the state after each


class Parts:
    """What all cells share."""

    def __init__(
        self, programs: Programs, circles: Sequence[float | None], populations: tuple[int, ...]
    ) -> None:
        self.programs, self.populations = programs, populations
        self.every = [*programs[:-1], *programs.events]
        self.circles = np.array([length or 0 for length in circles], programs.rates.dtype)
        self.switches = Switches(programs.held, self.circles.tolist())
        # Jitted, so that each is traced once.
        self.evaluate = jax.jit(self._evaluate, static_argnums=(0, 1))
        self.held_outputs = jax.jit(self.switches.outputs, static_argnums=(0, 1))
        self.held_margins = jax.jit(self.switches.evaluate, static_argnums=0)

    @cached_property
    def pulse_leaves_section(self) -> bool:
        read = (node for node in self.programs.crossing.nodes if node.operation == "state")
        outputs = self.programs.pulse.outputs
        return any(outputs[node.value] is not node for node in read if node.value < len(outputs))

    def wrapped(self, state: Array) -> list[Array]:
        pairs = zip(state, self.circles.tolist(), strict=True)
        return [x - length * jnp.floor(x * (1 / length)) if length else x for x, length in pairs]

    def _evaluate(
        self, program: Program, polynomials: bool, prepared: Prepared, state: Array, time: Array
    ) -> Array:
        given = (*self.wrapped(state), time)
        return jnp.stack(program.step(given, prepared, polynomials=polynomials))


class Equations:
    def __init__(self, parts: Parts, flow: Flowing, terms: Terms, *, polynomials: bool) -> None:
        self.parts, self.flow, self.terms, self.circles = parts, flow, terms, parts.circles
        self.polynomials = polynomials

    @property
    def frozen(self) -> Self:
        """These equations with no slope by the parameters, for what only steers the integrator."""
        other = copy(self)
        other.terms = lax.stop_gradient(self.terms)
        return other

    @property
    def in_library(self) -> Self:
        """These equations in JAX's own functions, since the polynomials have no second slopes."""
        other = copy(self)
        other.polynomials = False
        return other

    def prepared(self, program: Program) -> Prepared:
        return self.terms.prepared[self.parts.every.index(program)]

    def evaluate(self, program: Program, state: Array, time: Array) -> Array:
        return self.parts.evaluate(program, self.polynomials, self.prepared(program), state, time)

    def rates(self, state: Array, time: Array) -> Array:
        return self.evaluate(self.parts.programs.rates, state, time)

    def pushed(self, state: Array, time: Array, tangent: Array) -> Array:
        """Returns the Jacobian times a tangent."""
        return jax.jvp(lambda x: self.rates(x, time), (state,), (tangent,))[1]

    def accelerations(self, state: Array, time: Array, rates: Array) -> Array:
        return jax.jvp(self.rates, (state, time), (rates, jnp.ones_like(time)))[1]

    def divergence(self, state: Array, time: Array) -> Array:
        axes = jnp.eye(len(state), dtype=state.dtype)
        return jnp.stack([self.pushed(state, time, x)[row] for row, x in enumerate(axes)]).sum()

    def jumped(self, program: Program, state: Array, time: Array) -> Array:
        """Applies a pulse or an event. A wrapped variable keeps its count of turns."""
        image = self.evaluate(program, state, time)
        if not self.circles.any():
            return image
        turns = state - jnp.stack(self.parts.wrapped(state))
        return jnp.where(self.circles > 0, image + turns, image)

    def pulsed(self, state: Array, time: Array) -> Array:
        return self.jumped(self.parts.programs.pulse, state, time)

    def level(self, state: Array) -> Array:
        """Evaluates the section's expression. Where that is an angle, it is taken the short way."""
        (level,) = self.evaluate(self.parts.programs.crossing, state, jnp.zeros_like(state[0]))
        return self.on_level_circle(level)

    def level_and_slope(self, state: Array, rates: Array) -> tuple[Array, Array]:
        return jax.jvp(self.level, (state,), (rates,))

    def on_level_circle(self, level: Array) -> Array:
        """An expression such as theta - pi gains a fixed amount in a turn, and a sine gains
        none."""
        crossing = self.parts.programs.crossing
        read = {node.value for node in crossing.nodes if node.operation == "state"}
        rows = [row for row in np.flatnonzero(self.circles).tolist() if row in read]
        if not rows:
            return level
        frozen = self.frozen  # a place that the state does not affect is worked out once

        def at(turned: int) -> Array:
            reach = frozen.terms.reach
            place = [x + self.circles[row] * (row == turned) for row, x in enumerate(reach)]
            return crossing.step((*place, place[0]), frozen.prepared(crossing), polynomials=False)[
                0
            ]

        gain = jnp.stack([jnp.abs(at(row) - at(-1)) for row in rows]).max()
        least = jnp.finfo(gain.dtype).eps ** 0.5 * (jnp.abs(at(-1)) + 1)
        return short_way(level, jnp.where(gain > least, gain, 0))

    def probe(self, state: Array) -> Array:
        """Returns a tangent along no axis or diagonal."""
        shares = 0.3 + np.arange(1, len(state) + 1) * 0.7548776662466927 % 1
        sizes = jnp.where(self.circles > 0, self.circles, jnp.abs(state))
        return lax.stop_gradient(shares.astype(state.dtype) * jnp.maximum(sizes, self.terms.reach))
