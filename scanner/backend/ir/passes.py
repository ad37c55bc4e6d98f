"""Tidying a translated kernel before it is printed."""

from collections import Counter

from scanner.backend.ir.form import Loop, Statement, Store, Value, used_by, walk


def tidied(body: list[Statement]) -> list[Statement]:
    body = _without_dead_code(body)
    uses = Counter(value for statement in walk(body) for value in used_by(statement))
    return _with_late_reads(_without_dead_code(_contracted(body, uses)))


def _without_dead_code(body: list[Statement]) -> list[Statement]:
    """Only what leads to a store, which also drops a loop's unused variables."""
    loops = [statement for statement in walk(body) if isinstance(statement, Loop)]
    sources = {
        carried: (first, following, loop.goes_on)
        for loop in loops
        for carried, first, following in zip(loop.carried, loop.first, loop.following, strict=True)
    }
    storing = [loop for loop in loops if any(isinstance(s, Store) for s in walk(loop.body))]
    waiting = [value for s in walk(body) if isinstance(s, Store) for value in s.operands]
    waiting += [loop.goes_on for loop in storing]
    live: set[Value] = set()
    while waiting:
        if (value := waiting.pop()) not in live:
            live.add(value)
            waiting += sources.get(value, value.operands)

    def kept(statements: list[Statement]) -> list[Statement]:
        found: list[Statement] = []
        for s in statements:
            if isinstance(s, Loop):
                places = [place for place, value in enumerate(s.carried) if value in live]
                carried, first, following = (
                    [values[place] for place in places]
                    for values in (s.carried, s.first, s.following)
                )
                if places or s in storing:
                    test, turn = kept(s.test), kept(s.body)
                    found.append(Loop(carried, first, test, s.goes_on, turn, following))
            elif isinstance(s, Store) or s in live:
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
    the loops before. Every read still precedes the first store, which may overwrite it."""
    unread = {s: None for s in body if isinstance(s, Value) and s.operation == "cell"}
    found: list[Statement] = []
    for statement in [s for s in body if s not in unread]:
        within = list(walk([statement]))
        is_storing = any(isinstance(s, Store) for s in within)
        for value in list(unread) if is_storing else [v for s in within for v in used_by(s)]:
            if value in unread:
                del unread[value]
                found.append(value)
        found.append(statement)
    return found
