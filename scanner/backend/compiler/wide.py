"""Arithmetic that keeps a bounded map from overflowing on its way to an ordinary result.

A steep switch such as exp(u)/(1 + exp(u)) lies between 0 and 1, but from u = 710 on it is inf/inf.
Long before that, the quotient rule has cancelled its slope away. So the terms of such a quotient
are held as mantissa * exp(scale). An exponential is then just its argument, and a sum takes the
scale of its largest term, whose own mantissa stays exact. This is the usual shift of a softmax
(Blanchard, Higham and Higham 2021, doi:10.1093/imanum/draa038), applied to any expression.

Only what leads to such a quotient or logarithm is held so. Other maps run exactly as typed.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.compiler.elementary import LN2, at_most, bits_of, clip
from scanner.backend.compiler.graph import Node

Function = Callable[..., Array]

_GROWING = ("exp", "expm1", "sinh", "cosh")
# These can be vast if an argument can.
_INHERITING: tuple[str, ...] = (
    "add",
    "sub",
    "mul",
    "div",
    "neg",
    "sqrt",
    "pow",
    "integer_pow",
    "output",
)
_INHERITING += ("reduce_sum",)
_SATURATING = ("exp", "expm1", "tanh", "logistic", "atan", "erf", "erfc")
_STEEP = 16  # a whole power up to this overflows only from 1e19 on


class Wide(NamedTuple):
    mantissa: Array
    scale: Array


class Plan(NamedTuple):
    wide: set[Node]  # are computed by `apply`
    saturating: set[Node]  # level off, and have an argument that can overflow
    is_fragile: bool  # a product that is left as typed could overflow in only one factor


def plan(nodes: Sequence[Node]) -> Plan:
    """`nodes` has each after its arguments."""
    grows: set[Node] = set()
    tamed: set[Node] = set()  # may be ordinary though a part of it is vast
    wide: set[Node] = set()
    for node in nodes:
        name, inner = node.name, [argument in grows for argument in node.arguments]
        is_steep = name == "pow" or (name == "integer_pow" and abs(node.value) > _STEEP)
        if name in _GROWING or is_steep or (name in _INHERITING and any(inner)):
            grows.add(node)
        has_tamed = name in _INHERITING and not tamed.isdisjoint(node.arguments)
        if _tames(node, inner) or (name == "mul" and has_tamed and all(inner)):
            wide.add(node)
        if node in wide or has_tamed:
            tamed.add(node)
    for node in reversed(nodes):
        if node in wide and node.name not in _GROWING:
            wide.update(grows.intersection(node.arguments[: 1 if node.name == "pow" else None]))
    saturating = {n for n in nodes if n.name in _SATURATING and n.arguments[0] in grows}
    products = (n for n in nodes if n.name == "mul" and n not in wide)
    return Plan(wide, saturating, any(grows.issuperset(n.arguments) for n in products))


def _tames(node: Node, inner: list[bool]) -> bool:
    """Whether it can bring a vast argument back into range. `inner` says which arguments grow."""
    if node.name == "div":  # a plain reciprocal of the parameters is exact enough, and far cheaper
        return inner[1] and (inner[0] or node.arguments[1].moves or not node.moves)
    is_reciprocal = node.name == "integer_pow" and node.value < 0
    return (is_reciprocal or node.name in ("pow", "log", "log1p")) and inner[0]


def narrow(x: Wide | Array, functions: Mapping[str, Function]) -> Array:
    """As a plain number. In halves, the scale can be out of range where the whole is not."""
    if not isinstance(x, Wide):
        return x
    half = functions["exp"](0.5 * x.scale)
    return x.mantissa * half * half


def capped(x: Array) -> Array:
    """Held to the root of the largest number. Beyond, exp(-x) has a slope of 0 and not 0 * inf."""
    limit = 2.0 ** (jnp.finfo(x.dtype).maxexp // 2)
    return clip(x, -limit, limit)


def apply(
    node: Node, given: Sequence[Wide | Array], typed: Function, functions: Mapping[str, Function]
) -> Wide | Array:
    """The node's operation, which `typed` does on plain numbers."""
    name = node.name
    if name in _GROWING:
        return _growing(name, capped(narrow(given[0], functions)), typed, functions)
    x, y = widened(given[0]), widened(given[-1])
    match name:
        case "add" | "sub":
            return total(x, y if name == "add" else Wide(-y.mantissa, y.scale), functions)
        case "reduce_sum":
            return _sum_over(x, node.value.params["axes"], functions)
        case "mul":
            return Wide(x.mantissa * y.mantissa, x.scale + y.scale)
        case "div":
            return Wide(typed(x.mantissa, y.mantissa), x.scale - y.scale)
        case "neg" | "sqrt":
            return Wide(typed(x.mantissa), x.scale if name == "neg" else 0.5 * x.scale)
        case "pow":
            exponent = narrow(given[1], functions)
            return _power(x, exponent, typed(x.mantissa, exponent), functions)
        case "integer_pow" if abs(node.value) > _STEEP:
            return _power(x, node.value, typed(x.mantissa), functions)
        case "integer_pow":
            return Wide(typed(x.mantissa), node.value * x.scale)
    whole = x if name == "log" else total(widened(jnp.ones_like(x.scale)), x, functions)
    # Next to log(1), the two terms of the wide form would cancel.
    is_far = jnp.abs(rough_logarithm(whole)) > 2
    far = functions["log"](whole.mantissa) + whole.scale
    return jnp.where(is_far, far, typed(narrow(x, functions)))


def widened(x: Wide | Array) -> Wide:
    return x if isinstance(x, Wide) else Wide(jnp.asarray(x), jnp.zeros_like(x))


def rough_logarithm(x: Wide) -> Array:
    """Of the magnitude, to within log(2), from the mantissa's exponent bits."""
    limits = jnp.finfo(x.mantissa.dtype)
    twos = (bits_of(jnp.abs(lax.stop_gradient(x.mantissa))) >> limits.nmant) - (limits.maxexp - 1)
    return x.scale + LN2 * twos.astype(jnp.int32).astype(limits.dtype)


def total(x: Wide, y: Wide, functions: Mapping[str, Function]) -> Wide:
    x_leads = (y.mantissa == 0) | ((x.mantissa != 0) & (rough_logarithm(x) > rough_logarithm(y)))
    large = Wide(*(jnp.where(x_leads, a, b) for a, b in zip(x, y, strict=True)))
    small = Wide(*(jnp.where(x_leads, b, a) for a, b in zip(x, y, strict=True)))
    # Only a term that is 0 can have a scale so far above the leader's.
    gap, most = small.scale - large.scale, (jnp.finfo(x.scale.dtype).maxexp - 1) * LN2
    gap = jnp.where(small.mantissa == 0, lax.stop_gradient(gap), gap)  # or its slope is 0 * inf
    factor = functions["exp"](at_most(gap, most))
    return Wide(large.mantissa + small.mantissa * factor, large.scale)


def _sum_over(x: Wide, axes: tuple[int, ...], functions: Mapping[str, Function]) -> Wide:
    """Each sum takes the scale of its largest term."""
    mantissa, scale = jnp.broadcast_arrays(*x)
    sizes = jnp.where(mantissa == 0, -jnp.inf, rough_logarithm(Wide(mantissa, scale)))
    is_largest = sizes == sizes.max(axes, keepdims=True)
    common = lax.stop_gradient(jnp.where(is_largest, scale, -jnp.inf).max(axes, keepdims=True))
    gap, most = scale - common, (jnp.finfo(scale.dtype).maxexp - 1) * LN2
    gap = jnp.where(mantissa == 0, lax.stop_gradient(gap), gap)
    return Wide((mantissa * functions["exp"](at_most(gap, most))).sum(axes), common.squeeze(axes))


def _growing(name: str, u: Array, typed: Function, functions: Mapping[str, Function]) -> Wide:
    """Near 0 the plain function serves, since it alone keeps the digits of a small slope."""
    if name == "exp":
        return Wide(jnp.ones_like(u), u)
    size = u if name == "expm1" else jnp.abs(u)
    if name == "expm1":
        far = -typed(-u)
    else:
        side, fall = jnp.where(u < 0, -0.5, 0.5).astype(u.dtype), functions["exp"](-2 * size)
        far = side * (1 - fall) if name == "sinh" else 0.5 * (1 + fall)
    return Wide(jnp.where(size > 1, far, typed(u)), jnp.where(size > 1, size, 0))


def _power(x: Wide, exponent: Array, plain: Array, functions: Mapping[str, Function]) -> Wide:
    """`plain` is the mantissa's power. Only its sign is kept, so the scale has all the slope."""
    folds = exponent * functions["log"](jnp.abs(x.mantissa))
    has_logarithm = jnp.isfinite(folds) & ~jnp.isnan(plain)
    sign = jnp.copysign(jnp.ones_like(plain), lax.stop_gradient(plain))
    scale = exponent * x.scale + jnp.where(has_logarithm, folds, 0)
    return Wide(jnp.where(has_logarithm, sign, plain), capped(scale))
