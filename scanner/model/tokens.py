"""From an equation as it was typed or pasted to a list of tokens.

Printed signs such as × and ², LaTeX's commands, and the operators of MATLAB and C all become one
keyboard form here. Every character remembers where it came from, so that an error can point at it.
"""

import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from scanner.common.tables import MINUS_SIGNS, is_invisible, spell_out
from scanner.model.latex import BEGIN, COLUMN, END, ROW, is_latex, without_latex
from scanner.model.names import Scope
from scanner.model.traced_text import SUBSCRIPT, WIDE_GAP, TracedText

_SIGNS = (
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("×·⋅∙∗•\u2062", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≤⩽≦", "<=")
    | dict.fromkeys("≥⩾≧", ">=")
    | dict.fromkeys("′’", "'")
    | {"≠": "!=", "√": " sqrt ", "∛": " cbrt ", "ˆ": "^", "∣": "|", "∧": " and ", "∨": " or "}
)
_PRINTED = re.compile(
    "(?P<above>[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺ⁿⁱᵃᵇᶜᵈᵏᵐᵖʳᵗˣʸ]+)|(?P<below>[ₙₜₖ](?:[₊₋][₀-₉]+)?)|.[\u0300-\u036f]*",
    re.DOTALL,
)

_NAMED_LETTER = re.compile(r"\\\[(Capital|Curly)?([A-Z][a-z]+)\]")  # Mathematica's \[Alpha]
_STAR = re.compile(r"(?<=\w)\s*\^\s*(?:\*|\{\s*\*\s*\})")

_LIBRARIES = "np|numpy|jnp|jax|math|cmath|sp|sympy|scipy|special|random"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?:(?:{_LIBRARIES})\.){{1,3}}(?P<builtin>[^\W\d]\w*)
    |(?P<name>[^\W\d]\w*)
    |(?P<sign>\\[a-z]+|\*\*|[<>=!~]=|&&|\|\||\.[*/^]|\.\.\.|\S)""",
    re.VERBOSE,
)
_SAME_SIGNS = {".*": "*", "./": "/", ".^": "^", "**": "^", "~=": "!=", "~": "not", "!": "not"}
_SAME_SIGNS |= {"&&": "and", "&": "and"}

BRACKETS = {"(": ")", "[": "]", "{": "}", "⌊": "⌋", "⌈": "⌉"}


class Token(NamedTuple):
    kind: str  # number, name, builtin (a name after `np.` or the like), sign or end
    text: str
    position: int  # in the text as the user wrote it
    is_spaced: bool = False  # from the token before
    is_apart: bool = False  # by LaTeX's \quad, which ends a formula
    holds_comma: bool = False  # of a bracket: it opens a list


def tokenize(text: str, scope: Scope = Scope()) -> list[Token]:  # noqa: B008 - it is immutable
    # After a variable, a printed subscript n is the step, and no part of the name.
    indexed = {name for name in scope.variables if f"{name}n" not in scope.known}
    typed = TracedText(text, list(range(len(text))))
    typed = typed.replacing(_NAMED_LETTER, lambda m: m[2] if m[1] == "Capital" else m[2].lower())
    typed = typed.replacing(_PRINTED, lambda m: _keys(m, indexed))
    if has_latex := is_latex(typed.typed):
        typed = without_latex(typed, scope)
    typed = typed.replacing(_STAR, lambda _: "_star ")
    tokens, done, cases = [], 0, 0
    for match in _TOKEN.finditer(typed.typed):
        kind = str(match.lastgroup)
        word, cases = match[kind], cases + (match[0] == BEGIN) - (match[0] == END)
        if word in ("$", "...") or (word in ("&", ROW) and not cases and has_latex):
            continue
        word = COLUMN if word == "&" and cases else _SAME_SIGNS.get(word, word)
        gap = typed.typed[done : match.start()]
        is_apart = WIDE_GAP in gap and not gap.strip()
        tokens.append(Token(kind, word, typed.positions[match.start()], bool(gap), is_apart))
        done = match.end()
    tokens.append(Token("end", "", len(text.rstrip())))
    return _without_punctuation(_with_lists_marked(tokens))


def _keys(match: re.Match[str], indexed: Collection[str]) -> str:
    printed = match[0]
    if match["above"]:
        return f"^({' '.join(re.findall('[0-9]+|.', spell_out(printed).replace('−', '-')))})"
    if match["below"]:
        name = re.split(r"\W", match.string[max(match.start() - 64, 0) : match.start()])[-1]
        if printed[1:] or spell_out(name).lstrip("0123456789") in indexed:
            return f"{SUBSCRIPT}{spell_out(printed).replace('−', '-')}]"
    if printed in _SIGNS:
        return _SIGNS[printed]
    if is_invisible(printed[0]):
        return ""
    if unicodedata.decomposition(printed[0]).startswith("<super>"):
        return printed[0].join("  ")  # it must not pass for part of a name
    if unicodedata.decomposition(printed[0]).startswith("<fraction>"):
        return f"({spell_out(printed).replace('⁄', '/')})"
    return spell_out(printed)


def _with_lists_marked(tokens: list[Token]) -> list[Token]:
    opened: list[int] = []
    for place, token in enumerate(tokens):
        if token.text in (*BRACKETS, SUBSCRIPT):
            opened.append(place)
        elif opened and token.text in BRACKETS.values():
            opened.pop()
        elif opened and token.text == ",":
            tokens[opened[-1]] = tokens[opened[-1]]._replace(holds_comma=True)
    return tokens


def _without_punctuation(tokens: list[Token]) -> list[Token]:
    """An equation ends as a sentence or a statement does, and so does a row of `cases`."""
    kept: list[Token] = []
    for token, following in zip(tokens, [*tokens[1:], tokens[-1]], strict=True):
        is_suffix = token.text == "mod" and following.text not in BRACKETS and token.is_spaced
        if token.text in ("", COLUMN, ROW, END) or (is_suffix and following.kind == "number"):
            while kept and kept[-1].text in (",", ";", "."):
                kept.pop()
        kept.append(token)
    return kept
