"""Splitting an equation into tokens, reading printed mathematics as its typed equivalent."""

import re
import unicodedata
from typing import NamedTuple

from scanner.text.names import MINUS_SIGNS, is_invisible, spell_out

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
_SIGNS = (
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("×·⋅∙∗•\u2062", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≤⩽≦", "<=")
    | dict.fromkeys("≥⩾≧", ">=")
    | {"≠": "!=", "√": " sqrt", "ˆ": "^"}
)
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d]\w*)
    |(?P<sign>\*\*|<=|>=|==|!=|\S)""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str  # number, name, sign or end
    text: str
    position: int  # in the text as the user wrote it


def tokenize(text: str) -> list[Token]:
    typed, positions = _as_typed(text)
    tokens = [
        Token(str(match.lastgroup), match[0], positions[match.start()])
        for match in _TOKEN.finditer(typed)
    ]
    return [*tokens, Token("end", "", len(text.rstrip()))]


def _as_typed(text: str) -> tuple[str, list[int]]:
    """The text in keyboard characters, and where each of them came from."""
    pieces, positions = [], []
    for match in re.finditer(f"[{_SUPERSCRIPTS}]+|.[\u0300-\u036f]*", text, re.DOTALL):
        printed = match[0]
        if printed[0] in _SUPERSCRIPTS:
            piece = f"^({spell_out(printed).replace('−', '-')})"
        elif printed in _SIGNS:
            piece = _SIGNS[printed]
        elif is_invisible(printed[0]):
            piece = ""
        elif unicodedata.decomposition(printed[0]).startswith("<super>"):
            piece = printed[0].join("  ")  # xⁿ must not pass for the name xn
        elif unicodedata.decomposition(printed[0]).startswith("<fraction>"):
            piece = f"({spell_out(printed).replace('⁄', '/')})"
        else:
            piece = spell_out(printed)
        pieces.append(piece)
        positions += [match.start()] * len(piece)
    return "".join(pieces), positions
