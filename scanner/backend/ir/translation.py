"""Walking a jaxpr. Small arrays are unrolled into single numbers, and large ones become loops."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanner.backend import compiling
from scanner.backend.compiler.primitives import VECTORISED
from scanner.backend.compiler.program import SUBROUTINE
from scanner.backend.ir import deferred, looped, loops, subroutines, unrolled
from scanner.backend.ir.arithmetic import ELEMENTWISE, Rule
from scanner.backend.ir.deferred import Array, Large, as_values
from scanner.backend.ir.form import (
    Builder,
    Memory,
    UntranslatableError,
    Value,
    element_of,
    stored_as,
)
from scanner.backend.ir.liveness import Flags, Liveness
from scanner.backend.ir.passes import tidied
from scanner.backend.ir.placing import Translated, placed
from scanner.backend.ir.unrolled import CELLS, held_shape
from scanner.common.jax_internals import ClosedJaxpr, Equation, interpret, jitted_call

# A printer's own rule for each result of a jitted function of one array, given the array's element
# and whether it varies. None leaves the function as it was traced.
Shortcut = Callable[[str, bool], Sequence[Rule] | None]

# Other primitives than `jit` that only hold another jaxpr, and the parameter that it is in.
_CALLS = {"closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_IDENTITIES = ("stop_gradient", "copy")
_HINT = "computed_once"  # to XLA, which means nothing here
_IN_BOUNDS = "weighted_stages"
_BY_NAME: dict[str, Shortcut] = {
    "library_sin": lambda *_: [ELEMENTWISE["sin"]],
    "library_cos": lambda *_: [ELEMENTWISE["cos"]],
    "unwritten": lambda element, _: [lambda f, like: f.unwritten(element)],
}


def most_unrolled(rows: int, is_flow: bool) -> int:
    """Returns the entries that an array may have and still be unrolled, for a state of so many.

    Unrolled code is the faster while its numbers fit in registers, and loops compile far sooner. So
    a small map has no array in memory. A flow's kernels are long, and get loops earlier.
    """
    if is_flow:
        return 16 if rows <= 5 else 6
    return 320 if rows <= 4 else 40 if rows <= 16 else 16


def translate(
    traced: ClosedJaxpr, most_unrolled: int, shortcuts: Mapping[str, Shortcut] = {}
) -> Translated:
    """Returns the program of one cell. The arguments that have an axis of cells come first, and
    those that all cells share are numbered apart from them."""
    walk = Walk(most_unrolled, _BY_NAME | dict(shortcuts))
    f, count = walk.f, sum(CELLS in aval.shape for aval in traced.in_avals)
    own = [_memory("argument", *pair) for pair in enumerate(traced.in_avals[:count])]
    shared = [_memory("shared", *pair) for pair in enumerate(traced.in_avals[count:])]
    given = [
        deferred.in_memory(f, memory, held_shape(aval.shape), element_of(aval.dtype))
        for memory, aval in zip(own + shared, traced.in_avals, strict=True)
    ]
    results = [_memory("result", *pair) for pair in enumerate(traced.out_avals)]
    # A scan can write its rows straight into a result that nothing else reads.
    jaxpr = traced.jaxpr
    uses = Counter(map(id, chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))))
    pairs = zip(jaxpr.outvars, results, strict=True)
    walk.outlets = {id(variable): memory for variable, memory in pairs if uses[id(variable)] == 1}
    found = walk.through(traced, [*map(walk.settled, given[:count]), *given[count:]])
    # A device may update a record in place.
    deferred.assign(f, list(zip(results, found, strict=True)), also=own)
    return placed(tidied(f.body))


def _memory(kind: str, number: int, aval: Any) -> Memory:
    element, length = stored_as(element_of(aval.dtype)), math.prod(held_shape(aval.shape))
    return Memory(kind, element, length, kind != "shared", number)


class Walk:
    def __init__(self, most_unrolled: int, shortcuts: Mapping[str, Shortcut]) -> None:
        self.f, self.most_unrolled, self.shortcuts = Builder(), most_unrolled, shortcuts
        self.liveness = Liveness(self._called, tuple(shortcuts))
        self.outlets: dict[int, Memory] = {}
        self.depth = 0  # of the jaxpr's loops round the next equation

    def _called(self, equation: Equation) -> ClosedJaxpr | None:
        if call := jitted_call(equation):
            is_opaque = call.name in (_HINT, SUBROUTINE) or call.name in self.shortcuts
            return None if is_opaque else call.body
        name = equation.primitive.name
        return equation.params[_CALLS[name]] if name in _CALLS else None

    def through(
        self, closed: ClosedJaxpr, arguments: Sequence[Array], wanted: Flags = ()
    ) -> list[Array]:
        """Returns the results, of which any that is not `wanted` may be None."""
        needed = self.liveness.of(closed, wanted or (True,) * len(closed.jaxpr.outvars))
        used = {id(equation): flags for equation, flags in needed.equations}

        def apply(equation: Equation, operands: list[Array]) -> list[Array]:
            compiling.stop_if_cancelled()
            flags = used[id(equation)]
            each = zip(self._apply(equation, operands, flags), equation.outvars, flags, strict=True)
            return [
                self._checked(x, result.aval, equation) if flag else None
                for x, result, flag in each
            ]

        equations = (equation for equation, _ in needed.equations)
        found = interpret(closed, arguments, self._constant, apply, equations)
        return list(map(self.settled, found))

    def settled(self, x: Array) -> Array:
        """Unrolls an array if it is small."""
        return as_values(self.f, x) if isinstance(x, Large) and x.size <= self.most_unrolled else x

    def is_small(self, aval: Any) -> bool:
        return math.prod(held_shape(aval.shape)) <= self.most_unrolled

    def elementwise(self, rule: Callable[..., Value], aval: Any, *operands: Array) -> Array:
        if self.is_small(aval):
            return unrolled.elementwise(rule, *(as_values(self.f, x) for x in operands))
        return deferred.elementwise(self.f, rule, element_of(aval.dtype), operands)

    def _constant(self, numbers: Any, aval: Any) -> Array:
        if CELLS in aval.shape:
            raise UntranslatableError("a constant for each cell")
        array = np.asarray(numbers, element_of(aval.dtype))
        return (unrolled.constants if self.is_small(aval) else deferred.table)(self.f, array)

    def _checked(self, x: Array, aval: Any, equation: Equation) -> Array:
        """A parameter that a rule does not know of could have changed the primitive's result."""
        elements = {x.entries.element} if isinstance(x, Large) else {v.element for v in x.flat}
        if elements and (x.shape, elements) != (held_shape(aval.shape), {element_of(aval.dtype)}):
            raise UntranslatableError(f"an unforeseen result of {equation.primitive.name}, {aval}")
        return self.settled(x)

    def _apply(self, equation: Equation, operands: list[Array], used: Flags) -> list[Array]:
        f, name, call = self.f, equation.primitive.name, jitted_call(equation)
        avals = [result.aval for result in equation.outvars]
        if body := self._called(equation):
            trusted = f.trusts_indices
            f.trusts_indices |= call is not None and call.name == _IN_BOUNDS
            found, f.trusts_indices = self.through(body, operands, used), trusted
            return found
        if call and call.name == SUBROUTINE:
            return subroutines.invoke(self, call.body, operands) or self.through(
                call.body, operands, used
            )
        if name in _IDENTITIES:
            return operands
        if call:
            return self._by_name(call.name, equation, operands[0]) or self.through(
                call.body, operands
            )
        if name in VECTORISED and self.depth and CELLS in avals[0].shape:
            # As in a user's own loop, or on an array. Once a launch, C's library is fast enough.
            return self.through(_vectorised(equation), operands)
        if name in loops.RULES:
            return loops.RULES[name](self, equation, operands)
        if name == "optimization_barrier":
            pairs = zip(avals, operands, strict=True)
            return [self.elementwise(partial(_rounded, f), *pair) for pair in pairs]
        if name in ELEMENTWISE:
            rule = partial(ELEMENTWISE[name], f, **equation.params)
            return [self.elementwise(rule, avals[0], *operands)]
        if name not in looped.STRUCTURAL:
            raise UntranslatableError(f"the primitive {name}")
        if self._is_unrolled(equation, operands):
            found = unrolled.STRUCTURAL[name](f, equation, *(as_values(f, x) for x in operands))
        else:
            found = looped.STRUCTURAL[name](f, equation, *operands)
        return found if equation.primitive.multiple_results else [found]

    def _by_name(self, name: str, equation: Equation, x: Array) -> list[Array] | None:
        """JAX may have moved the axis of cells within the function, which changes no entry here."""
        given, *avals = (atom.aval for atom in [*equation.invars, *equation.outvars])
        if len({tuple(n for n in aval.shape if n != CELLS) for aval in (given, *avals)}) > 1:
            return None
        found = [x]
        if name != _HINT:
            rules = self.shortcuts[name](element_of(given.dtype), deferred.varies(x, all))
            found = [self.elementwise(partial(rule, self.f), given, x) for rule in rules or ()]
        return [
            deferred.reshaped(y, held_shape(aval.shape))
            for y, aval in zip(found, avals, strict=False)
        ]

    def _is_unrolled(self, equation: Equation, operands: list[Array]) -> bool:
        name = equation.primitive.name
        if name in unrolled.REARRANGING:
            return not any(isinstance(x, Large) for x in operands)
        if name == "dynamic_slice" and (
            isinstance(x := operands[0], Large)
            or (x.size > 4 and all(v.is_constant for v in x.flat))
        ):
            return False  # it loads only its window
        is_small = all(self.is_small(atom.aval) for atom in equation.invars + equation.outvars)
        return is_small and name in unrolled.STRUCTURAL


def _rounded(f: Builder, x: Value) -> Value:
    return f.emit("rounded", x.element, x) if x.is_float else x


def _vectorised(equation: Any) -> ClosedJaxpr:
    result, function = equation.outvars[0].aval, VECTORISED[equation.primitive.name]

    def call(*operands: jax.Array) -> jax.Array:
        return function(*(jnp.broadcast_to(x.astype(result.dtype), result.shape) for x in operands))

    avals = (atom.aval for atom in equation.invars)
    with jax.enable_x64(result.dtype == np.float64):
        return jax.make_jaxpr(call)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals))
