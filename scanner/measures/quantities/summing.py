"""Adding up the observed values along each orbit: over a map's steps, or over a flow's time."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import BlockMap, where, widen
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.stepping import OF_FLOWS
from scanner.backend.device import Column
from scanner.backend.engine import Engine
from scanner.common.arrays import Values
from scanner.measures.averaging import Unclassified, Walk, average, estimate, walk_from
from scanner.measures.base import Known, Pass, Passes
from scanner.measures.cells import Cells
from scanner.measures.iterating import advanced
from scanner.measures.observed import Observed
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.schedule import classify
from scanner.measures.orbit.settings import Regime, Settings

_STRIDE = 16  # steps of a map that share a weight


class Summary(NamedTuple):
    """Each has a row for each value."""

    mean: Array
    low: Array
    high: Array
    error: Array  # of the mean


def summarise(
    engine: Engine, cells: Cells, known: Known, observed: Observed, settings: Settings
) -> Summary:
    """Returns NumPy arrays."""
    if engine.program.flow and Fates not in known:  # only so are its rests and stiffness found
        values, start = (
            cells.load(engine, x) for x in (cells.model.parameters, cells.model.variables)
        )
        for record in classify(engine, values, start, settings):
            known.add(record)
    own, parameters = observed.on(engine, cells, known)
    if Fates not in known:
        return _without_classifying(own, parameters, cells.start, settings, known)
    fates = replace(known[Fates], parameters=None)
    if engine.program.flow:
        batch = own.start(start_integrals, parameters, (fates,))
        walk = average(batch, _Integrals(), settings.samples // 2)
        return own.fetch(own.compute(finish_integrals, parameters, (fates, walk)))
    batch = own.start(start_sums, parameters, (fates,), count=observed.model.observed)
    walk = average(batch, _Sums(), settings.samples // 2, stride=_STRIDE)
    return own.fetch(own.compute(finish_sums, None, (walk,)))


def _without_classifying(
    engine: Engine, parameters: Column, start: Values, settings: Settings, known: Known
) -> Summary:
    program = engine.program
    state = advanced(engine, parameters, engine.upload(program.encode(start)), settings.transient)
    batch = engine.start(start_plain, parameters, (state,), count=program.observed)
    walk = average(batch, _Sums(), settings.samples, stride=_STRIDE)
    first, last = (np.delete(x, program.clocks.rows, 0) for x in (start, engine.fetch(walk.state)))
    if not program.shallowest:  # a variable may have underflowed, or so made the map undefined
        is_suspect = (((last == 0) & (first != 0)) | np.isnan(last)).any(axis=0)
        known.add(Passes(is_suspect * np.int8(Pass.SECOND)))
    is_bounded = (np.abs(last) <= settings.escape).all(axis=0)
    found = engine.fetch(engine.compute(finish_sums, None, (walk,)))
    return Summary._make(np.where(is_bounded, x, np.nan) for x in found)


def _no_extremes(like: Array, count: int) -> Array:
    return jnp.stack([jnp.full((count, *like.shape), x, like.dtype) for x in (jnp.inf, -jnp.inf)])


def _summary(mean: Array, extremes: Array, error: Array) -> Summary:
    low, high = jnp.where(jnp.isnan(mean), jnp.nan, extremes)
    # Rounding in the sum must not put the mean of a constant outside its range.
    return Summary(jnp.clip(mean, low, high), low, high, jnp.where(low == high, 0, error))


@dataclass(frozen=True)
class _Sums:
    """Takes a stride of steps. Its memory holds the least and the greatest values."""

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        def take_step(_: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
            state, values = step.observing(so_far[0])
            return state, so_far[1] + values, *widen(so_far[2], so_far[3], values)

        first = (step.unlocked(state), jnp.zeros_like(memory[0]), *memory)
        state, total, *extremes = lax.fori_loop(0, _STRIDE, take_step, first)
        return state, jnp.stack(extremes), total * (1 / _STRIDE)


def start_sums(step: BlockMap, fates: Fates, *, count: int) -> Walk:
    return walk_from(fates, _no_extremes(fates.error, count), fates.is_bounded, count)


def start_plain(step: BlockMap, state: Array, *, count: int) -> Walk:
    is_finite = jnp.isfinite(state).all(axis=0)
    unclassified = Unclassified(state, jnp.zeros_like(is_finite, jnp.int16), is_finite & False)
    return walk_from(unclassified, _no_extremes(state[0], count), is_finite, count)


def finish_sums(step: None, walk: Walk) -> Summary:
    return _summary(walk.mean, walk.memory, walk.error)


@dataclass(frozen=True)
class _Integrals:
    """Its values are the time to the next sample, and then each integral over that time."""

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        ahead, own = step.survey(state), slice(-len(memory[0]), None)
        values = jnp.concatenate([ahead.time[None], ahead.image[:-1][own]])
        extremes = jnp.stack(
            [jnp.minimum(memory[0], ahead.low[own]), jnp.maximum(memory[1], ahead.high[own])]
        )
        image = _with_integrals(step, ahead.image[: own.start - 1], OF_FLOWS.elapsed(ahead.image))
        values, extremes = where(OF_FLOWS.is_sample(image), (values, extremes), (0, memory))
        return step.wrap(image), extremes, values


def _with_integrals(step: BlockMap, point: Array, elapsed: Array) -> Array:
    assert step.flow
    zeros = jnp.zeros((step.flow.integrals, *elapsed.shape), point.dtype)
    return OF_FLOWS.sampled(jnp.concatenate([point, zeros]), elapsed)


def start_integrals(step: BlockMap, fates: Fates) -> Walk:
    """A forced flow that is stuck on a surface still has a period in which values change."""
    assert step.flow
    is_stuck = (fates.regime == Regime.STEADY) & step.flow.is_forced
    elapsed = jnp.where(is_stuck, 1, OF_FLOWS.elapsed(fates.point))
    point, count = _with_integrals(step, fates.point[:-1], elapsed), step.flow.integrals
    own = replace(fates, point=point, period=jnp.where(is_stuck, 1, fates.period))
    return walk_from(own, _no_extremes(elapsed, count), OF_FLOWS.is_sample(point), 1 + count)


def finish_integrals(step: BlockMap, fates: Fates, walk: Walk) -> Summary:
    assert step.flow
    mean = walk.mean[1:] / walk.mean[0]
    error = estimate(walk.sums[:, 1:] - mean * walk.sums[:, :1])[1] / walk.mean[0]
    found = _summary(mean, walk.memory, jnp.where(walk.period > 0, 0 * mean, error))
    if step.flow.is_forced:
        return found
    point = _with_integrals(step, fates.point[:-1], fates.error)[:-1]
    rates = step.of_flow(FlowProgram.rates, point, step.of_flow(FlowProgram.mode_at, point))
    value = rates[-step.flow.integrals :]
    return where(fates.regime == Regime.STEADY, Summary(value, value, value, 0 * value), found)
