"""The rotation number: the mean turn of a step, with its error.

Along a circle, the turn is the step of the map's lift. In a plane, it is the angle that a step
subtends at an equilibrium. On a cycle the turns of one lap sum to a whole number, which gives p/q
exactly. On a torus their weighted average converges faster than any power of its length (Das,
Saiki, Sander and Yorke 2017, doi:10.1088/1361-6544/aa84c2).

An angle is known only up to whole turns, so all steps of an orbit must fit within one. The limits
below leave the number undefined where that is in doubt.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import BlockMap, common_divisor, where
from scanner.backend.compiler.elementary import turns
from scanner.backend.device import Column
from scanner.backend.engine import Engine
from scanner.measures.averaging import Walk, average, walk_from
from scanner.measures.cells import Cells
from scanner.measures.equilibrium.solving import find_nearest
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import TOLERANCES, Regime, tolerances_of

_PROBES = 32  # places round a circle at which a map that is no lift is tried
_WIDEST_SPREAD = 0.95  # of a torus's steps, in turns; more, and it passes over its centre
# Unless the orbit is known to be a torus, its count of turns must be this certain.
_DOUBTFUL_TURNS = 2
_SLIGHT = 1e-4  # of a turn: the most that is ever rounded away, a fifth of one in 2,000 steps


class Rotation(NamedTuple):
    """The measure's fields, in order."""

    number: Array
    error: Array
    numerator: Array
    denominator: Array


def _near(turn: Array, middle: Array) -> Array:
    """The same angle, within half a turn of `middle`."""
    return turn - jnp.floor(turn - middle + 0.5)


@dataclass(frozen=True)
class _Lifted:
    """Memory: the step to count from, or NaN to take the equations' own."""

    row: int
    length: float

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        image = step.unwrapped(state)
        turn = (image[self.row] - state[self.row])[None] / self.length
        return step.wrap(image), memory, jnp.where(jnp.isnan(memory), turn, _near(turn, memory))


@dataclass(frozen=True)
class _Angle:
    """Memory: the centre, the two variables' reciprocal widths, and the step to count from."""

    rows: tuple[int, ...]

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        def offset(point: Array) -> list[Array]:
            whole = step.offset(point, memory[:-3])
            return [whole[row] * memory[i - 3] for i, row in enumerate(self.rows)]

        image = step(state)
        (x, y), (u, v) = offset(state), offset(image)
        return image, memory, _near(turns(x * v - y * u, x * u + y * v), memory[-1])[None]


def along_circle(engine: Engine, fates: Fates, row: int, samples: int) -> Rotation:
    length = engine.program.circles[row]
    assert length is not None
    batch = engine.start(start_on_circle, fates.parameters, (fates,), steps=_PROBES, row=row)
    walk = average(batch, _Lifted(row, length), samples)
    return engine.compute(finish_on_circle, None, (fates, walk), (float(samples),))


def _can_turn(fates: Fates) -> Array:
    can_turn = fates.is_bounded & (fates.regime != Regime.CHAOTIC)
    return can_turn if fates.cause is None else can_turn & (fates.point[-1] > 0)


class _Probed(NamedTuple):
    last: Array  # of the steps so far, in turns
    low: Array
    high: Array


def start_on_circle(step: BlockMap, fates: Fates, *, row: int) -> Walk:
    """The equations give a lift unless they hold a mod, or lean on another wrapped variable.
    Then the steps are probed all round the circle, and counted from the middle of their range."""
    point, length, rows = fates.point, step.circles[row] or 1, jnp.arange(len(fates.point))[:, None]

    def turn(shifted: int | Array, share: Array | float) -> Array:
        """With that variable moved by a share of its circle."""
        moved = point + jnp.where(rows == shifted, share * step.lengths, 0)
        return (step.unwrapped(moved)[row] - moved[row]) / length

    def try_turn(other: Array, is_lift: Array) -> Array:
        return is_lift & (jnp.abs(turn(other, 1) - here) < 1e-3)

    here = turn(row, 0)
    is_lift = lax.fori_loop(0, len(point), try_turn, jnp.ones_like(here, bool))

    def probe(index: Array, seen: _Probed) -> _Probed:
        this = _near(turn(row, (index + 1).astype(point.dtype) / _PROBES), seen.last)
        return _Probed(this, jnp.minimum(seen.low, this), jnp.maximum(seen.high, this))

    probes = jnp.where(is_lift, 0, jnp.int32(_PROBES))
    last, low, high = step.each_for(probes, probe, _Probed(here, here, here))
    has_degree_one = is_lift | ((jnp.abs(last - here) < 0.5) & (high - low < 1))
    middle = jnp.where(is_lift, jnp.nan, (low + high) / 2)
    return walk_from(fates, middle[None], _can_turn(fates) & has_degree_one, 1)


def finish_on_circle(step: None, fates: Fates, walk: Walk, samples: Array) -> Rotation:
    return _in_lowest_terms(walk.mean[0], walk.error[0], fates, samples)


def round_equilibrium(
    engine: Engine, cells: Cells, fates: Fates, rows: tuple[int, ...], samples: int
) -> Rotation:
    """Anticlockwise, about the equilibrium nearest the attractor's mean."""
    size, moves = engine.compute(size_up, fates.parameters, (fates,), rows=rows)
    find = _fractional_centre if cells.model.orders else find_nearest
    centre = find(engine, cells, fates.mean, size, moves)
    batch = engine.start(start_forwards, fates.parameters, (fates, centre, moves), rows=rows)
    forwards = average(batch, _Angle(rows), samples)
    batch = engine.start(start_signed, fates.parameters, (fates, forwards))
    signed = average(batch, _Angle(rows), samples)
    return engine.compute(finish_round, None, (fates, forwards, signed), (float(samples),))


def _fractional_centre(
    engine: Engine, cells: Cells, mean: Column, size: Column, moves: Column
) -> Column:
    """It is the ordinary map's equilibrium. The modes keep their rows, which are not read."""
    whole, count = np.array(engine.fetch(mean)), len(cells.model.orders)
    point, size = (engine.upload(x[:count]) for x in (whole, engine.fetch(size)))
    whole[:count] = engine.fetch(
        find_nearest(engine.over_period, cells.over_period(), point, size, moves)
    )
    return engine.upload(whole)


def size_up(step: BlockMap, fates: Fates, *, rows: tuple[int, ...]) -> tuple[Array, Array]:
    """Each variable's size about the attractor's mean, and whether the orbit moves in both rows."""
    is_wide = fates.high - fates.low > tolerances_of(step).solved * fates.size
    moves = _can_turn(fates) & is_wide[rows[0]] & is_wide[rows[1]]
    return jnp.maximum(jnp.abs(fates.mean), fates.extent / 2), moves


def start_forwards(
    step: BlockMap, fates: Fates, centre: Array, moves: Array, *, rows: tuple[int, ...]
) -> Walk:
    per_width = [1 / (fates.high[row] - fates.low[row]) for row in rows]
    memory = jnp.concatenate([centre, jnp.stack([*per_width, jnp.full_like(centre[0], 0.5)])])
    return walk_from(fates, memory, moves, 1)


def _goes_both_ways(forwards: Walk) -> Array:
    return (forwards.low[0] < 0.25) & (forwards.high[0] > 0.75)


def start_signed(step: BlockMap, fates: Fates, forwards: Walk) -> Walk:
    """An orbit that also takes short steps backwards needs them counted as negative."""
    memory = jnp.concatenate([forwards.memory[:-1], jnp.zeros_like(fates.exponent[None])])
    return walk_from(fates, memory, _goes_both_ways(forwards), 1)


def finish_round(
    step: None, fates: Fates, forwards: Walk, signed: Walk, samples: Array
) -> Rotation:
    is_better = _goes_both_ways(forwards) & jnp.where(
        fates.period > 0,
        jnp.maximum(-signed.low, signed.high) < 0.25,
        signed.high - signed.low < forwards.high - forwards.low,
    )
    stays_aside = jnp.abs(signed.mean) <= 10 * signed.error + TOLERANCES[signed.mean.dtype].solved
    signed = signed._replace(mean=jnp.where(stays_aside, jnp.nan, signed.mean))
    answers = ((walk.mean, walk.error, walk.low, walk.high) for walk in (signed, forwards))
    (mean,), (error,), (low,), (high,) = where(is_better, *answers)
    is_clear = (fates.period > 0) | (high - low < _WIDEST_SPREAD)
    return _in_lowest_terms(jnp.where(is_clear, mean, jnp.nan), error, fates, samples)


def _in_lowest_terms(mean: Array, error: Array, fates: Fates, samples: Array) -> Rotation:
    is_sure = (fates.regime == Regime.QUASIPERIODIC) | (fates.regime == Regime.ENTRAINED)
    is_sure |= error * samples <= _DOUBTFUL_TURNS
    mean = jnp.where(is_sure, mean, jnp.nan)
    is_locked = (fates.period > 0) & jnp.isfinite(mean)
    laps = jnp.where(is_locked, fates.period, 1).astype(mean.dtype)
    whole_turns = jnp.where(is_locked, jnp.round(mean * laps) % laps, 0)
    common = common_divisor(laps, whole_turns)
    p, q = jnp.round(whole_turns / common), jnp.where(is_locked, jnp.round(laps / common), 0)
    number = jnp.where(is_locked, p / q, mean % 1)
    # Just below a whole turn, within a few errors, is 0.
    is_whole = 1 - number <= jnp.minimum(10 * error, _SLIGHT) + 4 * jnp.finfo(mean.dtype).eps
    error = jnp.where(jnp.isnan(number), jnp.nan, error)
    return Rotation(jnp.where(is_whole, 0, number), error, p.astype(jnp.int16), q.astype(jnp.int16))
