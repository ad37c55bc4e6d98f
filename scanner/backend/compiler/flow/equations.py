"""A flow's equations in one cell: its rates, its section, its pulse and its events."""

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler.flow.switches import Switches
from scanner.backend.compiler.graph_program import GraphProgram, Prepared
from scanner.backend.compiler.program import traced_once
from scanner.backend.compiler.variables import Variables, packed, wrapped
from scanner.common.arrays import short_way
from scanner.model.map import Flowing

_CHEAP = {"state", "integer_pow", "output", "add", "sub", "mul", "div", "neg"}
_MOST_IN_PLACE = 80  # instructions. The rates are used in many more places than a map's step.


class Terms(NamedTuple):
    """What the state does not affect."""

    prepared: list[Prepared]  # for each of the programs
    period: Array
    reach: Array  # each variable's size at the job's start, or else the greatest of those
    choice: Array  # of the section; see `triggers.py`


class Programs(NamedTuple):
    """Each takes the state and then the time."""

    rates: GraphProgram
    crossing: GraphProgram
    pulse: GraphProgram
    levels: GraphProgram  # of the events, and last of the crossing
    held: GraphProgram  # the rates, and then the levels that are watched along with its switches
    observed: GraphProgram  # see `model/observing.py`
    events: tuple[GraphProgram, ...]  # the state after each


class Parts:
    """What all cells share."""

    def __init__(
        self, programs: Programs, circles: Sequence[float | None], populations: tuple[int, ...]
    ) -> None:
        self.programs, self.populations = programs, populations
        self.every = [*programs[:-1], *programs.events]
        self.circles = np.array([length or 0 for length in circles], programs.rates.dtype)
        self.variables = Variables(programs.rates.variables.shapes[:-1])
        self.switches = Switches(programs.held, self.variables, self.circles.tolist())
        moving = [node for node in programs.held.nodes if node.moves]
        lengths = [1 if node.operation in _CHEAP else 20 for node in moving]
        self.work = sum(math.prod(x.shape) * n for x, n in zip(moving, lengths, strict=True))
        is_long = sum(lengths) > _MOST_IN_PLACE * (3 if self.variables.sites else 1)
        self.is_long, self._rates = is_long, traced_once(self._long_rates, True, static_argnums=0)
        self.evaluate = traced_once(self._evaluate, False, static_argnums=(0, 1))
        self.held_outputs = traced_once(self.switches.outputs, is_long, static_argnums=(0, 1))
        self.held_margins = traced_once(self.switches.evaluate, is_long, static_argnums=0)

    @cached_property
    def pulse_leaves_section(self) -> bool:
        read = (node for node in self.programs.crossing.nodes if node.operation == "state")
        images = dict(zip(self.variables.first_rows, self.programs.pulse.outputs, strict=True))
        return any(images.get(node.value, node) is not node for node in read)

    def wrapped(self, state: Array) -> Array:
        return wrapped(state, self.circles.tolist())

    def rates(self, polynomials: bool, prepared: Prepared, state: Array, time: Array) -> Array:
        """A subroutine takes the state and the time as one, so that it has one derivative."""
        if self.is_long:
            return self._rates(polynomials, prepared, jnp.append(state, time))
        return self.evaluate(self.programs.rates, polynomials, prepared, state, time)

    def _long_rates(self, polynomials: bool, prepared: Prepared, inputs: Array) -> Array:
        return self._evaluate(self.programs.rates, polynomials, prepared, inputs[:-1], inputs[-1])

    def _evaluate(
        self,
        program: GraphProgram,
        polynomials: bool,
        prepared: Prepared,
        state: Array,
        time: Array,
    ) -> Array:
        given = (*self.variables.unpacked(self.wrapped(state)), time)
        return packed(program.evaluate(given, prepared, polynomials=polynomials))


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

    def prepared(self, program: GraphProgram) -> Prepared:
        return self.terms.prepared[self.parts.every.index(program)]

    def evaluate(self, program: GraphProgram, state: Array, time: Array) -> Array:
        return self.parts.evaluate(program, self.polynomials, self.prepared(program), state, time)

    def rates(self, state: Array, time: Array) -> Array:
        prepared = self.prepared(self.parts.programs.rates)
        return self.parts.rates(self.polynomials, prepared, state, time)

    def pushed(self, state: Array, time: Array, tangent: Array) -> Array:
        """Returns the Jacobian times a tangent."""
        return jax.jvp(lambda x: self.rates(x, time), (state,), (tangent,))[1]

    def jacobian(self, state: Array, time: Array) -> Array:
        axes, push = jnp.eye(len(state), dtype=state.dtype), partial(self.pushed, state, time)
        is_short = len(state) <= 4 and not self.parts.is_long
        return (jnp.stack(list(map(push, axes))) if is_short else lax.map(push, axes)).T

    def accelerations(self, state: Array, time: Array, rates: Array) -> Array:
        return jax.jvp(self.rates, (state, time), (rates, jnp.ones_like(time)))[1]

    def divergence(self, state: Array, time: Array) -> Array:
        rows = jnp.arange(len(state))

        def slope(row: Array | int) -> Array:
            is_own = rows == row
            return jnp.where(is_own, self.pushed(state, time, is_own.astype(state.dtype)), 0).sum()

        if len(state) > 4:
            return lax.fori_loop(0, len(state), lambda row, x: x + slope(row), jnp.zeros_like(time))
        axes = jnp.eye(len(state), dtype=state.dtype)
        return jnp.stack([self.pushed(state, time, x)[row] for row, x in enumerate(axes)]).sum()

    def jumped(self, program: GraphProgram, state: Array, time: Array) -> Array:
        """Applies a pulse or an event. A wrapped variable keeps its count of turns."""
        image = self.evaluate(program, state, time)
        if not self.circles.any():
            return image
        turns = state - self.parts.wrapped(state)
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
        crossing, variables = self.parts.programs.crossing, self.parts.variables
        read = {node.value for node in crossing.nodes if node.operation == "state"}
        angles = [row for row in variables.first_rows if row in read and self.circles[row]]
        if not angles:
            return level
        frozen = self.frozen  # a place that the state does not affect is worked out once

        def at(turned: range) -> Array:
            place = frozen.terms.reach + self.circles * np.isin(range(variables.rows), turned)
            given = (*variables.unpacked(place), place[0])
            return crossing.evaluate(given, frozen.prepared(crossing), polynomials=False)[0]

        here = at(range(0))
        gain = jnp.stack([jnp.abs(at(variables.rows_of(row)) - here) for row in angles]).max()
        least = jnp.finfo(gain.dtype).eps ** 0.5 * (jnp.abs(here) + 1)
        return short_way(level, jnp.where(gain > least, gain, 0))

    def probe(self, state: Array) -> Array:
        """Returns a tangent along no axis or diagonal."""
        shares = 0.3 + np.arange(1, len(state) + 1) * 0.7548776662466927 % 1
        sizes = jnp.where(self.circles > 0, self.circles, jnp.abs(state))
        return lax.stop_gradient(shares.astype(state.dtype) * jnp.maximum(sizes, self.terms.reach))
