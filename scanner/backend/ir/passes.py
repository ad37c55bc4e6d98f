"""Tidying a translated kernel before it is printed."""

from collections import Counter
from typing import Any

from scanner.backend.ir.form import Invocation, Loop, Memory, Statement, Store, Value, used_by, walk


def tidied(body: list[Statement]) -> list[Statement]:
    body = _without_dead_code(body)
    uses = Counter(value for statement in walk(body) for value in used_by(statement))
    return _with_late_reads(_without_dead_code(_contracted(body, uses)))


def _without_dead_code(body: list[Statement]) -> list[Statement]:
    """Keeps only what leads to a result, which also drops a loop's unused variables and arrays."""
    sources: dict[Any, list[Any]] = {}  # what each value, memory or statement needs

    def visit(statements: list[Statement], around: list[Loop]) -> None:
        for s in statements:
            if isinstance(s, Loop):
                sources[s] = [s.goes_on, *around]
                for carried, first, following in zip(s.carried, s.first, s.following, strict=True):
                    sources[carried] = [first, following, s]
                visit([*s.test, *s.body], [s])
            elif isinstance(s, Store | Invocation):
                sources.setdefault(s.memory, []).append(s)
                sources[s] = [*s.operands, *around]
            elif s.operation == "load":
                sources[s] = [*s.operands, s.detail]

    visit(body, [])
    waiting: list[Any] = [x for x in sources if isinstance(x, Memory) and x.kind != "work"]
    live: set[Any] = set()
    while waiting:
        if (item := waiting.pop()) not in live:
            live.add(item)
            waiting += sources[item] if item in sources else getattr(item, "operands", [])

    def kept(statements: list[Statement]) -> list[Statement]:
        found: list[Statement] = []
        for s in statements:
            if isinstance(s, Loop):
                places = [place for place, value in enumerate(s.carried) if value in live]
                carried, first, following = (
                    [values[place] for place in places]
                    for values in (s.carried, s.first, s.following)
                )
                if s in live:
                    test, turn = kept(s.test), kept(s.body)
                    found.append(Loop(carried, first, test, s.goes_on, turn, following, s.turns))
            elif s in live:
                found.append(s)
        return found

    return kept(body)


def _contracted(body: list[Statement], uses: Counter[Value]) -> list[Statement]:
    """Fuse a product into the sum that alone uses it, which saves an instruction and a rounding.

    A compiler could do this, but of two products it might choose one in a block's first vector and
    the other in its second. A cell's last bits would then depend on its place, and on its device.
    """
    found: list[Statement] = []
    products: set[Value] = set()
    for s in body:
        if isinstance(s, Loop):
            s.test, s.body = _contracted(s.test, uses), _contracted(s.body, uses)
        elif isinstance(s, Value) and s.is_float:
            if s.operation == "mul" and uses[s] == 1:
                products.add(s)
            elif s.operation in ("add", "sub") and products.intersection(s.operands):
                left, right = s.operands
                terms = [*left.operands, right] if left in products else [*right.operands, left]
                if s.operation == "sub":  # negate the term, or else a factor, that is subtracted
                    place = 2 if left in products else 0
                    terms[place] = _negated(terms[place])
                    found.append(terms[place])
                s.operation, s.operands = "fma", tuple(terms)
            elif s.operation == "neg" and s.operands[0] in products:
                # -(a b) is exactly (-a) b + (-0), which a CPU does in one instruction.
                factor, other = s.operands[0].operands
                zero = Value("rounded", s.element, (Value("constant", s.element, detail=-0.0),))
                s.operation, s.operands = "fma", (_negated(factor), other, zero)
                found += [s.operands[0], zero]
        found.append(s)
    return found


def _negated(x: Value) -> Value:
    return Value("neg", x.element, (x,), varies=x.varies)


def _with_late_reads(body: list[Statement]) -> list[Statement]:
    """Read each of a cell's numbers when it is first needed, so that it holds no register during
    the loops before. Every read still precedes the first result, which may overwrite it."""
    loads = (s for s in body if isinstance(s, Value) and s.operation == "load")
    unread = {
        s: None
        for s in loads
        if s.detail.kind in ("argument", "frame") and s.operands[0].is_constant
    }
    found: list[Statement] = []
    for statement in [s for s in body if s not in unread]:
        within = list(walk([statement])) if unread else []
        is_storing = any(isinstance(s, Store) and s.memory.kind == "result" for s in within)
        for value in list(unread) if is_storing else [v for s in within for v in used_by(s)]:
            if value in unread:
                del unread[value]
                found.append(value)
        found.append(statement)
    return found
