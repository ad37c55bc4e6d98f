"""All the Lyapunov exponents of bounded orbits, each by the most exact way that applies.

    one variable    the orbit measure's own exponent
    two             that, and the mean growth of areas, which is their sum
    more, a cycle   the logarithms of its multipliers
    otherwise       the growth of an orthonormal frame

A direction that one step shrinks to within rounding of the others cannot be measured so. If only
the last does, the growth of volumes gives its exponent. Otherwise the exponent found is an upper
bound, and `spectrum_resolved` says so.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import (
    BlockMap,
    descending,
    first_of,
    identity_like,
    largest,
    where,
)
from scanner.backend.compiler.determinant import log_determinant
from scanner.backend.compiler.elementary import log, log_magnitude
from scanner.backend.engine import Engine
from scanner.backend.kernels import Load
from scanner.backend.matrices import eigenvalues, orthogonal_part
from scanner.common.tables import Table
from scanner.measures.averaging import (
    Walk,
    average,
    estimate,
    walk_from,
)
from scanner.measures.growing import STRIDE, Growing
from scanner.measures.orbit.fates import Fates, Held
from scanner.measures.orbit.laps import is_large, lap
from scanner.measures.orbit.sampling import generic_direction
from scanner.measures.orbit.settings import Regime
from scanner.measures.orbit.verdicts import least_signed
from scanner.measures.spectrum import Chaos

_NOISE = 16  # roundings of its terms, below which a length or a determinant has no digit left


class Spectrum(NamedTuple):
    """The measure's fields."""

    spectrum: Held
    kaplan_yorke: Held
    hyperchaos: Held
    spectrum_resolved: Held
    torus_dimension: Held


@dataclass(frozen=True)
class _Volume:
    """The growth of volumes, and 1 if that is above rounding."""

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        state, tangents = step.push_free(state, identity_like(step.free(state)))
        logarithm, is_resolved = log_determinant(tangents, _NOISE * step.noise)
        growth = jnp.maximum(logarithm, math.log(jnp.finfo(memory.dtype).tiny))
        return state, memory, jnp.stack([growth, is_resolved.astype(memory.dtype)])


class _Spanning(NamedTuple):
    state: Array
    area: Growing
    tangent: Growing
    margin: Array  # the least of a determinant over its rounding


@dataclass(frozen=True)
class _Area:
    """The growth of a planar map's areas, which is its determinant, and of a tangent.

    Memory: that tangent, whose larger component is 1; and 1 until rounding hides a determinant.
    """

    steps: int

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        def take_step(_: Array, so_far: _Spanning) -> _Spanning:
            state, area, tangent, least = so_far
            state, ((a, c), (b, d)) = step.push_free(state, identity_like(step.free(state)))
            factor, (u, v) = a * d - b * c, tangent.vector
            margin = jnp.abs(factor) - _NOISE * step.noise * jnp.abs(a * d)
            return _Spanning(
                state,
                area.into(area.vector * factor),
                tangent.into(jnp.stack([a * u + b * v, c * u + d * v])),
                jnp.where(margin < least, margin, least),
            )

        unit = jnp.ones_like(memory[:1])
        first = _Spanning(state, Growing.of(unit), Growing.of(memory[:2]), unit[0])
        last = lax.fori_loop(0, self.steps, take_step, first)
        _, of_area = last.area.ended(self.steps, unit)
        tangent, along = last.tangent.ended(self.steps, memory[:2])
        memory = jnp.concatenate([tangent, jnp.where(last.margin < 0, 0, memory[2:])])
        return last.state, memory, jnp.stack([of_area, along])


@dataclass(frozen=True)
class _Frame:
    """The growth of each vector of a frame that is made orthonormal again after every step.

    The first k vectors span a volume that grows by the k largest exponents together, so the k-th
    vector's own growth is the k-th exponent (Benettin, Galgani, Giorgilli and Strelcyn 1980,
    doi:10.1007/BF02128236). Memory: the vectors, then the units that they are measured in. The
    last value counts the leading vectors that are above rounding.
    """

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        units = memory[-1:]
        state, tangents = step.push_free(state, memory[:-1] * units)
        vectors = tangents / units
        frame, lengths = _orthonormalise(vectors)
        is_lost = lengths < _NOISE * step.noise * jnp.abs(vectors).max(axis=(0, 1))
        resolved = jnp.where(is_lost, jnp.arange(len(frame))[:, None], len(frame)).min(axis=0)
        values = jnp.concatenate([log_magnitude(lengths), resolved[None].astype(lengths.dtype)])
        return state, jnp.concatenate([frame, units]), values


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
    return lax.fori_loop(0, len(vectors), add_vector, (blank, blank[:, 0]))


def all_exponents(engine: Engine, fates: Fates, samples: int, count: int | None) -> Spectrum:
    """With a `count`, returns only so many of the leading ones."""
    dimension, shared = engine.program.directions, (float(samples),)
    if count:
        given = (fates, *multipliers_and_frame(engine, fates, samples, count))
        return engine.compute(of_leading, None, given, shared)
    if dimension == 1:
        return engine.compute(of_one_variable, None, (fates,), shared)
    if dimension == 2:
        batch = engine.start(start_area, fates.parameters, (fates,))
        # In more laps than one, a dying variable could sink to where a deep map distorts it.
        walk = average(batch, _Area(STRIDE), samples, stride=STRIDE, on_cycles=_Area(1))
        return engine.compute(of_two_variables, None, (fates, walk), shared)
    exact, walk = multipliers_and_frame(engine, fates, samples)
    batch = engine.start(start_volume, fates.parameters, (fates, exact, walk))
    volume = average(batch, _Volume(), samples)
    return engine.compute(of_many_variables, None, (fates, exact, walk, volume), shared)


def multipliers_and_frame(
    engine: Engine, fates: Fates, samples: int, count: int | None = None
) -> tuple[Array, Walk]:
    options: Table = {"steps": 64, "load": Load.UNEVEN, "count": count}
    exact = engine.compute(from_multipliers, fates.parameters, (fates,), **options)
    batch = engine.start(start_frame, fates.parameters, (fates, exact))
    return exact, average(batch, _Frame(), samples, warm_up=samples // 4)


def of_one_variable(step: None, fates: Fates, samples: Array) -> Spectrum:
    return described(fates.exponent[None], fates.error[None], 1, fates, samples)


def start_area(step: BlockMap, fates: Fates) -> Walk:
    """Where one variable does not act on the other, its axis is invariant.

    The growths along and across that axis are then the diagonal of the Jacobian, from the first
    step on.
    """
    x_axis, y_axis = axes = identity_like(step.free(fates.point))
    (_, c), (b, _) = step.push_free(fates.point, axes)[1]
    tangent = first_of((c == 0, x_axis), (b == 0, y_axis), otherwise=generic_direction(x_axis))
    memory = jnp.concatenate([tangent / largest(tangent), jnp.ones_like(tangent[:1])])
    return walk_from(fates, memory, fates.is_bounded, 2)


def of_two_variables(step: None, fates: Fates, area: Walk, samples: Array) -> Spectrum:
    """The two exponents sum to the mean growth of areas.

    That difference carries the noise of both, which can hide a zero such as a forcing's. So if one
    part of the area's growth is far steadier, and is the lesser, it is taken instead.
    """
    (growth, along), (area_error, along_error) = mean_growth(area), area.error
    across, across_error = estimate(area.sums[:, 0] - area.sums[:, 1])
    second = jnp.where(fates.exponent == -jnp.inf, -jnp.inf, growth - fates.exponent)
    error = jnp.sqrt(fates.error**2 + area_error**2)
    steady, noise = where(along_error < across_error, (along, along_error), (across, across_error))
    # Weak chaos can have a negative mean in this window. Its steady part must then fit the
    # difference, and lie clearly below the first exponent, or it may be that exponent again.
    is_not_the_chaos = (fates.regime == Regime.CHAOTIC) & (steady < least_signed(noise, samples))
    is_not_the_chaos &= (steady + 3 * noise < fates.exponent / 2) & (steady - second < 10 * error)
    # A cycle's sum is exact, and so is that of a constant determinant.
    is_better = (fates.period == 0) & jnp.isfinite(second) & (4 * noise < area_error)
    is_better &= (2 * steady < growth) | is_not_the_chaos
    second, error = where(is_better, (steady, noise), (second, error))
    exponents, errors = jnp.stack([fates.exponent, second]), jnp.stack([fates.error, error])
    return described(exponents, errors, 1 + area.memory[2], fates, samples)


def from_multipliers(step: BlockMap, fates: Fates, *, count: int | None) -> Array:
    """A cycle's multipliers give its exponents exactly, but for those lost in their rounding.

    One above rounding to the power 0.4 keeps 60% of its digits. Smaller ones are left to the frame.
    So are all of a large model's, if only its leading exponents are wanted.
    """
    if count and is_large(step):
        return jnp.full((count, len(fates)), jnp.nan, step.dtype)
    period, is_cycle = fates.period.astype(jnp.int32), fates.period > 0
    found = lap(step, fates.point, fates.size, period, fates.size, is_whole=True)
    moduli = eigenvalues(jnp.where(is_cycle, found.jacobian, 0)).modulus
    moduli = moduli[: len(moduli) - len(step.clocks)]  # theirs are 0
    is_resolved = moduli > step.noise**0.4  # the matrix's entries are near 1
    exponents = (log(moduli) + found.log_factor) / period.astype(moduli.dtype)
    return jnp.where(is_resolved, exponents, jnp.nan)[:count]


def start_frame(step: BlockMap, fates: Fates, exact: Array) -> Walk:
    dimension, dtype = len(exact), exact.dtype
    rows = len(step.circles) - len(step.clocks)
    frame = np.linalg.qr(np.cos(np.arange(rows * dimension) ** 2).reshape(rows, -1))[0]
    frame = frame if dimension == rows else frame.T
    widths = step.free(fates.extent) / step.free(fates.extent).max(axis=0)
    units = jnp.where(widths > jnp.finfo(dtype).eps, widths, 1)
    vectors = jnp.broadcast_to(jnp.asarray(frame[..., None], dtype), (dimension, *units.shape))
    memory = jnp.concatenate([vectors, units[None]])
    is_wanted = fates.is_bounded & jnp.isnan(exact[-1])
    if step.flow and dimension < rows:
        is_wanted &= step.stepping.is_sample(fates.point)
    elif step.flow:  # the last exponent comes from the volumes, and a section has one less
        is_wanted = step.stepping.is_sample(fates.point) & jnp.isnan(
            exact[-2 - step.flow.has_section]
        )
    # One lap of a cycle is too short for the frame to align.
    return walk_from(
        replace(fates, period=jnp.zeros_like(fates.period)), memory, is_wanted, dimension + 1
    )


def resolved_count(exact: Array, frame: Walk) -> Array:
    return jnp.fmax(frame.low[-1], (~jnp.isnan(exact)).sum(axis=0).astype(exact.dtype))


def start_volume(step: BlockMap, fates: Fates, exact: Array, frame: Walk) -> Walk:
    lacks_one = fates.is_bounded & (resolved_count(exact, frame) == len(exact) - 1)
    return walk_from(fates, jnp.zeros_like(exact[:1]), lacks_one, 2)


def of_many_variables(
    step: None, fates: Fates, exact: Array, frame: Walk, volume: Walk, samples: Array
) -> Spectrum:
    growths, has_volume = mean_growth(frame)[:-1], volume.low[1] == 1
    exponents = jnp.where(jnp.isnan(exact), descending([growths], growths)[0], exact)
    last = jnp.where(has_volume, mean_growth(volume)[0] - exponents[:-1].sum(axis=0), exponents[-1])
    exponents = jnp.concatenate([exponents[:-1], last[None]])
    errors = jnp.where(jnp.isnan(exact[-1]), frame.error[:-1], 0)
    return described(exponents, errors, resolved_count(exact, frame) + has_volume, fates, samples)


def leading_exponents(exact: Array, frame: Walk) -> tuple[Array, Array]:
    """Returns them for one step, with their errors."""
    growths = mean_growth(frame)[:-1]
    growths, errors = descending([growths], growths, frame.error[:-1])
    return where(jnp.isnan(exact), (growths, errors), (exact, 0))


def of_leading(step: None, fates: Fates, exact: Array, frame: Walk, samples: Array) -> Spectrum:
    exponents, errors = leading_exponents(exact, frame)
    is_first = (np.arange(len(exact)) == 0)[:, None] & (fates.period > 0)
    exponents, errors = where(is_first, (fates.exponent, fates.error), (exponents, errors))
    return partly_described(
        described(exponents, errors, resolved_count(exact, frame), fates, samples)
    )


def partly_described(leading: Spectrum) -> Spectrum:
    """The dimension is unknown if the volumes of all these directions still grow."""
    is_beyond = leading.kaplan_yorke >= len(leading.spectrum)
    return leading._replace(kaplan_yorke=jnp.where(is_beyond, jnp.nan, leading.kaplan_yorke))


def mean_growth(walk: Walk) -> Array:
    has_vanished = walk.low < math.log(jnp.finfo(walk.low.dtype).tiny) + 1
    return jnp.where(has_vanished, -jnp.inf, walk.mean)


def described(
    exponents: Array, errors: Array, resolved: Array | int, fates: Fates, samples: Array
) -> Spectrum:
    spectrum, errors = descending([exponents], exponents, errors)
    regime = fates.regime
    # On a torus the sign of a zero exponent is noise, and the dimension would jump with it.
    noise = jnp.maximum(3 * errors, 2 * jnp.abs(spectrum[0]))
    is_zero = (regime == Regime.QUASIPERIODIC) & (spectrum >= -noise)
    dimension = first_of(
        ((fates.period > 0) | (regime == Regime.LONG_PERIOD) | (regime == Regime.ENTRAINED), 0),
        (regime == Regime.UNDECIDED, jnp.nan),
        otherwise=kaplan_yorke(jnp.where(is_zero, 0, spectrum)),
    )
    chaos = first_of(
        (~fates.is_bounded, Chaos.DIVERGENT),
        (regime != Regime.CHAOTIC, Chaos.NOT_CHAOTIC),
        ((spectrum > least_signed(errors, samples)).sum(axis=0) > 1, Chaos.HYPERCHAOTIC),
        otherwise=Chaos.CHAOTIC,
    )
    resolved = jnp.where(jnp.isnan(spectrum[0]), 0, resolved)
    zeros = is_zero.sum(axis=0, dtype=jnp.int32).astype(jnp.int16)
    return Spectrum(spectrum, dimension, chaos.astype(jnp.int8), resolved.astype(jnp.int16), zeros)


def kaplan_yorke(spectrum: Array) -> Array:
    """Where the running sum of the descending exponents passes through 0.

    Volumes of that dimension neither grow nor shrink, which estimates the attractor's own (Kaplan
    and Yorke 1979, doi:10.1007/BFb0064319).
    """
    row = jnp.arange(len(spectrum))
    before = jnp.where((row < row[:, None])[..., None], spectrum, 0).sum(axis=1)
    shares = jnp.where(spectrum >= 0, 1, jnp.clip(before / -spectrum, 0, 1))
    return jnp.where(before < 0, 0, shares).sum(axis=0)
