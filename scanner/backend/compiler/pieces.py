"""A piecewise map, held on a chosen piece.

A switch is an operation of the state that has a corner or a jump: a comparison, `abs`, `max`,
`floor`, a remainder, or wrapping round a circle. With every switch held on one side, the map is
smooth, and goes on smoothly past the borders of that piece. Each switch also gives a margin, which
is positive as long as its side is the true one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.compiler import wide
from scanner.backend.compiler.branches import of_free_state
from scanner.backend.compiler.graph import Node
from scanner.backend.compiler.graph_program import GraphProgram
from scanner.backend.compiler.primitives import Operations
from scanner.backend.compiler.program import Program
from scanner.backend.compiler.variables import packed


class _Switch(NamedTuple):
    """The last two functions take the side, and then the operation's arguments."""

    true_side: Callable[..., Array]
    value: Callable[..., Array]
    margin: Callable[..., Array]


def _two_sided(is_above: Callable[..., Array], value: Callable[..., Array]) -> _Switch:
    """Its side is 1 where the first argument is above the second, or above 0, and otherwise -1."""
    return _Switch(
        lambda a, b=0.0: jnp.where(is_above(a, b), 1.0, -1.0),
        value,
        lambda side, a, b=0.0: side * (a - b),
    )


def _whole(rounding: Callable[[Array], Array], middle: float) -> _Switch:
    return _Switch(rounding, lambda n, _: n, lambda n, a: 0.5 - jnp.abs(a - n - middle))


def _remainder_margin(n: Array, a: Array, b: Array) -> Array:
    """The quotient is rounded towards 0, so the piece about 0 is twice as wide."""
    return jnp.where(n == 0, 1, 0.5) - jnp.abs(a / b - n - jnp.sign(n) / 2)


def _equality(sign: int) -> _Switch:
    """It has no border. It is held so that a guard such as `x == 0` is not tripped at one."""
    return _Switch(
        lambda a, b: jnp.where(a == b, 1.0, -1.0),
        lambda side, *_: sign * side > 0,
        lambda side, *_: jnp.ones_like(side),
    )


SWITCHES = {
    "gt": _two_sided(jnp.greater, lambda side, *_: side > 0),
    "ge": _two_sided(jnp.greater_equal, lambda side, *_: side > 0),
    "lt": _two_sided(jnp.greater_equal, lambda side, *_: side < 0),
    "le": _two_sided(jnp.greater, lambda side, *_: side < 0),
    "abs": _two_sided(jnp.greater_equal, jnp.multiply),
    "max": _two_sided(jnp.greater_equal, lambda side, a, b: jnp.where(side > 0, a, b)),
    "min": _two_sided(jnp.greater, lambda side, a, b: jnp.where(side > 0, b, a)),
    "sign": _Switch(jnp.sign, lambda side, _: side, jnp.multiply),
    "floor": _whole(jnp.floor, 0.5),
    "ceil": _whole(jnp.ceil, -0.5),
    "round": _whole(jnp.round, 0),
    "rem": _Switch(lambda a, b: jnp.trunc(a / b), lambda n, a, b: a - n * b, _remainder_margin),
    "eq": _equality(1),
    "ne": _equality(-1),
}


class Stepped(NamedTuple):
    image: Any  # before any wrapping
    margins: Array
    sides: Array


class Pieces:
    """`count` is the number of sides that choose a piece."""

    def __init__(self, program: Program) -> None:
        self._program = program
        nodes = program.nodes if isinstance(program, GraphProgram) else []
        of_state = of_free_state(nodes, program.clocks.rows)
        self._shapes = {node: node.shape for node in of_state if is_switch(node)}
        circles = [row for row, length in enumerate(program.circles) if length]
        self._wrapped = [row for row in circles if row not in program.clocks.rows]
        self.count = len(self._wrapped) + sum(map(math.prod, self._shapes.values()))

    def step(self, state: Array, prepared: Any, sides: Array) -> Stepped:
        """A side that is given as NaN is the true one."""
        program, margins, taken = self._program, [sides[:0]], [sides[:0]]
        first = 0

        def hold(switch: _Switch, shape: tuple[int, ...], *arguments: Array) -> Array:
            nonlocal first
            given = sides[first : (first := first + math.prod(shape))].reshape(shape)
            side = jnp.where(jnp.isnan(given), switch.true_side(*arguments), given)
            side = lax.stop_gradient(side)
            margins.append(switch.margin(side, *arguments).ravel())
            taken.append(side.ravel())
            return switch.value(side, *arguments)

        def compute(node: Node, values: dict[Node, Any], operations: Operations) -> Any:
            assert isinstance(program, GraphProgram)
            if node not in self._shapes:
                return program.compute(node, values, operations)
            name, given = (
                node.value.primitive.name,
                switch_arguments(program, node, values, operations),
            )
            value = hold(SWITCHES[name], self._shapes[node], *given)
            return [value.astype(node.value.outvars[0].aval.dtype)]

        def wrapped(row: int, x: Array) -> Array:
            if not (length := program.circles[row]):
                return x
            is_held = row in self._wrapped
            turns = hold(SWITCHES["floor"], (), x / length) if is_held else jnp.floor(x / length)
            return x - length * turns

        if any(program.circles):
            state = jnp.stack([wrapped(row, x) for row, x in enumerate(state)])
        if isinstance(program, GraphProgram):
            inputs = program.variables.unpacked(state)
            image = packed(program.evaluate(inputs, prepared, polynomials=False, compute=compute))
        else:
            image = program.step(state, prepared, polynomials=False)
        return Stepped(image, jnp.concatenate(margins), jnp.concatenate(taken))


def is_switch(node: Node) -> bool:
    if node.operation != "traced" or node.value.primitive.name not in SWITCHES:
        return False
    return jnp.issubdtype(node.value.invars[0].aval.dtype, jnp.floating)


def switch_arguments(
    program: GraphProgram, node: Node, values: dict[Node, Any], operations: Operations
) -> list[Array]:
    """Returns them in the order in which a tie falls on the side whose slope it has."""
    given = [jnp.asarray(wide.narrow(values[x], operations)) for x in node.arguments]
    is_reversed = node.value.primitive.name in ("max", "min") and program.tie_winner(node)
    return given[::-1] if is_reversed else given
