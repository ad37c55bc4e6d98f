"""Rewriting LaTeX's commands, accents and subscripts in the keyboard's form."""

import re
from functools import partial

from scanner.model.names import Scope
from scanner.model.traced_text import SUBSCRIPT, WIDE_GAP, TracedText

# These commands stay, as signs. The first four lay out `cases`.
BEGIN, COLUMN, ROW, END = r"\begin", r"\column", r"\row", r"\end"
FRACTION, ROOT, BAR = r"\frac", r"\root", r"\bar"

_SPACING = "left right big Big bigg Bigg bigl bigr Bigl Bigr biggl biggr displaystyle"
_VARIANTS = {f"var{name}": name for name in ("epsilon", "theta", "phi", "rho", "sigma")}
_COMMANDS = (
    dict.fromkeys([*_SPACING.split(), "nonumber", *",;:! []()"], "")
    | dict.fromkeys(("quad", "qquad"), WIDE_GAP)
    | dict.fromkeys(("cdot", "times", "ast", "star"), "*")
    | dict.fromkeys(("le", "leq", "leqslant"), "<=")
    | dict.fromkeys(("ge", "geq", "geqslant"), ">=")
    | dict.fromkeys(("frac", "dfrac", "tfrac"), FRACTION)
    | dict.fromkeys(("bmod", "pmod"), "mod")
    | dict.fromkeys(("land", "wedge"), "and")
    | dict.fromkeys(("lor", "vee"), "or")
    | dict.fromkeys(("lnot", "neg"), "not")
    | {"ne": "!=", "neq": "!=", "lt": "<", "gt": ">", "div": "/", "{": "{", "}": "}", "%": "%"}
    | {"lfloor": "⌊", "rfloor": "⌋", "lceil": "⌈", "rceil": "⌉", "vert": "|"}
    | {"\\": ROW, "begin": BEGIN, "end": END}
)
_ACCENTS = {"bar": "bar", "overline": "bar", "hat": "hat", "widehat": "hat"}
_ACCENTS |= {"tilde": "tilde", "widetilde": "tilde"}

_BELOW = r"_(?:\{[^{}]*\}|[^\W_]+)"
_ACCENTED = re.compile(
    rf"""\\(?P<accent>{"|".join(_ACCENTS)})(?![A-Za-z])\s*(?P<brace>\{{\s*)?
    \\?(?P<letter>[A-Za-z]+[0-9]*)(?P<inner>{_BELOW})?(?(brace)\s*\}})(?P<outer>{_BELOW})?""",
    re.VERBOSE,
)
_COMMAND = re.compile(r"\\(?P<root>sqrt\s*(?=\[))|\\(?P<name>[A-Za-z]+|.)", re.DOTALL)
_UPRIGHT = re.compile(r"\\(?:math(?:rm|it|bf)|text(?:rm)?|operatorname|mbox) ?\{([^{}]*)\}")
_CASES = re.compile(r"\\(begin|end)\{d?cases\}")
_SIDED_BAR = re.compile(r"\\(?:(left|[bB]igg?l)|right|[bB]igg?r)\s*(?:\\?\||\\[lr]?vert(?![a-z]))")
_PAIRED_BAR = re.compile(r"\\(?:(l)|r)vert(?![a-z])")
_DIGIT_FRACTION = re.compile(r"\\frac +([0-9]) *([0-9])")
_ABOVE_FIRST = re.compile(rf"(\^(?:\{{[^{{}}]*\}}|[0-9*]))({_BELOW})")
_SUBSCRIPT = re.compile(r"_\{([^{}]*)\}")


def is_latex(text: str) -> bool:
    return any(mark in text for mark in ("\\", "_{", "^{"))


def without_latex(text: TracedText, scope: Scope) -> TracedText:
    """Commands that are left unknown become names, as \\sin does."""
    text = text.replacing(_UPRIGHT, lambda m: _apart(m, m[1].strip()))
    text = text.replacing(_CASES, lambda m: f"\\{m[1]} ")
    text = text.replacing(_ACCENTED, partial(_accented, scope))
    for bars in (_SIDED_BAR, _PAIRED_BAR):  # the braces tell an inner pair from a product
        text = text.replacing(bars, lambda m: " |{" if m[1] else "}| ")
    text = text.replacing(_COMMAND, partial(_command, scope))
    text = text.replacing(_DIGIT_FRACTION, lambda m: f"({m[1]}/{m[2]})")
    text = text.replacing(_ABOVE_FIRST, lambda m: m[2] + m[1])
    return text.replacing(_SUBSCRIPT, _subscript)


def _apart(match: re.Match[str], word: str) -> str:
    start, stop = match.span()
    before = "" if match.string[start - 1 : start] == "_" else " "
    return before + word + ("" if match.string[stop : stop + 1] == "_" else " ")


def _letter(name: str, scope: Scope) -> str:
    """\\varphi is phi, unless the model has a name of its own for it."""
    is_own = any(known.startswith(name) for known in scope.known) if name in _VARIANTS else True
    return name if is_own else _VARIANTS[name]


def _command(scope: Scope, match: re.Match[str]) -> str:
    if match["root"]:
        return _apart(match, ROOT)
    name = match["name"]
    if _ACCENTS.get(name) == "bar":
        return _apart(match, "conj" if scope.complex else BAR)
    return _apart(match, _COMMANDS.get(name, _letter(name, scope)))


def _accented(scope: Scope, match: re.Match[str]) -> str:
    """An accent makes a new name, as x_bar. But a bar over a complex number is its conjugate."""
    letter, accent = _letter(match["letter"], scope), _ACCENTS[match["accent"]]
    name, below = f"{letter}_{accent}", (match["inner"] or "") + (match["outer"] or "")
    is_real = letter in scope.variables or scope.spelling(name) in scope.known
    if accent == "bar" and scope.complex and (letter in scope.complex or not is_real):
        return f" conj{{{letter}{below}}} "
    return f" {name}{below} "


def _subscript(match: re.Match[str]) -> str:
    inside = "".join(match[1].split())
    return f"_{inside} " if inside.isalnum() else f"{SUBSCRIPT}{match[1]}]"
