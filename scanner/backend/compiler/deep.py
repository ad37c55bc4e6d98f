"""A map whose state cannot underflow, for populations that crash far below the least float.

Below a threshold t, a state x is stored as t/(1 + log(t/|x|)), with its sign. That meets x at t
with the same slope, and turns exp(-1e6) into t/1e6. Within a step, such a number is a mantissa and
a scale, as in `wide.py`. So the program is the same map in other coordinates, and has the same
periods and exponents. Every measure runs on it unchanged, and sees tiny states as tiny, which is
all that a mean or a distance needs.

A state of exactly 0 stays plain, so that a truly extinct population has its true multiplier. The
program also takes sines of angles that are too large for the fast ones, and keeps binary arithmetic
from using up an orbit's digits.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler import elementary, wide
from scanner.backend.compiler.graph import Node, is_real
from scanner.backend.compiler.graph_program import GraphProgram, Prepared
from scanner.backend.compiler.primitives import Operations, as_typed, operations_for
from scanner.backend.compiler.variables import packed
from scanner.backend.compiler.wide import Wide, widened
from scanner.common.arrays import Values

# Far below any ordinary scale, yet a tangent's square stays in range down there.
_THRESHOLDS = {"float64": 2.0**-332, "float32": 2.0**-56}

_SHORT = 9  # digits after the leading one
_HASH = 1_640_531_527  # 2^32 times the golden ratio's complement, which scatters like numbers

_ARITHMETIC = ("add", "sub", "mul", "div", "neg", "sqrt", "pow", "integer_pow", "log", "reduce_sum")
_SUMS = ("add", "sub", "neg")
_POWERS = {"abs": 1, "square": 2, "cbrt": 1 / 3, "rsqrt": -0.5, "sign": 0}
_LINEAR_AT_0 = "expm1 log1p sin tan sinh tanh asin atan asinh atanh"
_SLOPES_AT_0 = dict.fromkeys(_LINEAR_AT_0.split(), 1.0) | {"erf": 2 / math.sqrt(math.pi)}
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_REARRANGING: tuple[str, ...] = (
    "broadcast_in_dim",
    "concatenate",
    "stack",
    "unstack",
    "slice",
    "squeeze",
)
_REARRANGING += ("reshape", "transpose", "rev", "split", "gather", "pad")


# The translator knows these two by name, and leaves them to C's library.
@jax.jit
def library_sin(x: Array) -> Array:
    return lax.sin(x)


@jax.jit
def library_cos(x: Array) -> Array:
    return lax.cos(x)


_sin, _cos = jax.custom_jvp(library_sin), jax.custom_jvp(library_cos)
_sin.defjvps(lambda tangent, _, x: library_cos(x) * tangent)
_cos.defjvps(lambda tangent, _, x: -library_sin(x) * tangent)
_FOR_ANY_ANGLE: Operations = {"sin": _sin, "cos": _cos, "tan": lambda x: _sin(x) / _cos(x)}


@lru_cache(maxsize=8)
def deepened(program: GraphProgram) -> "DeepProgram":
    given = (program.nodes, program.outputs, program.variables, program.circles, program.dtype)
    deep = DeepProgram(*given, f"{program.digest} deep", program.is_opaque, program.clocks)
    deep.has_subroutine |= len(program.circles) > 4  # each operation takes some ten times the code
    return deep


def is_covered(program: GraphProgram) -> bool:
    """False if a Python model computes with arrays, or in loops, where tiny numbers are lost."""
    others = (node.value for node in program.nodes if node.moves and node.name == "traced")
    return not any(is_real(one) and one.primitive.name not in _REARRANGING for one in others)


class DeepProgram(GraphProgram):
    @property
    def shallowest(self) -> float:
        return _THRESHOLDS[self.dtype.name]

    def encode(self, states: Values) -> Values:
        with np.errstate(all="ignore"):
            deep = self.shallowest / (1 + np.log(self.shallowest / np.abs(states)))
        return np.where(np.abs(states) < self.shallowest, np.copysign(deep, states), states)

    def decode(self, states: Values) -> Values:
        with np.errstate(all="ignore"):
            deep = self.shallowest * np.exp(1 - self.shallowest / np.abs(states))
        return np.where(np.abs(states) < self.shallowest, np.copysign(deep, states), states)

    def prepare(self, parameters: Sequence[Array]) -> Prepared:
        return Prepared(list(parameters), [])

    def step(self, state: Array, prepared: Prepared, *, polynomials: bool) -> Array:
        rows = self.variables.first_rows
        given = dict(zip(rows, self.variables.unpacked(state), strict=True))
        values: dict[Node, Any] = dict(self._constants)
        plain: dict[Node, Array] = {}
        operations = operations_for(polynomials=polynomials) | _FOR_ANY_ANGLE
        for node in self.nodes:
            if node.operation == "parameter":
                values[node] = prepared.terms[node.value]
            elif node.operation == "state":
                x = given[node.value]
                values[node] = x if self.circles[node.value] else self._opened(x, operations)
                plain[node] = x if self.circles[node.value] else self._plain(x, operations)
            elif node not in values:
                values[node] = self._with_shortcuts(node, values, plain, operations)
            if polynomials and node in self._shared:
                values[node] = jax.tree.map(elementary.shared, values[node])
        outputs = (
            wide.narrow(values[node], operations)
            if self.circles[row]
            else self._stored(values[node], operations)
            for node, row in zip(self.outputs, rows, strict=False)
        )
        free = (x for row, x in given.items() if row not in self.clocks.rows)
        is_exact = reduce(jnp.logical_and, (is_short(x).all() for x in free))
        # A rounding of a deep state is a far larger change of the number that it stands for.
        results = (
            x
            if row in self.clocks.rows
            else jnp.where(is_exact | (jnp.abs(x) < self.shallowest), x, _dithered(x))
            for row, x in zip(
                rows, (jnp.asarray(value, self.dtype) for value in outputs), strict=True
            )
        )
        observed = (
            jnp.asarray(wide.narrow(values[node], operations), self.dtype)
            for node in self.outputs[len(rows) :]
        )
        return packed([*(map(elementary.shared, results) if polynomials else results), *observed])

    @property
    def _least_ordinary(self) -> float:
        return math.sqrt(jnp.finfo(self.dtype).eps)

    def _deep_logarithm(self, size: Array, operations: Operations) -> Array:
        threshold = self.shallowest
        return math.log(threshold) + 1 - operations["div"](jnp.full_like(size, threshold), size)

    def _opened(self, stored: Array, operations: Operations) -> Wide:
        """A small number is all scale, so that products of a few mantissas stay in range."""
        size = jnp.abs(stored)
        is_small = (size > 0) & (size < self._least_ordinary)
        deep = self._deep_logarithm(size, operations)
        scale = jnp.where(size < self.shallowest, deep, operations["log"](size))
        return Wide(jnp.where(is_small, jnp.sign(stored), stored), jnp.where(is_small, scale, 0))

    def _plain(self, stored: Array, operations: Operations) -> Array:
        """As an ordinary float, which may underflow."""
        size = jnp.abs(stored)
        deep = jnp.sign(stored) * operations["exp"](self._deep_logarithm(size, operations))
        return jnp.where((size > 0) & (size < self.shallowest), deep, stored)

    def _with_shortcuts(
        self, node: Node, values: dict[Node, Any], plain: dict[Node, Array], operations: Operations
    ) -> Any:
        """An exponent, and a term that is added to a constant, lose nothing by underflow. Where
        those are polynomials of the state, `plain` has them at a small part of a wide sum's cost.
        Whatever is then unused costs nothing."""

        def in_floats(x: Node) -> Array:
            return plain[x] if x in plain else wide.narrow(values[x], operations)

        name, arguments = node.operation, node.arguments
        others = [x for x in arguments if x not in self._polynomials]
        # Two other terms could both overflow, and yet cancel.
        if node.moves and (node in self._polynomials or (name in _SUMS and len(others) == 1)):
            plain[node] = as_typed(node, operations, False, *map(in_floats, arguments))
            is_ordinary = any(abs(x.number or 0) >= self._least_ordinary for x in arguments)
            if is_ordinary and name in _SUMS and not others:
                return plain[node]
        if name == "exp" and arguments[0] in plain:
            return self.compute(node, {arguments[0]: plain[arguments[0]]}, operations)
        return self.compute(node, values, operations)

    @cached_property
    def _polynomials(self) -> set[Node]:
        """Of the state. Their coefficients are terms of the parameters that cannot be vast."""
        found: set[Node] = set()
        for node in self.nodes:
            name, arguments = node.operation, node.arguments
            is_kept = name in (*_SUMS, "mul", "state", "parameter", "constant")
            is_kept |= name == "div" and not arguments[1].moves
            is_kept |= name == "integer_pow" and node.value > 0
            if is_kept and found.issuperset(arguments) and node not in self._plan.wide:
                found.add(node)
        return found

    def _stored(self, x: Wide | Array, operations: Operations) -> Array:
        x, threshold = widened(x), self.shallowest
        depth = math.log(threshold) - operations["log"](jnp.abs(x.mantissa)) - x.scale
        deep = operations["div"](threshold * jnp.sign(x.mantissa), 1 + depth)
        return jnp.where((depth > 0) & (x.mantissa != 0), deep, wide.narrow(x, operations))

    def _computed(self, node: Node, values: dict[Node, Any], operations: Operations) -> Any:
        given, is_traced = [values[x] for x in node.arguments], node.operation == "traced"
        has_wide = any(isinstance(x, Wide) for x in given)
        if node.name not in ("exp", "logistic") and (node.operation == "output" or not has_wide):
            return super()._computed(node, values, operations)
        typed = partial(as_typed, node, operations, False)
        primitive = node.value.primitive.name if is_traced else node.name
        if primitive in _REARRANGING:
            parts = (_both_parts(x) for x in given)
            mantissas, scales = (typed(*part) for part in zip(*parts, strict=True))
            return list(map(Wide, mantissas, scales))
        if primitive in _COMPARISONS:
            difference = _difference(given[0], given[1], operations)
            return typed(difference, jnp.zeros_like(difference))
        found = self._widely(
            node, values, (lambda *x: typed(*x)[0]) if is_traced else typed, operations
        )
        if found is None:
            return super()._computed(node, values, operations)
        return [found] if is_traced else found

    def _widely(
        self, node: Node, values: dict[Node, Any], typed: wide.Function, operations: Operations
    ) -> Wide | Array | None:
        """None for an operation whose result does not follow a tiny argument down."""
        name, given = node.name, [values[argument] for argument in node.arguments]
        if name in _ARITHMETIC or name == "exp":
            return wide.apply(node, given, typed, operations)
        if name == "select_n" and len(given) == 3:
            return _choose(given[0], given[2], given[1])
        x = widened(given[0])
        if name == "if_positive":
            return _choose(x.mantissa > 0, *given[1:])
        if name in _POWERS:
            return Wide(typed(x.mantissa), _POWERS[name] * x.scale)
        if name in _SLOPES_AT_0:
            is_tiny = wide.rough_logarithm(x) < math.log(jnp.finfo(self.dtype).eps)
            ordinary = super()._computed(node, values, operations)
            ordinary = ordinary[0] if node.operation == "traced" else ordinary
            return _choose(is_tiny, Wide(_SLOPES_AT_0[name] * x.mantissa, x.scale), ordinary)
        if name == "logistic":
            u = wide.capped(wide.narrow(x, operations))
            return _choose(u < math.log(self.shallowest), Wide(jnp.ones_like(u), u), typed(u))
        if name in ("max", "min"):
            value, bound = given if node.arguments[0].moves else given[::-1]
            lead = _difference(value, bound, operations) * (1 if name == "max" else -1)
            both_move = all(argument.moves for argument in node.arguments)
            yields = node in self._yielding or (both_move and name == "min")
            is_within = lead > 0 if yields else lead >= 0
            return _choose(is_within | jnp.isnan(widened(value).mantissa), value, bound)
        return None


def _both_parts(x: Wide | Array) -> Sequence[Array]:
    """An index serves the mantissa and the scale alike."""
    is_index = not isinstance(x, Wide) and jnp.issubdtype(x.dtype, jnp.integer)
    return (x, x) if is_index else jnp.broadcast_arrays(*widened(x))  # type: ignore[return-value]


def is_short(x: Array) -> Array:
    """Whether it has at most ten binary digits, as 0, 3 and 0.375 do."""
    limits = jnp.finfo(x.dtype)
    return elementary.bits_of(lax.stop_gradient(x)) << (limits.bits - limits.nmant + _SHORT) == 0


def _dithered(x: Array) -> Array:
    """Shrunk by one to four roundings, irregularly, unless it is a whole number.

    Doubling a float rounds nothing, so 2x mod 1 shifts out a start's digits until 0 is left. This
    puts new ones in, as a typical real number would have.
    """
    bits = elementary.bits_of(lax.stop_gradient(x)).astype(jnp.int32)
    roundings = (((bits ^ bits >> 11) * _HASH >> 30) & 3) + 1
    return jnp.where(
        x == jnp.floor(x), x, x * (1 - jnp.finfo(x.dtype).eps * roundings.astype(x.dtype))
    )


def _choose(test: Array, then: Wide | Array, otherwise: Wide | Array) -> Wide:
    return Wide(
        *(jnp.where(test, a, b) for a, b in zip(widened(then), widened(otherwise), strict=True))
    )


def _difference(x: Wide | Array, y: Wide | Array, operations: Operations) -> Array:
    """A number with the sign of x - y."""
    mantissa, scale = widened(y)
    return wide.total(widened(x), Wide(-mantissa, scale), operations).mantissa
