"""Running a traced map: terms of the parameters once, and the rest at every step.

A few operations get derivatives of their own, where JAX's would lose the range or the digits that a
Lyapunov exponent needs.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler import branches, elementary, wide
from scanner.backend.compiler.graph import ARITHMETIC, Node, is_real
from scanner.backend.compiler.stepping import OF_MAPS, Stepping
from scanner.common.arrays import Values
from scanner.common.jax_internals import apply_equation
from scanner.model.kinds import MAP, Kind
from scanner.model.map import Flowing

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


_LIBRARY: Operations = {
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
_POLYNOMIAL = _LIBRARY | VECTORISED


def operations_for(*, polynomials: bool) -> Operations:
    return _POLYNOMIAL if polynomials else _LIBRARY


class Prepared(NamedTuple):
    terms: list[Array | wide.Wide]
    reciprocals: list[Array]


class Clocks(NamedTuple):
    """Of a map that counts its steps; see `model/lowering.py`."""

    rows: tuple[int, ...] = ()  # of the state
    period: int = 0  # the row of the parameters that holds the forcing's; 0 there means none
    starts: tuple[int, ...] = ()  # the rows of the parameters that say where they start


class Program:
    """One cell's map. `circles` holds each variable's circle length, or None."""

    flow: Flowing | None = None  # of which it is the return map
    stepping: Stepping = OF_MAPS
    kind: Kind = MAP

    def __init__(
        self,
        nodes: list[Node],
        outputs: list[Node],
        circles: tuple[float | None, ...],
        dtype: np.dtype[Any],
        digest: str,
        is_opaque: bool,
        clocks: Clocks,
    ) -> None:
        self.circles, self.dtype, self.digest, self.clocks = circles, dtype, digest, clocks
        self.is_opaque = is_opaque  # it holds functions, which the digest does not see into
        self.nodes, self.outputs = nodes, outputs
        self._fixed = [node for node in nodes if not node.moves]
        self._moving = [node for node in nodes if node.moves]
        self.operations = len(self._moving)
        self._constants = {node: node.value for node in nodes if node.operation == "constant"}
        self._plan, self._yielding = wide.plan(nodes), _lower_halves(self._moving)
        self._clipped = branches.steep_after_clipping(self._moving)
        self.can_jump = branches.can_jump(self._moving, clocks.rows)
        # Its step can fail where the true one is finite, and that of `deep.py` is too.
        has_waves = any(node.name in ("sin", "cos", "tan") for node in self._moving)
        self.is_fragile = has_waves or self._plan.is_fragile
        # Dividing by a term of the parameters becomes multiplying by its stored reciprocal.
        quotients = {node for node in self._moving if node.operation == "div"} - self._plan.wide
        self._scalings = {node for node in quotients if not node.arguments[1].moves}
        needed = [
            argument
            for node in self._moving
            for argument in (node.arguments[:1] if node in self._scalings else node.arguments)
        ]
        fixed = (node for node in dict.fromkeys(needed + outputs) if not node.moves)
        self._hoisted = [node for node in fixed if node not in self._constants]
        self._shared = _worth_storing(self._moving, outputs)
        divisors = (node.arguments[1] for node in self._moving if node in self._scalings)
        self._divisors = list(dict.fromkeys(divisors))

    @property
    def shallowest(self) -> float:
        """A state below this is held in a wider range; see `deep.py`."""
        return 0.0

    @property
    def noise(self) -> float:
        """The relative error of a step."""
        return float(np.finfo(self.dtype).eps)

    @property
    def directions(self) -> int:
        """That a tangent can have. A clock has none, and a section takes one away."""
        free = len(self.circles) - len(self.clocks.rows)
        return free - bool(self.flow and self.flow.has_section)

    @property
    def compact(self) -> "Program":
        """The same map in less code, which XLA compiles sooner."""
        return self

    def prepare(self, parameters: Sequence[Array]) -> Prepared:
        """Everything that `step` needs and that the state does not affect."""
        values: dict[Node, Any] = dict(self._constants)
        for node in self._fixed:
            if node.operation == "parameter":
                values[node] = parameters[node.value]
            elif node not in values:
                values[node] = self.compute(node, values, _LIBRARY)
        divisors = (jnp.asarray(wide.narrow(values[node], _LIBRARY)) for node in self._divisors)
        return Prepared([values[node] for node in self._hoisted], [1 / x for x in divisors])

    def step(
        self, state: Sequence[Array], prepared: Prepared, *, polynomials: bool
    ) -> tuple[Array, ...]:
        """The next state, before any wrapping. Without `polynomials`, it is left to XLA to
        compute functions, and to choose which values to keep."""
        return self.step_by(self.compute, state, prepared, polynomials=polynomials)

    def step_by(
        self,
        compute: Callable[[Node, dict[Node, Any], Operations], Any],
        state: Sequence[Array],
        prepared: Prepared,
        *,
        polynomials: bool,
    ) -> tuple[Array, ...]:
        """`step`, with another function in the place of `compute`."""
        values = self._constants | dict(zip(self._hoisted, prepared.terms, strict=True))
        reciprocals = dict(zip(self._divisors, prepared.reciprocals, strict=True))
        operations = operations_for(polynomials=polynomials)
        for node in self._moving:
            if node.operation == "state":
                values[node] = state[node.value]
            elif node in self._scalings:
                dividend = wide.narrow(values[node.arguments[0]], operations)
                values[node] = dividend * reciprocals[node.arguments[1]]
            else:
                values[node] = compute(node, values, operations)
            if polynomials and node in self._shared:
                values[node] = jax.tree.map(elementary.shared, values[node])
        outputs = (wide.narrow(values[node], operations) for node in self.outputs)
        results = (jnp.asarray(value, self.dtype) for value in outputs)
        # Repeated for each of its uses, a cheap step could be rounded unlike in different lanes.
        return tuple(map(elementary.shared, results) if polynomials else results)

    def encode(self, states: Values) -> Values:
        """Plain numbers, as this program's states."""
        return states

    def decode(self, states: Values) -> Values:
        return states

    def treatment(self, node: Node) -> Hashable:
        """All that `compute` knows of a node beyond its operation."""
        groups = (self._plan.wide, self._plan.saturating, self._yielding, self._clipped)
        return tuple(node in group for group in groups)

    def tie_winner(self, node: Node) -> int:
        """The argument of a `max` or `min` whose slope it has at a tie; see `bounded`."""
        return int(node.arguments[0].moves == (node in self._yielding))

    def compute(self, node: Node, values: dict[Node, Any], operations: Operations) -> Any:
        """A traced node's value is the list of its results."""
        found = self._computed(node, values, operations)
        if node not in self._clipped:
            return found
        argument = wide.widened(values[self._clipped[node]]).mantissa
        return jax.tree.map(partial(branches.flat_with, argument), found)

    def _computed(self, node: Node, values: dict[Node, Any], operations: Operations) -> Any:
        given = [values[argument] for argument in node.arguments]
        if node.operation == "output":
            return given[0][node.value]
        typed = partial(as_typed, node, operations, node in self._yielding)
        if node not in self._plan.wide:
            given = [wide.narrow(x, operations) for x in given]
            return typed(*map(wide.capped, given) if node in self._plan.saturating else given)
        if node.operation == "traced":
            return [wide.apply(node, given, lambda x: typed(x)[0], operations)]
        return wide.apply(node, given, typed, operations)


def _worth_storing(moving: list[Node], outputs: list[Node]) -> set[Node]:
    """Values with several uses and some work behind them, which XLA would compute for each use."""
    uses = Counter([*outputs, *(argument for node in moving for argument in set(node.arguments))])
    work: Counter[Node] = Counter()
    stored = set()
    for node in moving:
        work[node] = sum(work[argument] for argument in node.arguments) + bool(node.arguments)
        if node.operation in ARITHMETIC and uses[node] > 1 and work[node] > 2:
            stored.add(node)
            work[node] = 0
    return stored


def _lower_halves(moving: list[Node]) -> set[Node]:
    """Those `max` and `min` that follow a value below a bound, where another follows it above.

    At the bound only one of them may have the value's slope, or max(x, 0) + min(x, 0) would have 2.
    """
    halves: dict[Node, tuple[Hashable, bool]] = {}
    for node in moving:
        if node.name in ("max", "min") and sum(x.moves for x in node.arguments) == 1:
            value, bound = sorted(node.arguments, key=lambda argument: not argument.moves)
            parts = value.arguments if value.operation in ("neg", "sub") else (value,)
            is_flipped = value.operation == "neg" or parts[0].index > parts[-1].index
            sign = -1 if is_flipped else 1
            place = (sign, bound) if bound.number is None else sign * bound.number
            halves[node] = (frozenset(parts), place), (node.name == "max") != is_flipped
    upper = {kink for kink, is_upper in halves.values() if is_upper}
    return {node for node, (kink, is_upper) in halves.items() if kink in upper and not is_upper}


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
