"""Classifying a flow's orbit on a section of the scanner's choice, once it stops meeting its own.

The orbit is followed for a while with no sampling. If its forcing or an angle turns, it is sampled
once a turn. Otherwise it is sampled at the maxima of the first variable that goes up and down. The
job's pulse still happens whenever the orbit does meet the job's section.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.backend.blocks import BlockMap, where
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.stepping import OF_FLOWS, Outcome
from scanner.backend.device import Column
from scanner.backend.engine import Engine
from scanner.common.arrays import Values
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.records import Cell
from scanner.measures.orbit.settings import Cause, Regime, tolerances_of

_ATTEMPTS = 3  # the chosen variable may be dying too
_NO_SAMPLING = -1
_LOOK = 0.25  # of max_steps
_MONOTONE = 0.999  # a variable whose net change is this share of its range has only drifted
_STILL, _TURNS, _SWINGS = 0, 1, 2


def on_own_sections(
    engine: Engine, parameters: Column, start: Column, classify: Callable[[Column, Column], Fates]
) -> Fates:
    """`engine` is that of the second pass. Each cell's choice ends up among its parameters."""
    program = engine.program
    assert isinstance(program, FlowProgram) and program.choice_row is not None
    flow, row = program.flow, program.choice_row

    def choosing(parameters: Values, choice: Values | int) -> Values:
        parameters = parameters.copy()
        parameters[row] = choice
        return parameters

    def classified(parameters: Values, start: Column) -> Fates:
        return jax.tree.map(np.array, engine.fetch(classify(engine.upload(parameters), start)))

    fates = classified(choosing(engine.fetch(parameters), 0), start)
    is_tried = np.zeros_like(fates.point[:-1], bool)
    is_tried[flow.peaking] = flow.is_at_maxima and not program.circles[flow.peaking]
    places = np.arange(len(fates))
    for _ in range(_ATTEMPTS):
        is_lost = (fates.cause == Cause.STOPPED_CROSSING) & OF_FLOWS.has_stopped(fates.point)
        if not (places := places[is_lost[places]]).size:
            break
        lost = fates[places]
        motions, point = engine.run(
            look_ahead, choosing(lost.parameters, _NO_SAMPLING), (lost.point,)
        )
        rows = _best_rows(np.where(is_tried[:, places], _STILL, motions), flow.is_forced)
        places, point, rows, lost = (
            places[rows >= 0],
            point[:, rows >= 0],
            rows[rows >= 0],
            lost[rows >= 0],
        )
        if not places.size:
            break
        is_tried[rows, places] = True
        again = classified(choosing(lost.parameters, rows + 1), engine.upload(point))
        again.cause[(again.cause == Cause.NONE) & (again.regime != Regime.STEADY)] = (
            Cause.STOPPED_CROSSING
        )
        fates[places] = again
    return jax.tree.map(engine.device.upload, fates)


def _best_rows(motions: Values, is_forced: bool) -> Values:
    """Returns -1 where no variable would serve. The forcing's phase is the last row."""
    turns, swings = motions == _TURNS, motions == _SWINGS
    rows = np.where(swings.any(axis=0), swings.argmax(axis=0), -1)
    rows = np.where(turns.any(axis=0), turns.argmax(axis=0), rows)
    return np.where(turns[-1] & is_forced, len(motions) - 1, rows)


def look_ahead(step: BlockMap, state: Array) -> tuple[Array, Array]:
    """Returns how each variable moves, and a state to go on from."""
    assert step.flow
    trials = jnp.full_like(state[0], _LOOK * step.flow.max_steps)
    ahead = step.survey(OF_FLOWS.resumed(state), trials)
    change, width = jnp.abs(ahead.image - state)[:-1], ahead.high - ahead.low
    circles = step.lengths[:-1]
    is_wide = width > tolerances_of(step).near * jnp.maximum(-ahead.low, ahead.high)
    is_idle = np.isin(range(len(circles)), step.flow.idle_rows)[:, None]
    swings = is_wide & (change < _MONOTONE * width) & ~is_idle
    motions = jnp.where(circles > 0, _TURNS * (change > circles), _SWINGS * swings)
    return motions.astype(jnp.int8), step.wrap(OF_FLOWS.resumed(ahead.image))


def without_dying_sections(step: BlockMap, fates: Fates, cell: Cell, *, choice_row: int) -> Fates:
    """Stops the orbits that are sampled at the maxima of a variable which dies out.

    Those maxima go on, but the attractor has none. So no cycle could be confirmed.
    """
    assert step.flow
    choice, rows = step.parameters[choice_row], np.arange(len(fates.point))[:, None]
    is_own = (rows == step.flow.peaking) & step.flow.is_at_maxima
    is_line = step.lengths == 0
    is_peaking = jnp.where(choice == 0, is_own, choice == rows + 1) & is_line
    earlier, later = cell.samples.magnitudes
    is_falling = (later <= earlier / 2) & (cell.orbit.magnitude <= later)
    is_dying = is_falling | (later <= tolerances_of(step).vanished * cell.orbit.peak)
    unconfirmed = (Regime.UNDECIDED, Regime.LONG_PERIOD, Regime.QUASIPERIODIC)
    is_unconfirmed = jnp.stack([fates.regime == regime for regime in unconfirmed]).any(axis=0)
    # A cycle on which the variable is 0 has no maxima either, unless a pulse has just reset it.
    is_gone = jnp.maximum(-fates.low, fates.high) <= tolerances_of(step).solved * cell.orbit.peak
    is_dying = (is_dying & is_unconfirmed) | (
        is_gone & (fates.period > 0) & (not step.flow.has_pulse)
    )
    is_lost = (is_peaking & is_dying).any(axis=0) & OF_FLOWS.is_sample(fates.point)
    unknown = {
        name: jnp.full_like(getattr(fates, name), jnp.nan)
        for name in ("exponent", "error", "mean", "low", "high")
    }
    lost = replace(
        fates,
        regime=jnp.full_like(fates.regime, Regime.UNDECIDED),
        period=jnp.zeros_like(fates.period),
        cause=jnp.full_like(fates.cause, Cause.STOPPED_CROSSING),
        point=OF_FLOWS.stopped(fates.point[:-1], Outcome.OUT_OF_STEPS.value),
        **unknown,
    )
    return where(is_lost, lost, fates)
