"""From a map with time, delays, noise or complex numbers to a plain one of more real variables.

A complex variable becomes its two parts, and a delay becomes a chain of variables that hand a value
on. The step is one more variable, a clock. It has no slope, so exponents are the state's own. Where
the forcing repeats, the clock goes back by that period, so that a forced cycle is an exact cycle.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from scanner.common import limits
from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.model.complex_numbers import Complex, part_names, parts
from scanner.model.delays import Lag
from scanner.model.expression import Expression, as_expression, of_names
from scanner.model.forcing import Period
from scanner.model.map import PERIOD, STEP, Arguments, Map, as_state, start_of
from scanner.model.names import at_lag
from scanner.model.noise import Draws

# A model's step finds these among its parameters, beside its delayed values and STEP.
DRAWS, ARRAYS = "[draws]", "[array module]"
_SEED = ("[seed, low half]", "[seed, high half]")  # a float32 holds each exactly


@dataclass(frozen=True)
class Form:
    """What a model's step needs beyond its real state."""

    complex: tuple[str, ...] = ()
    delays: Mapping[str, int] = field(default_factory=dict)  # the longest of each variable
    lags: Mapping[str, Lag] = field(default_factory=dict)  # a flow's delays, by their names
    counters: Mapping[str, bool] = field(default_factory=dict)  # its own, and whether each is bare
    has_time: bool = False
    is_noisy: bool = False
    # From the parameters, the turns a step of all that must repeat. None if that is unknown.
    turns: Callable[[Mapping[str, Any]], list[Any]] | None = None


def lowered(model: Map, form: Form) -> Map:
    if not (form.complex or form.delays or form.counters or form.has_time or form.is_noisy):
        return model
    rows = {v: part_names(v) if v in form.complex else (v,) for v in model.variables}
    shown = tuple(row for own in rows.values() for row in own)
    lags = [(v, lag) for v, longest in form.delays.items() for lag in range(1, longest + 1)]
    handed = {at_lag(row, lag): (row, lag) for v, lag in lags for row in rows[v]}
    hidden = (*handed, *([STEP] if form.has_time or form.is_noisy else []))
    clocks = (*form.counters, *([STEP] if STEP in hidden else []))
    check_rows(model, form, shown, hidden)

    def named(state: tuple[Any, ...], xp: Any) -> Table:
        now = dict(zip(shown + hidden, state, strict=True))
        return now | {n: _jax().lax.stop_gradient(now[n]) for n in clocks if xp is not np}

    def arguments(now: Table, parameters: Mapping[str, Any]) -> Arguments:
        def value(variable: str, lag: int) -> Any:
            found = [now[at_lag(row, lag)] for row in rows[variable]]
            return Complex(*found) if found[1:] else found[0]

        extra: Table = {at_lag(*pair): value(*pair) for pair in lags} | {STEP: now.get(STEP)}
        if form.is_noisy and array_module(parameters) is not np:
            extra[DRAWS] = Draws((parameters[_SEED[0]], parameters[_SEED[1]]), now[STEP])
        return tuple(value(v, 0) for v in model.variables), with_extra(parameters, extra)

    def step(state: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        now = named(state, xp := array_module(parameters))
        images = model.step(*arguments(now, parameters))
        new = by_rows(as_state(images), rows)
        new |= {name: now[at_lag(row, lag - 1)] for name, (row, lag) in handed.items()}
        for name in (name for name in clocks if form.counters.get(name, True)):
            count, period = now[name] + 1, parameters[PERIOD]
            # The half keeps a whole quotient from being rounded down.
            new[name] = count - period * xp.floor((count + 0.5) / xp.maximum(period, 1))
        return [new[name] for name in now]

    derived = parts_of(form.complex) | {n: of_names("", row) for n, (row, _) in handed.items()}
    added = _timekeeping(model, form, clocks)
    derived |= added | ({STEP: as_expression(0, STEP)} if STEP in hidden else {})
    return replace(
        model,
        step=step,
        own_arguments=lambda state, given: arguments(named(state, array_module(given)), given),
        variables=shown + hidden,
        parameters=(*model.parameters, *added),
        circles={
            **model.circles,
            **{n: model.circles[r] for n, (r, _) in handed.items() if r in model.circles},
        },
        hidden=hidden,
        clocks=clocks,
        derived=derived,
        complex=form.complex,
        is_noisy=form.is_noisy,
    )


def array_module(parameters: Mapping[str, Any]) -> Any:
    return parameters.get(ARRAYS) or _jax().numpy


def _jax() -> Any:
    import jax

    return jax


def with_extra(parameters: Mapping[str, Any], extra: Table) -> Table:
    """Of the same class, which may explain a missing name."""
    kind: Any = type(parameters)
    return kind({**parameters, **extra})


def check_rows(model: Map, form: Form, shown: tuple[str, ...], hidden: tuple[str, ...]) -> None:
    if (count := len(shown + hidden)) > limits.DIMENSION + (STEP in hidden):
        raise InputError(
            f"with its delays and complex parts the model has {count} variables; the limit is "
            f"{limits.DIMENSION}. Use a shorter delay."
        )
    for name in form.complex:
        if name in (*model.circles, *model.populations, *model.ranges):
            raise InputError(
                f"'{name}' is complex, so it cannot wrap, be a population or have a range."
            )
        for part in set(part_names(name)) & {*model.variables, *model.parameters}:
            raise InputError(f"'{part}' is the name of a part of the complex '{name}'. Rename it.")


def by_rows(images: list[Any], rows: Mapping[str, tuple[str, ...]]) -> Table:
    if len(images) != len(rows):
        raise InputError(f"it must return one number for each of {', '.join(rows)}")
    new: Table = {}
    for (name, own), image in zip(rows.items(), images, strict=True):
        if isinstance(image, Complex) and not own[1:]:
            raise InputError(
                f"the new value of '{name}' is complex. List it under [model] complex, or take "
                "re(), im() or abs()."
            )
        new |= zip(own, parts(image), strict=False)
    return new


def parts_of(names: Collection[str]) -> dict[str, Expression]:
    return {f"{name}_{part}": of_names(part, name) for name in names for part in ("re", "im")}


def _timekeeping(model: Map, form: Form, clocks: tuple[str, ...]) -> dict[str, Expression]:
    """The parameters that clocks and noise need."""
    if not clocks:
        return {}
    period = as_expression(0, PERIOD)
    if form.turns and not form.is_noisy:
        period = Period(PERIOD, PERIOD, (), model.parameters, form.turns)
    starts = {start_of(name): of_names("", name) for name in clocks}
    return {PERIOD: period, **starts, **(_seed_halves(0) if form.is_noisy else {})}


def _seed_halves(seed: int) -> dict[str, Expression]:
    halves = reversed(divmod(seed, 2**16))
    return {name: as_expression(half, name) for name, half in zip(_SEED, halves, strict=True)}


def seeded(model: Map, seed: int) -> Map:
    if not model.is_noisy:
        return model
    tables = {**model.tables, "seed": seed}
    return replace(model, derived={**model.derived, **_seed_halves(seed)}, tables=tables)


def with_complex_parameters(model: Map, names: Collection[str]) -> Map:
    """A job decides by its values which parameters are complex."""

    def joined(parameters: Mapping[str, Any]) -> Table:
        whole = {name: Complex(*(parameters[part] for part in part_names(name))) for name in names}
        return with_extra(parameters, whole)

    rows = (row for n in model.parameters for row in (part_names(n) if n in names else (n,)))
    return replace(
        model,
        step=lambda state, parameters: model.step(state, joined(parameters)),
        own_arguments=lambda state, parameters: model.own_arguments(state, joined(parameters)),
        parameters=tuple(rows),
        derived={**model.derived, **parts_of(names)},
    )
