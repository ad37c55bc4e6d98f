"""Settling orbits next to a bifurcation, where a transient can last ten million steps.

Near a cycle whose leading multiplier is close to the unit circle, an orbit's distance from the
cycle obeys a slow one-dimensional flow. Its rate can be measured in a few hundred steps. While
the rate holds steady, the orbit is moved along that flow by rescaling its offset from the cycle:
a little at first, further as the trend is borne out, and never past the distance at which the
measured rates would vanish, since an attractor may lie there.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from scanner.engine.engine import Engine
from scanner.measures.orbit import kernels
from scanner.measures.orbit.columns import Columns, Values, pick
from scanner.measures.orbit.cycles import Cycles, find_cycles
from scanner.measures.orbit.orbits import Orbits, displacement

_WEAK = 0.05  # the greatest growth in a lap, of either sign, for which an orbit may be moved
_FIRST_LAPS = 32
_MOST_WINDOW_STEPS = 2048
_MOST_ROUNDS = 64
_STEADY = 0.3  # two successive rates agree to this share
_LINEAR = 0.25  # the rate equals the cycle's own to this share
_STILL = 0.01  # the rate is below this share of the cycle's own
_LONGEST_MOVE = 0.7  # in the logarithm of the distance


class Outcome(IntEnum):
    UNCLEAR = 0
    ARRIVES = 1  # the orbit tends to the cycle
    STAYS = 2  # it keeps its distance, on some other attractor


@dataclass
class Approaches(Columns):
    state: Values
    outcome: Values
    was_moved: Values
    laps: Values  # in a window
    log_distance: Values  # at the last steady measurement
    rate: Values  # of that logarithm, in a lap
    last_move: Values
    linear_from: Values  # the log distance since which the rate has been the cycle's own


def nearby_cycles(engine: Engine, orbits: Orbits, places: Values) -> Cycles:
    """At most one cycle for each orbit that could govern it: stable, or else weakly unstable.

    A slow spiral returns closest after many turns, so each divisor of that lag is tried.
    """
    lags = orbits.lag[places]
    candidates = np.arange(1, lags.max(initial=1) + 1, dtype=np.int32)
    divides = [np.flatnonzero(lags % period == 0) for period in candidates]
    periods = np.repeat(candidates, [which.size for which in divides])
    cycles = find_cycles(engine, orbits, places[np.concatenate(divides)], periods)
    cycles = cycles[cycles.is_stable | (np.abs(cycles.growth) < _WEAK)]
    cycles = cycles[np.lexsort((cycles.period, ~cycles.is_stable, cycles.orbit))]
    return cycles[np.unique(cycles.orbit, return_index=True)[1]]


def follow(engine: Engine, orbits: Orbits, cycles: Cycles, may_move: Values) -> Approaches:
    """Find out where each cycle's orbit is going. Without `may_move` it is only watched."""
    count = len(cycles)
    approaches = Approaches(
        state=pick(orbits.state, cycles.orbit),
        outcome=np.full(count, Outcome.UNCLEAR),
        was_moved=np.zeros(count, bool),
        laps=np.full(count, _FIRST_LAPS),
        log_distance=np.full(count, np.nan),
        rate=np.full(count, np.nan),
        last_move=np.zeros(count),
        linear_from=np.full(count, np.nan),
    )
    may_move = may_move & (np.abs(cycles.growth) < _WEAK)
    going = np.arange(count)
    for _ in range(_MOST_ROUNDS):
        if not going.size:
            break
        going = going[np.lexsort((approaches.laps[going], cycles.period[going]))]
        live = approaches[going]
        goes_on = _take_round(engine, orbits, cycles[going], live, may_move[going])
        approaches[going] = live
        going = going[goes_on]
    return approaches


def _take_round(
    engine: Engine, orbits: Orbits, cycles: Cycles, live: Approaches, may_move: Values
) -> Values:
    """Measure three windows and act on them. Returns which orbits need another round."""
    parameters, size = pick(orbits.parameters, cycles.orbit), pick(orbits.size, cycles.orbit)
    logs = []
    for _ in range(3):
        per_cell = (live.state, cycles.point, size, cycles.period, live.laps)
        live.state, distance = engine.run(kernels.amplitude, parameters, per_cell, sparse=True)
        logs.append(np.log(distance.astype(np.float64)))
    earlier, rate = (logs[1] - logs[0]) / live.laps, (logs[2] - logs[1]) / live.laps

    own = cycles.growth
    offset = np.abs(displacement(engine, live.state, cycles.point) / cycles.size).max(axis=0)
    is_on_cycle = offset <= 16 * cycles.uncertainty
    is_still = np.maximum(np.abs(earlier), np.abs(rate)) <= np.maximum(
        _STILL * np.minimum(np.abs(own), _WEAK), cycles.growth_error
    )
    is_steady = np.abs(rate - earlier) <= _STEADY * np.abs(rate)
    is_linear = is_steady & (np.abs(rate - own) <= _LINEAR * np.abs(own))
    live.linear_from = np.where(is_linear, np.fmax(live.linear_from, logs[1]), np.nan)
    # A rate that stays the cycle's own while the distance falls fourfold is no coincidence.
    arrives = cycles.is_stable & (is_on_cycle | (logs[2] <= live.linear_from - np.log(4)))
    live.outcome = np.select([arrives, is_still & ~is_on_cycle], [Outcome.ARRIVES, Outcome.STAYS])
    is_open = (live.outcome == Outcome.UNCLEAR) & ~is_on_cycle & np.isfinite(rate)

    moves = is_open & is_steady & may_move
    move = np.where(moves, _next_move(live, logs[2], rate), 0)
    moved = cycles.point + displacement(engine, live.state, cycles.point) * np.exp(move)
    live.state = np.where(moves, moved, live.state).astype(engine.dtype)
    live.was_moved |= moves
    live.last_move = np.where(moves, move, live.last_move)
    live.log_distance = np.where(moves, logs[2], live.log_distance)
    live.rate = np.where(moves, rate, live.rate)

    live.laps = np.where(moves, live.laps, 2 * live.laps)
    can_wait = (may_move | is_steady) & (live.laps * cycles.period <= _MOST_WINDOW_STEPS)
    return is_open & (moves | can_wait)


def _next_move(live: Approaches, log_distance: Values, rate: Values) -> Values:
    """How far to go, in the logarithm of the distance, the way that the orbit is going."""
    trusted = np.minimum(4 * np.maximum(np.abs(live.last_move), np.abs(rate) * live.laps), 1)
    # By the normal form the rate is linear in the squared distance; find where it vanishes.
    previous_square = np.exp(2 * (live.log_distance - log_distance))
    square_at_rest = 1 - rate * (1 - previous_square) / (rate - live.rate)
    to_rest = 0.5 * np.log(square_at_rest) * np.sign(rate)
    limit = np.where(to_rest > 0, to_rest, np.inf)
    return np.sign(rate) * np.minimum(np.minimum(trusted, _LONGEST_MOVE), limit)
