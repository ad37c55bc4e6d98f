"""Parsing the delays that a job can sweep: x(t - tau) in a flow, and x[n-k] where k is an axis."""

from scanner.common import limits
from scanner.model.names import STEP_NAMES, at_lag
from scanner.model.printing import Instruction, as_text
from scanner.model.reader import Reader
from scanner.model.tokens import BRACKETS, Token
from scanner.model.traced_text import SUBSCRIPT


def read_lag(reader: Reader, token: Token, name: str) -> bool:
    """Returns False if no such delay follows the name."""
    scope, (bracket, letter, sign, amount, after) = reader.scope, map(reader.peek, range(5))
    if name not in scope.variables or sign.text != "-" or letter.text in scope.known:
        return False
    if bracket.text not in ("(", "[", SUBSCRIPT) or (bracket.text == "(" and bracket.is_spaced):
        return False
    closing = BRACKETS.get(bracket.text, "]")
    if scope.lags is not None and letter.text == "t":
        _in_time(reader, token, name, closing)
        return True
    is_step = letter.text in (*STEP_NAMES, scope.index) and after.text == closing
    if is_swept := is_step and amount.text in scope.delay_axes:
        _along_axis(reader, token, name, amount.text)
    return is_swept


def _in_time(reader: Reader, token: Token, name: str, closing: str) -> None:
    reader.take()
    _, *rest = reader.aside(reader.inner)
    reader.expect(closing)
    if any(step[:2] == ("name", "t") for step in rest):
        raise reader.error(token, "the scanner does not support a delay that varies with time.")
    # The steps that apply to t itself. The first is a subtraction, and becomes the delay's start.
    height, delay = 1, []
    for step in rest:
        height += 1 - step.arguments
        if height > 1:
            delay.append(step)
        elif step.text not in ("+", "-"):
            raise reader.error(token, f"write a delay as {name}(t - tau).")
        elif len(delay) and sum(1 - x.arguments for x in delay) > 1:
            delay.append(step._replace(text="+" if step.text == "-" else "-"))
    text = as_text(delay)
    lag = f"{name}(t - {f'({text})' if delay[-1].text in ('+', '-') else text})"
    assert reader.scope.lags is not None
    reader.scope.lags.setdefault(lag, (name, tuple(delay)))
    reader.emit("name", lag, 0, token)


def _along_axis(reader: Reader, token: Token, name: str, axis: str) -> None:
    """The state holds the longest delay, and each cell picks its own."""
    values, program = reader.scope.delay_axes[axis], []
    lags = [reader.scope.ahead - 1 + value for value in values]
    if not 0 <= lags[0] <= lags[-1] < limits.DIMENSION:
        raise reader.error(token, f"a delay can reach up to {limits.DIMENSION - 1:,} steps back.")
    for value, lag in zip(values[:-1], lags, strict=False):
        test = [("name", axis, 0), ("number", repr(value + 0.5), 0), ("apply", "<", 2)]
        program += [*test, ("name", at_lag(name, lag), 0)]
    program += [("name", at_lag(name, lags[-1]), 0), *[("apply", "if", 3)] * (len(values) - 1)]
    reader.program += [Instruction(*step, reader.peek(3).position) for step in program]
    reader.scope.frozen.add(axis)
    for _ in range(5):
        reader.take()
