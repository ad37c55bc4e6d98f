"""What a flow does between its samples: its means and ranges, and its growth of volumes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scanner.backend.blocks import BlockMap, where
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.flow.control import TANGENT_SLACK
from scanner.backend.compiler.flow.integration import COLLAPSE
from scanner.backend.compiler.stepping import OF_FLOWS
from scanner.backend.engine import Engine
from scanner.measures.averaging import Walk, average, walk_from
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Regime


class Statistics(NamedTuple):
    """Over time, with a row for each variable."""

    mean: Array
    low: Array
    high: Array
    rates: Array | None  # with a row for each event


@dataclass(frozen=True)
class _Survey:
    """Its values are the time, each variable's integral and each event's count; and then each
    variable's least value and greatest value."""

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        ahead = step.survey(state)
        sums = [x for x in (ahead.time[None], ahead.integral, ahead.counts) if x is not None]
        kept = jnp.where(OF_FLOWS.is_sample(ahead.image), jnp.concatenate(sums), 0)
        return step.wrap(ahead.image), memory, jnp.concatenate([kept, ahead.low, ahead.high])


def statistics(engine: Engine, fates: Fates, samples: int) -> Statistics:
    """They are taken on one lap of a cycle, or else on half the samples, which then add only a
    fifth to a scan's time."""
    walk = average(engine.start(start_survey, fates.parameters, (fates,)), _Survey(), samples // 2)
    return engine.compute(finish_survey, None, (fates, walk))


def _moves(fates: Fates) -> Array:
    return OF_FLOWS.is_sample(fates.point)


def start_survey(step: BlockMap, fates: Fates) -> Walk:
    assert step.flow
    count = 3 * len(fates.point) - 2 + len(step.flow.events)
    return walk_from(fates, jnp.zeros_like(fates.point[:1]), _moves(fates), count)


def finish_survey(step: None, fates: Fates, walk: Walk) -> Statistics:
    size = len(fates.point) - 1
    low, high = walk.low[-2 * size : -size], walk.high[-size:]
    means = walk.mean[1 : -2 * size] / walk.mean[0]
    moving = jnp.clip(means[:size], low, high), low, high
    mean, low, high = where(
        _moves(fates), moving, (fates.mean[:-1], fates.low[:-1], fates.high[:-1])
    )
    rates = jnp.where(fates.regime == Regime.STEADY, 0, means[size:]) if len(means) > size else None
    return Statistics(mean, low, high, rates)


@dataclass(frozen=True)
class _Volume:
    """Its values are the growth of volumes, and the time."""

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        image, growth = step.of_flow(FlowProgram.volume, state)
        return step.wrap(image), memory, jnp.stack([growth, OF_FLOWS.elapsed(image)])


def has_collapsed(volumes: Walk) -> Array:
    """Says whether sliding or a reset has flattened all volumes, which makes an exponent -inf."""
    return volumes.low[0] < COLLAPSE / 2


def start_volume(step: BlockMap, fates: Fates, *, cycles_only: bool) -> Walk:
    is_wanted = _moves(fates) & ((fates.period > 0) | (not cycles_only))
    return walk_from(fates, jnp.zeros_like(fates.point[:1]), is_wanted, 2)


def volumes(engine: Engine, fates: Fates, samples: int, *, cycles_only: bool = False) -> Walk:
    """The first mean over the second is the sum of all exponents."""
    batch = engine.start(start_volume, fates.parameters, (fates,), cycles_only=cycles_only)
    return average(batch, _Volume(), samples)


def with_planar_exponents(engine: Engine, fates: Fates) -> Fates:
    """For a return map of one dimension. A cycle's exponent is then the growth of volumes, which
    stays right where the multiplier is far below the tolerance, as in a relaxation oscillator."""
    walk = volumes(engine, fates, 0, cycles_only=True)
    exponent, error = engine.compute(planar_exponents, fates.parameters, (fates, walk))
    return replace(fates, exponent=exponent, error=error)


def planar_exponents(step: BlockMap, fates: Fates, walk: Walk) -> tuple[Array, Array]:
    growth, time = walk.mean
    exact = growth / time, TANGENT_SLACK * step.noise * (1 + jnp.abs(growth)) / time
    exact = where(has_collapsed(walk), (-jnp.inf, 0), exact)
    is_better = (fates.period > 0) & (fates.exponent != 0)
    return where(is_better, exact, (fates.exponent, fates.error))
