"""Keeping a branch that is not taken out of a step's value and slope.

In sqrt(max(x, 0)) the chain rule multiplies an infinite slope by 0, and in (x > 0) sqrt(x) the
product multiplies an undefined value by 0. Floats make both undefined, where 0 is meant.
"""

from collections.abc import Collection, Iterable

import jax
import jax.numpy as jnp
from jax import Array

from scanner.backend.compiler.graph import Graph, Node

# These are flat between their jumps.
STEPPED = ("gt", "ge", "lt", "le", "eq", "ne", "sign", "floor", "ceil", "round")
# These are undefined beyond some argument, and have an infinite slope there.
PARTIAL = ("sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh")
_CLIPPING = ("max", "min", "clamp", "abs", "select_n", *STEPPED)
_KEEPING_ZERO = ("mul", "div", "neg", "sqrt", "cbrt", "pow", "integer_pow", "output")
_MOST_FACTORS = 8


def name_of(node: Node) -> str:
    return node.value.primitive.name if node.operation == "traced" else node.operation


def depending_on(
    nodes: Iterable[Node], sources: Iterable[Node], stops: Collection[str] = ()
) -> set[Node]:
    """Collects the sources, and all that depends on them other than through the `stops`."""
    found = set(sources)
    for node in nodes:
        if name_of(node) not in stops and not found.isdisjoint(node.arguments):
            found.add(node)
    return found


def of_free_state(nodes: list[Node], clocks: Collection[int]) -> set[Node]:
    """Collects all that depends on a variable other than the clocks."""
    free = (node for node in nodes if node.operation == "state" and node.value not in clocks)
    return depending_on(nodes, free)


def can_jump(nodes: list[Node], clocks: Collection[int]) -> bool:
    """Says whether a step may be discontinuous in its state."""
    jumping = {*STEPPED, "rem"} - {"eq", "ne"}
    return any(name_of(node) in jumping for node in of_free_state(nodes, clocks))


def steep_after_clipping(moving: list[Node]) -> dict[Node, Node]:
    """Finds the operations whose slope can be infinite at a clipped value, each with that value."""
    clips = [node for node in moving if name_of(node) in _CLIPPING]
    clipped, vanishing, found = depending_on(moving, clips), set(clips), {}
    for node in moving:
        name = name_of(node)
        factors = node.arguments if name == "mul" else node.arguments[:1]
        if name in _KEEPING_ZERO and not vanishing.isdisjoint(factors):
            vanishing.add(node)
        is_reciprocal = name == "div" or (node.operation == "integer_pow" and node.value < 0)
        if name in (*PARTIAL, "cbrt") and node.arguments[0] in clipped:
            found[node] = node.arguments[0]
        elif is_reciprocal and node.arguments[-1] in vanishing:
            found[node] = node.arguments[-1]
    return found


@jax.custom_jvp
def flat_with(argument: Array, result: Array) -> Array:
    """Returns the result, which has no slope where its argument has none."""
    return result


@flat_with.defjvp
def _flat_with_jvp(
    primals: tuple[Array, Array], slopes: tuple[Array, Array]
) -> tuple[Array, Array]:
    return flat_with(*primals), jnp.where((slopes[0] == 0) & jnp.isnan(slopes[1]), 0, slopes[1])


def guarded(graph: Graph, outputs: list[Node]) -> tuple[Graph, list[Node]]:
    """Makes a factor 0 where it may be undefined, if a condition beside it is 0."""
    nodes = graph.leading_to(outputs)
    drifting = depending_on(nodes, (x for x in nodes if x.operation == "state"), STEPPED)
    partial = (x for x in drifting if name_of(x) in PARTIAL and x.arguments[0] in drifting)
    doubtful = depending_on(nodes, partial, STEPPED)

    def condition_in(product: Node, depth: int = _MOST_FACTORS) -> Node | None:
        if product.moves and product not in drifting:
            return product
        factors = {"mul": product.arguments, "neg": product.arguments, "div": product.arguments[:1]}
        found = (condition_in(x, depth - 1) for x in factors.get(product.operation, ()) if depth)
        return next(filter(None, found), None)

    def rule(copy: Graph, node: Node, copies: dict[Node, Node]) -> Node:
        arguments = [copies[argument] for argument in node.arguments]
        for place in (0, 1) if node.operation == "mul" else ():
            if node.arguments[place] in doubtful and (
                test := condition_in(node.arguments[1 - place])
            ):
                holds = copy.node("integer_pow", copies[test], value=2)
                arguments[place] = copy.node(
                    "if_positive", holds, arguments[place], copy.constant(0)
                )
        return copy.copy(node, arguments)

    copy, copies = graph.rewritten(nodes, rule)
    return copy, [copies[output] for output in outputs]
