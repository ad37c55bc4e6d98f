"""Expressions that a job wants to see along its orbits, and that have no effect on them.

They are more results of a copy of the model's step. The orbits are classified with the model
itself, so nothing that is observed can change a period or an exponent.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from scanner.common.errors import InputError
from scanner.model.complex_numbers import Complex
from scanner.model.expression import Expression, as_expression
from scanner.model.lowering import ARRAYS
from scanner.model.map import STEP, Map, as_state, start_of
from scanner.model.names import IMAGINARY_NAMES, STEP_NAMES, at_lag, lag_of

log = logging.getLogger(__name__)

_REMEDY = "It may use variables, parameters and the names under [model.let]."
_DRAWS = ("rand()", "randn()")


def read_observed(given: object, where: str, model: Map, names: Collection[str]) -> Expression:
    """`names` are those to which the job gives values."""
    scope = model.given._scope_with(names)  # noqa: SLF001 - the one way in
    expression = as_expression(given, where, scope)
    inputs = _inputs(model, [expression])
    other_times = [name for name in inputs if "[" in name]
    for name in other_times:
        _check_time(name, where, model)
    for name in inputs.intersection(scope.lags or ()):
        if not {name, name.replace("(", "_re(", 1)} & model.lines.keys():
            raise InputError(f"{where} uses {name}, and may use only the equations' own delays.")
    other_times += scope.lags or ()
    draws = inputs.intersection(_DRAWS)
    if draws and not model.is_noisy:
        raise InputError(f"{where} has a random number, and the model has no noise. Take it out.")
    clock = inputs.intersection(["t"] if model.flow else STEP_NAMES) - {*scope.known}
    if clock and not (model.flow.is_forced if model.flow else STEP in model.clocks):
        raise InputError(
            f"{where} uses the time '{min(clock)}', on which the model does not depend. An average "
            "over an attractor has no first moment, so leave it out."
        )
    also = {*other_times, *draws, *clock, *(f"{name}()" for name in scope.functions)}
    expression.require_names(
        scope.known, _REMEDY, also.union(IMAGINARY_NAMES * bool(model.complex))
    )
    return expression


def _check_time(name: str, where: str, model: Map) -> None:
    variable, lag = lag_of(name)
    rows = (variable, f"{variable}_re")
    is_held = any(at_lag(row, lag) in model.names for row in rows)
    is_next = lag == -1 and not (model.flow or model.orders) and "control" not in model.tables
    if not (is_held or is_next):
        raise InputError(
            f"{where} uses {name}, which the model does not hold. It may use a delayed value that "
            "an equation uses too, or the next value of a map without control."
        )


def _inputs(model: Map, expressions: Sequence[Expression]) -> set[str]:
    return set().union(*map(model.given._inputs_of, expressions))  # noqa: SLF001 - the one way in


def parameters_of(
    model: Map, expressions: Sequence[Expression], names: Collection[str]
) -> list[str]:
    """Lists the job's `names` that the expressions need."""
    return sorted(_inputs(model, expressions).intersection(names) - {*model.given.variables})


def observing(model: Map, expressions: Sequence[Expression], names: Collection[str]) -> Map:
    """Returns the model with a step that also gives their values, at the state that it takes.

    Any parameter that only they use comes after the model's own.
    """

    def values(state: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        given = model.own_arguments(state, parameters)
        found = model.given._values_of(expressions, *given)  # noqa: SLF001 - the one way in
        for expression, value in zip(expressions, found, strict=True):
            if isinstance(value, Complex):
                raise InputError(f"{expression.where} is complex. Take re(), im() or abs() of it.")
            if np.ndim(value):
                raise InputError(
                    f"{expression.where} has a value for each site. To reduce it with mean() or "
                    "sum(), type the model's equations with indices."
                )
        return found

    own = {*model.parameters, *model.given.parameters}
    more = [name for name in parameters_of(model, expressions, names) if name not in own]
    found = replace(
        model,
        step=lambda *given: [*as_state(model.step(*given)), *values(*given)],
        parameters=(*model.parameters, *more),
        observed=len(expressions),
    )
    state = tuple(np.full(shape, 0.5)[()] for shape in model.shapes)
    with np.errstate(all="ignore"):  # a trial, so that a mistake shows before JAX loads
        values(state, {**dict.fromkeys(found.parameters, np.float64(0.5)), ARRAYS: np})
    for expression in expressions if not model.never_repeats else ():
        for name in {*expression.names}.intersection(STEP_NAMES) - {
            *names,
            *(model.equations or ()),
        }:
            log.warning(
                "in %s, '%s' starts again with each period of the forcing.", expression.where, name
            )
    return found


def integrating(model: Map) -> Map:
    """Gives a flow a variable for the integral of each value that it observes.

    The integrator then controls their errors, and stops where a condition in them changes. Along a
    surface of sliding their rates are mixed as all others are, which gives Filippov's share.
    """
    assert model.flow
    count, size = model.observed, len(model.names) - 1
    added = tuple(f"[integral {place}]" for place in range(count))

    def step(state: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        found = model.step((*state[:size], state[-1]), parameters)
        jumps = (
            found[first : first + size + 1] for first in range(size, len(found) - count, size + 1)
        )
        kept = (x for jump in jumps for x in (*jump, *state[size:-1]))
        return [*found[:size], *found[-count:], *kept]

    starts = {start_of(name): as_expression(0, name) for name in added}
    return replace(
        model,
        step=step,
        variables=(*model.variables[:-1], *added, model.variables[-1]),
        hidden=(*model.hidden[:-1], *added, model.hidden[-1]),
        parameters=(*model.parameters, *starts),
        derived={**model.derived, **starts},
        flow=model.flow._replace(integrals=count),
        observed=0,
    )
