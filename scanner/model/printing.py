"""An expression's operations as text again, in the plainest form that parses to the same."""

from collections.abc import Sequence
from typing import NamedTuple

CONDITIONAL, OR, AND, NOT, COMPARISON, MODULO, SUM, PRODUCT, SIGN, POWER, ATOM = range(11)
STRENGTHS = {
    "or": OR,
    "and": AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), COMPARISON),
    **dict.fromkeys("+-", SUM),
    **dict.fromkeys("*/", PRODUCT),
}


class Instruction(NamedTuple):
    """Of a program in postfix order. A `call` is of a function that is among the named values."""

    kind: str  # number, name, apply or call
    text: str
    arguments: int
    position: int


def as_text(program: Sequence[Instruction]) -> str:
    stack: list[tuple[str, int]] = []
    for kind, text, count, _ in program:
        operands, stack[len(stack) - count :] = stack[len(stack) - count :], []
        stack.append(_printed(kind, text, operands))
    return stack[0][0]


def _printed(kind: str, text: str, operands: list[tuple[str, int]]) -> tuple[str, int]:
    def operand(place: int, least: int) -> str:
        printed, strength = operands[place]
        return printed if strength >= least else f"({printed})"

    if kind in ("number", "name"):
        return text.removesuffix(".0") if kind == "number" else text, ATOM
    if text in STRENGTHS:
        own = STRENGTHS[text]
        sign = text if own == PRODUCT else f" {text} "
        return operand(0, own + (own == COMPARISON)) + sign + operand(1, own + 1), own
    match text:
        case "at":
            return f"{operands[0][0]}[{', '.join(printed for printed, _ in operands[1:])}]", ATOM
        case "pow":
            return f"{operand(0, ATOM)}^{operand(1, ATOM)}", POWER
        case "negate":
            return f"-{operand(0, SIGN)}", SIGN
        case "not":
            return f"not {operand(0, ATOM)}", NOT
        case "else":
            return f"{operand(0, OR)} if {operand(1, OR)} else {operands[2][0]}", CONDITIONAL
    return f"{text.removesuffix('()')}({', '.join(printed for printed, _ in operands)})", ATOM
