"""The Lyapunov exponents of a flow, from those of its return map.

One return can shrink a direction by far more than a float holds: by 1e-14 in Rössler's flow. So the
last exponent comes from the growth of volumes, which is the sum of all. Only those between the
first and the last need a frame. An autonomous flow also has the exponent 0, along its orbit. Those
of a steady one are the real parts of its equilibrium's eigenvalues.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.backend.blocks import BlockMap, descending, where
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.stepping import OF_FLOWS, Outcome
from scanner.backend.engine import Engine
from scanner.common import limits
from scanner.measures.averaging import Walk
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.linear_flow import LinearFlow
from scanner.measures.orbit.over_time import has_collapsed, volumes
from scanner.measures.orbit.settings import Regime
from scanner.measures.spectrum.exponents import (
    Spectrum,
    described,
    leading_exponents,
    mean_growth,
    multipliers_and_frame,
    partly_described,
    resolved_count,
)


def flow_exponents(engine: Engine, fates: Fates, samples: int, count: int | None) -> Spectrum:
    if count:
        leading = (fates, *multipliers_and_frame(engine, fates, samples, count))
        return engine.compute(of_leading_directions, fates.parameters, leading, (float(samples),))
    middle = (
        multipliers_and_frame(engine, fates, samples) if engine.program.directions > 2 else None
    )
    given = (fates, volumes(engine, fates, samples), middle)
    return engine.compute(of_flow, fates.parameters, given, (float(samples),))


def of_flow(
    step: BlockMap, fates: Fates, volume: Walk, middle: tuple[Array, Walk] | None, samples: Array
) -> Spectrum:
    assert step.flow
    count, time, zero = (
        step.directions,
        OF_FLOWS.elapsed(fates.mean),
        jnp.zeros_like(fates.error[None]),
    )
    exponents, errors = fates.exponent[None], fates.error[None]
    resolved = jnp.where(fates.error < jnp.inf, count, 0).astype(time.dtype)
    total, total_error = (x[:1] / volume.mean[1] for x in (volume.mean, volume.error))
    if count > 1:
        last = exponents  # a bound, where the volumes cannot give it
        if middle:
            exact, frame = middle
            growths = mean_growth(frame)[:-1]
            found = jnp.where(jnp.isnan(exact), descending([growths], growths)[0], exact) / time
            exponents = jnp.concatenate([exponents, found[1 : count - 1]])
            noise = jnp.where(jnp.isnan(exact), frame.error[:-1] / time, 0)[1 : count - 1]
            errors, last = jnp.concatenate([errors, noise]), exponents[-1:]
            leading = resolved_count(exact, frame)
            resolved = jnp.minimum(resolved, jnp.where(leading < count - 1, leading, count))
        last = jnp.where(resolved == count, total - exponents.sum(axis=0), last)
        last_error = jnp.sqrt(total_error**2 + (errors**2).sum(axis=0))
        last, last_error = where(has_collapsed(volume), (-jnp.inf, zero), (last, last_error))
        exponents, errors = (
            jnp.concatenate([exponents, last]),
            jnp.concatenate([errors, last_error]),
        )
    return _with_flow(step, fates, exponents[:count], errors[:count], resolved, samples)


def of_leading_directions(
    step: BlockMap, fates: Fates, exact: Array, frame: Walk, samples: Array
) -> Spectrum:
    time, count = OF_FLOWS.elapsed(fates.mean), len(exact)
    found = (x / time for x in leading_exponents(exact, frame))
    exponents, errors = (
        jnp.concatenate([first[None], x[1:]])
        for first, x in zip((fates.exponent, fates.error), found, strict=True)
    )
    resolved = jnp.where(fates.error < jnp.inf, resolved_count(exact, frame), 0)
    whole = _with_flow(step, fates, exponents, errors, resolved, samples)
    resolved = jnp.minimum(whole.spectrum_resolved, count)
    return partly_described(
        whole._replace(spectrum=whole.spectrum[:count], spectrum_resolved=resolved)
    )


def _with_flow(
    step: BlockMap, fates: Fates, exponents: Array, errors: Array, resolved: Array, samples: Array
) -> Spectrum:
    """Takes the exponents of the return map. Adds that along the orbit, or gives those at rest."""
    assert step.flow
    time, zero, count = OF_FLOWS.elapsed(fates.mean), jnp.zeros_like(errors[:1]), len(exponents)
    is_at_rest = (OF_FLOWS.outcome(fates.point) == Outcome.AT_REST) & ~jnp.isnan(fates.exponent)
    if step.flow.has_section and not step.flow.is_forced:
        along = jnp.where(jnp.isnan(time), jnp.nan, zero)
        exponents, errors = jnp.concatenate([along, exponents]), jnp.concatenate([zero, errors])
        resolved += 1
    if not step.flow.is_forced:
        point = fates.point[:-1]
        mode = step.of_flow(FlowProgram.mode_at, point)
        flow = LinearFlow(step, point, fates.size[:-1], mode, limits.DENSE_DIMENSION)
        decays = flow.spectrum(is_at_rest, point)[0].decays
        known = min(len(decays), len(exponents))
        decays = jnp.broadcast_to(descending([decays], decays)[0][:known], exponents.shape)
    else:  # it can only be stuck on a surface, and the exponents between are not known
        decays, known = (
            zero
            + np.append(np.zeros(step.directions - 1), -np.inf).astype(zero.dtype)[:count, None],
            1 + (step.directions == 2),
        )
    at_rest = (jnp.minimum(decays, fates.exponent), jnp.zeros_like(decays), known)
    exponents, errors, resolved = where(is_at_rest, at_rest, (exponents, errors, resolved))
    spectrum = described(exponents, errors, resolved, fates, samples * time)
    is_cycle = (fates.period > 0) | (fates.regime == Regime.LONG_PERIOD)
    dimension = jnp.where(is_cycle, len(exponents) - count, spectrum.kaplan_yorke)
    return spectrum._replace(kaplan_yorke=jnp.where(fates.regime == Regime.STEADY, 0, dimension))
