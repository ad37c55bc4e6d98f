"""Parsing the sites of an array, as in x[i-1] or A_{ij}, and sums over them."""

import re
from collections.abc import Callable

from scanner.model.lattice import SUMS
from scanner.model.printing import Instruction
from scanner.model.reader import Program, Reader
from scanner.model.tokens import Token
from scanner.model.traced_text import SUBSCRIPT

# Reads the step at which a name is taken, if one follows, and returns the name of that value.
AtStep = Callable[[Reader, Token, str], str]


def read_array(reader: Reader, token: Token, at_step: AtStep) -> bool:
    """Returns False if the token begins no array's entry, and no sum."""
    scope = reader.scope
    if (
        token.text in SUMS
        and token.text not in (*scope.known, *scope.functions)
        and reader.next.text in ("(", "[")
    ):
        _sum(reader, token)
        return True
    name, below = token.text, ""
    if name not in scope.known:
        name, _, below = name.rpartition("_")
    if name not in scope.arrays or (name not in scope.known):
        return False
    timed, sites, place = "", list[Program](), token
    if below in ("n", "t", scope.index):
        timed = at_step(reader, token, token.text)
    elif below:
        letters = [below] if below in scope.indices or below.isdecimal() else list(below)
        if not all(x in scope.indices or x.isdecimal() for x in letters):
            return False
        each = [("number", repr(float(x))) if x.isdecimal() else ("name", x) for x in letters]
        sites, place = [[Instruction(*one, 0, token.position)] for one in each], reader.tokens[0]
    for _ in range(2):  # the step may stand before the site, or after it
        if not sites and _holds_a_site(reader):
            place, sites = reader.next, _sites(reader)
        if scope.lags is not None and _holds_a_delay(reader):
            raise reader.error(token, "the scanner does not support sites in a delay equation.")
        timed = timed or at_step(reader, token, name)
    reader.emit("name", timed or name, 0, token)
    if sites:
        if len(sites) != (rank := scope.arrays[name]):
            wanted = "one index" if rank == 1 else f"{rank} indices"
            raise reader.error(token, f"'{name}' takes {wanted}, not {len(sites)}.")
        reader.program += [step for site in sites for step in site]
        reader.emit("apply", "at", 1 + len(sites), place)
    return True


def _holds_a_delay(reader: Reader) -> bool:
    bracket, *inside = map(reader.peek, range(3))
    is_opened = bracket.text in ("(", "[") and not bracket.is_spaced
    return is_opened and [token.text for token in inside] == ["t", "-"]


def _holds_a_site(reader: Reader) -> bool:
    """A round bracket does if it begins with an index, and any other unless it holds the step."""
    scope, bracket, first = reader.scope, reader.next, reader.peek(1)
    if bracket.text == "(":
        is_number = first.text.isdecimal() and reader.peek(2).text in (")", ",")
        return not bracket.is_spaced and (first.text in scope.indices or is_number)
    is_step = first.text in ("n", "t", scope.index) and first.text not in scope.known
    return bracket.text in ("[", SUBSCRIPT) and not is_step


def _sites(reader: Reader) -> list[Program]:
    closing = ")" if reader.take().text == "(" else "]"
    sites = [reader.aside(reader.inner)]
    while reader.accept(","):
        sites.append(reader.aside(reader.inner))
    reader.expect(closing)
    if reader.next.text == "[" and reader.peek(1).text in reader.scope.indices:  # as in A[i][j]
        sites += _sites(reader)
    return [[_as_number(reader, step) for step in site] for site in sites]


def _as_number(reader: Reader, step: Instruction) -> Instruction:
    """A parameter within an index shapes the model, and so is taken at the job's value."""
    scope = reader.scope
    if step.kind != "name" or step.text not in scope.whole_numbers:
        return step
    scope.frozen.add(step.text)
    return step._replace(kind="number", text=repr(float(scope.whole_numbers[step.text])))


def _sum(reader: Reader, token: Token) -> None:
    scope, closing = reader.scope, ")" if reader.take().text == "(" else "]"
    items = [reader.aside(reader.inner)]
    while reader.accept(","):
        items.append(reader.aside(reader.inner))
    reader.expect(closing)
    name, indices = token.text, {x.text for x in items[0] if x.kind == "name"} & set(scope.indices)
    if len(items) > 2 or (items[1:] and not (indices and len(items[0]) == 1)):
        raise reader.error(
            token, f"write {name}(j, ...) with an index first, or {name}(x) for all sites."
        )
    is_nested = any(x.kind == "apply" and x.text in SUMS for x in items[0])
    if not items[1:] and len(indices) > 1 and not is_nested:
        raise reader.error(
            token,
            f"this could run over {' or '.join(sorted(indices))}. Name the index first, as in "
            f"{name}({max(indices)}, ...); for all sites, leave the indices out, as in {name}(x).",
        )
    reader.program += [step for item in items for step in item]
    reader.emit("apply", name, len(items), token)


def without_sites(left: str, is_site: Callable[[str], bool]) -> tuple[str, tuple[str, ...]]:
    """Splits a left side such as dx[i]/dt into dx/dt and its indices."""
    for match in re.finditer(
        r"(?<=[\w}'\])])(?:\[([^\]]*)\]|\(([^)]*)\)|_\{([^}]*)\}|_([a-z]+)\b)", left
    ):
        items = tuple(x.strip() for x in match[match.lastindex or 0].split(","))
        if match.lastindex in (3, 4) and not items[1:] and not is_site(items[0]):
            items = tuple(items[0])
        if items and all(map(is_site, items)):
            return left[: match.start()] + left[match.end() :], items
    return left, ()
