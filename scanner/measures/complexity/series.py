"""Tests of one series of values, with shape (value, cell). It never leaves its block of cells."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import BlockMap, first_of, repeat
from scanner.backend.compiler.elementary import log
from scanner.backend.device import Column
from scanner.backend.engine import DONE, Engine
from scanner.common.arrays import Values
from scanner.common.tables import Table
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Regime

_FREQUENCIES = 31  # of the 0-1 test; an odd number has a median
_MOST_LAGS = 400
_BLOCK, _BINS = 3, 8  # rows of a block of sums, and bins, that fit in registers for one pass
_MOST_COMPARED = 2048  # values for the sample entropy, whose cost grows with their square
_FLAT = 64  # times the noise of a step: a series that varies less is constant
_ON_CYCLE, _ELSEWHERE = 1, 2  # the stages


class _Record(NamedTuple):
    stage: Array
    point: Array
    period: Array
    values: Array  # a row for each test
    is_flat: Array


def examine(
    engine: Engine,
    parameters: Column,
    fates: Fates,
    tests: tuple[str, ...],
    length: int,
    order: int,
) -> tuple[Values, Values]:
    """Returns a row for each test, and flags the cells whose series is constant."""
    given = (fates.point, fates.period, fates.regime)
    batch = engine.start(begin_tests, parameters, given, count=len(tests))
    # As a multiple of a map's steps, which decides how many cells go into one launch.
    effort = (length // 16 if "sample_entropy" in tests else 8) // engine.program.kind.effort
    for stage in (_ON_CYCLE, _ELSEWHERE):
        options: Table = {"tests": tests, "length": length, "order": order}
        batch.run(
            stage, apply_tests, steps=length * (1 + effort), **options, is_cycle=stage == _ON_CYCLE
        )
    return engine.fetch((batch.record.values, batch.record.is_flat))


def begin_tests(
    step: BlockMap, point: Array, period: Array, regime: Array, *, count: int
) -> _Record:
    is_constant = (period == 1) | (regime == Regime.STEADY)
    goes_on = step.stepping.is_sample(point) & ~is_constant
    stage = first_of((~goes_on, DONE), (period > 0, _ON_CYCLE), otherwise=_ELSEWHERE)
    values = jnp.where(is_constant, 0, jnp.full((count, period.size), jnp.nan, point.dtype))
    return _Record(stage.astype(jnp.int8), point, period, values, is_constant)


def apply_tests(
    step: BlockMap,
    record: _Record,
    *,
    is_cycle: bool,
    tests: tuple[str, ...],
    length: int,
    order: int,
) -> _Record:
    if is_cycle:
        last, series = record.point, _repeated_lap(step, record.point, record.period, length)
    else:
        last, series = _series(step, record.point, length)
    mean = _total(series) * (1 / length)
    deviation = jnp.sqrt(_total((series - mean) ** 2) * (1 / length))
    is_flat = deviation <= _FLAT * step.noise * jnp.abs(mean)
    scaled = (series - mean) * jnp.where(is_flat, 0, 1 / deviation)
    methods: dict[str, Callable[[], Array]] = {
        "zero_one": lambda: 0 * mean if is_cycle else zero_one(scaled),
        "permutation_entropy": lambda: permutation_entropy(series, order),
        "spectral_entropy": lambda: spectral_entropy(scaled),
        "sample_entropy": lambda: sample_entropy(series[:_MOST_COMPARED]),
    }
    values = jnp.where(is_flat, 0, jnp.stack([methods[name]() for name in tests]))
    is_sound = jnp.isfinite(deviation) & step.stepping.is_sample(last)
    return record._replace(
        stage=jnp.full_like(record.stage, DONE),
        values=jnp.where(is_sound, values, jnp.nan),
        is_flat=is_flat,
    )


def _series(step: BlockMap, point: Array, length: int) -> tuple[Array, Array]:
    """Returns the last state, and the series."""

    def take_step(state: Array, _: None) -> tuple[Array, Array]:
        state, (value,) = step.observing(state)
        return state, value

    return lax.scan(take_step, point, length=length)


def _repeated_lap(step: BlockMap, point: Array, period: Array, length: int) -> Array:
    """Takes far fewer steps, and keeps the values that should be equal so."""
    lap = jnp.minimum(period.astype(jnp.int32), length)

    def take_step(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        state, (value,) = step.observing(so_far[0])
        return state, lax.dynamic_update_index_in_dim(so_far[1], value, index, 0)

    def recall(place: Array, _: None) -> tuple[Array, Array]:
        (value,) = jnp.take_along_axis(values, place[None], axis=0, mode="promise_in_bounds")
        return jnp.where(place + 1 < lap, place + 1, 0), value

    values = repeat(lap.max(), take_step, (point, jnp.zeros((length, lap.size), step.dtype)))[1]
    return lax.scan(recall, 0 * lap, length=length)[1]


def _total(values: Array) -> Array:
    """Several sums side by side do not wait for each other."""
    return values.reshape(-1, 2, values.shape[-1]).sum(axis=0).sum(axis=0)


def _entropy(weights: Array, count: int) -> Array:
    """Returns Shannon's, as a share of the most that so many weights can have."""
    shares = weights * (1 / weights.sum(axis=0))
    terms = jnp.where(shares > 0, shares * log(jnp.where(shares > 0, shares, 1)), 0)
    return jnp.clip(terms.sum(axis=0) * (-1 / math.log(count)), 0, 1) + 0.0


def zero_one(series: Array) -> Array:
    """Returns the median K of the correlation method (Gottwald and Melbourne 2009,
    doi:10.1137/080718851), for a series with mean 0. A confirmed cycle is given the limit, 0.

    The series drives a walk in the plane, turning by c in each step. The walk's mean square
    displacement after n steps is the sum of (n - |l|) cos(l c) times the autocovariance at each lag
    l below n. It stays bounded for regular motion, and grows as n does in chaos. K is its
    correlation with n, up to a tenth of the length. A stretch may run off an end of the series.
    """
    length = len(series)
    lags = min(length // 10, _MOST_LAGS) // _BLOCK * _BLOCK
    covariances = _covariances(series, lags)
    turns = np.pi * (0.2 + 0.6 * (np.arange(1, _FREQUENCIES + 1) * 0.6180339887498949 % 1))
    steps = np.arange(1, lags + 1)
    waves = np.cos(np.outer(turns, steps - 1)) * np.where(steps > 1, 2, 1)
    centred = (steps - steps.mean()) / np.linalg.norm(steps - steps.mean())
    waves, centred, per_stretch = (
        jnp.asarray(x, series.dtype) for x in (waves, centred, 1 / (length + steps - 1))
    )

    def add_lag(so_far: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[tuple, None]:
        wave, covariance, share, weight = given
        slope = so_far[0] + wave * covariance
        value = (square := so_far[1] + slope) * share
        sums = (so_far[2] + value, so_far[3] + value**2, so_far[4] + value * weight)
        return (slope, square, *sums), None

    def correlation(own: Array) -> Array:
        given, zeros = (own, covariances, per_stretch, centred), (jnp.zeros_like(series[0]),) * 5
        _, _, total, squares, product = lax.scan(add_lag, zeros, given)[0]
        spread = squares - total * total * (1 / lags)
        return jnp.where(spread > 0, product / jnp.sqrt(spread), 0)

    each = lax.map(correlation, waves)
    below = (each[:, None] > each).sum(axis=1, dtype=jnp.int32)
    return jnp.clip(jnp.where(below <= _FREQUENCIES // 2, each, -1).max(axis=0), -1, 1)


def _covariances(series: Array, lags: int) -> Array:
    """Returns the sums of x[t] x[t + l], for each lag l. They are the diagonals of small blocks of
    products, in which each value that is read serves several lags."""
    length, cells = -(-len(series) // _BLOCK) * _BLOCK, series.shape[-1]
    padded = jnp.concatenate(
        [series, jnp.zeros((length - len(series) + lags, cells), series.dtype)]
    )

    def block_at(index: Array) -> Array:
        later = lax.dynamic_slice_in_dim(
            padded, _BLOCK * index, length, allow_negative_indices=False
        )
        pair = (x.reshape(-1, _BLOCK, cells) for x in (padded[:length], later))
        return jnp.einsum("tic,tjc->cij", *pair).transpose(1, 2, 0)

    blocks = lax.map(block_at, jnp.arange(lags // _BLOCK + 1, dtype=jnp.int32))
    row, lag = np.ogrid[:_BLOCK, :lags]
    block, column = np.divmod(row + lag, _BLOCK)
    return blocks.reshape(-1, cells)[(block * _BLOCK + row) * _BLOCK + column].sum(axis=0)


def permutation_entropy(series: Array, order: int) -> Array:
    """Returns the entropy of the orders in which so many successive values lie (Bandt and Pompe
    2002, doi:10.1103/PhysRevLett.88.174102). Of two equal values, the earlier is the less."""
    count, patterns = len(series) - order + 1, math.factorial(order)
    each = [series[first : first + count] for first in range(order)]
    codes = sum(
        jnp.where(later < earlier, math.factorial(order - 1 - place), 0).astype(series.dtype)
        for place, earlier in enumerate(each)
        for later in each[place + 1 :]
    ).astype(jnp.int32)  # type: ignore[union-attr]

    def tally(first: Array) -> Array:
        bins = first + jnp.arange(_BINS, dtype=jnp.int32)[:, None]
        return jnp.maximum(codes[:, None], bins).sum(axis=0, dtype=jnp.int32)

    # From one bin to the next, that sum gains the number of codes up to the first.
    sums = lax.map(tally, jnp.arange(0, patterns, _BINS, dtype=jnp.int32))
    up_to = jnp.diff(sums.reshape(-1, series.shape[-1])[:patterns], axis=0)
    counts = jnp.diff(up_to, axis=0, prepend=0, append=count)
    return _entropy(counts.astype(series.dtype), patterns)


def spectral_entropy(series: Array) -> Array:
    """Returns the entropy of the one-sided periodogram (Inouye et al. 1991,
    doi:10.1016/0013-4694(91)90138-T), for a series with mean 0 and a length that is a power of two.

    The stages of its Fourier transform are all alike (Pease 1968, doi:10.1145/321450.321457).
    That leaves the frequencies with their bits reversed, which an entropy does not mind.
    """
    length, cells = series.shape
    half, stages = length // 2, length.bit_length() - 1
    angles = np.array([np.arange(half) >> stage << stage for stage in range(stages)]) * (
        np.pi / half
    )
    factors = jnp.asarray(np.stack([np.cos(angles), -np.sin(angles)], 1)[..., None], series.dtype)

    def take_stage(parts: Array, factor: Array) -> tuple[Array, None]:
        early, late = parts[:, :half], parts[:, half:]
        (real, imaginary), (cos, sin) = early - late, factor
        turned = jnp.stack([real * cos - imaginary * sin, real * sin + imaginary * cos])
        return jnp.stack([early + late, turned], axis=2).reshape(2, length, cells), None

    parts = lax.scan(take_stage, jnp.stack([series, jnp.zeros_like(series)]), factors)[0]
    # The even places hold the frequencies below half the rate, and the first odd one holds that.
    sides = np.where(np.arange(length) < 2, 1, 2 * (1 - np.arange(length) % 2))
    return _entropy((parts**2).sum(axis=0) * sides[:, None].astype(series.dtype), half + 1)


def sample_entropy(series: Array) -> Array:
    """Returns -log of the chance that two pairs of successive values which are within 0.2 standard
    deviations of each other stay so for a third (Richman and Moorman 2000,
    doi:10.1152/ajpheart.2000.278.6.H2039). It is infinite if none does."""
    count, scale = len(series) - 2, 2 * _MOST_COMPARED  # which lets one sum hold both counts
    centred = series - _total(series) * (1 / len(series))
    reach = 0.2 * jnp.sqrt(_total(centred**2) * (1 / len(series)))
    triples = [series[first : first + count] for first in range(3)]
    twice = [jnp.concatenate([x, x]) for x in triples]

    def add_shift(shift: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b, c = (
            jnp.abs(
                x - lax.dynamic_slice_in_dim(round_, shift, count, allow_negative_indices=False)
            )
            for x, round_ in zip(triples, twice, strict=True)
        )
        both = _total(
            jnp.where((a < reach) & (b < reach), jnp.where(c < reach, scale + 1, 1), 0 * reach)
        )
        longer = jnp.floor(both * (1 / scale))
        share = jnp.where(2 * shift == count, 0.5, 1).astype(both.dtype)  # those pairs come twice
        return so_far[0] + share * (both - scale * longer), so_far[1] + share * longer

    none = jnp.zeros_like(reach)
    shorter, longer = lax.fori_loop(
        jnp.int32(1), jnp.int32(count // 2 + 1), add_shift, (none, none)
    )
    return jnp.where(shorter > 0, jnp.where(longer > 0, log(shorter / longer), jnp.inf), jnp.nan)
