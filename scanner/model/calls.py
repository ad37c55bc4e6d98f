"""Parsing what begins with a name: a value, a value at another step, a function, or branches."""

import math
from functools import partial
from itertools import takewhile

from scanner.common import limits
from scanner.model.lags import read_lag
from scanner.model.latex import COLUMN, END, ROW
from scanner.model.names import (
    BRANCHING,
    BUILT_IN,
    DRAWS,
    STEP_NAMES,
    as_product,
    at_lag,
    explain_function,
    explain_name,
)
from scanner.model.operations import CONSTANTS, FUNCTIONS, RESERVED
from scanner.model.printing import CONDITIONAL, OR, POWER, Instruction
from scanner.model.reader import Program, Reader, is_condition
from scanner.model.subscripts import read_array
from scanner.model.tokens import BRACKETS, Token
from scanner.model.traced_text import SUBSCRIPT

_OPENING = ("(", "[", "{")
# As in sin x, these may go without brackets.
_BARE = {"sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan", "exp", "log", "ln", "sqrt", "conj"}
_BARE |= {"cbrt", "log2", "log10"}
_OTHER_INDICES = ("k", "m", "i", "j")


def named(reader: Reader, token: Token) -> None:
    """A job's own names win, but for a call of one of the functions that are reserved."""
    scope = reader.scope
    if scope.indices and token.kind == "name" and read_array(reader, token, _at_step):
        return
    name, is_called = scope.spelling(token.text), reader.next.text in _OPENING
    is_own = token.kind == "name" and name in scope.known
    if name in ("gamma", "Pi") and not is_own and reader.text[token.position] in "\\γΠ":
        raise reader.error(token, explain_name(name, (), "It needs a value under [parameters]."))
    if not is_own and (element := _element(reader, name)):
        name, is_called, is_own = element, reader.next.text in _OPENING, True
    if token.kind == "name" and name in scope.functions:
        _call(reader, token, "call", f"{name}()", scope.functions[name], scope.functions[name])
    elif (is_called and name in RESERVED) or (not is_own and _is_applied(reader, name)):
        _built_in(reader, token, BUILT_IN[name])
    elif not is_own and (number := _constant(reader, token)) is not None:
        reader.emit("number", repr(number), 0, token)
    elif token.kind == "builtin":
        raise reader.error(token, explain_function(name, scope.functions))
    elif read_lag(reader, token, name):
        pass
    elif timed := _at_step(reader, token, name):
        reader.emit("name", timed, 0, token)
    else:
        if is_called:
            _check_factor(reader, token, name)
        reader.emit("name", name, 0, token)
        if name in STEP_NAMES and not is_own and scope.ahead != 1:  # the first step gives x[1]
            reader.emit("number", repr(float(abs(1 - scope.ahead))), 0, token)
            reader.emit("apply", "+" if scope.ahead < 1 else "-", 2, token)


def _element(reader: Reader, name: str) -> str:
    """Reads u[1] or u(1) as u1, if the model has that name."""
    bracket, number, closing = map(reader.peek, range(3))
    is_indexed = bracket.text in ("(", "[") and closing.text == BRACKETS[bracket.text]
    if not (is_indexed and number.text.isdecimal()) or name in (*BUILT_IN, *reader.scope.functions):
        return ""
    if name + number.text not in reader.scope.known:
        return ""
    for _ in range(3):
        reader.take()
    return name + number.text


def _constant(reader: Reader, token: Token) -> float | None:
    """A lone E, or its square, is more likely a parameter that was forgotten."""
    if token.kind == "builtin":
        return CONSTANTS.get(token.text)
    is_power = reader.next.text == "^" and reader.peek(1).kind != "number"
    numbers = {"True": 1.0, "true": 1.0} | ({"E": math.e} if is_power else {})
    return numbers.get(token.text) if reader.scope.known else None


def _check_factor(reader: Reader, token: Token, name: str) -> None:
    """A name before a bracket multiplies it, if it is no function."""
    scope, bracket, inside = reader.scope, reader.next, reader.peek(1)
    is_value = name in (*CONSTANTS, *STEP_NAMES) or name in scope.known or not scope.known
    is_element = inside.text.isdecimal() and reader.peek(2).text in (")", "]")
    if not is_value and is_element and (bracket.text == "[" or len(name) == 1):
        remedy = f"{name}[{inside.text}] stands for it, so it needs an equation or a value."
        raise reader.error(token, explain_name(name + inside.text, (), remedy))
    if name in scope.variables and not bracket.is_spaced and _holds_a_time(reader):
        raise reader.error(
            bracket,
            f"this has two readings: {name} at another time, or a product. Write a delay as "
            f"{name}[n-2], with a whole number or one parameter, and a product as {name}*(...).",
        )
    if not is_value and (bracket.text == "[" or as_product(name, scope.known)):
        raise reader.error(
            token, explain_name(name, scope.known, "A new name needs an equation or a value.")
        )
    if not is_value or bracket.holds_comma or inside.text in (")", "]", "'", '"'):
        raise reader.error(token, explain_function(name, scope.functions))
    if not bracket.is_spaced and is_element:
        element = f"an element, which needs a name such as {name}{inside.text}"
        raise reader.two_readings(token, f"{name}*{inside.text}", element)


def _holds_a_time(reader: Reader) -> bool:
    """Says whether the next bracket is like (t - 2 tau), (2n) or Mathematica's [-1 + n]."""
    scope, bracket = reader.scope, reader.next.text
    inside = list(takewhile(lambda x: x.text != BRACKETS[bracket], map(reader.peek, range(1, 12))))
    words = [token.text for token in inside if token.text != "*"]
    steps = {*STEP_NAMES, scope.index}.difference(scope.known)
    if not words or any(word in scope.variables or word in BRACKETS for word in words):
        return False
    is_multiple = len(words) == 2 and words[0].isdecimal()
    is_last = is_multiple or (bracket == "[" and words[-2:-1] == ["+"])
    return words[0] in steps or (is_last and words[-1] in steps)


def _at_step(reader: Reader, token: Token, name: str) -> str:
    """The name of the value that x', x_n, x[n-1] or x(t) stands for; empty for any other form."""
    scope, stem = reader.scope, reader.scope.spelling(name[:-2])
    if name in scope.variables and reader.accept("'"):
        return at_lag(name, -1)
    if (
        name not in scope.known
        and stem in scope.known
        and name[-2:] in {"_n", "_t", f"_{scope.index}"}
    ):
        name, offset = stem, 0
    elif name in scope.known and (found := _index(reader, token, name)) is not None:
        offset = found
    else:
        return ""
    lag = scope.ahead - 1 - offset
    if name not in scope.variables and (lag or name not in scope.terms):
        raise reader.error(
            token,
            f"'{name}' is no state variable, so it has no value at another step. Write {name} "
            f"alone, {name}*n for a product, or an equation for it.",
        )
    if not -1 <= lag < limits.DIMENSION:
        raise reader.error(
            token,
            f"an index can reach from the new value to {limits.DIMENSION - 1:,} steps back.",
        )
    return at_lag(name, lag)


def _index(reader: Reader, token: Token, name: str) -> int | None:
    """What a bracket after a name adds to the step, if it holds the step."""
    scope, (bracket, letter, sign, amount, after) = reader.scope, map(reader.peek, range(5))
    is_square = bracket.text in ("[", SUBSCRIPT)
    closing = "]" if is_square else ")"
    is_step = letter.text in (*STEP_NAMES, scope.index) or (
        is_square and letter.text in _OTHER_INDICES and letter.text not in scope.known
    )
    if not (is_step and (is_square or bracket.text == "(")):
        return None
    is_shifted = sign.text in ("+", "-") and after.text == closing
    if sign.text != closing and not is_shifted:
        if is_square and name in scope.variables:
            raise reader.error(sign, f"write a delay as {name}[n-2], or a product as {name}*(...).")
        return None
    inside = letter.text + (f" {sign.text} {amount.text}" if is_shifted else "")
    if not is_square:
        is_product = letter.text in scope.known
        if name not in scope.variables and (is_product or bracket.is_spaced or is_shifted):
            return None
        if is_product or bracket.is_spaced:
            raise reader.two_readings(token, f"{name}[{inside}] at that step", f"{name}*({inside})")
    steps = 0 if not is_shifted else scope.whole_numbers.get(amount.text)
    if is_shifted and amount.text.isdecimal() and len(amount.text) < 9:
        steps = int(amount.text)
    if steps is None:
        raise reader.error(
            amount,
            "a map's delay must be a whole number, or a parameter that has one as its value. "
            f"Without sites it may also be an axis of up to {limits.DELAYS:,} whole numbers.",
        )
    for _ in range(5 if is_shifted else 3):
        reader.take()
    return -steps if sign.text == "-" else steps


def _is_applied(reader: Reader, name: str) -> bool:
    if name not in BUILT_IN:
        return False
    is_draw = name in DRAWS and bool(reader.scope.known)  # MATLAB needs no brackets for it
    ahead = _raised(reader)
    if is_draw or reader.peek(ahead).text in _OPENING:
        return True
    return BUILT_IN[name] in _BARE and reader.starts_factor(ahead)


def _raised(reader: Reader) -> int:
    """The tokens of a power that stands on a function's name, as in sin^2(x)."""
    if reader.next.text != "^":
        return 0
    return 2 if reader.peek(1).kind == "number" else 4 * (reader.peek(3).text in ("}", ")"))


def _built_in(reader: Reader, token: Token, name: str) -> None:
    power = []
    if count := _raised(reader):
        exponent = [reader.take() for _ in range(count)][count // 2]
        if exponent.kind != "number":
            raise reader.error(exponent, f"write a power of a function as {name}(x)^a.")
        power = [Instruction("number", repr(float(exponent.text)), 0, exponent.position)]
    if name in DRAWS and reader.next.text not in _OPENING:
        reader.emit("call", f"{name}()", 0, token)
    elif name in DRAWS:
        _call(reader, token, "call", f"{name}()", 0, 0)
    elif name in BRANCHING:
        _piecewise(reader, token)
    elif reader.next.text in _OPENING:
        _call(reader, token, "apply", name, FUNCTIONS[name].fewest, FUNCTIONS[name].most)
    else:
        _bare_argument(reader, name)
        reader.emit("apply", name, 1, token)
    if power:
        reader.program += power
        reader.emit("apply", "pow", 2, token)


def _bare_argument(reader: Reader, name: str) -> None:
    first = len(reader.program)
    reader.expression(POWER)
    token = reader.next
    if token.text == "/" or (reader.starts_factor(0) and token.text not in _BARE):
        argument, sign = reader.shown(first), "/" if reader.accept("/") else "*"
        factor = reader.next_factor()
        raise reader.two_readings(
            token, f"{name}({argument}){sign}{factor}", f"{name}({argument}{sign}{factor})"
        )


def _listed(reader: Reader) -> list[Program]:
    """What stands between a pair of brackets, with commas between."""
    if reader.next.text not in _OPENING:
        raise reader.unexpected("'('")
    closing, items = BRACKETS[reader.take().text], list[Program]()
    while reader.next.text != closing and (not items or reader.accept(",")):
        items.append(reader.aside(reader.inner))
    reader.expect(closing)
    return items


def _call(reader: Reader, token: Token, kind: str, name: str, fewest: int, most: float) -> None:
    arguments = _listed(reader)
    if not fewest <= len(arguments) <= most:
        wanted = f"{fewest} or more" if most == math.inf else " or ".join(map(str, {fewest, most}))
        raise reader.error(token, f"{token.text} takes {wanted} argument(s), not {len(arguments)}.")
    for argument in arguments:
        reader.program += argument
    reader.emit(kind, name, len(arguments), token)


def _piecewise(reader: Reader, token: Token) -> None:
    """Mathematica and SymPy list pairs of a value and its test. Others give a flat list, in which
    Maple and MATLAB put the test first, and SBML the value."""
    if reader.peek(1).holds_comma or (reader.peek(2).holds_comma and reader.peek(1).text == "{"):
        closing = BRACKETS[reader.take().text]
        is_nested = reader.peek(1).holds_comma and reader.accept("{")
        pairs = [_listed(reader)]
        while reader.accept(","):
            pairs.append(_listed(reader))
        otherwise = _number(0 if is_nested else math.nan, token)
        if is_nested:
            reader.expect("}")
            otherwise = reader.aside(reader.inner) if reader.accept(",") else otherwise
        reader.expect(closing)
        if {len(pair) for pair in pairs} != {2}:
            raise reader.error(token, "each pair must be a value and its test.")
        _branches(reader, token, [(test, value) for value, test in pairs], otherwise)
        return
    items = _listed(reader)
    otherwise = items.pop() if len(items) % 2 else _number(math.nan, token)
    firsts, seconds = (any(map(is_condition, items[start::2])) for start in (0, 1))
    if firsts == seconds:
        raise reader.error(
            token,
            f"cannot tell its tests from its values. Write {token.text}(x < 0, a, x < 1, b, c).",
        )
    _branches(reader, token, list(zip(items[seconds::2], items[firsts::2], strict=True)), otherwise)


def cases(reader: Reader, token: Token) -> None:
    """LaTeX's rows of a value, &, and a test."""
    branches, otherwise = [], _number(math.nan, token)
    while not reader.accept(END):
        value = reader.aside(partial(reader.expression, OR))
        if not reader.accept(COLUMN):
            raise reader.unexpected("'&'")
        reader.accept("if", "for", "when")
        if reader.accept("otherwise", "else"):
            otherwise = value
        else:
            reader.may_chain = True
            branches.append((reader.aside(partial(reader.expression, CONDITIONAL)), value))
            reader.may_chain = False
        if not reader.accept(ROW) and reader.next.text != END:
            raise reader.unexpected(r"\\ or \end{cases}")
    _branches(reader, token, branches, otherwise)


def _number(value: float, token: Token) -> Program:
    return [Instruction("number", repr(float(value)), 0, token.position)]


def _branches(
    reader: Reader, token: Token, branches: list[tuple[Program, Program]], otherwise: Program
) -> None:
    for test, value in branches:
        reader.program += test + value
    reader.program += otherwise + [Instruction("apply", "if", 3, token.position)] * len(branches)
