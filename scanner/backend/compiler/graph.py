"""A map as a graph of JAX primitives in which equal subexpressions are one node."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The rewrites understand these, on real numbers and on arrays of sites. Any other primitive is kept
# as it was traced.
ARITHMETIC = frozenset(
    {"add", "sub", "mul", "div", "neg", "exp", "expm1", "log", "log1p", "pow", "sin", "cos"}
)
# They also know these by name.
_ON_SITES = frozenset(
    "sqrt rsqrt cbrt square abs sign max min select_n tan sinh cosh tanh asin acos atan asinh "  # noqa: SIM905
    "acosh atanh logistic erf erfc reduce_sum".split()
)


def is_real(equation: Any) -> bool:
    return equation.outvars[0].aval.dtype.name in ("float32", "float64")


@dataclass(frozen=True, eq=False)
class Node:
    """`operation` is one of ARITHMETIC, or: state, parameter, constant, integer_pow,
    if_positive, traced (a JAX equation, in `value`) or output (one of its results)."""

    operation: str
    arguments: tuple["Node", ...] = field(repr=False)
    value: Any
    moves: bool  # whether it depends on the state, and so changes from step to step
    index: int
    shape: tuple[int, ...]  # of a traced one, that of its first result
    reads_sites: bool  # it depends on a variable that is an array

    @property
    def name(self) -> str:
        """The operation. For a traced one that gives a real number, or one for each site, it is
        the primitive's name."""
        if self.operation != "traced":
            return self.operation
        name = self.value.primitive.name
        is_known = not self.shape or (self.reads_sites and name in _ON_SITES)
        return (
            name if is_known and len(self.value.outvars) == 1 and is_real(self.value) else "traced"
        )

    @property
    def number(self) -> float | None:
        is_scalar = self.operation == "constant" and np.ndim(self.value) == 0
        return float(self.value) if is_scalar else None


class Graph:
    def __init__(self, dtype: np.dtype[Any], shapes: Mapping[int, tuple[int, ...]]) -> None:
        self.dtype, self._shapes = dtype, shapes  # of each variable, by its first row
        self.nodes: list[Node] = []
        # Nodes that stand for a product less 1, with its factors; see `saturation.py`.
        self.products: dict[Node, list[tuple[int, Node]]] = {}
        self._known: dict[Hashable, Node] = {}

    def node(self, operation: str, *arguments: Node, value: Any = None, key: Any = None) -> Node:
        """The node for an operation. `key` stands in for a `value` that cannot be hashed."""
        identity = (operation, arguments, value if key is None else key)
        if identity not in self._known:
            moves = operation == "state" or any(argument.moves for argument in arguments)
            shape = self._shape(operation, arguments, value)
            reads_sites = (
                bool(shape) if operation == "state" else any(x.reads_sites for x in arguments)
            )
            self._known[identity] = Node(
                operation, arguments, value, moves, len(self.nodes), shape, reads_sites
            )
            self.nodes.append(self._known[identity])
        return self._known[identity]

    def _shape(self, operation: str, arguments: tuple[Node, ...], value: Any) -> tuple[int, ...]:
        match operation:
            case "state":
                return self._shapes[value]
            case "constant":
                return value.shape
            case "traced":
                return value.outvars[0].aval.shape
            case "output":
                return arguments[0].value.outvars[value].aval.shape
        shapes = [x.shape for x in arguments if x.shape]
        return np.broadcast_shapes(*shapes) if shapes else ()

    def constant(self, value: Any, dtype: Any = None) -> Node:
        with np.errstate(over="ignore"):
            array = np.asarray(value, dtype or self.dtype)
        return self.node("constant", value=array, key=(array.dtype, array.shape, array.tobytes()))

    def leading_to(self, outputs: list[Node]) -> list[Node]:
        """The nodes that the outputs need, each after its arguments."""
        needed = set(outputs)
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.arguments)
        return [node for node in self.nodes if node in needed]

    def rewritten(
        self, nodes: Iterable[Node], rule: Callable[["Graph", Node, dict[Node, Node]], Node]
    ) -> tuple["Graph", dict[Node, Node]]:
        """Returns a new graph, and each node's counterpart there. The rule makes that from the
        new graph, the node, and the counterparts so far."""
        new, copies = Graph(self.dtype, self._shapes), dict[Node, Node]()
        for node in nodes:
            copies[node] = rule(new, node, copies)
        return new, copies

    def copy(self, node: Node, arguments: Iterable[Node]) -> Node:
        return self.node(node.operation, *arguments, value=node.value, key=node)
