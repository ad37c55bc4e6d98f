"""The operations of a graph's nodes, as JAX functions.

A few get derivatives of their own, where JAX's would lose the range or the digits that a Lyapunov
exponent needs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.compiler import elementary
from scanner.backend.compiler.graph import ARITHMETIC, Node, is_real
from scanner.common.jax_internals import apply_equation

Operations = dict[str, Callable[..., Any]]


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """JAX's own derivative, expm1(x) + 1, rounds to 0 below x = -37 and fakes superstability."""
    return lax.expm1(x)


expm1.defjvps(lambda tangent, _, x: tangent * lax.exp(x))


@jax.custom_jvp
def divide(numerator: Array, denominator: Array) -> Array:
    """JAX's own derivative squares the denominator, which overflows early, and divides thrice."""
    return numerator / denominator


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    reciprocal = 1 / primals[1]
    quotient = primals[0] * reciprocal
    return quotient, (tangents[0] - quotient * tangents[1]) * reciprocal


def bounded(extreme: str, value: Array, bound: Array, *, yields: bool) -> Array:
    """The "max" or "min" of the two. At a tie it has `value`'s slope, unless it `yields`.

    JAX's own takes half of each slope there. A population under max(0, ...) dies out onto that
    very point, and would seem stable at twice the growth rate that lets it recover.
    """
    is_within = value >= bound if extreme == "max" else value <= bound
    if yields:
        is_within &= value != bound
    return jnp.where(is_within | jnp.isnan(value), value, bound)


LIBRARY: Operations = {
    "add": lax.add,
    "sub": lax.sub,
    "mul": lax.mul,
    "div": divide,
    "neg": lax.neg,
    "exp": lax.exp,
    "expm1": expm1,
    "log": lax.log,
    "log1p": lax.log1p,
    "pow": lax.pow,
    "sin": lax.sin,
    "cos": lax.cos,
    "if_positive": lambda test, then, otherwise: jnp.where(test > 0, then, otherwise),
}
_ELEMENTARY = "exp expm1 sin cos log log1p pow tan atan sinh cosh tanh asinh acosh atanh logistic"
VECTORISED = {name: getattr(elementary, name) for name in _ELEMENTARY.split()}
_POLYNOMIAL = LIBRARY | VECTORISED


def operations_for(*, polynomials: bool) -> Operations:
    return _POLYNOMIAL if polynomials else LIBRARY


def as_typed(node: Node, operations: Operations, yields: bool, *arguments: Array) -> Any:
    if node.operation == "integer_pow":
        return lax.integer_pow(arguments[0], node.value)
    if node.operation != "traced":
        return operations[node.operation](*arguments)
    primitive, moves = node.value.primitive, [argument.moves for argument in node.arguments]
    if primitive.name in operations.keys() - ARITHMETIC and is_real(node.value):
        return [operations[primitive.name](*map(jnp.asarray, arguments))]
    if primitive.name in ("max", "min") and sum(moves) == 1 and is_real(node.value):
        return [bounded(primitive.name, *arguments[:: 1 if moves[0] else -1], yields=yields)]
    return apply_equation(node.value, arguments)
