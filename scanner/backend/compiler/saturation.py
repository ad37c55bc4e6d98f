"""Rewrites that keep the digits of a term that levels off, where its argument is large.

They are a pass of their own, since a Python model's fingerprint is that of the graph before them.
"""

from scanner.backend.compiler.cancellation import Signed, excess_over_one
from scanner.backend.compiler.graph import Graph, Node

_LEAST_POWER = 3  # a lower one loses half of its slope's digits only at 1e4 times its midpoint
_MOST_FACTORS = 8


def rewritten(graph: Graph, outputs: list[Node]) -> tuple[Graph, list[Node]]:
    def rule(copy: Graph, node: Node, copies: dict[Node, Node]) -> Node:
        new = copy.copy(node, (copies[argument] for argument in node.arguments))
        if factors := graph.products.get(node):
            return _product_minus_one(copy, new, [(n, copies[factor]) for n, factor in factors])
        return (new.operation == "div" and _hill_function(copy, *new.arguments)) or new

    nodes = graph.leading_to([*outputs, *(f for fs in graph.products.values() for _, f in fs)])
    copy, copies = graph.rewritten(nodes, rule)
    return copy, [copies[output] for output in outputs]


def _product_minus_one(graph: Graph, near_one: Node, factors: list[Signed]) -> Node:
    """`near_one` is the form of `cancellation.py`. Where a factor 1 + t has a large t, that form
    itself subtracts near equals, so there the product is multiplied out as it was typed."""
    factors = sorted(factors, key=lambda factor: -factor[0])
    part, whole = factors[0][1], factors[-1][1]
    if [n for n, _ in factors] == [1, -1] and whole.operation == "add" and part in whole.arguments:
        return graph.node("neg", graph.node("div", _other_part(whole, part), whole))
    product, nearness = graph.constant(1), graph.constant(0.25)
    for power, factor in factors:
        raised = graph.node("integer_pow", factor, value=abs(power))
        product = graph.node("mul" if power > 0 else "div", product, raised)
        if excess := excess_over_one(graph, factor):
            nearness = graph.node("sub", nearness, graph.node("integer_pow", excess, value=2))
    typed = graph.node("sub", product, graph.constant(1))
    return graph.node("if_positive", nearness, near_one, typed)


def _hill_function(graph: Graph, numerator: Node, whole: Node) -> Node | None:
    """The quotient rule cancels the slope of x^n/(b + x^n) away as that nears 1. So past its
    midpoint it is taken as 1 - b/(b + x^n)."""
    for part in whole.arguments if whole.operation == "add" else ():
        if part.moves and part.operation == "integer_pow" and part.value >= _LEAST_POWER:
            small = graph.node("div", part, whole)
            rest = graph.node("div", _other_part(whole, part), whole)
            large = graph.node("sub", graph.constant(1), rest)
            share = graph.node("if_positive", graph.node("sub", small, rest), large, small)
            if found := _with_factor(graph, numerator, part, share, _MOST_FACTORS):
                return found
    return None


def _other_part(whole: Node, part: Node) -> Node:
    return whole.arguments[whole.arguments[0] is part]


def _with_factor(graph: Graph, product: Node, old: Node, new: Node, depth: int) -> Node | None:
    """None if `old` is no factor of it."""
    if product is old:
        return new
    if product.operation == "mul" and depth:
        for inner, other in (product.arguments, product.arguments[::-1]):
            if found := _with_factor(graph, inner, old, new, depth - 1):
                return graph.node("mul", found, other)
    return None
