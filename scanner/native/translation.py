"""Walking a jaxpr: its calls are written out in place, and its loops become the function's."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanner.compiler.program import VECTORISED
from scanner.native import arrays, exponential
from scanner.native.arithmetic import ELEMENTWISE
from scanner.native.arrays import CELLS, STRUCTURAL, InMemory, Values, held_shape
from scanner.native.assembly import Function, UntranslatableError, Value, constant, element_of

Operand = Values | InMemory
Writer = Callable[[Values, Value], None]  # takes a row and its number

# Primitives that only hold another jaxpr, and the parameter that it is in.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def translate(
    f: Function, closed: Any, arguments: Sequence[Operand], writers: Sequence[Writer] = ()
) -> list[Values]:
    """The results. With a writer for each, a scan's rows are written as they come, and not held."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, numbers in zip(jaxpr.constvars, closed.consts, strict=True):
        known[variable] = arrays.constants(numbers, variable.aval)

    # Only for results that nothing else reads.
    uses = Counter(map(id, chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))))
    writer_of = {id(v): w for v, w in zip(jaxpr.outvars, writers, strict=False) if uses[id(v)] == 1}

    def read(atom: Any) -> Operand:
        return arrays.constants(atom.val, atom.aval) if hasattr(atom, "val") else known[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "scan":
            results = _scan(f, equation, operands, writer_of)
        else:
            results = _apply(f, equation, operands)
        for variable, values in zip(equation.outvars, results, strict=True):
            known[variable] = _checked(values, variable.aval)
    return [_held(f, read(atom)) for atom in jaxpr.outvars]


def _checked(values: Values, aval: Any) -> Values:
    """A parameter that a rule does not know of could have changed the primitive's result."""
    elements = {value.element for value in values.flat}
    if elements and (values.shape, elements) != (held_shape(aval.shape), {element_of(aval.dtype)}):
        raise UntranslatableError(f"an unforeseen result, {aval}")
    return values


def _held(f: Function, operand: Operand) -> Values:
    return operand.load(f, [], operand.shape) if isinstance(operand, InMemory) else operand


def _apply(f: Function, equation: Any, operands: list[Operand]) -> list[Values]:
    name, given = equation.primitive.name, equation.params
    if name == "jit" and (rule := exponential.rule_for(f, equation)):
        return rule(_held(f, operands[0]))
    if name in _CALLS:
        return translate(f, given[_CALLS[name]], operands)
    if name in VECTORISED and f.depth > 1 and CELLS in equation.outvars[0].aval.shape:
        # As in a user's own loop, or on an array. Once a block, the C library is fast enough.
        return translate(f, _vectorised(equation), operands)
    if name == "while":
        return _while(f, equation, operands)
    kept = name == "dynamic_slice"  # it loads only the part that it needs
    held: list[Any] = operands[:kept] + [_held(f, operand) for operand in operands[kept:]]
    if name in ELEMENTWISE:
        return [arrays.elementwise(partial(ELEMENTWISE[name], f, **given), *held)]
    if name not in STRUCTURAL:
        raise UntranslatableError(f"the primitive {name}")
    results = STRUCTURAL[name](f, equation, *held)
    return results if equation.primitive.multiple_results else [results]


def _vectorised(equation: Any) -> Any:
    result, function = equation.outvars[0].aval, VECTORISED[equation.primitive.name]

    def call(*operands: Any) -> Any:
        return function(*(jnp.broadcast_to(x.astype(result.dtype), result.shape) for x in operands))

    avals = (atom.aval for atom in equation.invars)
    return jax.make_jaxpr(call)(*(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals))


def _while(f: Function, equation: Any, operands: list[Operand]) -> list[Values]:
    given = equation.params
    tested, fixed = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    if given["cond_jaxpr"].out_avals[0].shape:
        raise UntranslatableError("a loop whose length differs from cell to cell")
    return _loop(
        f,
        [_held(f, operand) for operand in operands[fixed:]],
        [CELLS in variable.aval.shape for variable in equation.outvars],
        lambda carry: translate(f, given["cond_jaxpr"], [*operands[:tested], *carry])[0][()],
        lambda carry: translate(f, given["body_jaxpr"], [*operands[tested:fixed], *carry]),
    )


def _scan(
    f: Function, equation: Any, operands: list[Operand], writer_of: dict[int, Writer]
) -> list[Values]:
    """One that reads no array row by row, such as a `fori_loop` of known length."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    pairs = zip(equation.outvars, body.out_avals, strict=True)
    carried = [variable for variable, aval in pairs if variable.aval.shape == aval.shape]
    writers = [writer_of.get(id(variable)) for variable in equation.outvars[len(carried) :]]
    reads_rows = [atom.aval.shape for atom in equation.invars] != [a.shape for a in body.in_avals]
    if reads_rows or (writers and (equation.params["reverse"] or not all(writers))):
        raise UntranslatableError("a scan along an array")
    fixed = len(operands) - len(carried)

    def turn(carry: list[Values]) -> list[Values]:
        count, results = carry[0][()], translate(f, body, [*operands[:fixed], *carry[1:]])
        for write, row in zip(filter(None, writers), results[len(carried) :], strict=True):
            write(row, count)
        return [np.array(f.binary("add", count, 1)), *results[: len(carried)]]

    _, *last = _loop(
        f,
        [np.array(constant(0, "i64")), *(_held(f, operand) for operand in operands[fixed:])],
        [False, *(CELLS in variable.aval.shape for variable in carried)],
        lambda carry: f.compare("slt", carry[0][()], length),
        turn,
    )
    return last + [np.empty(0, object)] * len(writers)


def _loop(
    f: Function,
    first: list[Values],
    is_per_cell: list[bool],
    goes_on: Callable[[list[Values]], Value],
    turn: Callable[[list[Values]], list[Values]],
) -> list[Values]:
    def regrouped(values: list[Value]) -> list[Values]:
        each = iter(values)
        return [arrays.filled(array.shape, lambda _: next(each)) for array in first]

    pairs = zip(first, is_per_cell, strict=True)
    flat = [f.spread(value, f.lanes * is_wide) for array, is_wide in pairs for value in array.flat]
    with f.loop(flat, lambda values: goes_on(regrouped(values))) as (carried, following):
        following += [value for array in turn(regrouped(carried)) for value in array.flat]
    return regrouped(carried)
