"""JAX's loops as the form's. They carry small arrays as values, and large ones in memory."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from scanner.backend.ir import deferred, unrolled
from scanner.backend.ir.deferred import Array, Large
from scanner.backend.ir.form import Memory, UntranslatableError, Value, element_of, stored_as
from scanner.backend.ir.unrolled import CELLS, held_shape
from scanner.common.jax_internals import Equation

if TYPE_CHECKING:
    from scanner.backend.ir.translation import Walk

_MOST_HOISTED = 2**16  # entries; more, as for every pair of sites, are computed where they are used


def _while(walk: "Walk", equation: Equation, operands: list[Array]) -> list[Array]:
    given, avals = equation.params, [result.aval for result in equation.outvars]
    tested, fixed = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    f, is_uneven = walk.f, bool(given["cond_jaxpr"].out_avals[0].shape)

    def holds(carry: list[Array]) -> Value:
        (test,) = walk.through(given["cond_jaxpr"], [*operands[:tested], *carry])
        if test.size > 1:
            raise UntranslatableError("several loops of unlike lengths in one cell")
        return test.item()

    def goes_on(carry: list[Array]) -> Value:
        test = holds(carry)
        return f.emit("across", "bool", test, detail="or", varies=False) if test.varies else test

    def turn(carry: list[Array]) -> list[Array]:
        found = walk.through(given["body_jaxpr"], [*operands[tested:fixed], *carry])
        if not is_uneven:
            return found
        test = np.array(holds(carry))
        each = zip(avals, found, carry, strict=True)
        return [
            new if new is old else walk.elementwise(f.select, aval, test, new, old)
            for aval, new, old in each
        ]

    _hoist(walk, operands[:fixed])
    return _loop(walk, operands[fixed:], avals, goes_on, turn)


def _scan(walk: "Walk", equation: Equation, operands: list[Array]) -> list[Array]:
    f, body, length = walk.f, equation.params["jaxpr"], equation.params["length"]
    pairs = zip(equation.outvars, body.out_avals, strict=True)
    avals = [aval for result, aval in pairs if result.aval.shape == aval.shape]
    pairs = zip(equation.invars, body.in_avals, strict=True)
    whole = sum(atom.aval.shape == aval.shape for atom, aval in pairs)  # the rest go row by row
    fixed, stacked = whole - len(avals), equation.outvars[len(avals) :]
    if length == CELLS:
        raise UntranslatableError("an operation across cells")
    sources = [deferred.as_large(f, x) for x in operands[whole:]]
    targets = [walk.outlets.get(id(result)) or _work_for(result.aval) for result in stacked]

    def turn(carry: list[Array]) -> list[Array]:
        count = carry[0][()]
        row = f.apply("sub", length - 1, count) if equation.params["reverse"] else count
        rows = [deferred.view(f, x, x.shape[1:], lambda index: (row, *index)) for x in sources]
        found = walk.through(body, [*operands[:fixed], *carry[1:], *map(walk.settled, rows)])
        for memory, x in zip(targets, found[len(avals) :], strict=True):
            deferred.store_from(f, memory, x, f.apply("mul", row, x.size))
        return [np.array(f.apply("add", count, 1)), *found[: len(avals)]]

    _hoist(walk, [*operands[:fixed], *sources])
    _, *last = _loop(
        walk,
        [np.array(f.constant(0, "int32")), *operands[fixed:whole]],
        [np.int32(0), *avals],
        lambda carry: f.apply("lt", carry[0][()], length),
        turn,
    )
    rows = zip(targets, stacked, strict=True)
    written = [
        np.empty(0, object) if m.kind == "result" else _held_in(walk, m, x.aval) for m, x in rows
    ]
    return last + written


def _hoist(walk: "Walk", operands: Sequence[Array]) -> None:
    for x in operands:
        if isinstance(x, Large) and x.size <= _MOST_HOISTED:
            x.entries.keep(walk.f, x.shape)


def _work_for(aval: Any) -> Memory:
    element, length = stored_as(element_of(aval.dtype)), math.prod(held_shape(aval.shape))
    return Memory("work", element, length, CELLS in aval.shape)


def _held_in(walk: "Walk", memory: Memory, aval: Any) -> Large:
    return deferred.in_memory(walk.f, memory, held_shape(aval.shape), element_of(aval.dtype))


def _loop(
    walk: "Walk",
    first: list[Array],
    avals: list[Any],
    goes_on: Callable[[list[Array]], Value],
    turn: Callable[[list[Array]], list[Array]],
) -> list[Array]:
    f, memories = walk.f, {i: _work_for(x) for i, x in enumerate(avals) if not walk.is_small(x)}

    def carried(arrays: list[Array]) -> list[Value]:
        """Returns the values of the small ones, and stores the others."""
        small = (deferred.as_values(f, x) for i, x in enumerate(arrays) if i not in memories)
        values = [value for x in small for value in x.flat]
        deferred.assign(f, [(memory, arrays[i]) for i, memory in memories.items()])
        return values

    def regrouped(values: list[Value]) -> list[Array]:
        fill = partial(unrolled.filled, value_at=partial(lambda each, _: next(each), iter(values)))
        return [
            _held_in(walk, memories[i], x) if i in memories else fill(x.shape)
            for i, x in enumerate(avals)
        ]

    values = carried(first)
    varying = [
        CELLS in x.shape
        for i, x in enumerate(avals)
        if i not in memories
        for _ in range(first[i].size)
    ]
    walk.depth += 1
    last = f.loop(
        values,
        varying,
        lambda now: goes_on(regrouped(now)),
        lambda now: carried(turn(regrouped(now))),
    )
    walk.depth -= 1
    return regrouped(last)


RULES = {"while": _while, "scan": _scan}
