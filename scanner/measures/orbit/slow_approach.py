"""Settling orbits next to a bifurcation, where a transient can last ten million steps.

Near a cycle whose leading multiplier is close to the unit circle, an orbit's distance from the
cycle obeys a slow one-dimensional flow (the normal form on the centre manifold: Kuznetsov 2004,
doi:10.1007/978-1-4757-3978-7, chs. 4 and 5). Its rate can be measured in a few hundred steps. While
the rate holds steady, the orbit is moved along that flow by rescaling its offset from the cycle, in
the manner of projective integration (Gear and Kevrekidis 2003, doi:10.1137/S1064827501388157). It
is moved a little at first, further as the trend is borne out, and never past the distance at which
the measured rates would vanish, since an attractor may lie there. It tends to the cycle if the rate
stays the cycle's own while the distance falls fourfold.

A neutral cycle has no rate of its own. An orbit tends to it if the rate is proportional to a fixed
power of the distance, as the normal form's first nonlinear term makes it. It is never moved.

A move must not change which attractor the orbit reaches. So none is made:

- unless the multiplier is within `_WEAK` a step of the unit circle. Beyond that, the default 2,000
  steps already show two e-folds;
- near a strong resonance, where the orbit's phase can decide between attractors;
- if the orbit swings widely, or would be taken across 0.

The shares below are judgements on the side of not moving, which leaves a cell undecided rather than
wrong. `benchmarks/accuracy.py` holds them against long plain iteration.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.blocks import BlockMap, squared_length, where
from scanner.backend.compiler.elementary import exp, log
from scanner.measures.orbit.records import Approach, Cell, Cycle, Stage
from scanner.measures.orbit.settings import Regime
from scanner.measures.orbit.verdicts import with_cycle

_WEAK = 1e-3  # the greatest growth in a step, of either sign, for which an orbit may be moved
_FEWEST_LAPS = 32
_MOST_WINDOW_STEPS = 2048
_MOST_ROUNDS = 64
_STEADY = 0.3  # two successive rates agree to this share
_LINEAR = 0.25  # the rate equals the cycle's own to this share
_STILL = 0.02  # the rate is below this share of the cycle's own
_ORDERS = (
    0.75,
    4.5,
)  # of the distance in the rate: 1 at a fold, 2 at a flip, 4 if that is degenerate
_SAME_ORDER = 0.1  # two successive rounds agree on it to this share
_LEAST_CREEP = 512  # steps in a window
_LONGEST_MOVE = 0.7  # in the logarithm of the distance
_SLIGHT_MOVE = 0.02
_DYING = 1e-6  # a variable whose centre is this near 0 only shrinks towards it
_SMALL = 0.5  # the widest ellipse that is moved, as a share of its centre's distance from 0
_OFF_RESONANCE = 50  # the phase turns this many times faster than the distance changes


def longest_round(max_period: int) -> int:
    return 3 * max(_MOST_WINDOW_STEPS, _FEWEST_LAPS * max_period)


def begin(cell: Cell) -> Cell:
    """After the search for the nearest cycle: follow the orbit if that cycle may govern it."""
    cycle, regime, has_cycle = cell.cycle, cell.verdict.regime, cell.search.has_cycle
    # An exponent far closer to zero than the cycle's belongs to a settled torus.
    bound = (jnp.abs(cell.samples.exponent) + cell.samples.error) * cycle.steps
    is_torus = (regime == Regime.QUASIPERIODIC) & (bound < 0.02 * jnp.abs(cycle.growth))
    is_signed = (regime == Regime.CHAOTIC) | (regime == Regime.LONG_PERIOD)
    may_hold = _is_weak(cycle) & ~is_signed & ~cycle.is_centre
    contracts = cell.samples.exponent < -2 * cell.samples.error
    may_hold = jnp.where(cycle.is_neutral, contracts & (regime != Regime.LONG_PERIOD), may_hold)
    is_followed = has_cycle & (cycle.is_stable | may_hold) & ~is_torus
    return cell._replace(
        stage=jnp.where(is_followed, Stage.APPROACHING, Stage.CONCLUDING),
        rank=_rank(_first_laps(cycle), cycle),
        approach=cell.approach._replace(rounds=jnp.zeros_like(cell.approach.rounds)),
        verdict=cell.verdict._replace(is_circling=has_cycle & is_torus & cycle.rotates),
    )


def _first_laps(cycle: Cycle) -> Array:
    """The distance wobbles twice a turn, and a window must hold many wobbles to average them."""
    wobble_laps = jnp.where(cycle.rotates, 200 / _detuning(cycle, 2), 0)
    most_laps = jnp.maximum(jnp.floor((_MOST_WINDOW_STEPS + 0.5) / cycle.steps), _FEWEST_LAPS)
    return 2 * jnp.floor(0.5 * jnp.clip(wobble_laps, _FEWEST_LAPS, most_laps))


def approach(step: BlockMap, cell: Cell) -> Cell:
    """One round: measure three windows and act on them. A chaotic orbit is only watched."""
    cycle, size, rounds = cell.cycle, cell.orbit.size, cell.approach.rounds
    first = (cell.orbit.state, rounds, _first_laps(cycle), 0, 0, *[jnp.nan] * 4)
    live = Approach(*where(rounds == 0, first, tuple(cell.approach)))
    is_regular = cell.verdict.regime != Regime.CHAOTIC
    seen = _three_windows(step, live, cycle, size)
    logs, offset = log(seen.distances), step.offset(seen.state, cycle.point)
    earlier, rate = (logs[1] - logs[0]) / live.laps, (logs[2] - logs[1]) / live.laps

    own = cycle.growth
    is_on_cycle = jnp.abs(offset / cycle.size).max(axis=0) <= 16 * cycle.uncertainty
    still = jnp.maximum(_STILL * jnp.minimum(jnp.abs(own), _WEAK * cycle.steps), cycle.growth_error)
    still = jnp.where(cycle.is_neutral, -_STILL * cell.samples.exponent * cycle.steps, still)
    is_still = (jnp.maximum(jnp.abs(earlier), jnp.abs(rate)) <= still) & ~is_on_cycle
    is_steady = jnp.abs(rate - earlier) <= _STEADY * jnp.abs(rate)
    is_linear = is_steady & (jnp.abs(rate - own) <= _LINEAR * jnp.abs(own))
    linear_from = jnp.where(is_linear, jnp.fmax(live.linear_from, logs[1]), jnp.nan)
    # A rate that stays the cycle's own while the distance falls fourfold is no coincidence.
    arrives = cycle.is_stable & (is_on_cycle | (logs[2] <= linear_from - math.log(4)))
    # If the rate goes as the k-th power of the distance, its reciprocal grows by k in a lap.
    order = (1 / earlier - 1 / rate) / live.laps
    arrives |= cycle.is_neutral & (rate < 0) & _creeps(order, live, cycle)
    is_open = ~arrives & ~is_still & ~is_on_cycle & jnp.isfinite(rate)

    before = step.offset(seen.state_before, cycle.point)
    is_flow = _is_one_dimensional(cycle, rate, before / size, offset / size)
    move = _next_move(live, logs[2], rate)
    moved = cycle.point + offset * exp(move)
    # An orbit that swings close to 0 is no small ellipse, and rescaling could take it past 0.
    keeps_sign, height = (cell.orbit.low > 0) | (cell.orbit.high < 0), jnp.abs(cycle.point) / size
    swings_wide = cycle.rotates & (seen.distances[2] > _SMALL * height) & (height > _DYING)
    is_risky = (keeps_sign & ((moved * seen.state <= 0) | swings_wide)).any(axis=0)
    moves = is_open & is_regular & _is_weak(cycle) & is_steady & is_flow & ~is_risky
    moves &= ~cycle.is_neutral

    live = live._replace(rounds=live.rounds + 1, linear_from=linear_from, order=order)
    live = where(
        moves,
        live._replace(
            state=moved, travel=live.travel + move, last_move=move, log_distance=logs[2], rate=rate
        ),
        live._replace(state=seen.state, laps=2 * live.laps),
    )
    can_wait = (is_regular | is_steady) & (live.laps * cycle.steps <= _MOST_WINDOW_STEPS)
    goes_on = is_open & (moves | can_wait) & (live.rounds < _MOST_ROUNDS)

    was_moved = jnp.abs(live.travel) > _SLIGHT_MOVE
    was_settled = is_still & ~was_moved  # it keeps its distance, on some other attractor
    cell = cell._replace(
        stage=jnp.where(goes_on, Stage.APPROACHING, Stage.CONCLUDING),
        rank=_rank(live.laps, cycle),
        approach=live,
        verdict=cell.verdict._replace(
            is_unsettled=~was_settled,
            is_circling=was_settled & cycle.rotates & ~cycle.is_stable,
            was_moved=was_moved & jnp.isfinite(live.state).all(axis=0),
        ),
    )
    return where(arrives, with_cycle(cell, cycle), cell)


class _Windows(NamedTuple):
    state: Array
    state_before: Array  # the last window
    distances: Array  # in each window


class _Window(NamedTuple):
    state: Array
    phase: Array  # steps into the lap
    laps: Array
    total: Array
    weight: Array


def _three_windows(step: BlockMap, live: Approach, cycle: Cycle, size: Array) -> _Windows:
    """A window's distance is the weighted root mean square of those after each of its laps.

    It is one loop over steps, so that cells of unlike periods do not wait for each other's laps.
    The weight is as wide as Birkhoff's bump, damps a window's wobbles as well, and is far cheaper.
    """
    laps, state = live.laps, live.state
    centre, per_size, per_lap = cycle.point, 1 / size, 1 / (laps + 1)

    def take_step(_: Array, so_far: _Window) -> _Window:
        state, phase = step(so_far.state), so_far.phase + 1
        square = squared_length(step.offset(state, centre) * per_size)
        time = (so_far.laps + 1) * per_lap
        weight = (time * (1 - time)) ** 4
        sums = (so_far.laps + 1, so_far.total + weight * square, so_far.weight + weight)
        return _Window(state, *where(phase == cycle.steps, (0, *sums), (phase, *so_far[2:])))

    def take_window(index: Array, seen: _Windows) -> _Windows:
        first = _Window(seen.state, *[jnp.zeros_like(laps)] * 4)
        last = step.each_for((laps * cycle.steps).astype(jnp.int32), take_step, first)
        distance = jnp.sqrt(last.total / last.weight)
        distances = lax.dynamic_update_index_in_dim(seen.distances, distance, index, 0)
        return _Windows(last.state, seen.state, distances)

    return lax.fori_loop(0, 3, take_window, _Windows(state, state, jnp.stack([laps] * 3)))


def _creeps(order: Array, live: Approach, cycle: Cycle) -> Array:
    is_same = jnp.abs(order - live.order) <= _SAME_ORDER * order
    is_long = live.laps * cycle.steps >= _LEAST_CREEP
    return is_same & is_long & (order > _ORDERS[0]) & (order < _ORDERS[1])


def _rank(laps: Array, cycle: Cycle) -> Array:
    return (laps * cycle.steps * (1 / 16)).astype(jnp.int32)


def _is_weak(cycle: Cycle) -> Array:
    """Whether plain steps would take too long to show what the cycle does to an orbit."""
    return jnp.abs(cycle.growth) < _WEAK * cycle.steps


def _detuning(cycle: Cycle, order: int) -> Array:
    """The angle by which `order` laps miss a whole number of turns."""
    return 2 * math.pi * jnp.abs(order * cycle.turn - jnp.round(order * cycle.turn))


def _is_one_dimensional(cycle: Cycle, rate: Array, before: Array, after: Array) -> Array:
    """Whether distance alone decides the orbit's fate, so that moving it changes nothing else.

    With a real multiplier the orbit must travel along its offset. With a complex one it must be
    clear of the strong resonances, where its phase picks between coexisting attractors.
    """
    velocity = after - before
    along, speed, length = (
        (a * b).sum(axis=0) for a, b in ((velocity, after), (velocity, velocity), (after, after))
    )
    detuning = reduce(jnp.minimum, [_detuning(cycle, order) for order in range(1, 5)])
    is_averaged = detuning >= _OFF_RESONANCE * jnp.maximum(jnp.abs(rate), jnp.abs(cycle.growth))
    return jnp.where(cycle.rotates, is_averaged, along**2 >= 0.8 * speed * length)


def _next_move(live: Approach, log_distance: Array, rate: Array) -> Array:
    """How far to go, in the logarithm of the distance, the way that the orbit is going."""
    trusted = 4 * jnp.maximum(jnp.abs(live.last_move), jnp.abs(rate) * live.laps)
    # By the normal form the rate is linear in the squared distance; find where it vanishes.
    previous_square = exp(2 * (live.log_distance - log_distance))
    square_at_rest = 1 - rate * (1 - previous_square) / (rate - live.rate)
    to_rest = 0.5 * log(square_at_rest) * jnp.sign(rate)
    limit = jnp.where(to_rest > 0, to_rest, jnp.inf)
    return jnp.sign(rate) * jnp.minimum(jnp.minimum(trusted, _LONGEST_MOVE), limit)
