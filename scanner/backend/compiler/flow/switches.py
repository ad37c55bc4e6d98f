"""The places where a flow's equations are not smooth, and those where a brief stimulus can hide.

A switch is an operation with a corner or a jump, as in `pieces.py`. The integrator holds each on
one side, so that its steps see smooth rates, and stops at the *borders* of that side (Hairer,
Nørsett and Wanner 1993, doi:10.1007/978-3-540-78862-1, II.6). A border's margin is positive within.

A smooth pulse has no switch, and a long step can pass it unseen. But it is a steep function of a
gentle one: of t - c in exp(-((t - c)/w)^2), or of cos(t) in cos(t)^200. So the gentle argument's
zeros and turning points are borders too. Such a *landmark* switches nothing. It puts the end of a
step within the pulse, where the control of the error sees it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler import wide
from scanner.backend.compiler.branches import name_of
from scanner.backend.compiler.flow import analysis
from scanner.backend.compiler.flow.analysis import Landmark
from scanner.backend.compiler.graph import Node
from scanner.backend.compiler.graph_program import GraphProgram, Prepared
from scanner.backend.compiler.pieces import SWITCHES, switch_arguments
from scanner.backend.compiler.primitives import Operations, operations_for
from scanner.backend.compiler.variables import Variables, packed
from scanner.common.arrays import picked

_Borders = list[tuple[Array, Array]]  # each one's margin, and the side that lies beyond it
_CORNERS = ("abs", "max", "min", "eq", "ne", "landmark")  # where the rates need not jump
_WITH_TWO_BORDERS = ("sign", "floor", "ceil", "round", "rem", "eq", "ne", "wrap")
_LEAST_FRACTIONS = {"floor": 0.0, "wrap": 0.0, "ceil": -1.0, "round": -0.5}


class Evaluated(NamedTuple):
    outputs: Array
    sides: Array  # one for each switch
    margins: Array  # one for each border: every switch's first, and then the second ones
    beyond: Array  # for each border, its switch's side on the other side of it


class _Entry(NamedTuple):
    """One switch, or an array of them."""

    name: str
    shape: tuple[int, ...]
    follows_switch: bool  # its argument can jump when another switches
    follows_state_jump: bool
    is_of_state: bool  # and not only of time


def _borders(name: str, side: Array, *arguments: Array) -> _Borders:
    a, one = arguments[0], jnp.ones_like(side)
    if name in _LEAST_FRACTIONS:
        above = a - side - _LEAST_FRACTIONS[name]
        return [(above, side - 1), (1 - above, side + 1)]
    if name == "rem":  # the quotient is rounded towards 0, so the piece about 0 is twice as wide
        above = a / arguments[1] - side
        return [(above + (side <= 0), side - 1), ((side >= 0) - above, side + 1)]
    if name == "sign":
        first = jnp.where(side == 0, a, side * a), jnp.where(side < 0, one, -one)
        return [first, (jnp.where(side == 0, -a, one), one)]
    if name in ("eq", "ne"):  # once unequal, they could be equal again only for an instant
        return [(jnp.where(side > 0, way * (a - arguments[1]), one), -one) for way in (1, -1)]
    return [(SWITCHES[name].margin(side, *arguments), -side)]


class Switches:
    """Of a program whose first outputs are the rates. Its inputs are the state and then the time.

    Attributes:
        owners: For each border, its switch.
        can_slide: For each switch, whether the rates can jump across it where the state says.
    """

    def __init__(
        self, program: GraphProgram, variables: Variables, circles: Sequence[float]
    ) -> None:
        self.program, self._variables, self._circles = program, variables, circles
        found = analysis.Dependence(program, variables)
        self.is_clock, self._landmarks = found.is_clock, list(found.landmarks())
        self._held, self._signs = found.switches, found.sign_quotients()
        self.opaque = found.opaque()
        self._is_partial = found.has_partial_function()
        angles = [row for row in variables.first_rows if circles[row]]
        watched = found.read_beyond_waves(angles, program.outputs)
        self.wrapped_rows = [row for first in watched for row in variables.rows_of(first)]
        saws = found.read_beyond_waves(angles, program.outputs[: len(variables)])
        self.are_any = bool(self._held or self._landmarks or saws)
        entries = list(self._entries(found))
        # An array with no rows has no place in a kernel.
        self._is_padded = not entries
        entries = entries or [_Entry("landmark", (), False, False, False)]
        each = [entry for entry in entries for _ in range(math.prod(entry.shape))]
        seconds = [i for i, entry in enumerate(each) if entry.name in _WITH_TWO_BORDERS]
        self.count, self.owners = len(each), np.array([*range(len(each)), *seconds], np.int32)
        self._seconds = np.arange(len(each), dtype=np.int32)  # each switch's last border
        self._seconds[seconds] = range(len(each), len(self.owners))
        self.can_slide = np.array([x.is_of_state and x.name not in _CORNERS for x in each])
        self.is_equality = np.array([x.name in ("eq", "ne") for x in each])
        self.follows_switch = np.array([x.follows_switch for x in each])
        self.follows_state_jump = np.array([x.follows_state_jump for x in each])

    def _entries(self, found: analysis.Dependence) -> Iterator[_Entry]:
        for row in self.wrapped_rows:
            yield _Entry("wrap", (), False, False, not self.is_clock[row])
        for node in self._held:
            name = "sign of" if node in {x.magnitude for x in self._signs.values()} else ""
            follows = found.follows_switch(node.arguments, self.wrapped_rows)
            shape, is_of_state = node.shape, node in found.of_state
            yield _Entry(name or name_of(node), shape, *follows, is_of_state)
        for mark in self._landmarks:
            follows = found.follows_switch([mark.node], self.wrapped_rows)
            yield _Entry("landmark", mark.node.shape, *follows, False)

    def for_borders(self, values: Any) -> Any:
        """Gives each border the value of its switch."""
        if isinstance(values, np.ndarray):
            return values[self.owners]
        return picked(values, self.owners)

    def for_switches(self, flags: Array, values: Array, otherwise: Array) -> Array:
        """Gives each switch the value of its flagged border, if it has one."""
        first = jnp.where(flags[: self.count], values[: self.count], otherwise)
        return jnp.where(picked(flags, self._seconds), picked(values, self._seconds), first)

    def outputs(
        self, polynomials: bool, is_open: bool, prepared: Prepared, inputs: Array, sides: Array
    ) -> Array:
        """A step may reach past a border, where a root or a logarithm that was kept within its
        domain is undefined. The true sides stand in there."""
        held = self._pass(inputs, prepared, _Choices(sides, is_open), polynomials)[0]
        if not self._is_partial:
            return held
        true = self._pass(inputs, prepared, _Choices(sides * jnp.nan, True), polynomials)[0]
        return jnp.where(jnp.isnan(held), true, held)

    def evaluate(
        self, is_open: bool, prepared: Prepared, inputs: Array, sides: Array, slack: Array | None
    ) -> Evaluated:
        """If `is_open`, the true side replaces one that is given as NaN, and one whose margin is
        further below 0 than its `slack`. All has second derivatives."""
        given = partial(_Choices, sides, is_open, slack)
        choices = given()
        outputs, marked = self._pass(inputs, prepared, choices, False)
        if any(mark.is_turn for mark in self._landmarks):
            rates = jnp.where(self.is_clock, outputs[: len(self._circles)], 0)
            ticks = jnp.append(rates, jnp.ones_like(rates[:1]))

            def at(inputs: Array) -> list[Array]:
                return self._pass(inputs, prepared, given(), False)[1]

            slopes = jax.jvp(at, (inputs,), (ticks,))[1]
            pairs = zip(self._landmarks, marked, slopes, strict=True)
            marked = [slope if mark.is_turn else value for mark, value, slope in pairs]
        for value in [jnp.ones_like(inputs[0])] if self._is_padded else marked:
            choices.hold("gt", value.shape, value)
        return Evaluated(outputs, *choices.gathered())

    def _pass(
        self, inputs: Array, prepared: Prepared, choices: "_Choices", polynomials: bool
    ) -> tuple[Array, list[Array]]:
        program, known = self.program, {}
        sides_of: dict[Node, Array] = {}

        def compute(node: Node, values: dict[Node, Any], operations: Operations) -> Any:
            nonlocal known
            known = values
            if node in self._signs:
                quotient = self._signs[node]
                return sides_of[quotient.magnitude] * _rest_of(quotient.path, values, operations)
            if node in self._held:
                name, given = name_of(node), switch_arguments(program, node, values, operations)
                side = sides_of[node] = choices.hold(name, node.shape, *given)
                return [SWITCHES[name].value(side, *given).astype(node.value.outvars[0].aval.dtype)]
            found = program.compute(node, values, operations)
            if name_of(node) in ("sqrt", "pow", "cbrt"):
                # An orbit stops right on the border of sqrt(max(x, 0)), at an infinite slope.
                is_zero = wide.narrow(values[node.arguments[0]], operations) == 0
                return jax.tree.map(lambda x: jnp.where(is_zero, lax.stop_gradient(x), x), found)
            return found

        state, rows = self._variables.unpacked(inputs[:-1]), self._variables.first_rows
        for place, (row, x) in enumerate(zip(rows, state, strict=True)):
            if length := self._circles[row]:
                turns = x * (1 / length)
                is_held = row in self.wrapped_rows
                whole = choices.hold("wrap", x.shape, turns) if is_held else jnp.floor(turns)
                state[place] = x - length * whole
        given = (*state, inputs[-1])
        outputs = program.evaluate(given, prepared, polynomials=polynomials, compute=compute)
        operations = operations_for(polynomials=polynomials)
        return packed(outputs), [_marked(x, known, operations) for x in self._landmarks]


def _marked(mark: Landmark, values: dict[Node, Any], operations: Operations) -> Array:
    value = wide.narrow(values[mark.node], operations)
    return value - (
        wide.narrow(values[mark.at], operations) if isinstance(mark.at, Node) else mark.at
    )


def _rest_of(path: Sequence[Node], values: dict[Node, Any], operations: Operations) -> Any:
    """Computes the product that heads the path, with 1 for the factor at its end."""
    if not path[1:]:
        return 1.0
    place, rest = path[0].arguments.index(path[1]), _rest_of(path[1:], values, operations)
    others = [wide.narrow(values[x], operations) for x in path[0].arguments]
    return -rest if path[0].operation == "neg" else rest * others[1 - place]


class _Choices:
    """Hands out the given sides in order, and collects their borders."""

    def __init__(self, sides: Array, is_open: bool, slack: Array | None = None) -> None:
        self._given, self._is_open, self._slack, self._used = sides, is_open, slack, 0
        self._held: list[tuple[str, Array, tuple[Array, ...]]] = []

    def hold(self, name: str, shape: tuple[int, ...], *arguments: Array) -> Array:
        first, self._used = self._used, self._used + math.prod(shape)
        side = self._given[first : self._used].reshape(shape)
        if self._is_open:
            true = SWITCHES["floor" if name == "wrap" else name].true_side(*arguments)
            is_free = jnp.isnan(side)
            if self._slack is not None:
                for margin, _ in _borders(name, side, *arguments):
                    is_free |= margin < -self._slack[first : self._used].reshape(shape)
            side = jnp.where(is_free, lax.stop_gradient(true).astype(side.dtype), side)
        self._held.append((name, side, arguments))
        return side

    def gathered(self) -> Iterator[Array]:
        each = [_borders(name, side, *arguments) for name, side, arguments in self._held]
        borders = [own[place] for place in (0, 1) for own in each if len(own) > place]
        for parts in ([side for _, side, _ in self._held], *zip(*borders, strict=True)):
            yield jnp.concatenate([part.ravel() for part in parts])
