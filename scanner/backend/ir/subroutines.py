"""A model's long function as a subroutine, which is translated once and compiled once."""

import math
from itertools import accumulate
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from scanner.backend.ir import deferred
from scanner.backend.ir.deferred import Array
from scanner.backend.ir.form import (
    Builder,
    Invocation,
    Loop,
    Memory,
    Statement,
    Store,
    Subroutine,
    Value,
    element_of,
)
from scanner.backend.ir.form import walk as every_statement
from scanner.backend.ir.passes import tidied
from scanner.backend.ir.placing import placed
from scanner.backend.ir.unrolled import CELLS, held_shape
from scanner.common.jax_internals import ClosedJaxpr

if TYPE_CHECKING:
    from scanner.backend.ir.translation import Walk

_PIECE = 2000  # instructions; a compiler's time grows faster than the length of a straight run
_known: WeakKeyDictionary[Any, dict[Any, Subroutine | None]] = WeakKeyDictionary()


def invoke(walk: "Walk", body: ClosedJaxpr, operands: list[Array]) -> list[Array] | None:
    """Returns the results, or None if the function must be written out in place."""
    variants = _known.setdefault(body.jaxpr, {})
    if (key := (walk.most_unrolled, *walk.shortcuts)) not in variants:
        variants[key] = _translated(walk, body)
    if (subroutine := variants[key]) is None:
        return None
    f, frame = walk.f, Memory("work", subroutine.frame.element, subroutine.frame.length, True)
    firsts = _firsts(body)
    for x, first in zip(operands, firsts, strict=False):
        deferred.store_from(f, frame, x, first)
    tables = Memory("table", "int8", len(subroutine.tables), False)
    tables.data = np.frombuffer(subroutine.tables, np.int8)
    f.body.append(Invocation(subroutine, frame, tables))
    return _held_in(f, frame, body.out_avals, firsts[len(operands) :])


def _firsts(body: ClosedJaxpr) -> list[int]:
    """Gives each argument and result its first place in the frame; and last, their end."""
    sizes = (math.prod(held_shape(aval.shape)) for aval in [*body.in_avals, *body.out_avals])
    return list(accumulate(sizes, initial=0))


def _held_in(f: Builder, frame: Memory, avals: list[Any], firsts: list[int]) -> list[Array]:
    pairs = zip(avals, firsts, strict=False)
    return [
        deferred.in_memory(f, frame, held_shape(x.shape), element_of(x.dtype), i) for x, i in pairs
    ]


def _translated(caller: "Walk", body: ClosedJaxpr) -> Subroutine | None:
    """A frame holds floats that differ from cell to cell, and truths as such floats."""
    elements = {element_of(aval.dtype) for aval in [*body.in_avals, *body.out_avals]} - {"bool"}
    is_shared = any(CELLS not in aval.shape for aval in body.out_avals)
    if is_shared or elements not in ({"float32"}, {"float64"}):
        return None
    walk, firsts = type(caller)(caller.most_unrolled, caller.shortcuts), _firsts(body)
    f, frame, walk.depth = walk.f, Memory("frame", elements.pop(), firsts[-1], True), 1
    given = list(map(walk.settled, _held_in(f, frame, body.in_avals, firsts)))
    for x, first in zip(walk.through(body, given), firsts[len(given) :], strict=False):
        deferred.store_from(f, frame, x, first)
    statements, itemsize = tidied(f.body), np.dtype(frame.element).itemsize
    loops = [s for s in every_statement(statements) if isinstance(s, Loop)]
    if not all(loop.turns for loop in loops):  # a thread must be able to pause in a user's loop
        return None
    pieces = [statements] if loops else _in_pieces(statements, frame)
    whole = placed([s for piece in pieces for s in piece], frame.length * itemsize)
    frame.length = whole.work // itemsize
    return Subroutine(pieces, frame, whole.tables)


def _in_pieces(statements: list[Any], frame: Memory) -> list[list[Statement]]:
    """A float that a later piece needs gets a place in the frame. Anything else is computed again
    there."""
    if len(statements) < 2 * _PIECE:
        return [statements]
    pieces: list[list[Statement]] = []
    homes: dict[Value, list[Statement]] = {}
    places: dict[Value, Value] = {}
    here: dict[Value, Value] = {}

    def available(value: Value) -> Value:
        if value.is_constant or homes.get(value) is pieces[-1]:
            return value
        if value not in here:
            if value.operation == "load" or value.element != frame.element or not value.varies:
                operands = tuple(map(available, value.operands))
                here[value] = Value(
                    value.operation, value.element, operands, value.detail, value.varies
                )
            else:
                if value not in places:
                    places[value] = Value("constant", "int32", detail=frame.length)
                    frame.length += 1
                    homes[value].append(Store(frame, (places[value], value)))
                here[value] = Value("load", frame.element, (places[value],), frame, True)
            homes[here[value]] = pieces[-1]
            pieces[-1].append(here[value])
        return here[value]

    for count, statement in enumerate(statements):
        if count % _PIECE == 0:
            pieces.append([])
            here = {}
        statement.operands = tuple(map(available, statement.operands))
        pieces[-1].append(statement)
        if isinstance(statement, Value):
            homes[statement] = pieces[-1]
    return pieces
