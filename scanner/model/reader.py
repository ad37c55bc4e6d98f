"""The parser's place in an equation, and how it complains."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from scanner.common.errors import InputError, shorten
from scanner.common.text import point_at
from scanner.model import printing
from scanner.model.latex import BAR, BEGIN, FRACTION, ROOT
from scanner.model.names import Scope
from scanner.model.printing import COMPARISON, CONDITIONAL, PRODUCT, SIGN, STRENGTHS, Instruction
from scanner.model.tokens import BRACKETS, Token, tokenize
from scanner.model.traced_text import SUBSCRIPT

Program = list[Instruction]
KEYWORDS = ("and", "or", "not", "if", "else")
_HINTS = {
    ",": " Write decimals with a point, and each equation on a line of its own.",
    "=": " Give only the right-hand side, and compare with ==.",
    ";": " Give each equation a line, or a key, of its own.",
    "not": " For a factorial, write gamma(x + 1).",
    "'": " Only a state variable has a new value.",
    ".": " Only np., math. and jnp. may stand before a name.",
    BAR: " A bar makes a new name of one letter; over more, it needs a complex model.",
    "\b": r" In double quotes, \b is a backspace; put LaTeX in single quotes.",
}


def error_at(text: str, where: str, position: int, message: str) -> InputError:
    return InputError(f"{where}, column {position + 1}: {message}\n{point_at(text, position)}")


def is_condition(program: Sequence[Instruction]) -> bool:
    last = program[-1]
    return last.kind == "apply" and (
        last.text == "not" or STRENGTHS.get(last.text, SIGN) <= COMPARISON
    )


class Reader(ABC):
    """The tokens that are left, and the program so far."""

    def __init__(self, text: str, where: str, scope: Scope) -> None:
        self.text, self.where, self.scope = text, where, scope
        self.tokens = tokenize(text, scope)[::-1]
        self.last = self.tokens[0]  # that was taken
        self.program: Program = []
        self.bars = 0  # that are open, inside the innermost bracket
        self.may_chain = False  # comparisons, as they do in LaTeX's cases

    @abstractmethod
    def expression(self, weakest: int) -> None:
        """Read on for as long as the operators bind at least so tightly."""

    @property
    def next(self) -> Token:
        return self.tokens[-1]

    def peek(self, ahead: int) -> Token:
        return self.tokens[max(-1 - ahead, -len(self.tokens))]

    def take(self) -> Token:
        self.last = self.tokens.pop()
        return self.last

    def accept(self, *texts: str) -> bool:
        return self.next.text in texts and bool(self.take())

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(f"'{text}'")

    def emit(self, kind: str, text: str, arguments: int, token: Token) -> None:
        self.program.append(Instruction(kind, text, arguments, token.position))

    def aside(self, read: Callable[[], None]) -> Program:
        """What `read` adds to the program, taken out again."""
        first = len(self.program)
        read()
        part, self.program[first:] = self.program[first:], []
        return part

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        if token.text == SUBSCRIPT:
            return self.error(
                token,
                "this subscript is neither a variable's step, as in x_{n-1}, nor part of a name. "
                "Use letters and digits alone, as in k_{m1}.",
            )
        hint = _HINTS.get(token.text, "")
        if wanted == "'|'":
            hint = " Bars enclose an absolute value; for 'or', write ||."
        found = "the expression ends" if token.kind == "end" else f"found {shorten(token.text)}"
        return self.error(token, f"expected {wanted}, but {found}.{hint}")

    def error(self, token: Token, message: str) -> InputError:
        return error_at(self.text, self.where, token.position, message)

    def two_readings(self, token: Token, one: str, other: str) -> InputError:
        one, other = (text if len(text) < 80 else f"...{text[-76:]}" for text in (one, other))
        return self.error(
            token, f"this has two readings, {one} and {other}. Write the one you mean."
        )

    def starts_factor(self, ahead: int) -> bool:
        token = self.peek(ahead)
        if token.kind == "sign":
            return token.text in (*BRACKETS, FRACTION, ROOT, BEGIN) or (
                token.text == "|" and not self.bars
            )
        if token.text in ("if", "mod"):
            return self.peek(ahead + 1).holds_comma
        return token.kind != "end" and token.text not in KEYWORDS

    def shown(self, first: int, stop: int | None = None) -> str:
        """A part of the program, in brackets unless it is one number or name."""
        part = self.program[first:stop]
        return printing.as_text(part).join(("(", ")") if part[1:] else ("", ""))

    def next_factor(self) -> str:
        first = len(self.program)
        self.expression(PRODUCT + 1)
        return self.shown(first)

    def bracketed(self, opening: str = "") -> None:
        opening = opening or self.next.text
        self.expect(opening)
        self.inner()
        self.expect(BRACKETS[opening])

    def inner(self) -> None:
        bars, self.bars = self.bars, 0
        self.expression(CONDITIONAL)
        self.bars = bars
