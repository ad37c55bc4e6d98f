"""Text that is rewritten in steps, while each character remembers its place in the original."""

import re
from collections.abc import Callable
from typing import NamedTuple

# What a rewriting leaves for the tokens: a subscript that is no part of a name, and a wide gap.
SUBSCRIPT, WIDE_GAP = "⟦", "\u2003"


class TracedText(NamedTuple):
    typed: str
    positions: list[int]

    def replacing(
        self, pattern: re.Pattern[str], by: Callable[[re.Match[str]], str]
    ) -> "TracedText":
        pieces, positions, done = [], [], 0
        for match in pattern.finditer(self.typed):
            piece = by(match)
            pieces += [self.typed[done : match.start()], piece]
            positions += self.positions[done : match.start()]
            positions += [self.positions[match.start()]] * len(piece)
            done = match.end()
        return TracedText("".join(pieces) + self.typed[done:], positions + self.positions[done:])
