"""XPPAUT's expressions, as text that means the same in the scanner's own language.

They differ in how tightly operators bind. In XPPAUT a comparison binds like a power, `&` like a
product and `|` like a sum, and all group from the left. So every operation gets brackets.
"""

import re
from collections.abc import Callable, Collection

from scanner.common import limits
from scanner.common.errors import InputError, shorten

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{NUMBER}|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_STRENGTHS = {
    **dict.fromkeys("+-|", 1),
    **dict.fromkeys("*/&", 2),
    **dict.fromkeys(("^", "**", "<", ">", "<=", ">=", "==", "!="), 3),
}
_OPERATORS = {"|": "or", "&": "and", "**": "^"}
_SAME = "sin cos tan asin acos atan atan2 sinh cosh tanh exp sqrt abs sign log10 max min"
_FUNCTIONS = {
    **{name: name + "({})" for name in [*_SAME.split(), "ceil", "erf", "erfc", "lgamma"]},
    **{"ln": "log({})", "log": "log({})", "flr": "floor({})", "heav": "(({}) >= 0)"},
    "ran": "(({})*rand())",
}
_UNSUPPORTED = "shift ishift del_shft sum int besselj bessely besseli poisson hom_bcs set"
BUILT_IN = {
    *_FUNCTIONS,
    *_UNSUPPORTED.split(),
    "normal",
    "delay",
    "mod",
    "not",
    "if",
    "then",
    "else",
    "t",
    "pi",
}


# C's remainder, to which XPPAUT adds the divisor if it is negative.
_REMAINDER = "(sign({0})*mod(abs({0}), abs({1})) + ({1})*(sign({0})*mod(abs({0}), abs({1})) < 0))"


def names_in(text: str) -> set[str]:
    return {token for token in _TOKEN.findall(text.lower()) if token.isidentifier()}


def translated(text: str, spelled: Callable[[str], str], signed: Collection[str]) -> str:
    """`spelled` gives the scanner's name for one of the file's, which is in lower case. The
    `signed` ones may be negative."""
    reader = _Reader(text, spelled, signed)
    found = reader.expression(1)
    reader.expect("")
    return found


class _Reader:
    def __init__(self, text: str, spelled: Callable[[str], str], signed: Collection[str]) -> None:
        self._tokens, self._spelled = ["", *reversed(_TOKEN.findall(text.lower()))], spelled
        self._signed, self._depth = signed, 0

    def expect(self, token: str) -> None:
        if (found := self._tokens[-1]) != token:
            wanted, got = (shorten(x) if x else "the end" for x in (token, found))
            raise InputError(f"expected {wanted}, but found {got}.")
        del self._tokens[-1]

    def expression(self, weakest: int) -> str:
        self._depth += 1
        if self._depth > limits.EXPRESSION_NESTING:
            raise InputError(f"it is nested over {limits.EXPRESSION_NESTING} deep.")
        if self._tokens[-1] == "not" and weakest > _STRENGTHS["*"]:
            raise InputError(
                "after * / & ^, a comparison or a sign, XPPAUT's 'not' also takes in what stands "
                "before it. Put it in brackets, as in a*(not(b))."
            )
        text, last = self._operand(), ""
        while (strength := _STRENGTHS.get(self._tokens[-1], 0)) >= weakest:
            sign = self._tokens.pop()
            # A chain of sums, or of products, needs no brackets within it.
            if last and not ({last, sign} <= {*"+-"} or {last, sign} <= {*"*/"}):
                text = f"({text})"
            text, last = (
                f"{text} {_OPERATORS.get(sign, sign)} {self.expression(strength + 1)}",
                sign,
            )
        self._depth -= 1
        is_plain = (weakest == 2 and last in "*/") or weakest == 1 or not last
        return text if is_plain else f"({text})"

    def _operand(self) -> str:
        token = self._tokens[-1]
        if token in ("+", "-"):
            return f"({self._tokens.pop()}{self.expression(3)})"
        if token == "not":
            return f"({self._tokens.pop()} ({self.expression(3)}))"
        if token == "(":
            return f"({self._arguments(1)[0]})"
        if re.fullmatch(NUMBER, token):
            return self._tokens.pop()
        if not token.isidentifier():
            raise InputError(
                f"expected a value, but found {shorten(token) if token else 'the end'}."
            )
        self._tokens.pop()
        if token in _UNSUPPORTED.split() and self._tokens[-1] in ("(", "{", "["):
            raise InputError(f"the function '{token}' is not supported.")
        return self._call(token) if self._tokens[-1] == "(" else self._spelled(token)

    def _call(self, name: str) -> str:
        if name == "if":
            parts = self._arguments(1)
            for word in ("then", "else"):
                self.expect(word)
                parts += self._arguments(1)
            return f"if({', '.join(parts)})"
        if name == "normal":
            return "(({}) + ({})*randn())".format(*self._arguments(2))
        if name == "delay":
            variable, delay = self._arguments(2)
            if not variable.isidentifier():
                raise InputError("the first argument of 'delay' must be a variable.")
            return f"{variable}(t - ({delay}))"
        if name == "mod":
            return self._remainder(*self._arguments(2))
        arguments = ", ".join(self._arguments())
        return (_FUNCTIONS.get(name) or self._spelled(name) + "({})").format(arguments)

    def _remainder(self, value: str, divisor: str) -> str:
        names = names_in(divisor) - BUILT_IN | names_in(divisor) & {"t"}
        has_sign = not names.isdisjoint(self._signed) if names else "-" in divisor
        text = (_REMAINDER if has_sign else "mod({}, {})").format(value, divisor)
        if len(text) > limits.EXPRESSION_CHARACTERS:
            raise InputError("it is too long. Name its parts on lines of their own.")
        return text

    def _arguments(self, count: int = 0) -> list[str]:
        self.expect("(")
        found = [self.expression(1)]
        while len(found) != count and (count or self._tokens[-1] == ","):
            self.expect(",")
            found.append(self.expression(1))
        self.expect(")")
        return found
