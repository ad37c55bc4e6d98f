"""Reading an equation, typed or pasted from a paper, into operations in postfix order.

Printed signs such as × and ² first become their keyboard forms. The tokens are then parsed by
precedence climbing: an operator takes as its right operand everything that binds more tightly than
itself. The text is never run as Python.
"""

import math
import re
import unicodedata
from typing import NamedTuple

from scanner.common import limits
from scanner.common.errors import InputError, shorten, suggest
from scanner.common.tables import MINUS_SIGNS, is_invisible, spell_out
from scanner.common.text import point_at
from scanner.model.operations import FUNCTIONS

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
_CONDITIONAL, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(9)
_INFIX = {
    "or": (_OR, "or"),
    "and": (_AND, "and"),
    **{sign: (_COMPARISON, sign) for sign in ("<", "<=", ">", ">=", "==", "!=")},
    **{sign: (_SUM, sign) for sign in "+-"},
    **{sign: (_PRODUCT, sign) for sign in "*/"},
    "%": (_PRODUCT, "mod"),
    "^": (_POWER, "pow"),
    "**": (_POWER, "pow"),
}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
KEYWORDS = frozenset({"and", "or", "not", "if", "else"})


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


class Instruction(NamedTuple):
    kind: str  # number, name or apply
    text: str
    arguments: int
    position: int


def error_at(text: str, where: str, position: int, message: str) -> InputError:
    return InputError(f"{where}, column {position + 1}: {message}\n{point_at(text, position)}")


def parse(text: str, where: str) -> tuple[Instruction, ...]:
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"{where} is over the limit of {limits.EXPRESSION_CHARACTERS:,} characters. "
            "Name its repeated parts under [model.let]."
        )
    return _Parser(text, where).parse()


class _Parser:
    def __init__(self, text: str, where: str) -> None:
        self.text, self.where = text, where
        self.tokens = tokenize(text)[::-1]
        self.program: list[Instruction] = []
        self.depth = 0

    def parse(self) -> tuple[Instruction, ...]:
        self.expression(_CONDITIONAL)
        if self.next.kind != "end":
            raise self.unexpected("an operator")
        return tuple(self.program)

    @property
    def next(self) -> Token:
        return self.tokens[-1]

    def expression(self, weakest: int) -> None:
        self.depth += 1
        if self.depth > limits.EXPRESSION_NESTING:
            raise self.error(
                self.next,
                f"nested past the limit of {limits.EXPRESSION_NESTING} levels. "
                "Name the inner parts under [model.let].",
            )
        self.operand()
        previous = None
        while self.next.text in _INFIX and _INFIX[self.next.text][0] >= weakest:
            token = self.tokens.pop()
            strength, operation = _INFIX[token.text]
            if strength == previous == _COMPARISON:
                raise self.error(token, "comparisons do not chain. Write a < x and x < b.")
            self.expression(_POWER if strength == _POWER else strength + 1)
            self.emit(operation, 2, token)
            previous = strength
        if weakest == _CONDITIONAL and self.next.text == "if":
            token = self.tokens.pop()
            self.expression(_OR)
            self.expect("else")
            self.expression(_CONDITIONAL)
            self.emit("else", 3, token)
        self.depth -= 1

    def operand(self) -> None:
        token = self.next
        if token.text in ("-", "+", "not"):
            self.tokens.pop()
            self.expression(_NOT if token.text == "not" else _SIGN)
            if token.text != "+":
                self.emit("not" if token.text == "not" else "negate", 1, token)
        elif token.text in _BRACKETS:
            self.tokens.pop()
            self.expression(_CONDITIONAL)
            self.expect(_BRACKETS[token.text])
        elif token.kind == "number":
            if math.isinf(float(token.text)):
                raise self.error(token, "this number is too large; the largest is about 1e308.")
            self.tokens.pop()
            self.program.append(Instruction("number", repr(float(token.text)), 0, token.position))
        elif token.kind == "name" and self.tokens[-2].text in _BRACKETS:
            self.call()
        elif token.kind == "name" and token.text not in KEYWORDS:
            self.tokens.pop()
            self.program.append(Instruction("name", token.text, 0, token.position))
        else:
            raise self.error(token, f"expected a number, a name or '(', but {_found(token)}.")

    def call(self) -> None:
        name, bracket = self.tokens.pop(), self.tokens.pop()
        if name.text not in FUNCTIONS:
            advice = f"To multiply, write {name.text}*{bracket.text}...{_BRACKETS[bracket.text]}."
            raise self.error(
                name,
                f"unknown function {shorten(name.text)}. "
                + f"{suggest(name.text, FUNCTIONS)} {advice}".lstrip(),
            )
        self.expression(_CONDITIONAL)
        count = 1
        while self.next.text == ",":
            self.tokens.pop()
            self.expression(_CONDITIONAL)
            count += 1
        self.expect(_BRACKETS[bracket.text])
        fewest, most, _ = FUNCTIONS[name.text]
        if not fewest <= count <= most:
            wanted = f"{fewest} or more" if most > fewest else str(fewest)
            raise self.error(name, f"{name.text} takes {wanted} argument(s), not {count}.")
        self.emit(name.text, count, name)

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise self.unexpected(f"'{text}'")
        self.tokens.pop()

    def emit(self, operation: str, arguments: int, token: Token) -> None:
        self.program.append(Instruction("apply", operation, arguments, token.position))

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        hint = {
            ",": " Write decimals with a point.",
            "=": " Give only the right-hand side, and compare with ==.",
            "?": " Write a conditional as if(test, then, otherwise).",
        }.get(token.text, "")
        if token.kind in ("name", "number") or token.text in _BRACKETS:
            hint = " Write products with *, and a function's argument in brackets."
        return self.error(token, f"expected {wanted}, but {_found(token)}.{hint}")

    def error(self, token: Token, message: str) -> InputError:
        return error_at(self.text, self.where, token.position, message)


def _found(token: Token) -> str:
    return "the expression ends" if token.kind == "end" else f"found {shorten(token.text)}"
