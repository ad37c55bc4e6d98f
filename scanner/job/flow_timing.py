"""What a job's values make of its flow's time: its clocks, its stimuli and its forcing's period.

Whatever is taken for granted is said in a warning.
"""

import logging
from collections.abc import Mapping

import numpy as np

from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.common.wording import describe_sampling, in_words
from scanner.job.axes import Axis
from scanner.job.timing import SAME, arrays_for, sampled_values
from scanner.model.expression import Expression
from scanner.model.flow import timed_flow
from scanner.model.flow_time import Timing, find_timing
from scanner.model.map import DURATION, PHASE, Map
from scanner.model.model import as_map, described
from scanner.model.sites import stepped

log = logging.getLogger(__name__)

_TRIED_CELLS, _TRIED_PHASES = 4, (np.arange(8) + 0.382) / 8
_LATE_LAP = 1000  # by which a Python function would have switched a stimulus on
_SECOND_WAVE = "A second frequency needs an angle of its own: da/dt = w2, under [model.wrap]."


def with_timing(
    model: Map, definitions: Mapping[str, Expression], axes: tuple[Axis, ...]
) -> Map | None:
    """Returns the flow lowered again, if it has a clock or a stimulus that does not repeat."""
    plain, form, flow = described(model.given)
    if not (flow and model.equations):
        return None
    values = sampled_values(definitions, axes)
    taken = {*model.sites, *model.circles, *flow.sampling.jumping, *model.lines.values()}
    candidates = tuple(name for name in plain.variables if name not in taken)
    period = values[DURATION] if flow.period else None
    timing = find_timing(timed_flow(plain, form, flow), values, candidates, period)
    for name, length in timing.circles.items():
        log.warning("'%s' is taken as the phase of a drive, and is wrapped at %.6g.", name, length)
    for name in timing.clocks:
        log.warning(
            "'%s' has a constant rate, and is taken as a clock. Its own fields count from the "
            "latest sample. If it is an angle, list it under [model.wrap].",
            name,
        )
    if timing.prelude:
        log.warning(
            "a stimulus of this flow does not repeat. Each orbit is taken through it, up to "
            "t = %g or just beyond, and what follows is classified.",
            timing.prelude,
        )
    return None if timing == Timing() else as_map(model.given, timing)


def check_flow(model: Map, definitions: Mapping[str, Expression], axes: tuple[Axis, ...]) -> None:
    assert model.flow
    if "forcing_period" in model.given.describe()["model"] or model.flow.is_forced:
        _check_period(model, sampled_values(definitions, axes))
    if not (model.equations or model.complex):
        _warn_of_blind_spots(model)


def _check_period(model: Map, values: Table) -> None:
    """Its time starts again after each period of the forcing, which must change no rate."""
    about, names = model.given.describe()["model"], (*model.parameters, *model.variables)
    rows = dict(zip(names, np.broadcast_arrays(*(values[name] for name in names)), strict=True))
    periods, is_declared = rows[DURATION].ravel(), "forcing_period" in about
    if not ((periods > 0) & (periods < np.inf)).all():
        raise InputError(
            "[model] forcing_period must be a time above 0 in every cell. Narrow the axes."
            if is_declared
            else "this flow depends on the time t, in a way that does not repeat and does not die "
            "away. If t is a parameter, give it a value; if it does repeat, give forcing_period. "
            + _SECOND_WAVE
        )
    if not is_declared:
        assert model.flow
        log.warning(
            "%sthe forcing's period is taken as %s. The flow is sampled %s; for one sample a "
            "period, give forcing_period.",
            "" if model.flow.idle_rows else "'t' is read as time, and ",
            " to ".join(dict.fromkeys(f"{end:.6g}" for end in (periods.min(), periods.max()))),
            describe_sampling(about),
        )
        return
    for cell in np.unique(np.linspace(0, periods.size - 1, _TRIED_CELLS).astype(int)):
        _check_repeats(model, {name: float(row.flat[cell]) for name, row in rows.items()})


def _check_repeats(model: Map, given: Table) -> None:
    period, has_phase, size = given[DURATION], PHASE in model.hidden, len(model.names)
    state = [1.1 * given[name] + 0.01 for name in model.variables[: -1 - has_phase]]

    def equations(turns: float) -> Values:
        time = [turns, turns * period] if has_phase else [turns * period]
        with arrays_for(model) as extra, np.errstate(all="ignore"):
            found = stepped(model, np.array(state + time), given | extra)
        # Each pulse and event hands the phase on, as its last row.
        phases = range(2 * size - 2, len(found), size) if has_phase else range(0)
        return np.concatenate([x for i, x in enumerate(found) if i not in phases], dtype=float)

    now = np.array([equations(t) for t in _TRIED_PHASES])
    for lap in (1,) if model.equations else (1, _LATE_LAP):
        later = np.array([equations(t + lap) for t in _TRIED_PHASES])
        with np.errstate(invalid="ignore"):
            differs = (np.abs(later - now) > SAME * 10 * lap * np.abs(now).max(axis=0)).any()
        if differs:
            raise InputError(
                f"[model] forcing_period is {period:g} in some cell, but the equations do not "
                f'repeat after that time. Give it exactly, as in "2*pi/w". {_SECOND_WAVE}'
                + ("" if model.equations else " A stimulus that comes once needs typed equations.")
            )


def _warn_of_blind_spots(model: Map) -> None:
    """A Python function can hold what the compiler cannot see into."""
    from scanner.backend.compiler import trace
    from scanner.backend.compiler.flow import FlowProgram

    program = trace(model, "float64")
    assert isinstance(program, FlowProgram)
    if names := program.opaque_operations:
        advice = "give [flow] longest_step, below the briefest stimulus. For exact switching, "
        log.warning(
            "the scanner cannot look for switches or brief stimuli within JAX's %s. A step may "
            "pass over one, and exponents would miss a jump. To be safe, %swrite them with "
            "jnp.where.",
            in_words(names),
            "" if program.flow.longest_step else advice,
        )
    for row in program.growing_clocks:
        log.warning(
            "'%s' grows at a constant rate, so no orbit can repeat. If it is an angle or the phase "
            "of a drive, give its length under wrap; if it is the time, take t as an argument.",
            model.variables[row],
        )
