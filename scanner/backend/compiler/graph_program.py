"""Running a traced graph: terms of the parameters once, and the rest at every step."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.backend import compiling
from scanner.backend.compiler import branches, elementary, wide
from scanner.backend.compiler.graph import ARITHMETIC, Node
from scanner.backend.compiler.primitives import LIBRARY, Operations, as_typed, operations_for
from scanner.backend.compiler.program import Clocks, Program
from scanner.backend.compiler.variables import Variables, packed

# In a longer step the cost of a call is lost, and a CPU has no registers for several vectors.
_MOST_IN_PLACE = 100  # operations


class Prepared(NamedTuple):
    terms: list[Array | wide.Wide]
    reciprocals: list[Array]


class GraphProgram(Program):
    """Each node stands after its arguments. A node of the state holds its variable's first row."""

    def __init__(
        self,
        nodes: list[Node],
        outputs: list[Node],
        variables: Variables,
        circles: tuple[float | None, ...],
        dtype: np.dtype[Any],
        digest: str,
        is_opaque: bool,
        clocks: Clocks,
    ) -> None:
        super().__init__(circles, dtype, digest, is_opaque, clocks)
        self.nodes, self.outputs, self.variables = nodes, outputs, variables
        self.sites, self.observed = variables.sites, max(len(outputs) - len(variables), 0)
        self._fixed = [node for node in nodes if not node.moves]
        self._moving = [node for node in nodes if node.moves]
        self.operations = sum(math.prod(node.shape) for node in self._moving)
        self.has_subroutine = len(self._moving) > _MOST_IN_PLACE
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
        # Every cell would get its own copy of a table that is worked out from constants alone.
        inputs = (node for node in self._fixed if node.operation == "parameter")
        own = branches.depending_on(self._fixed, inputs)
        has_arrays = any(node.shape for node in nodes)
        unlike = own | self._constants.keys()
        self._tabular = [x for x in self._fixed if has_arrays and x not in unlike]
        known = {*self._constants, *self._tabular}
        self._hoisted = [node for node in fixed if node not in known]
        self._shared = _worth_storing(self._moving, outputs)
        divisors = (node.arguments[1] for node in self._moving if node in self._scalings)
        distinct = dict.fromkeys(divisors)
        # A subroutine would be handed the reciprocal of every plain number, at each call.
        numbers = [x for x in distinct if self.has_subroutine and x.number is not None]
        with np.errstate(all="ignore"):
            self._reciprocals = {node: 1 / node.value for node in numbers}
        self._divisors = [node for node in distinct if node not in self._reciprocals]

    def prepare(self, parameters: Sequence[Array]) -> Prepared:
        values: dict[Node, Any] = dict(self._constants)
        for node in self._fixed:
            if node.operation == "parameter":
                values[node] = parameters[node.value]
            elif node not in values:
                values[node] = self.compute(node, values, LIBRARY)
        divisors = (jnp.asarray(wide.narrow(values[node], LIBRARY)) for node in self._divisors)
        return Prepared([values[node] for node in self._hoisted], [1 / x for x in divisors])

    def step(self, state: Array, prepared: Prepared, *, polynomials: bool) -> Array:
        inputs = self.variables.unpacked(state)
        return packed(self.evaluate(inputs, prepared, polynomials=polynomials))

    def evaluate(
        self,
        inputs: Sequence[Array],
        prepared: Prepared,
        *,
        polynomials: bool,
        compute: Callable[[Node, dict[Node, Any], Operations], Any] | None = None,
    ) -> list[Array]:
        """Returns the outputs, from each variable's value. `compute` replaces that method."""
        values = self._constants | dict(zip(self._hoisted, prepared.terms, strict=True))
        reciprocals = self._reciprocals | dict(
            zip(self._divisors, prepared.reciprocals, strict=True)
        )
        state = dict(zip(self.variables.first_rows, inputs, strict=True))
        operations, compute = operations_for(polynomials=polynomials), compute or self.compute
        for node in self._tabular:
            values[node] = self.compute(node, values, LIBRARY)
        for node in self._moving:
            compiling.stop_if_cancelled()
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
        return list(map(elementary.shared, results) if polynomials else results)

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
