"""A flow's events: jumps of its state at fixed times, or where an expression passes through 0."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from scanner.common import limits
from scanner.common.errors import InputError, shorten, unknown
from scanner.common.tables import Table, as_choice, as_named, as_table, canonical_name
from scanner.model.complex_numbers import Complex
from scanner.model.expression import Expression, as_expression
from scanner.model.names import Scope

WHERE = "[[model.events]]"
_KEYS = ("name", "at", "when", "direction", "set")


class Event(NamedTuple):
    name: str  # it may be empty
    at: Expression | None  # a time within each period of the forcing
    when: Expression | None
    direction: str
    jumps: Mapping[str, Expression]

    @property
    def expressions(self) -> list[Expression]:
        return [*filter(None, [self.at, self.when]), *self.jumps.values()]

    def describe(self, text: Callable[[Expression], Any]) -> Table:
        table: Table = {"name": self.name} if self.name else {}
        if self.at:
            table["at"] = text(self.at)
        if self.when:
            table |= {"when": text(self.when), "direction": self.direction}
        return table | {"set": {name: text(x) for name, x in self.jumps.items()}}

    def level(self, names: Mapping[str, Any], time: Any, period: Any, xp: Any) -> Any:
        """Evaluates an expression that passes upwards through 0 when the event is due."""
        value = (self.at or self.when or as_expression(0, WHERE)).evaluate(names, xp)
        if isinstance(value, Complex):
            raise InputError(f"{WHERE} needs a real at or when. Take re(), im() or abs() of it.")
        if self.at:
            return xp.sin(2 * math.pi * (time - value) / period)
        return -value if self.direction == "down" else value


def read_events(given: object, scope: Scope) -> tuple[Event, ...]:
    if isinstance(given, Mapping):  # [model.events], where [[model.events]] was meant
        given = [given] if given else []
    if not isinstance(given, list | tuple):
        raise InputError(f"events must be tables, each under {WHERE}, not {shorten(given)}.")
    if len(given) > limits.EVENTS:
        raise InputError(f"the model has {len(given)} events; the limit is {limits.EVENTS}.")
    events = tuple(_read_event(x, f"{WHERE} number {i}", scope) for i, x in enumerate(given, 1))
    names = [event.name for event in events if event.name]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"two events are named '{name}'. Each needs its own name for its rate.")
    return events


def _read_event(given: object, where: str, scope: Scope) -> Event:
    table = as_table(given, where, _KEYS)
    if ("at" in table) == ("when" in table):
        raise InputError(
            f'{where} needs either a time, at = "0.3 T", or a crossing, when = "x - 1".'
        )
    if "at" in table and "direction" in table:
        raise InputError(f"{where}: direction goes with when, and not with at.")
    name = canonical_name(table["name"], f"{where} name") if "name" in table else ""
    at = as_expression(table["at"], f"{where} at", scope) if "at" in table else None
    when = read_crossing(table["when"], f"{where} when", scope) if "when" in table else None
    direction = as_choice(table.get("direction", "up"), "direction", ("up", "down", "both"))
    jumps = read_jumps(table.get("set", {}), f"{where} set", scope)
    if not (jumps or name):
        raise InputError(
            f'{where} does nothing. Give it set = {{ x = "x/2" }}, or a name to count it.'
        )
    return Event(name, at, when, direction, jumps)


def read_crossing(given: object, where: str, scope: Scope) -> Expression:
    crossing = as_expression(given, where, scope)
    if crossing.program[-1].text in ("==", "<", "<=", ">", ">="):
        raise InputError(
            f"{where} is an expression that passes through 0, and no comparison. "
            'For x = 1, write "x - 1".'
        )
    return crossing


def read_jumps(given: object, where: str, scope: Scope) -> dict[str, Expression]:
    jumps = as_named(given, where)
    for name in jumps:
        if name not in scope.variables:
            raise unknown("state variable", name, scope.variables, where)
    return {name: as_expression(x, f"{where} {name}", scope) for name, x in jumps.items()}
