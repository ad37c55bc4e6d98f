"""Walking a jaxpr: its calls are written out in place, and its loops become the form's."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanner.backend.compiler.program import VECTORISED
from scanner.backend.ir import arrays
from scanner.backend.ir.arithmetic import ELEMENTWISE, convert
from scanner.backend.ir.arrays import CELLS, STRUCTURAL, InMemory, Values, held_shape, stored_as
from scanner.backend.ir.form import Builder, Statement, UntranslatableError, Value, element_of
from scanner.backend.ir.liveness import Flags, Liveness
from scanner.backend.ir.passes import tidied
from scanner.common.jax_internals import ClosedJaxpr, Equation, jitted_call

Operand = Values | InMemory
Writer = Callable[[Values, Value], None]  # takes an array, and how many like it come before
# A printer's own way to compute a jitted function of one array. None leaves it as it was traced.
Shortcut = Callable[[Builder, Values], list[Values] | None]

# Other primitives than `jit` that only hold another jaxpr, and the parameter that it is in.
_CALLS = {"closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# Hints to XLA, which mean nothing here.
_HINTS: dict[str, Shortcut] = {"computed_once": lambda f, x: [x]}
_IN_LIBRARY: dict[str, Shortcut] = {
    "library_sin": lambda f, x: [arrays.elementwise(partial(ELEMENTWISE["sin"], f), x)],
    "library_cos": lambda f, x: [arrays.elementwise(partial(ELEMENTWISE["cos"], f), x)],
}


def translate(traced: ClosedJaxpr, shortcuts: Mapping[str, Shortcut] = {}) -> list[Statement]:
    """The program of one cell. The arguments that have an axis of cells come first, and those
    that all cells share are numbered apart from them."""
    f = Builder()
    per_cell = [aval for aval in traced.in_avals if CELLS in aval.shape]
    given: list[Operand] = [_read(f, argument, aval) for argument, aval in enumerate(per_cell)]
    for argument, aval in enumerate(traced.in_avals[len(per_cell) :]):
        given.append(InMemory(argument, aval.shape, element_of(aval.dtype)))
    writers = [partial(_write, f, result) for result in range(len(traced.out_avals))]
    results = _Walk(f, _HINTS | _IN_LIBRARY | dict(shortcuts)).through(traced, given, writers)
    for write, values in zip(writers, results, strict=True):
        write(values, f.constant(0, "int32"))
    return tidied(f.body)


def _read(f: Builder, argument: int, aval: Any) -> Values:
    element, shape = element_of(aval.dtype), held_shape(aval.shape)

    def value_at(index: tuple[int, ...]) -> Value:
        place = (argument, int(np.ravel_multi_index(index, shape)))
        return convert(f, f.emit("cell", stored_as(element), detail=place, varies=True), element)

    return arrays.filled(shape, value_at)


def _write(f: Builder, result: int, values: Values, earlier: Value) -> None:
    skipped = f.apply("mul", earlier, values.size)
    for row, value in enumerate(values.flat):
        f.store(result, f.apply("add", skipped, row), convert(f, value, stored_as(value.element)))


class _Walk:
    def __init__(self, f: Builder, shortcuts: Mapping[str, Shortcut]) -> None:
        self.f, self.shortcuts, self._liveness = f, shortcuts, Liveness(self._called)

    def _called(self, equation: Equation) -> ClosedJaxpr | None:
        if call := jitted_call(equation):
            return None if call.name in self.shortcuts else call.body
        name = equation.primitive.name
        return equation.params[_CALLS[name]] if name in _CALLS else None

    def through(
        self,
        closed: ClosedJaxpr,
        arguments: Sequence[Operand],
        writers: Sequence[Writer] = (),
        wanted: Flags = (),
    ) -> list[Values]:
        """Returns the results, of which any that is not `wanted` may be None. With a writer for
        each, a scan's rows are written as they come."""
        jaxpr, wanted = closed.jaxpr, wanted or (True,) * len(closed.jaxpr.outvars)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, numbers in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = arrays.constants(self.f, numbers, variable.aval)

        # Only for results that nothing else reads.
        readers = chain(jaxpr.outvars, *(e.invars for e in jaxpr.eqns)) if writers else ()
        uses = Counter(map(id, readers))
        pairs = zip(jaxpr.outvars, writers, strict=False)
        writer_of = {id(variable): write for variable, write in pairs if uses[id(variable)] == 1}

        def read(atom: Any) -> Operand:
            is_literal = hasattr(atom, "val")
            return arrays.constants(self.f, atom.val, atom.aval) if is_literal else known.get(atom)

        for equation, used in self._liveness.of(closed, wanted).equations:
            operands = [read(atom) for atom in equation.invars]
            if body := self._called(equation):
                results = self.through(body, operands, wanted=used)
            elif equation.primitive.name == "scan":
                results = self._scan(equation, operands, writer_of)
            else:
                results = self._apply(equation, operands)
            for variable, values, is_used in zip(equation.outvars, results, used, strict=True):
                known[variable] = _checked(values, variable.aval) if is_used else None
        return [self._held(read(atom)) for atom in jaxpr.outvars]

    def _held(self, operand: Operand) -> Values:
        return operand.load(self.f, [], operand.shape) if isinstance(operand, InMemory) else operand

    def _apply(self, equation: Equation, operands: list[Operand]) -> list[Values]:
        f, name, given = self.f, equation.primitive.name, equation.params
        if call := jitted_call(equation):
            found = self.shortcuts[call.name](f, self._held(operands[0]))
            return found or self.through(call.body, operands)
        if name in VECTORISED and f.depth and CELLS in _shape(equation.outvars[0]):
            # As in a user's own loop, or on an array. Once a launch, C's library is fast enough.
            return self.through(_vectorised(equation), operands)
        if name == "while":
            return self._while(equation, operands)
        kept = name == "dynamic_slice"  # it loads only the part that it needs
        held: list[Any] = operands[:kept] + [self._held(operand) for operand in operands[kept:]]
        if name in ELEMENTWISE:
            return [arrays.elementwise(partial(ELEMENTWISE[name], f, **given), *held)]
        if name not in STRUCTURAL:
            raise UntranslatableError(f"the primitive {name}")
        found = STRUCTURAL[name](f, equation, *held)
        return found if equation.primitive.multiple_results else [found]

    def _while(self, equation: Equation, operands: list[Operand]) -> list[Values]:
        given = equation.params
        tested, fixed = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        f, is_uneven = self.f, bool(given["cond_jaxpr"].out_avals[0].shape)

        def holds(carry: list[Values]) -> Value:
            (test,) = self.through(given["cond_jaxpr"], [*operands[:tested], *carry])
            if test.size > 1:
                raise UntranslatableError("several loops of unlike lengths in one cell")
            return test.item()

        def goes_on(carry: list[Values]) -> Value:
            test = holds(carry)
            return (
                f.emit("across", "bool", test, detail="or", varies=False) if test.varies else test
            )

        def turn(carry: list[Values]) -> list[Values]:
            found = self.through(given["body_jaxpr"], [*operands[tested:fixed], *carry])
            if not is_uneven:
                return found
            choose = partial(f.select, holds(carry))
            return [arrays.elementwise(choose, *pair) for pair in zip(found, carry, strict=True)]

        first = [self._held(operand) for operand in operands[fixed:]]
        return self._loop(first, [CELLS in _shape(x) for x in equation.outvars], goes_on, turn)

    def _scan(
        self, equation: Equation, operands: list[Operand], writer_of: dict[int, Writer]
    ) -> list[Values]:
        """One that reads no array row by row, such as a `fori_loop` of known length."""
        f, body, length = self.f, equation.params["jaxpr"], equation.params["length"]
        pairs = zip(equation.outvars, body.out_avals, strict=True)
        carried = [variable for variable, aval in pairs if _shape(variable) == aval.shape]
        writers = [writer_of.get(id(variable)) for variable in equation.outvars[len(carried) :]]
        reads_rows = list(map(_shape, equation.invars)) != [aval.shape for aval in body.in_avals]
        if reads_rows or (writers and (equation.params["reverse"] or not all(writers))):
            raise UntranslatableError("a scan along an array")
        fixed = len(operands) - len(carried)

        def turn(carry: list[Values]) -> list[Values]:
            count, results = carry[0][()], self.through(body, [*operands[:fixed], *carry[1:]])
            for write, row in zip(filter(None, writers), results[len(carried) :], strict=True):
                write(row, count)
            return [np.array(f.apply("add", count, 1)), *results[: len(carried)]]

        _, *last = self._loop(
            [np.array(f.constant(0, "int32")), *map(self._held, operands[fixed:])],
            [False, *(CELLS in _shape(variable) for variable in carried)],
            lambda carry: f.apply("lt", carry[0][()], length),
            turn,
        )
        return last + [np.empty(0, object)] * len(writers)

    def _loop(
        self,
        first: list[Values],
        is_per_cell: list[bool],
        goes_on: Callable[[list[Values]], Value],
        turn: Callable[[list[Values]], list[Values]],
    ) -> list[Values]:
        def regrouped(values: list[Value]) -> list[Values]:
            each = iter(values)
            return [arrays.filled(array.shape, lambda _: next(each)) for array in first]

        pairs = zip(first, is_per_cell, strict=True)
        carried = self.f.loop(
            [value for array in first for value in array.flat],
            [varies for array, varies in pairs for _ in array.flat],
            lambda values: goes_on(regrouped(values)),
            lambda values: [value for array in turn(regrouped(values)) for value in array.flat],
        )
        return regrouped(carried)


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _checked(values: Values, aval: Any) -> Values:
    """A parameter that a rule does not know of could have changed the primitive's result."""
    elements = {value.element for value in values.flat}
    if elements and (values.shape, elements) != (held_shape(aval.shape), {element_of(aval.dtype)}):
        raise UntranslatableError(f"an unforeseen result, {aval}")
    return values


def _vectorised(equation: Any) -> ClosedJaxpr:
    result, function = equation.outvars[0].aval, VECTORISED[equation.primitive.name]

    def call(*operands: jax.Array) -> jax.Array:
        return function(*(jnp.broadcast_to(x.astype(result.dtype), result.shape) for x in operands))

    avals = (atom.aval for atom in equation.invars)
    with jax.enable_x64(result.dtype == np.float64):
        return jax.make_jaxpr(call)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals))
