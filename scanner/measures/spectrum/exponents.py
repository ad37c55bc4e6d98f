"""All the Lyapunov exponents of bounded orbits, each by the most exact way that applies.

one variable    the orbit measure's own exponent
two             that, and the mean growth of areas, which is their sum
more, a cycle   the logarithms of its multipliers
otherwise       the growth of an orthonormal frame
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import BlockMap, State, descending, first_of, identity_like, join, split
from scanner.backend.compiler.elementary import log, log_magnitude
from scanner.backend.engine import Engine
from scanner.backend.kernels import Load
from scanner.backend.matrices import eigenvalues, orthogonal_part
from scanner.measures.averaging import Walk, average, walk_from
from scanner.measures.orbit.cycles import lap
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Regime
from scanner.measures.orbit.verdicts import least_signed
from scanner.measures.spectrum import Chaos


class Spectrum(NamedTuple):
    """The measure's fields."""

    spectrum: Array
    kaplan_yorke: Array
    hyperchaos: Array


@dataclass(frozen=True)
class _Area:
    """The logarithm of a planar map's Jacobian determinant."""

    def __call__(self, step: BlockMap, state: State, memory: Array) -> tuple[State, Array, Array]:
        state, tangents = step.push(state, split(identity_like(join(state))))
        (a, c), (b, d) = tangents
        return state, memory, log_magnitude(a * d - b * c)


@dataclass(frozen=True)
class _Frame:
    """The growth of each vector of a frame that is made orthonormal again after every step.

    The first k vectors span a volume that grows by the k largest exponents together, so the k-th
    vector's own growth is the k-th exponent (Benettin, Galgani, Giorgilli and Strelcyn 1980,
    doi:10.1007/BF02128236). Memory: the vectors, then the units that they are measured in.
    """

    def __call__(self, step: BlockMap, state: State, memory: Array) -> tuple[State, Array, Array]:
        units = memory[-1:]
        state, tangents = step.push(state, split(memory[:-1] * units))
        frame, lengths = _orthonormalise(join(tangents) / units)
        return state, jnp.concatenate([frame, units]), log_magnitude(lengths)


def _orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on (vector, variable, cell). A vector that vanishes stays 0."""

    def add_vector(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        frame, lengths = carry
        vector = vectors[index]
        greatest = jnp.abs(vector).max(axis=0)
        vector = orthogonal_part(vector / jnp.where(greatest > 0, greatest, 1), frame)
        length = jnp.sqrt((vector * vector).sum(axis=0))
        vector = vector / jnp.where(length > 0, length, 1)[None]
        return (
            lax.dynamic_update_index_in_dim(frame, vector, index, 0),
            lax.dynamic_update_index_in_dim(lengths, length * greatest, index, 0),
        )

    blank = jnp.zeros_like(vectors)
    return lax.fori_loop(0, len(vectors), add_vector, (blank, blank[0]))


def all_exponents(engine: Engine, fates: Fates, samples: int) -> Spectrum:
    dimension, shared = len(engine.program.circles), (float(samples),)
    if dimension == 1:
        return engine.compute(of_one_variable, None, (fates,), shared)
    if dimension == 2:
        walk = average(engine.start(start_area, fates.parameters, (fates,)), _Area(), samples)
        return engine.compute(of_two_variables, None, (fates, walk), shared)
    exact = engine.compute(from_multipliers, fates.parameters, (fates,), steps=64, load=Load.UNEVEN)
    flow = engine.start(start_frame, fates.parameters, (fates, exact))
    walk = average(flow, _Frame(), samples, warm_up=samples // 4)
    return engine.compute(of_many_variables, None, (fates, exact, walk), shared)


def of_one_variable(step: None, fates: Fates, samples: Array) -> Spectrum:
    return _described(fates.exponent[None], fates.error[None], fates, samples)


def start_area(step: BlockMap, fates: Fates) -> Walk:
    no_memory = jnp.zeros_like(fates.point[:1])
    return walk_from(fates.point, fates.period, no_memory, fates.is_bounded, 1)


def of_two_variables(step: None, fates: Fates, area: Walk, samples: Array) -> Spectrum:
    """The two exponents sum to the mean growth of areas."""
    second = jnp.where(fates.exponent == -jnp.inf, -jnp.inf, _growth(area)[0] - fates.exponent)
    errors = jnp.stack([fates.error, jnp.sqrt(fates.error**2 + area.error[0] ** 2)])
    return _described(jnp.stack([fates.exponent, second]), errors, fates, samples)


def from_multipliers(step: BlockMap, fates: Fates) -> Array:
    """A cycle's multipliers give its exponents exactly, but for those lost in their rounding.

    One above rounding to the power 0.4 keeps 60% of its digits. Smaller ones are left to the frame.
    """
    period, is_cycle = fates.period.astype(jnp.int32), fates.period > 0
    found = lap(step, fates.point, fates.size, period, jnp.zeros_like(fates.exponent))
    moduli = eigenvalues(jnp.where(is_cycle, found.jacobian, 0)).modulus
    is_resolved = moduli > jnp.finfo(moduli.dtype).eps ** 0.4  # the matrix's entries are near 1
    exponents = (log(moduli) + found.log_factor) / period.astype(moduli.dtype)
    return jnp.where(is_resolved, exponents, jnp.nan)


def start_frame(step: BlockMap, fates: Fates, exact: Array) -> Walk:
    dimension, dtype = len(exact), exact.dtype
    frame = np.linalg.qr(np.cos(np.arange(dimension**2) ** 2).reshape(dimension, -1))[0]
    widths = fates.extent / fates.extent.max(axis=0)
    units = jnp.where(widths > jnp.finfo(dtype).eps, widths, 1)
    vectors = jnp.broadcast_to(jnp.asarray(frame[..., None], dtype), (dimension, *exact.shape))
    memory = jnp.concatenate([vectors, units[None]])
    is_wanted = fates.is_bounded & jnp.isnan(exact[-1])
    return walk_from(fates.point, jnp.zeros_like(fates.period), memory, is_wanted, dimension)


def of_many_variables(
    step: None, fates: Fates, exact: Array, frame: Walk, samples: Array
) -> Spectrum:
    growths = _growth(frame)
    exponents = jnp.where(jnp.isnan(exact), descending([growths], growths)[0], exact)
    return _described(exponents, jnp.where(jnp.isnan(exact[-1]), frame.error, 0), fates, samples)


def _growth(walk: Walk) -> Array:
    has_vanished = walk.low < math.log(jnp.finfo(walk.low.dtype).tiny) + 1
    return jnp.where(has_vanished, -jnp.inf, walk.mean)


def _described(exponents: Array, errors: Array, fates: Fates, samples: Array) -> Spectrum:
    spectrum, errors = descending([exponents], exponents, errors)
    regime = fates.regime
    # On a torus the sign of a zero exponent is noise, and the dimension would jump with it.
    noise = jnp.maximum(3 * errors, 2 * jnp.abs(spectrum[0]))
    is_zero = (regime == Regime.QUASIPERIODIC) & (spectrum >= -noise)
    dimension = first_of(
        ((regime == Regime.PERIODIC) | (regime == Regime.LONG_PERIOD), 0),
        (regime == Regime.UNDECIDED, jnp.nan),
        otherwise=kaplan_yorke(jnp.where(is_zero, 0, spectrum)),
    )
    chaos = first_of(
        (~fates.is_bounded, Chaos.DIVERGENT),
        (regime != Regime.CHAOTIC, Chaos.NOT_CHAOTIC),
        ((spectrum > least_signed(errors, samples)).sum(axis=0) > 1, Chaos.HYPERCHAOTIC),
        otherwise=Chaos.CHAOTIC,
    )
    return Spectrum(spectrum, dimension, chaos.astype(jnp.int8))


def kaplan_yorke(spectrum: Array) -> Array:
    """Where the running sum of the descending exponents passes through 0.

    Volumes of that dimension neither grow nor shrink, which estimates the attractor's own (Kaplan
    and Yorke 1979, doi:10.1007/BFb0064319).
    """
    row = jnp.arange(len(spectrum))
    before = jnp.where((row < row[:, None])[..., None], spectrum, 0).sum(axis=1)
    shares = jnp.where(spectrum >= 0, 1, jnp.clip(before / -spectrum, 0, 1))
    return jnp.where(before < 0, 0, shares).sum(axis=0)
