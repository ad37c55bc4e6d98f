"""What the statements of an .ode file mean, as the tables of a model file."""

import re
from collections.abc import Mapping

from scanner.common.errors import InputError, shorten
from scanner.common.tables import Table
from scanner.model.xppaut.expression import translated
from scanner.model.xppaut.statements import NAME, SIGNED, Line, Statements, at_line

_TURN = "2*pi"


def as_tables(model: Statements, where: str) -> Table:
    _check_order(model, where)
    spellings, method = model.spellings, model.options.get("meth", Line(0, "")).text.lower()
    is_map = method.startswith("d") or model.has_next_values
    start_time, step = (_number(model, option, where) for option in ("t0", "dt"))
    if step < 0 and not is_map:
        with at_line(where, model.options["dt"]):
            raise InputError("a negative dt runs time backwards. Negate the rates instead.")
    constants = {"t": f"(t + {start_time!r})" if start_time else "t", "pi": "pi"}
    signed = {"t", *model.equations, *(n for n, x in model.parameters.items() if "-" in x.text[:1])}
    signed |= {name for name in model.terms if model.used_by(name) & signed}

    def text(line: Line, own: Mapping[str, str] = {}) -> str:
        def spelled(name: str) -> str:
            if name not in (known := spellings | constants | dict(own)):
                raise InputError(f"unknown name {shorten(name)}. Declare it, as in par {name}=1.")
            return known[name]

        with at_line(where, line):
            return translated(line.text, spelled, signed)

    def variable(name: str, line: Line) -> str:
        with at_line(where, line):
            if name not in model.equations:
                raise InputError(
                    f"{shorten(name)} has no equation, so it can be given no new value."
                )
        return spellings[name]

    let = {}
    for name, line in model.terms.items():
        own = {
            argument: spellings.get(argument, argument)
            for argument in model.arguments.get(name, ())
        }
        let[spellings[name] + (f"({', '.join(own.values())})" if own else "")] = text(line, own)
    left = "{}" if is_map else "d{}/dt"
    turn = model.options.get("tor_")
    about: Table = {
        "equations": {left.format(spellings[n]): text(x) for n, x in model.equations.items()},
        "let": let,
        "wrap": {variable(x.text.lower(), x): text(turn) if turn else _TURN for x in model.folded},
    }
    events = []
    for direction, crossing, jumps in model.events:
        with at_line(where, crossing):
            if is_map:
                raise InputError("'global' is not supported with meth=discrete.")
        new: Table = {}
        for name, line in jumps.items():
            new[name] = f"({text(line, new)})"
        values = {variable(name, jumps[name]): x[1:-1] for name, x in new.items()}
        events.append({"when": text(crossing), "direction": direction, "set": values})
    about |= _sampling(events)
    start = {variable(name, line): float(line.text) for name, line in model.start.items()}
    return {
        "model": about,
        "parameters": {spellings[name]: float(x.text) for name, x in model.parameters.items()},
        "start": {spellings[name]: 0.0 for name in model.equations} | start,
    }


def _number(model: Statements, option: str, where: str) -> float:
    line = model.options.get(option, Line(0, "0"))
    with at_line(where, line):
        if not re.fullmatch(SIGNED, line.text):
            raise InputError(f"{option} must be a number, not {shorten(line.text)}.")
    return float(line.text)


def _sampling(events: list[Table]) -> Table:
    """The first event that can come again gives the section. A lone one is also the pulse."""
    for event in events:
        names = set(re.findall(NAME, event["when"]))
        if "t" not in names or not names.isdisjoint(("mod", "sin", "cos", "tan")):
            section = {"crossing": event["when"], "direction": event["direction"]}
            return {"section": section} | (
                {"events": events} if events[1:] else {"pulse": event["set"]}
            )
    return {"events": events} if events else {}


def _check_order(model: Statements, where: str) -> None:
    """XPPAUT computes a derived parameter once, and the fixed quantities in the file's order."""
    fixed = [name for name in model.terms if name not in (*model.derived, *model.arguments)]
    for name in (name for name in model.terms if name not in model.arguments):
        used = model.used_by(name, only_functions=True)
        with at_line(where, model.terms[name]):
            if name in model.derived and (moving := used & {*model.equations, *fixed, "t"}):
                raise InputError(
                    f"XPPAUT computes !{name} only once, so it does not follow '{min(moving)}'. "
                    "Remove the ! if it should, or else use a parameter."
                )
            if name in fixed and (later := used.intersection(fixed[fixed.index(name) :])):
                raise InputError(
                    f"'{min(later)}' is used before its line, so XPPAUT takes a stale value of it. "
                    "Define it first."
                )
