"""The forms in which papers print a fractional map: as a Caputo difference, or as its sum."""

import re
from collections.abc import Collection
from typing import NamedTuple

from scanner.common.errors import InputError
from scanner.model.expression import as_expression
from scanner.model.memory import left_out
from scanner.model.names import BUILT_IN, Scope
from scanner.model.tokens import tokenize

_GROUP = r"\{(?:[^{}]|\{[^{}]*\})*\}"
_BEFORE = rf"(?:\{{\}}|\{{?[\^_]\s*(?:{_GROUP}|[\w*])\}}?|[ᶜC\s]|\\[,;!])*?"
# In Delta^nu_a, a is where the difference begins. In Delta^nu_1, the 1 belongs to the order's name.
_SCRIPT = (
    rf"\s*([\^_])\s*({_GROUP}|\([^()]*\)|[\d.]+|[*∗]|\\ast"
    r"|(?:[Α-ω]|\\?[A-Za-z]+)(?:[1-9₁-₉]|_\{[1-9]\}|_(?![a0Cct]\b)[A-Za-z1-9]+)?)"
)
_DIFFERENCE = re.compile(
    rf"{_BEFORE}(?:\\?Delta|[Δ∆△])(?=[\s^_])(?P<scripts>(?:{_SCRIPT})*)(?:\s|\\[,;!])*"
    r"(?P<name>[^\s(\[][^(\[]*?)(?:_\{?[nt]\}?)?\s*(?:(?:\\left)?[(\[](?P<time>[^(\[]*)[)\]])?\s*"
)
_DERIVATIVE = re.compile(
    rf"(?:{_BEFORE}(?:D|\\mathcal\{{D\}})(?:_\s*(?:{_GROUP}|\w))?|d|\\frac\{{d)"
    r"\s*\^\s*+(?!\{?[23](?![\d.]))"
)
_TIME = r"(?:\\left)?[(\[]([^()\[\]]*?)(?:\\right)?[)\]]"
_GAMMA = r"(?:\\Gamma|Γ)\s*(?:\\left)?\(([^()]*?)(?:\\right)?\)"
_SUM = re.compile(
    rf"(.{{1,40}}?)\+\s*\\frac\s*({_GROUP})\s*\{{\s*{_GAMMA}\s*\}}\s*"
    rf"\\sum(?:\\limits)?_\{{\s*([a-z])\s*=\s*([01])\s*\}}\s*\^\s*({_GROUP}|[a-z])\s*"
    rf"\\frac\s*\{{\s*{_GAMMA}\s*\}}\s*\{{\s*{_GAMMA}\s*\}}(.*)",
    re.DOTALL,
)
_AS_DIFFERENCE = "Write its Caputo difference, as in Delta^nu x = r*x*(1 - x) - x."


class Difference(NamedTuple):
    variable: str  # as it was typed
    order: str  # it is empty if the left side gives none


def read_difference(left: str) -> Difference | None:
    left = left.strip()[:200]
    if _DERIVATIVE.match(left):
        raise left_out("fractional flows", f"For a fractional map: {_AS_DIFFERENCE}")
    if re.match(rf"{_BEFORE}(?:∇|\\?nabla)\s*[\^_]", left):
        raise left_out("nabla differences", _AS_DIFFERENCE)
    if not (match := _DIFFERENCE.fullmatch(left)) or not (match["scripts"] or " " in left):
        return None
    scripts = dict(re.findall(_SCRIPT, match["scripts"]))
    if re.search(r"\bh\b", scripts.get("_", "")):
        raise left_out("differences with a step h", "Multiply the right side by h^nu instead.")
    if not (name := _name_in(match["name"])):
        return None
    return Difference(name, re.sub(r"^\{(.*)\}$", r"\1", scripts.get("^", "")))


def _name_in(text: str) -> str:
    words = tokenize(text)[:-1]
    return words[0].text if [word.kind for word in words] == ["name"] else ""


def _is_equal(text: str, wanted: str, known: Collection[str]) -> bool:
    """Says whether two linear expressions are the same."""
    try:
        one, other = (as_expression(x, "", Scope(known)) for x in (text, wanted))
        names = dict.fromkeys(one.names + other.names)
        values = {name: 2 ** (1 / place) for place, name in enumerate(names, 2)}
        return bool(abs(one.evaluate(values) - other.evaluate(values)) < 1e-12)
    except InputError:
        return False


def without_times(text: str, variables: Collection[str], times: Collection[str]) -> str:
    """Reads x(t + nu - 1) as x, if that bracket holds one of the `times`."""

    def plain(match: re.Match[str]) -> str:
        word, time = re.sub(r"[_{}\\]", "", match[1]), match[2] or match[3] or ""
        last = tokenize(match[1])[:-1][-1:]
        is_variable = any(x.text in variables for x in last) or (
            word not in BUILT_IN and word.endswith(tuple(x.replace("_", "") for x in variables))
        )
        is_now = is_variable and any(_is_equal(time, wanted, ()) for wanted in times)
        return f"{match[1]} " if is_now else match[0]

    name = r"(\\?[^\W\d]\w{0,64}?(?:_\{\w+\})?)"
    return re.sub(rf"{name}(?:\s*{_TIME}|_\{{([^{{}}]*[-+][^{{}}]*)\}})", plain, text)


class Summed(NamedTuple):
    order: str
    term: str
    time: str  # that stands for the present in the term


def read_sum(right: str, letter: str, ahead: int) -> Summed | None:
    """Reads the right side of x(n + ahead) = x(0) + ..., in LaTeX."""
    if not re.search(r"(?:\\sum|[Σ∑]|\b[Ss]um\b).*(?:Γ|[Gg]amma)\s*(?:\\left)?[(\[]", right, re.S):
        return None
    if not re.match(r"\s*[\w\\{}]+?\s*(?:[(\[]\s*[0a]\s*[)\]]|_\{?0\}?)\s*\+", right):
        return None
    if match := _SUM.fullmatch(right.strip()):
        _, factor, order, index, first, last, above, below, term = match.groups()
        age = f"{letter} + {ahead - 1 + int(first)} - {index}"
        wanted = {last: f"{age} + {index}", above: f"{age} + {order}", below: f"{age} + 1"}
        if all(_is_equal(*pair, (letter, index)) for pair in wanted.items()):
            term = term.strip().rstrip(".,").removeprefix(r"\cdot").removeprefix(r"\times")
            return Summed(order, rf"{factor} \cdot ({term})", f"{index} - {first}")
    raise InputError(f"this sum is not in the usual form of a fractional map. {_AS_DIFFERENCE}")
