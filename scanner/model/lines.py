"""Equations as a table or as lines of text, and what the left side of each says."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from scanner.common import limits
from scanner.common.errors import InputError, shorten
from scanner.common.tables import as_table, canonical_name
from scanner.model.differences import read_difference, read_sum, without_times
from scanner.model.tokens import tokenize

WHERE = "[model.equations]"
_FORMS = "x' = f(x), with x, x[n+1], x(t+1) or x_{n+1} allowed on the left too"

_LAYOUT = re.compile(
    r"#.*|(?:^|(?<=;))\s*%.*|\$|(?<!\\)\\(?:\]|\[(?![A-Z][a-z]+(?:[A-Z][a-z]+)?\]))"
    r"|\\(?:tag|label)\{[^{}]*\}|\\begin\{array\}\{[lcr]*\}"
    r"|\\(?:begin|end)\{(?:equation|align|aligned|eqnarray|gather|split|array)\*?\}"
)
# Round a whole system.
_BRACES = ((r"\begin{cases}", r"\end{cases}"), (r"\left\{", r"\right"), ("{", "}"))
_NESTING = re.compile(
    r"(?P<open>\\begin\{|[(\[{])|(?P<close>\\end\{\w*\}|[)\]}])|(?P<stop>\\\\|[\n;,])|\\[,;]"
)
_EQUATION = re.compile(
    r"([^=<>!~]{1,200}?)(?::=|==|=|\\(?:maps)?to\b|\\leftarrow|[←→↦])\s*&?(.*)", re.DOTALL
)
_LEFT = re.compile(r"(\w+)(?: '| [(\[⟦] ([a-z])(?: ([-+]) (\d{1,3}))? [)\]])?")
_RATE = re.compile(
    r"(?:d ?(\w+)(?: \( t \))? / d ?t|\\frac \{ d ?(\w+)(?: \( t \))? \} \{ d ?t \}"
    r"|dot (?:\{ )?(\w+)(?: \})?(?: _?(\w+))?(?: \( t \))?"
    r"|(\w+) ' [(\[] t [)\]]|D \[ (\w+) \[ t \] , t \])"
)
# Of a program's array, as Julia's du[1] or MATLAB's dydt(1).
_RATE_OF_ELEMENT = re.compile(r"d(\w+?)(?:_?dt)? [(\[] (\d{1,4})(?: , 1)? [)\]]")
_RATE_AS_NAME = re.compile(r"d(\w+?)_?dt|(\w+?)_?dot")
_DOT = "\u0307"


class Equation(NamedTuple):
    variable: str
    right: object
    is_bare: bool  # its left side is the name alone, as in a program's loop
    letter: str = "n"  # of the index on its left side
    ahead: int = 1  # it gives the value so many steps after the index
    is_rate: bool = False  # of a flow
    is_primed: bool = False  # as x' is, which some write for a rate
    order: str | None = None  # of a difference, whose right side is the change; it may be empty

    @property
    def key(self) -> str:
        """A left side that keeps the meaning of its right side."""
        if self.is_rate:
            return f"d{self.variable}/dt"
        if self.order is not None:
            return f"Delta {self.variable}"
        if self.ahead == 1 and self.letter in ("n", "t"):
            return self.variable
        return f"{self.variable}[{self.letter}{f'{self.ahead:+d}' if self.ahead else ''}]"


def sides_of(given: object) -> list[tuple[Any, object]]:
    return list(_lines(given) if isinstance(given, str) else as_table(given, WHERE).items())


def read_equations(
    pairs: list[tuple[Any, object]], started: Collection[str] = ()
) -> list[Equation]:
    """A left side such as dNdt is a rate, unless it is among the names that are `started`."""
    if len(pairs) > limits.NAMED_VALUES:
        raise InputError(f"{WHERE} has {len(pairs)} entries; the limit is {limits.NAMED_VALUES}.")
    equations: dict[str, Equation] = {}
    for left, right in pairs:
        equation = read_equation(left, right)
        spelled = _RATE_AS_NAME.fullmatch(equation.variable)
        if spelled and equation.is_bare and equation.variable not in started:
            equation = _rate(spelled[1] or spelled[2], right)
        if equations.setdefault(equation.variable, equation) is not equation:
            raise InputError(
                f"{WHERE} gives '{equation.variable}' twice, once spelled '{left}'. Remove one."
            )
    rates, steps = (
        [n for n, e in equations.items() if e.is_rate == kind] for kind in (True, False)
    )
    if rates and steps:
        raise InputError(
            f"{WHERE} gives d{rates[0]}/dt, as a flow does, but the next value of '{steps[0]}', "
            f"as a map does. Write d{steps[0]}/dt, or put a mere term under [model.let]."
        )
    return _as_differences(list(equations.values()))


def _as_differences(equations: list[Equation]) -> list[Equation]:
    """Puts the equations of a fractional map into one form."""
    orders = {equation.order for equation in equations if equation.order}
    shifted = {f"{letter} + {order} - 1" for letter in "tnsk" for order in orders}
    variables, found = [equation.variable for equation in equations], []
    for equation in equations:
        right, times = equation.right, shifted
        if isinstance(right, str) and not equation.is_rate:
            if summed := read_sum(right, equation.letter, equation.ahead):
                equation = Equation(equation.variable, right, False, order=summed.order)
                right, times = summed.term, {summed.time}
            right = without_times(right, variables, times) if times else right
        found.append(equation._replace(right=right))
    return found


def _spaced(left: str) -> str:
    return " ".join(token.text for token in tokenize(left[:200])[:-1])


def _rate_of(left: str) -> str:
    """The variable of dx/dt, in any of its usual spellings; or else nothing."""
    letters = unicodedata.normalize("NFD", left)
    spaced = _spaced("dot " * letters.count(_DOT) + letters.replace(_DOT, ""))
    if element := _RATE_OF_ELEMENT.fullmatch(spaced):
        return element[1] + element[2]
    match = _RATE.fullmatch(spaced)
    return "_".join(filter(None, match.groups())) if match else ""


def _left_side(left: str) -> re.Match[str] | None:
    return _LEFT.fullmatch(_spaced(left))


def _rate(name: str, right: object) -> Equation:
    return Equation(canonical_name(name, WHERE), right, False, "t", is_rate=True)


def read_equation(left: object, right: object) -> Equation:
    if isinstance(left, str) and (difference := read_difference(left)):
        name = canonical_name(difference.variable, WHERE)
        return Equation(name, right, False, order=difference.order)
    if isinstance(left, str) and (name := _rate_of(left)):
        return _rate(name, right)
    if not isinstance(left, str) or not re.search(r"[\\'′’(\[{/,₊ ]", left.strip()):
        return Equation(canonical_name(left, WHERE), right, is_bare=True)
    if not (match := _left_side(left)):
        advice = f"Write each as {_FORMS}; or, for a flow, as dx/dt = f(x)."
        if re.search(r"d\W*[2²]|\\ddot|\'\'", left):
            advice = "Write a second derivative as two equations: dx/dt = v, and dv/dt = ..."
        elif re.search(r"[\[{]\s*[i-m]\s*[,\]}].*['(\[/]", left):
            advice = (
                "For a variable with sites, declare them, as in indices = { i = 10 } under [model]."
            )
        elif re.search(r"[(\[]\s*0\s*[)\]]", left):
            advice = "Give the first values under [start]."
        raise InputError(f"{shorten(left.strip())} in {WHERE} is no left side. {advice}")
    name, index, sign, amount = match.groups()
    ahead = int(sign + amount) if sign else int(not index)
    found = Equation(canonical_name(name, WHERE), right, match[0] == name, index or "n", ahead)
    return found._replace(is_primed=match[0].endswith("'"))


def _lines(text: str) -> Iterator[tuple[str, str]]:
    """A piece that is no equation continues the one before."""
    if len(text) > limits.FILE_BYTES:
        raise InputError(f"{WHERE} is over the limit of {limits.FILE_BYTES:,} characters.")
    text = _LAYOUT.sub(" ", text).strip()
    for first, last in _BRACES:
        if text.startswith(first) and last in text and not text.startswith(("{}", "{^", "{_")):
            text = text[len(first) : text.rindex(last)]
    found: list[tuple[str, list[str]]] = []
    for separator, piece in _pieces(text):
        match = _EQUATION.fullmatch(piece.strip())
        left = match[1].replace("&", " ").strip() if match else ""
        if match and (
            separator != "," or _left_side(left) or _rate_of(left) or read_difference(left)
        ):
            found.append((left, [match[2]]))
        elif found:
            found[-1][1].append(separator + piece)
        elif piece.strip():
            raise InputError(
                f"{shorten(piece.strip())} is no equation. Give each variable a line, as {_FORMS}."
            )
    return ((left, " ".join("".join(right).split()).rstrip(";,\\ ")) for left, right in found)


def _pieces(text: str) -> Iterator[tuple[str, str]]:
    """Between the separators that stand outside all brackets, each with the one before it."""
    depth, first, separator = 0, 0, ""
    for match in _NESTING.finditer(text):
        # The brace of \begin{ closes at once, so the environment counts as a second one.
        depth += bool(match["open"]) + (len(match["open"] or "") > 1) - bool(match["close"])
        if match["stop"] and depth <= 0:
            yield separator, text[first : match.start()]
            first, separator = match.end(), match[0]
    yield separator, text[first:]
