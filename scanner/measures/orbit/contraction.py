"""The exponent of a flow's cycle that contracts more in a return than the return map can show.

The error of a tangent's part along the orbit hides any multiplier below the tolerance, and one
below the least float underflows. So the cycle is followed again for three laps, with a tangent that
is rescaled and kept across the orbit in every step. The first lap turns it to the leading
direction, and the other two give the exponent and its error. A flow with jumps may make a tangent
vanish, which could not be told from this, and is left out.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from scanner.backend.blocks import BlockMap, largest, where
from scanner.backend.compiler.elementary import log
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.flow.control import TANGENT_SLACK
from scanner.backend.compiler.stepping import OF_FLOWS
from scanner.backend.engine import Engine
from scanner.backend.kernels import Load
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.sampling import generic_direction

_LAPS = 3
_DOUBTFUL = 0.01  # an exponent's relative error


def with_hidden_exponents(engine: Engine, fates: Fates) -> Fates:
    period, exponent, error, mean = engine.fetch(
        (fates.period, fates.exponent, fates.error, fates.mean)
    )
    is_strong = exponent * OF_FLOWS.elapsed(mean) < -1
    if not (is_hidden := (period > 0) & is_strong & (error > -_DOUBTFUL * exponent)).any():
        return fates
    given, steps = (fates, engine.upload(period * is_hidden)), _LAPS * int(period.max())
    exponent, error = engine.compute(
        by_rescaling, fates.parameters, given, steps=steps, load=Load.UNEVEN
    )
    return replace(fates, exponent=exponent, error=error)


def by_rescaling(step: BlockMap, fates: Fates, period: Array) -> tuple[Array, Array]:
    size, laps = fates.size[:-1], jnp.arange(_LAPS)[:, None]
    start = where(period > 0, fates.point, jnp.nan)

    def take_step(index: Array, so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, tangent, growth = step.of_flow(FlowProgram.contraction, *so_far[:2])
        length = largest(tangent / size)
        growth = jnp.where(OF_FLOWS.is_sample(state), growth + log(length), jnp.nan)
        is_own = (index >= laps * period) & (index < (laps + 1) * period)
        return step.wrap(state), tangent / length, so_far[2] + jnp.where(is_own, growth, 0)

    first = (
        start,
        generic_direction(size) * size,
        jnp.zeros((_LAPS, period.shape[-1]), size.dtype),
    )
    time = period.astype(size.dtype) * OF_FLOWS.elapsed(fates.mean)
    _, second, third = step.each_for(_LAPS * period, take_step, first)[2] / time
    error = jnp.abs(third - second) + TANGENT_SLACK * step.noise * jnp.abs(third)
    return where(
        (period > 0) & (error < fates.error), (third, error), (fates.exponent, fates.error)
    )
