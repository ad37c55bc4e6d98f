"""Giving each table and work array its place. Arrays whose lives do not meet share one."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from scanner.backend.ir.form import Invocation, Loop, Memory, Statement, Subroutine, memory_of, walk

_WORD = 8  # bytes; every place is a multiple of it


class Translated(NamedTuple):
    body: list[Statement]
    work: int  # the bytes of a cell's work arrays
    tables: bytes

    @property
    def subroutines(self) -> list[Subroutine]:
        return list({s.subroutine: None for s in walk(self.body) if isinstance(s, Invocation)})


def placed(body: list[Statement], taken: int = 0) -> Translated:
    """The work arrays follow so many bytes that are `taken`."""
    lives, tables = _lives(body), bytearray()
    offsets: dict[bytes, int] = {}
    called = (s.tables for s in walk(body) if isinstance(s, Invocation))
    for memory in [*(memory for memory in lives if memory.kind == "table"), *called]:
        if (data := memory.data.tobytes()) not in offsets:
            offsets[data] = len(tables)
            tables += data + bytes(-len(data) % _WORD)
        memory.number = offsets[data]
    # Only like arrays share, since a C compiler takes it that unlike ones never overlap.
    rooms: dict[tuple[str, bool, int], list[Memory]] = {}
    size = -(-taken // _WORD) * _WORD
    for memory in sorted((m for m in lives if m.kind == "work"), key=lives.__getitem__):
        like = rooms.setdefault((memory.element, memory.varies, memory.length), [])
        if earlier := next((m for m in like if lives[m][1] < lives[memory][0]), None):
            like.remove(earlier)
            memory.number = earlier.number
        else:
            memory.number = size
            size += -(-memory.length * np.dtype(memory.element).itemsize // _WORD) * _WORD
        like.append(memory)
    return Translated(body, size, bytes(tables))


def _lives(body: list[Statement]) -> dict[Memory, tuple[int, int]]:
    """Finds the first and last moments of each memory. One that is used both within a loop and
    outside it lives through all of that loop."""
    clock = count()
    spans: dict[Loop, tuple[int, int]] = {}
    uses: dict[Memory, list[tuple[int, tuple[Loop, ...]]]] = {}

    def visit(statements: Sequence[Statement], around: tuple[Loop, ...]) -> None:
        for statement in statements:
            now = next(clock)
            if isinstance(statement, Loop):
                visit([*statement.test, *statement.body], (*around, statement))
                spans[statement] = now, next(clock)
            elif memory := memory_of(statement):
                uses.setdefault(memory, []).append((now, around))

    visit(body, ())
    lives = {}
    for memory, own in uses.items():
        (first, entered), (last, left) = own[0], own[-1]
        first = next((spans[loop][0] for loop in entered if loop not in left), first)
        lives[memory] = first, next((spans[loop][1] for loop in left if loop not in entered), last)
    return lives
