"""The spread of the sites along an orbit, and the stability of the state in which all are equal.

If equal sites stay equal, a tangent's mean over the sites is the part along that state. Taking it
out in every step leaves the differences between sites, whose growth is the largest transverse
exponent (Pecora and Carroll 1998, doi:10.1103/PhysRevLett.80.2109). The orbit is put back on the
state in every step too, so the exponent is found where synchrony is unstable.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scanner.backend.blocks import BlockMap, first_of, largest
from scanner.backend.compiler.elementary import log_magnitude
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.device import Column
from scanner.backend.engine import Engine
from scanner.backend.krylov import generic_vector
from scanner.measures.averaging import Walk, average, walk_from
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Settings, tolerances_of
from scanner.measures.spectrum.exponents import mean_growth
from scanner.measures.synchrony import Synchrony

_TRIALS = 32  # of a flow's integrator, after which the tangent is rescaled, sample or not


class Found(NamedTuple):
    synchrony: Array
    sync_error: Array
    transverse_lyapunov: Array
    transverse_lyapunov_error: Array
    is_unlike: Array  # equal sites do not stay equal


def measured(engine: Engine, fates: Fates, start: Column, settings: Settings, shown: int) -> Found:
    """The first `shown` arrays count in the spread. Any others are their delayed values."""
    batch = engine.start(start_spread, fates.parameters, (fates,))
    spread = average(batch, _Spread(shown), settings.samples, warm_up=settings.transient // 2)
    batch = engine.start(start_transverse, fates.parameters, (fates, start, spread))
    transverse = average(batch, _Transverse(), settings.samples, warm_up=settings.transient)
    return engine.compute(finish_synchrony, fates.parameters, (fates, spread, transverse))


def _for_arrays(
    step: BlockMap,
    vector: Array,
    of_array: Callable[[Array], Array],
    of_others: Callable[[Array], Array],
) -> Array:
    edges = sorted({0, len(vector), *(x for rows in step.sites for x in (rows.start, rows.stop))})
    parts = []
    for first, stop in pairwise(edges):
        function = of_array if range(first, stop) in step.sites else of_others
        parts.append(jnp.broadcast_to(function(vector[first:stop]), vector[first:stop].shape))
    return jnp.concatenate(parts)


def _as_first_site(step: BlockMap, state: Array) -> Array:
    return _for_arrays(step, state, lambda x: x[:1], lambda x: x)


def _differences(step: BlockMap, vector: Array) -> Array:
    return _for_arrays(step, vector, lambda x: x - x.mean(axis=0), jnp.zeros_like)


def _deviations(step: BlockMap, state: Array) -> Array:
    """Returns each site's offset from the mean, the short way round a circle."""
    return _differences(step, step.offset(state, _as_first_site(step, state)))


def _spread(step: BlockMap, state: Array, shown: int) -> Array:
    squares = _deviations(step, state) ** 2
    return jnp.sqrt(
        sum(squares[rows.start : rows.stop].mean(axis=0) for rows in step.sites[:shown])
    )


@dataclass(frozen=True)
class _Spread:
    shown: int

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        return step(step.unlocked(state)), memory, _spread(step, state, self.shown)[None]


def start_spread(step: BlockMap, fates: Fates) -> Walk:
    return walk_from(fates, jnp.zeros_like(fates.point[:1]), fates.is_bounded, 1)


@dataclass(frozen=True)
class _Transverse:
    """Its memory is the tangent. Its values are the growth, the time, and how far a step has taken
    the sites apart, as a share of the state."""

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        if step.flow and step.flow.has_section:
            trials = jnp.full_like(state[0], _TRIALS)
            image, tangent = step.of_flow(FlowProgram.along_for, state, memory, trials)
            image = step.wrap(image)
        else:
            image, tangent = step.push_one(state, memory)
        tangent, together = _differences(step, tangent), _as_first_site(step, image)
        length = largest(tangent)
        size = jnp.maximum(largest(step.free(state)), largest(step.free(image)))
        apart = largest(step.offset(image, together)) / jnp.where(size > 0, size, 1)
        values = jnp.stack([log_magnitude(length), step.stepping.elapsed(image), apart])
        return together, jnp.where(length > 0, tangent * (1 / length), memory), values


def _is_together(step: BlockMap, fates: Fates, spread: Walk) -> Array:
    size = jnp.stack([fates.size[rows.start : rows.stop].max(axis=0) for rows in step.sites])
    return spread.mean[0] <= tolerances_of(step).near * size.max(axis=0)


def start_transverse(step: BlockMap, fates: Fates, start: Array, spread: Walk) -> Walk:
    """The synchronous orbit is the cell's own if that is one, and else starts at the mean start."""
    point = jnp.where(_is_together(step, fates, spread), step.stepping.resumed(fates.point), start)
    point = _as_first_site(step, step.wrap(point - _deviations(step, point)))
    own = replace(fates, point=point, period=jnp.zeros_like(fates.period))
    tangent = _differences(step, generic_vector(point))
    return walk_from(own, tangent / largest(tangent), jnp.ones_like(fates.is_slow), 3)


def finish_synchrony(step: BlockMap, fates: Fates, spread: Walk, transverse: Walk) -> Found:
    is_bounded = jnp.isfinite(transverse.state).all(axis=0)
    is_unlike = is_bounded & (transverse.high[2] > tolerances_of(step).solved)
    time = jnp.where(is_bounded & ~is_unlike, transverse.mean[1], jnp.nan)
    exponent, error = mean_growth(transverse)[0] / time, transverse.error[0] / time
    is_together = _is_together(step, fates, spread)
    synchrony = first_of(
        (~fates.is_bounded, Synchrony.DIVERGENT),
        (is_together & (exponent > 3 * error + tolerances_of(step).near), Synchrony.UNSTABLE),
        (is_together, Synchrony.SYNCHRONOUS),
        (exponent < -3 * error - tolerances_of(step).near, Synchrony.COEXISTING),
        otherwise=Synchrony.APART,
    )
    return Found(synchrony.astype(jnp.int8), spread.mean[0], exponent, error, is_unlike)
