"""Reading an equation's tokens into operations in postfix order.

They are parsed by precedence climbing: an operator takes as its right operand everything that binds
more tightly than itself. Factors may stand side by side, as in a paper, but a text that authors use
in two senses is refused with both. The text is never run as Python.
"""

import math
from functools import partial

from scanner.common import limits
from scanner.common.errors import InputError
from scanner.model import calls
from scanner.model.ambiguities import ambiguities
from scanner.model.latex import BEGIN, FRACTION, ROOT, is_latex
from scanner.model.lattice import SUMS
from scanner.model.names import Scope
from scanner.model.printing import (
    COMPARISON,
    CONDITIONAL,
    MODULO,
    NOT,
    OR,
    POWER,
    PRODUCT,
    SIGN,
    STRENGTHS,
    Instruction,
)
from scanner.model.reader import KEYWORDS, Reader, error_at, is_condition
from scanner.model.tokens import BRACKETS, Token

_INFIX = {sign: (strength, sign) for sign, strength in STRENGTHS.items()}
_INFIX |= {"%": (PRODUCT, "mod"), "^": (POWER, "pow"), "||": (OR, "or")}
_ENCLOSING = {"⌊": "floor", "⌈": "ceil"}


def parse(text: str, where: str, scope: Scope) -> tuple[Instruction, ...]:
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"{where} is over the limit of {limits.EXPRESSION_CHARACTERS:,} characters. "
            "Name its repeated parts under [model.let]."
        )
    for position, message in ambiguities(text):
        raise error_at(text, where, position, message)
    parser = _Parser(text, where, scope)
    parser.expression(CONDITIONAL)
    if parser.next.kind != "end":
        raise parser.unexpected("an operator")
    return tuple(parser.program)


class _Parser(Reader):
    def __init__(self, text: str, where: str, scope: Scope) -> None:
        super().__init__(text, where, scope)
        self.is_latex = is_latex(text)
        self.depth = 0

    def expression(self, weakest: int) -> None:
        self.depth += 1
        if self.depth > limits.EXPRESSION_NESTING:
            raise self.error(
                self.next,
                f"nested past the limit of {limits.EXPRESSION_NESTING} levels. "
                "Name the inner parts under [model.let].",
            )
        first, opening = len(self.program), self.next
        self.operand()
        self.continue_from(first, opening, weakest)
        self.depth -= 1

    def continue_from(self, first: int, opening: Token, weakest: int) -> None:
        """Reads the operators that follow an operand, which begins at that place and token."""
        previous, right = "", first
        while (found := self.operator()) and found[0] >= weakest:
            (strength, operation), token = found, self.next
            if not operation:
                self.check_product(previous, first, right)
            elif strength == COMPARISON == STRENGTHS.get(previous):
                right = self.chained(right)
                continue
            elif strength == MODULO:
                self.check_sign_before_modulus(opening, previous)
                self.modulus(first)
                continue
            else:
                self.take()
            right, exponent = len(self.program), self.next
            self.expression(POWER if strength == POWER else strength + 1)
            if strength == POWER:
                self.check_exponent(exponent, first, right)
            self.emit("apply", operation or "*", 2, token)
            previous = operation
        if weakest == CONDITIONAL and self.next.text in ("if", "?"):
            token = self.take()
            self.expression(OR if token.text == "if" else CONDITIONAL)
            self.expect("else" if token.text == "if" else ":")
            self.expression(CONDITIONAL)
            self.emit("apply", "else" if token.text == "if" else "if", 3, token)

    def operator(self) -> tuple[int, str] | None:
        """The strength and the operation of what follows an operand. A bare product has none."""
        at = int(self.next.text == "(")
        if self.peek(at).text == "mod" and not self.peek(at + 1).holds_comma:
            return MODULO, "mod"
        if self.next.text in _INFIX and not (self.bars and self.next.text == "||"):
            return _INFIX[self.next.text]
        return (PRODUCT, "") if self.starts_factor(0) else None

    def check_product(self, previous: str, first: int, right: int) -> None:
        token = self.next
        # A coupling is written as eps/2 (...) or K/N sum(...), and always multiplies.
        is_coupling = (
            bool(self.scope.indices) and previous == "/" and len(self.program) == right + 2
        )
        is_coupling &= token.is_spaced and token.text in ("(", *SUMS)
        if previous in ("/", "mod") and not is_coupling:
            sign, left, divisor = (
                previous.replace("mod", " % "),
                self.shown(first, right),
                self.shown(right, -1),
            )
            factor = self.next_factor()
            raise self.two_readings(
                token, f"({left}{sign}{divisor})*{factor}", f"{left}{sign}({divisor}*{factor})"
            )
        number = self.peek(1)
        is_label = token.text == "(" and token.is_spaced and number.kind == "number"
        is_label &= [self.peek(i).text for i in (2, 3)] == [")", ""] and number.text != "1"
        if token.is_apart or is_label:
            raise self.error(
                token,
                "this has two readings: a factor, or a remark such as the equation's number. "
                "Put * before it, or remove it.",
            )
        # Copied from a page, an exponent loses its height.
        if token.kind == "number" and (self.last.kind == "number" or not self.is_latex):
            before = "(...)" if self.last.kind == "sign" else self.last.text
            raise self.two_readings(token, f"{before}*{token.text}", f"{before}^{token.text}")

    def check_exponent(self, exponent: Token, first: int, right: int) -> None:
        """As in e^-a x, or x^2y. In LaTeX a digit stands alone."""
        token, is_signed = self.next, exponent.text in ("-", "+")
        is_joined = not token.is_spaced and token.kind != "sign" and self.last.kind != "sign"
        if self.starts_factor(0) and (is_signed or (is_joined and not self.is_latex)):
            base, power, factor = self.shown(first, right), self.shown(right), self.next_factor()
            raise self.two_readings(
                token, f"({base}^{power})*{factor}", f"{base}^({power}*{factor})"
            )

    def chained(self, middle: int) -> int:
        """a < x < b. Returns where its last operand begins."""
        if not self.may_chain or self.program[-1].text == "and":
            raise self.error(self.next, "comparisons do not chain. Write a < x and x < b.")
        token, self.may_chain = self.take(), False
        self.program += self.program[middle:-1]
        self.check_length(token)
        last = len(self.program)
        self.expression(COMPARISON + 1)
        self.emit("apply", token.text, 2, token)
        self.emit("apply", "and", 2, token)
        return last

    def check_sign_before_modulus(self, opening: Token, previous: str) -> None:
        """SymPy prints -mod(a, b) as `- a \\bmod b`, with a space after the sign."""
        is_apart = self.text[opening.position :].startswith("- ") and previous not in ("+", "-")
        if is_apart and self.text[self.next.position :].startswith(r"\bmod"):
            raise self.two_readings(opening, "-mod(a, b)", "mod(-a, b)")

    def modulus(self, first: int) -> None:
        """As in a paper, `mod m` or `(mod m)` applies to the whole sum before it."""
        is_bracketed, token, right = self.accept("("), self.take(), len(self.program)
        self.expression(CONDITIONAL if is_bracketed else PRODUCT)
        if is_bracketed:
            self.expect(")")
        following = (self.operator() or (0, ""))[0]
        if following > MODULO or (following == MODULO and self.is_latex and not is_bracketed):
            value, modulus, sign = self.shown(first, right), self.shown(right), self.next.text
            raise self.two_readings(
                self.next,
                f"mod({value}, {modulus}) {sign} ...",
                f"mod({value}, {modulus} {sign} ...)",
            )
        self.emit("apply", "mod", 2, token)

    def operand(self) -> None:
        token = self.next
        if self.accept("-", "+"):
            self.expression(SIGN)
            if token.text == "-":
                self.emit("apply", "negate", 1, token)
        elif self.accept("not"):
            self.negation(token)
        elif self.accept(ROOT):
            self.root(token)
        elif token.text in BRACKETS:
            self.bracketed()
            if token.text in _ENCLOSING:
                self.emit("apply", _ENCLOSING[token.text], 1, token)
        elif token.text in ("|", "||"):
            self.absolute()
        elif self.accept(FRACTION):
            self.bracketed("{")
            self.bracketed("{")
            self.emit("apply", "/", 2, token)
        elif self.accept(BEGIN):
            calls.cases(self, token)
        elif token.kind == "number":
            if math.isinf(float(token.text)):
                raise self.error(token, "this number is too large; the largest is about 1e308.")
            self.emit("number", repr(float(token.text)), 0, self.take())
        elif token.kind in ("name", "builtin") and (
            token.text not in KEYWORDS or (token.text == "if" and self.peek(1).text in BRACKETS)
        ):
            calls.named(self, self.take())
        else:
            raise self.unexpected("a number, a name or '('")

    def negation(self, token: Token) -> None:
        """In C and MATLAB it binds like a sign. In Python, R and Mathematica it takes in a whole
        comparison."""
        first, is_word = len(self.program), self.text[token.position] == "n"
        self.expression(SIGN)
        nearest, is_whole = self.shown(first), is_condition(self.program)
        if (self.operator() or (0, ""))[0] > NOT and (is_word or not is_whole):
            self.continue_from(first, token, NOT)
            if is_whole or not (is_word or is_condition(self.program)):
                raise self.two_readings(token, f"(not {nearest}) ...", f"not {self.shown(first)}")
        self.emit("apply", "not", 1, token)

    def root(self, token: Token) -> None:
        """An odd root of a negative number is negative, unless the model is complex."""
        order = self.aside(partial(self.bracketed, "["))
        value = self.aside(partial(self.bracketed, "{"))

        def applied(name: str, count: int = 1) -> Instruction:
            return Instruction("apply", name, count, token.position)

        whole = float(order[0].text) if [step.kind for step in order] == ["number"] else 0
        power = [Instruction("number", "1.0", 0, token.position), *order, applied("/", 2)]
        if whole % 2 != 1 or self.scope.complex:
            self.program += [*value, *power, applied("pow", 2)]
        elif whole == 3:
            self.program += [*value, applied("cbrt")]
        else:
            self.program += [*value, applied("sign"), *value, applied("abs"), *power]
            self.program += [applied("pow", 2), applied("*", 2)]
            self.check_length(token)

    def check_length(self, token: Token) -> None:
        if len(self.program) > limits.EXPRESSION_CHARACTERS:
            raise self.error(token, "this is too long. Name its parts under [model.let].")

    def absolute(self) -> None:
        def take_bar() -> None:
            if self.next.text == "||":
                self.tokens[-1] = self.next._replace(text="|")
            else:
                self.expect("|")

        token = self.next
        take_bar()
        self.bars += 1
        self.expression(CONDITIONAL)
        self.bars -= 1
        if is_condition(self.program):
            raise self.error(token, "bars enclose an absolute value. For 'or', write ||.")
        take_bar()
        self.emit("apply", "abs", 1, token)
