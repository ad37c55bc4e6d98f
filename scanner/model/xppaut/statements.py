"""Reading the statements of an .ode file.

A statement is known by its first letters, and names have no case. What only steers XPPAUT's windows
or output is passed over. Anything else that is not understood is refused, since it would change the
dynamics.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from scanner.common import limits
from scanner.common.errors import InputError, shorten
from scanner.model.expression import as_number
from scanner.model.xppaut.expression import BUILT_IN, NUMBER, names_in

NAME = r"[A-Za-z_]\w*"
SIGNED = rf"[-+]?{NUMBER}"
_EQUATION = re.compile(
    rf"(?:({NAME})\s*'|d({NAME})\s*/\s*dt|({NAME})\s*\(\s*t\s*\+\s*1\s*\))", re.I
)
_CALL = re.compile(rf"({NAME})\s*\(([^()]*)\)")
_KEYWORD = re.compile(r"([A-Za-z]+)\s+(?![\s=('/])(.*)")
_GLOBAL = re.compile(r"([-+]?\d)\s+\{?([^{}]*?)\}?\s*\{([^{}]*)\}")
_RANGE = re.compile(r"\[\s*(\d{1,6})\s*\.\.\s*(\d{1,6})\s*\]")
_INDEX = re.compile(r"\[([-+*j\d ]{1,20})\]", re.I)
# By the letters that XPPAUT reads of each keyword.
_PASSED_OVER = ("a", "b", "se", "on")  # aux, bdry, set, only
_REFUSED = {"w": "wiener", "m": "markov", "t": "table", "v": "volterra", "sp": "special"}
_REFUSED |= {"so": "solve", "e": "export", "op": "options"}


class Line(NamedTuple):
    number: int
    text: str


class _Global(NamedTuple):
    direction: str
    crossing: Line
    jumps: dict[str, Line]


@dataclass
class Statements:
    """Keyed by names in lower case. An expression comes with its line, to be translated last."""

    spellings: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Line] = field(default_factory=dict)
    start: dict[str, Line] = field(default_factory=dict)
    equations: dict[str, Line] = field(default_factory=dict)
    terms: dict[str, Line] = field(default_factory=dict)
    arguments: dict[str, list[str]] = field(default_factory=dict)  # of the terms that are functions
    derived: set[str] = field(default_factory=set)  # the terms that are written !b = ...
    options: dict[str, Line] = field(default_factory=dict)
    folded: list[Line] = field(default_factory=list)
    events: list[_Global] = field(default_factory=list)
    has_next_values: bool = False  # as in x(t+1) = ...

    def declare(self, table: dict[str, Line], name: str, line: Line) -> None:
        if name.lower() in BUILT_IN or name.lower() in self.spellings:
            raise InputError(f"the name '{name}' is already taken.")
        self.spellings[name.lower()], table[name.lower()] = name, line

    def used_by(self, term: str, *, only_functions: bool = False) -> set[str]:
        """Returns the names in a term, and in the terms or the functions that it uses."""
        found, waiting = set[str](), [term]
        while waiting:
            name = waiting.pop()
            new = names_in(self.terms[name].text) - {*self.arguments.get(name, ())} - found
            found |= new
            waiting += new.intersection(self.arguments if only_functions else self.terms)
        return found


def read_statements(text: str, where: str, job_names: Iterable[str]) -> Statements:
    """A name takes the spelling that the job gives it, or else that of its declaration."""
    model = Statements()
    for line in _expanded(_lines(text), where):
        with at_line(where, line):
            if not _read_statement(model, line):
                break
    if not model.equations:
        raise InputError(f"{where} has no equation, such as x' = -x.")
    for name in job_names:
        if name.lower() in model.spellings:
            model.spellings[name.lower()] = name
    return model


@contextmanager
def at_line(where: str, line: Line) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}, line {line.number}: {error}") from None


def _lines(text: str) -> Iterator[Line]:
    """Without comments, and joined where they end in a backslash."""
    pieces: list[str] = []
    for number, raw in enumerate([*text.splitlines(), ""], 1):
        pieces.append(raw.strip())
        if not raw.rstrip().endswith("\\") or pieces[0].startswith("#"):
            whole = "".join(piece.removesuffix("\\") for piece in pieces)
            if not whole.lower().startswith("#include"):
                # Within braces, # is a convolution.
                whole = re.sub(r"#(?![^{]*\}).*|^[#\"].*", "", whole).strip()
            if whole != "%" and not (whole.startswith("%") and _RANGE.search(whole)):
                whole = whole.partition("%")[0].strip()
            if whole:
                yield Line(number + 1 - len(pieces), whole)
            pieces = []


def _expanded(lines: Iterator[Line], where: str) -> Iterator[Line]:
    """x[1..3] = x[j-1] stands for three lines, and so does each line between %[1..3] and %."""
    for line in lines:
        if line.text == "%":
            continue
        if not (found := _RANGE.search(line.text)):
            yield line._replace(text=re.sub(r"\[(\d+)\]", r"\1", line.text))
            continue
        block = [line._replace(text=_RANGE.sub("[j]", line.text))]
        if line.text.startswith("%"):
            block = list(takewhile(lambda own: own.text != "%", lines))
        indices = range(int(found[1]), int(found[2]) + 1)
        with at_line(where, line):
            if len(indices) * len(block) > limits.NAMED_VALUES:
                raise InputError(
                    f"this array is over the limit of {limits.NAMED_VALUES:,} entries."
                )
            yield from (own._replace(text=_indexed(own.text, j)) for j in indices for own in block)


def _indexed(text: str, j: int) -> str:
    def value(match: re.Match[str]) -> str:
        return f"{as_number(match[1].lower().replace('j', f'({j})'), 'an index'):.0f}"

    return _INDEX.sub(value, text)


def _read_statement(model: Statements, line: Line) -> bool:
    """Returns False at the file's end."""
    text = line.text
    if text.startswith("#"):
        raise InputError("#include is not supported. Paste that file in.")
    if text.startswith("@"):
        for name, value in _pairs(line, text[1:], r"[^\s,]*"):
            model.options[name.lower()[:4]] = value
            if name.lower() == "fold":
                model.folded.append(value)
    elif keyword := _KEYWORD.fullmatch(text):
        return _read_keyword(model, keyword[1], line._replace(text=keyword[2]))
    elif "=" in text:
        left, _, right = text.partition("=")
        _read_definition(model, left.strip(), line._replace(text=right))
    elif re.fullmatch("d[a-z]*", text, re.I):
        return False
    else:
        raise InputError(f"{shorten(text)} is no statement. A comment begins with #.")
    return True


def _read_keyword(model: Statements, word: str, rest: Line) -> bool:
    key = word.lower()
    if key.startswith(("p", "n")):
        for name, value in _pairs(rest, rest.text, SIGNED):
            model.declare(model.parameters, name, value)
    elif key.startswith("i"):
        model.start |= {n.lower(): x for n, x in _pairs(rest, rest.text, SIGNED)}
    elif key.startswith("g"):
        _read_global(model, rest)
    elif not key.startswith(("d", *_PASSED_OVER)):
        name = next((name for first, name in _REFUSED.items() if key.startswith(first)), word)
        raise InputError(f"the statement {shorten(name)} is not supported.")
    return not key.startswith("d")


def _pairs(line: Line, text: str, value: str) -> Iterator[tuple[str, Line]]:
    """Of name=value, with commas or spaces between. A name alone has the value 0."""
    for item in filter(None, re.split(r"[,\s]+", "=".join(map(str.strip, text.split("="))))):
        if not (match := re.fullmatch(rf"(\w+)(?:\(0\))?(?:=({value}))?", item)):
            raise InputError(f"expected a name and a number, as in a=1, but found {shorten(item)}.")
        yield match[1], line._replace(text=match[2] or "0")


def _read_definition(model: Statements, left: str, right: Line) -> None:
    call = _CALL.fullmatch(left)
    arguments = [name.strip().lower() for name in call[2].split(",")] if call else []
    if equation := _EQUATION.fullmatch(left):
        model.declare(model.equations, equation[equation.lastindex or 0], right)
        model.has_next_values |= bool(equation[3])
    elif call and arguments == ["0"]:
        if not re.fullmatch(SIGNED, right.text.strip()):
            raise InputError(
                f"XPPAUT starts {call[1]} only at a plain number, and passes over the rest. Give "
                "one here; an expression can stand under the job's [start]."
            )
        model.start[call[1].lower()] = right
    elif call and re.search(r"\bint[{[]", right.text, re.I):
        raise InputError(f"the Volterra equation {call[1]}(t) is not supported.")
    elif call and all(map(str.isidentifier, arguments)):
        model.declare(model.terms, call[1], right)
        model.arguments[call[1].lower()] = arguments
    elif re.fullmatch(rf"!?\s*{NAME}", left):
        model.declare(model.terms, left.lstrip("! "), right)
        if left.startswith("!"):
            model.derived.add(left.lstrip("! ").lower())
    elif left == "0":
        raise InputError("the algebraic equation 0 = ... is not supported.")
    else:
        raise InputError(f"{shorten(left)} is no left side, such as x', dx/dt, f(x) or x(0).")


def _read_global(model: Statements, line: Line) -> None:
    """Its assignments take effect one after another."""
    match = _GLOBAL.fullmatch(line.text.strip())
    if not match or int(match[1]) not in (1, -1):
        raise InputError("'global' is supported as global 1 or global -1 {crossing} {x=...}.")
    pulse = {}
    for item in filter(str.strip, match[3].split(";")):
        name, _, value = (part.strip().lower() for part in item.partition("="))
        pulse[name] = line._replace(text=value)
    direction = "up" if int(match[1]) > 0 else "down"
    model.events.append(_Global(direction, line._replace(text=match[2]), pulse))
