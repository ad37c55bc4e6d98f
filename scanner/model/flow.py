"""From differential equations to the parts of their return map.

A flow is sampled once a period, or where an expression of its state crosses 0; a variable's maxima
are where its rate does so. A pulse may then change the state. The `Map` of a flow has one more
variable, the time since the sample before. Its step gives the equations, in this order:

    each variable's rate; the crossing, which counts upwards; each variable after the pulse;
    for each event, its own crossing and each variable after it.

It reads the time from that last variable. `backend/compiler/flow` integrates them. Where a forced
flow is sampled on a section, the forcing's phase is a variable too, so that the return map needs no
time. A stimulus that does not repeat is passed in a *prelude*, which ends at time 0.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scanner.common import limits
from scanner.common.errors import InputError, unknown
from scanner.common.tables import Table, as_choice, as_integer, as_table, canonical_name
from scanner.model.complex_numbers import Complex, part_names
from scanner.model.delays import delay_of, line_rates, with_history
from scanner.model.events import Event, read_crossing, read_events, read_jumps
from scanner.model.expression import Expression, as_expression, as_number, of_names
from scanner.model.flow_time import Results, TimedFlow, Timing
from scanner.model.forcing import Duration
from scanner.model.lowering import Form, array_module, by_rows, check_rows, parts_of, with_extra
from scanner.model.map import (
    CHOICE,
    DURATION,
    ELAPSED,
    PHASE,
    STEP,
    Arguments,
    EventKind,
    Flowing,
    Map,
    as_state,
    start_of,
)
from scanner.model.memory import DELAYED, refuse_any
from scanner.model.names import Scope

SAMPLING_KEYS = ("forcing_period", "section", "pulse", "events")
_SECTION, _PULSE = "[model.section]", "[model.pulse]"
# The default, the least and the greatest. Past these, rounding or the error itself hides cycles.
_TOLERANCES = {"float64": (1e-8, 1e-14, 1e-4), "float32": (1e-5, 1e-6, 1e-4)}
_MAX_STEPS = (10_000, 100, 10**7)
_METHODS = ("auto", "explicit", "implicit")


class Sampling(NamedTuple):
    """A model's [model.section], [model.pulse] and [[model.events]]."""

    crossing: Expression | None
    direction: str
    maxima: str  # the variable, if it was named
    pulse: Mapping[str, Expression]
    events: tuple[Event, ...] = ()

    @property
    def expressions(self) -> list[Expression]:
        of_events = (x for event in self.events for x in event.expressions)
        return [*filter(None, [self.crossing]), *self.pulse.values(), *of_events]

    @property
    def jumping(self) -> set[str]:
        return set(self.pulse).union(*(event.jumps for event in self.events))

    def describe(self, text: Callable[[Expression], Any] = lambda x: x.source) -> Table:
        section = {"maxima": self.maxima} if self.maxima else {}
        if self.crossing:
            section = {"crossing": text(self.crossing), "direction": self.direction}
        table: Table = {"section": section, "pulse": {n: text(x) for n, x in self.pulse.items()}}
        return table | ({"events": [x.describe(text) for x in self.events]} if self.events else {})


def read_sampling(section: object, pulse: object, events: object, scope: Scope) -> Sampling:
    table = as_table(section or {}, _SECTION, ("crossing", "direction", "maxima"))
    if table and ("crossing" in table) == ("maxima" in table):
        raise InputError(f'{_SECTION} needs either crossing = "y", or maxima = "x".')
    if "maxima" in table and "direction" in table:
        raise InputError(f"{_SECTION} direction goes with a crossing, and not with maxima.")
    maxima = canonical_name(table["maxima"], f"{_SECTION} maxima") if "maxima" in table else ""
    if maxima and maxima not in scope.variables:
        raise unknown("state variable", maxima, scope.variables, _SECTION)
    crossing = None
    if "crossing" in table:
        crossing = read_crossing(table["crossing"], f"{_SECTION} crossing", scope)
    direction = as_choice(table.get("direction", "up"), "direction", ("up", "down"))
    jumps = read_jumps(pulse or {}, _PULSE, scope)
    return Sampling(crossing, direction, maxima, jumps, read_events(events or (), scope))


def refuse_sampling(keys: Iterable[str]) -> None:
    for key in sorted({"section", "pulse", "events"}.intersection(keys)):
        raise InputError(
            f"[model.{key}] belongs to a flow, and this model is a map. Write its equations as "
            "dx/dt = ...; or, for a Python function, give flow=True."
        )


@dataclass(frozen=True)
class FlowForm:
    """What a flow needs beyond its rates."""

    sampling: Sampling
    # From the state and the parameters, the value of every name that `sampling` may use.
    names: Callable[[tuple[Any, ...], Mapping[str, Any]], Mapping[str, Any]]
    period: Expression | None  # of the forcing, if it is declared
    # Turns the value of one of its expressions into a plain number or array.
    settled: Callable[[Expression, Any], Any] = lambda expression, value: value


def timed_flow(model: Map, form: Form, flow: FlowForm) -> TimedFlow:
    """Only typed equations can be run on the stand-ins that this needs."""

    def results(state: tuple[Any, ...], parameters: Mapping[str, Any]) -> Results:
        names, events = flow.names(state, parameters), flow.sampling.events
        crossings = [event.when for event in events if event.when]
        others = [x for x in flow.sampling.expressions if all(x is not y for y in crossings)]
        values = ([x.evaluate(names) for x in group] for group in (crossings, others))
        return Results(as_state(model.step(state, parameters)), *values)

    return TimedFlow(model.variables, form.complex, model.parameters, results)


def prelude_length(least: float, period: Any, xp: Any) -> Any:
    """Lengthens a time to whole periods of the forcing, if there is one."""
    return xp.where(period > 0, period * xp.ceil(least / xp.where(period > 0, period, 1.0)), least)


class _Moment(NamedTuple):
    rows: Table  # by name
    variables: tuple[Any, ...]  # the model's own, as the rows hold them
    cyclic: Any  # the time within the forcing's period
    arguments: Arguments  # of the model's own step


def lowered_flow(model: Map, form: Form, flow: FlowForm, timing: Timing) -> Map:
    crossing, direction, maxima, pulse, events = flow.sampling
    has_time = form.has_time if timing.repeats is None else timing.repeats
    has_time |= any(event.at for event in events)
    _check_form(model, form, flow)
    has_section = bool(crossing or maxima or not flow.period)
    rows = {v: part_names(v) if v in form.complex else (v,) for v in model.variables}
    shown = tuple(row for own in rows.values() for row in own)
    phases = (PHASE,) if has_section and has_time else ()
    # Each real part of a delayed value has a line, which holds its history.
    parts = {n: [r + n[len(x.variable) :] for r in rows[x.variable]] for n, x in form.lags.items()}
    lines = {
        line: row
        for name, lag in form.lags.items()
        for line, row in zip(parts[name], rows[lag.variable], strict=True)
    }
    delays = {delay_of(line): x.delay for name, x in form.lags.items() for line in parts[name]}
    carried = (*lines, *phases)
    check_rows(model, form, shown, carried)
    peaking = shown.index(rows[maxima or next(v for v in rows if v not in timing.clocks)][0])

    def read(state: tuple[Any, ...], parameters: Mapping[str, Any]) -> _Moment:
        now = dict(zip((*shown, *carried, ELAPSED), state, strict=True))
        own = tuple(Complex(*map(now.get, r)) if r[1:] else now[r[0]] for r in rows.values())
        period, xp = parameters[DURATION], array_module(parameters)
        time = cyclic = now[PHASE] * period if phases else now[ELAPSED]
        if timing.prelude:
            early = prelude_length(timing.prelude, period, xp) + now[ELAPSED]
            late = prelude_length(timing.limit_from, period, xp)
            time = xp.where(now[ELAPSED] < 0, early, late + cyclic if timing.repeats else late)
        ends = {name: [now[line][0, 0] for line in own] for name, own in parts.items()}
        past = {name: Complex(*x) if x[1:] else x[0] for name, x in ends.items()}
        given, whole = with_extra(parameters, {STEP: time} | past), own
        if timing.clocks:
            speeds = zip(rows, own, as_state(model.step(own, given)), strict=True)
            whole = tuple(
                parameters[start_of(v)] + rate * time if v in timing.clocks else x
                for v, x, rate in speeds
            )
        return _Moment(now, own, cyclic, (whole, given))

    def step(state: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        now, own, cyclic, (whole, given) = read(state, parameters)
        period, xp = parameters[DURATION], array_module(parameters)
        rates = list(by_rows(as_state(model.step(whole, given)), rows).values())
        names = flow.names(whole, given)
        level = crossing.evaluate(names, xp) if crossing else rates[peaking]
        if not crossing and np.ndim(level):  # the maxima of an array are those of its first site
            level = level.ravel()[0]
        if isinstance(level, Complex):
            raise InputError(f"{_SECTION} crossing is complex. Take re(), im() or abs() of it.")

        def jumped(jumps: Mapping[str, Expression]) -> list[Any]:
            pairs = zip(rows, own, strict=True)
            new = [
                flow.settled(jumps[v], jumps[v].evaluate(names, xp)) if v in jumps else x
                for v, x in pairs
            ]
            return [*by_rows(new, rows).values(), *map(now.get, carried)]

        pulsed = jumped(pulse)
        return [
            *rates,
            *(line_rates(now[n], now[x], parameters[delay_of(n)], xp) for n, x in lines.items()),
            *(1 / period for _ in phases),
            level if crossing and direction == "up" else -level,
            *pulsed,
            *(x for e in events for x in (e.level(names, cyclic, period, xp), *jumped(e.jumps))),
        ]

    added = {start_of(name): of_names("", name) for name in (*shown, *carried)} | delays
    added[DURATION] = flow.period or as_expression(0, DURATION)
    if has_time and not flow.period:
        turns = partial(_turns, timed_flow(model, form, flow), timing.clocks)
        added[DURATION] = Duration(
            DURATION, DURATION, (), (*model.parameters, *timing.clocks), turns
        )
    zeros = {name: as_expression(0, name) for name in (*phases, ELAPSED)}
    return replace(
        model,
        step=step,
        own_arguments=lambda state, parameters: read(state, parameters).arguments,
        variables=(*shown, *carried, ELAPSED),
        parameters=(*model.parameters, *added),
        circles={**model.circles, **timing.circles, **dict.fromkeys(phases, 1.0)},
        hidden=(*carried, ELAPSED),
        lines=lines,
        delays=tuple(delays),
        clocks=(ELAPSED,),
        derived=parts_of(form.complex)
        | added
        | zeros
        | {n: of_names("", x) for n, x in lines.items()},
        complex=form.complex,
        used_names=model.used_names and model.used_names.union(added[DURATION].names),
        flow=Flowing(
            has_section,
            is_at_maxima=has_section and not crossing,
            has_pulse=bool(pulse),
            is_forced=has_time or bool(pulse and not has_section),
            peaking=peaking,
            events=tuple(EventKind(x.name, x.direction == "both") for x in events),
            prelude=timing.prelude,
            idle_rows=tuple(map(shown.index, timing.clocks)),
        ),
    )


def _turns(flow: TimedFlow, clocks: tuple[str, ...], values: Mapping[str, Any]) -> list[Any]:
    return flow.follow(values, clocks)[1]


def _check_form(model: Map, form: Form, flow: FlowForm) -> None:
    if form.is_noisy:
        raise InputError(
            "a flow cannot have noise. For Euler's steps, write the map "
            "x' = x + h*(...) + sqrt(h)*sigma*randn()."
        )
    if form.lags:
        is_wrapped = any(lag.variable in model.circles for lag in form.lags.values())
        features = {"pulses or events": flow.sampling.jumping, "a delayed angle": is_wrapped}
        refuse_any(DELAYED, features)
    for time in (event.at for event in flow.sampling.events if event.at):
        if not flow.period:
            raise InputError(
                f"{time.where} is a time within each period. Give that period as forcing_period; "
                'or, for an event that happens once, write when = "t - 5".'
            )
        time.require_names(model.parameters, "The time of an event may refer to parameters.")
    if form.has_time and not (flow.period or model.equations):
        raise InputError(
            "this flow depends on t. Give the period of its forcing as forcing_period."
        )


def with_integrator(model: Map, given: object, precision: str) -> Map:
    """With the settings of a job's [flow] table."""
    keys = ("tolerance", "max_steps", "longest_step", "method", "history", *SAMPLING_KEYS)
    table = as_table(given, "[flow]", keys)
    if not model.flow:
        if table:
            raise InputError("[flow] is for a model of dx/dt = ... lines, and this one is a map.")
        return model
    usual, least, most = _TOLERANCES[precision]
    tolerance = as_number(table.get("tolerance", usual), "[flow] tolerance")
    if not least <= tolerance <= most:
        raise InputError(
            f"in {precision}, [flow] tolerance must be {least:g} to {most:g}, not {tolerance:g}."
        )
    max_steps = as_integer(
        table.get("max_steps", _MAX_STEPS[0]), "[flow] max_steps", *_MAX_STEPS[1:]
    )
    settings: Table = {"tolerance": tolerance, "max_steps": max_steps}
    if "longest_step" in table:
        settings["longest_step"] = as_number(table["longest_step"], "[flow] longest_step")
        if settings["longest_step"] <= 0:
            raise InputError("[flow] longest_step is a time above 0. Leave it out for no limit.")
    settings["method"] = method = as_choice(table.get("method", "auto"), "[flow] method", _METHODS)
    if model.lines:
        model, settings["history"] = with_history(model, table.get("history"))
    elif "history" in table:
        raise InputError("[flow] history is for a flow with a delay, such as x(t - tau).")
    assert model.flow
    size = model.flow.own_rows(len(model.variables) - 1)
    if method == "implicit" and size > limits.DENSE_DIMENSION:
        raise InputError(
            f"the flow has {size:,} variables, and the limit for the implicit method "
            f"is {limits.DENSE_DIMENSION}. Use fewer sites, or leave [flow] method out."
        )
    choice = {CHOICE: as_expression(0, CHOICE)} if model.flow.has_section else {}
    return replace(
        model,
        parameters=(*model.parameters, *choice),
        derived={**model.derived, **choice},
        flow=model.flow._replace(**settings),
        tables={**model.tables, "flow": settings},
    )
