"""All the Lyapunov exponents of bounded orbits."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.compiler.polynomials import log_magnitude
from scanner.engine.block_map import BlockMap
from scanner.engine.engine import Engine
from scanner.engine.states import State, join, split
from scanner.measures.averaging import Averages, average
from scanner.measures.columns import Values, pick
from scanner.measures.multipliers import multipliers
from scanner.measures.orbit import kernels
from scanner.measures.orbit.fates import Fates


@dataclass(frozen=True)
class _Area:
    """The logarithm of a planar map's Jacobian determinant."""

    count = 1

    def __call__(self, step: BlockMap, state: State, memory: Array) -> tuple[State, Array, Array]:
        state, tangents = kernels.push(step, state, split(kernels.identity_like(join(state))))
        (a, c), (b, d) = tangents
        return state, memory, log_magnitude(a * d - b * c)


@dataclass(frozen=True)
class _Frame:
    """The growth of each vector of an orthonormal frame (Benettin, Galgani, Giorgilli, Strelcyn).

    Memory: the vectors, then the units that they are measured in.
    """

    count: int

    def __call__(self, step: BlockMap, state: State, memory: Array) -> tuple[State, Array, Array]:
        units = memory[-1:]
        state, tangents = kernels.push(step, state, split(memory[:-1] * units))
        frame, lengths = _orthonormalise(join(tangents) / units)
        return state, jnp.concatenate([frame, units]), log_magnitude(lengths)


def _orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on (vector, variable, cell). A vector that vanishes stays 0."""

    def add_vector(index: Any, carry: Any) -> Any:
        frame, lengths = carry
        vector = vectors[index]
        greatest = jnp.abs(vector).max(axis=0)
        vector = vector / jnp.where(greatest > 0, greatest, 1)[None]
        for _ in range(2):  # twice, which makes it accurate
            vector -= (frame * (frame * vector[None]).sum(axis=1, keepdims=True)).sum(axis=0)
        length = jnp.sqrt((vector * vector).sum(axis=0))
        vector = vector / jnp.where(length > 0, length, 1)[None]
        return (
            lax.dynamic_update_index_in_dim(frame, vector, index, 0),
            lax.dynamic_update_index_in_dim(lengths, length * greatest, index, 0),
        )

    blank = jnp.zeros_like(vectors)
    return lax.fori_loop(0, len(vectors), add_vector, (blank, blank[0]))


def all_exponents(engine: Engine, fates: Fates, samples: int) -> tuple[Values, Values]:
    """In descending order, with their errors."""
    if len(fates.point) == 1:
        return fates.exponent[None], fates.error[None]
    if len(fates.point) == 2:  # the two sum to the mean growth of areas
        area = average(engine, _Area(), fates, np.zeros((1, len(fates))), samples)
        second = np.where(
            fates.exponent == -np.inf, -np.inf, _growth(engine, area) - fates.exponent
        )
        exponents = np.vstack([fates.exponent, second])
        errors = np.vstack([fates.error, np.hypot(fates.error, area.error)])
    else:
        exponents, errors = _of_many_variables(engine, fates, samples)
    order = np.argsort(-exponents, axis=0, kind="stable")
    return np.take_along_axis(exponents, order, 0), np.take_along_axis(errors, order, 0)


def _growth(engine: Engine, found: Averages) -> Values:
    has_vanished = found.low < np.log(np.finfo(engine.dtype).tiny) + 1
    return np.where(has_vanished, -np.inf, found.mean)


def _of_many_variables(engine: Engine, fates: Fates, samples: int) -> tuple[Values, Values]:
    """A cycle's multipliers give its exponents exactly, but for those lost in their rounding."""
    dimension = len(fates.point)
    exponents, errors = np.full(fates.point.shape, np.nan), np.zeros(fates.point.shape)
    is_cycle = fates.period > 0
    if is_cycle.any():
        exponents[:, is_cycle] = _from_multipliers(engine, fates[is_cycle])
    places = np.flatnonzero(np.isnan(exponents[-1]))
    if places.size:
        rest = replace(fates[places], period=np.zeros(places.size, int))
        frame = np.linalg.qr(np.cos(np.arange(dimension**2) ** 2).reshape(dimension, -1))[0]
        widths = rest.extent / rest.extent.max(axis=0)
        units = np.where(widths > np.finfo(engine.dtype).eps, widths, 1)
        memory = np.concatenate([frame[..., None] * np.ones(places.size), units[None]])
        found = average(engine, _Frame(dimension), rest, memory, samples, warm_up=samples // 4)
        sampled = -np.sort(-_growth(engine, found), axis=0)
        exact = pick(exponents, places)
        exponents[:, places] = np.where(np.isnan(exact), sampled, exact)
        errors[:, places] = found.error
    return exponents, errors


def _from_multipliers(engine: Engine, cycles: Fates) -> Values:
    none = np.zeros(len(cycles))
    per_cell = (cycles.point, cycles.size, cycles.period, none, cycles.period)
    jacobian, log_factor, *_ = engine.run(kernels.lap, cycles.parameters, per_cell, sparse=True)
    moduli = np.abs(multipliers(jacobian))
    is_resolved = moduli > np.finfo(engine.dtype).eps ** 0.4  # the matrix's entries are near 1
    return np.where(is_resolved, (np.log(moduli) + log_factor) / cycles.period, np.nan)
