"""Reading off a flow's graph what depends on the state, what only on time, and what switches."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from scanner.backend.compiler.branches import PARTIAL, STEPPED, depending_on, name_of
from scanner.backend.compiler.graph import Node
from scanner.backend.compiler.graph_program import GraphProgram
from scanner.backend.compiler.pieces import SWITCHES, is_switch
from scanner.backend.compiler.variables import Variables

_WAVES = ("sin", "cos", "tan")
# A steep function, with the value of its argument at which it changes most.
_STEEP_AT = dict.fromkeys(("tanh", "logistic", "erf", "erfc", "atan", "cosh", "sinh"), 0.0)
_STEEP_AT |= {"exp": -1.0, "expm1": -1.0}
_STEEP_POWER = 8
# These can jump, and have no margin that could be watched.
_JUMPING = ("atan2", "argmax", "argmin", "sort", "cond", "while")
_INDEXING = ("gather", "dynamic_slice")  # these can jump if an index moves


class Landmark(NamedTuple):
    node: Node
    at: Node | float = 0.0  # the value that it passes
    is_turn: bool = False  # or else its slope by time passes 0


class SignQuotient(NamedTuple):
    """A quotient such as k*v/abs(v), which is a sign and would be 0/0 on its own border."""

    magnitude: Node  # the switch
    path: list[Node]  # from the numerator down to the factor that cancels


class Dependence:
    """A *clock* is the time, or a variable with a constant rate.

    Attributes:
        of_state: The nodes that depend on more than the clocks and the parameters.
        switches: Those whose argument moves between one switching and the next, in order.
    """

    def __init__(self, program: GraphProgram, variables: Variables) -> None:
        self._nodes = [node for node in program.nodes if node.moves]
        self.is_clock = variables.for_rows([not x.moves for x in program.outputs[: len(variables)]])
        self.of_state = self._below(self._rows(set(np.flatnonzero(~self.is_clock).tolist())))
        self._drifting = self._below(self._rows(range(variables.rows + 1)), STEPPED)
        self.switches = dict.fromkeys(
            node for node in self._nodes if is_switch(node) and self._is_drifting(node.arguments)
        )

    def _is_drifting(self, nodes: Iterable[Node]) -> bool:
        return not self._drifting.isdisjoint(nodes)

    def _rows(self, rows: Collection[int]) -> list[Node]:
        return [node for node in self._nodes if node.operation == "state" and node.value in rows]

    def _below(self, sources: Iterable[Node], stops: Collection[str] = ()) -> set[Node]:
        return depending_on(self._nodes, sources, stops)

    def follows_switch(self, nodes: Collection[Node], wrapped: list[int]) -> tuple[bool, bool]:
        """Says whether any depends on a switch, and whether on one that jumps with the state."""
        every = [*self.switches, *self._rows(wrapped)]
        jumping = [
            x for x in every if x in self.of_state and name_of(x) not in ("abs", "max", "min")
        ]
        return not self._below(every).isdisjoint(nodes), not self._below(jumping).isdisjoint(nodes)

    def read_beyond_waves(self, rows: list[int], outputs: Sequence[Node]) -> list[int]:
        """Keeps those variables whose wrapping round a circle could make something jump."""
        ends = {*outputs, *self.switches, *(mark.node for mark in self.landmarks())}
        return [row for row in rows if not self._below(self._rows([row]), _WAVES).isdisjoint(ends)]

    def has_partial_function(self) -> bool:
        return any(name_of(node) in PARTIAL for node in self._nodes) and bool(self.switches)

    def landmarks(self) -> Iterator[Landmark]:
        timed = [x for x in self._nodes if x in self._drifting]
        steep = {node: u for node in timed if (u := _steep_argument(node)) in self._drifting}
        steep = {node: u for node, u in steep.items() if u not in self.of_state}
        beyond_steep, marks = self._below(steep), []
        curved = self._below(node for node in timed if _is_curved(node))
        for node, argument in steep.items():
            if name_of(node) in _STEEP_AT:
                marks.append(Landmark(argument, _STEEP_AT[name_of(node)]))
            # A steep argument has landmarks of its own, and its slope could not be followed.
            if argument in curved and argument not in beyond_steep:
                marks.append(Landmark(argument, is_turn=True))
            if node.operation == "div" and argument.operation == "add":
                # Hill's function rises where its two terms are equal.
                power, other = sorted(argument.arguments, key=lambda term: not term.moves)
                if name_of(power) in ("pow", "integer_pow"):
                    marks.append(Landmark(power, other))
        yield from dict.fromkeys(marks)

    def sign_quotients(self) -> dict[Node, SignQuotient]:
        found = {}
        for switch in (x for x in self.switches if x.name == "abs"):
            results = (
                x for x in self._nodes if x.operation == "output" and x.arguments[0] is switch
            )
            magnitude, (value,) = next(results), switch.arguments
            for node in (x for x in self._nodes if x.operation == "div"):
                factor = {magnitude: value, value: magnitude}.get(node.arguments[1])
                if factor and (path := _path_to_factor(node.arguments[0], factor)):
                    found[node] = SignQuotient(switch, path)
        return found

    def opaque(self) -> list[str]:
        """Names the operations in which a switch or a brief stimulus could not be found."""
        names = []
        for node in self._nodes:
            if node.operation == "traced" and self._is_drifting(node.arguments):
                inner = set(_primitives_within(node.value.params.values()))
                is_timed = bool(inner) and node not in self.of_state
                if is_timed or inner & SWITCHES.keys() or _may_jump(node):
                    names.append(name_of(node))
        return list(dict.fromkeys(names))


def _steep_argument(node: Node) -> Node | None:
    name = name_of(node)
    if name == "integer_pow":
        power = node.value if node.operation == name else node.value.params["y"]
        return node.arguments[0] if not 0 <= power < _STEEP_POWER else None
    if name == "pow" and not node.arguments[0].moves:
        return node.arguments[1]
    if name == "div":
        return node.arguments[1]
    return node.arguments[0] if name in ("pow", "rsqrt", *_STEEP_AT) else None


def _is_curved(node: Node) -> bool:
    """Says whether it may turn round where its arguments do not."""
    name, moving = name_of(node), sum(argument.moves for argument in node.arguments)
    return name in (*_WAVES, "integer_pow", "square", "pow") or (
        name in ("mul", "div") and moving > 1
    )


def _path_to_factor(product: Node, factor: Node) -> list[Node]:
    if product is factor:
        return [factor]
    for argument in product.arguments if product.operation in ("mul", "neg") else ():
        if path := _path_to_factor(argument, factor):
            return [product, *path]
    return []


def _may_jump(node: Node) -> bool:
    if name_of(node) in _INDEXING:
        return any(index.moves for index in node.arguments[1:])
    if name_of(node) != "convert_element_type":
        return name_of(node) in _JUMPING
    kinds = (atoms[0].aval.dtype for atoms in (node.value.invars, node.value.outvars))
    return [jnp.issubdtype(kind, jnp.floating) for kind in kinds] == [True, False]


def _primitives_within(items: Iterable[Any]) -> Iterator[str]:
    for item in items:
        if isinstance(item, list | tuple):
            yield from _primitives_within(item)
        for equation in getattr(item, "eqns", ()):
            yield equation.primitive.name
            yield from _primitives_within(equation.params.values())
