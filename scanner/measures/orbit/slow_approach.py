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
from scanner.measures.columns import Columns, Values, pick
from scanner.measures.distances import displacement
from scanner.measures.orbit import kernels
from scanner.measures.orbit.cycles import Cycles
from scanner.measures.orbit.orbits import Orbits

_WEAK = 1e-3  # the greatest growth in a step, of either sign, for which an orbit may be moved
_FEWEST_LAPS = 32
_MOST_WINDOW_STEPS = 2048
_MOST_ROUNDS = 64
_STEADY = 0.3  # two successive rates agree to this share
_LINEAR = 0.25  # the rate equals the cycle's own to this share
_STILL = 0.02  # the rate is below this share of the cycle's own
_LONGEST_MOVE = 0.7  # in the logarithm of the distance
_SLIGHT_MOVE = 0.02
_DYING = 1e-6  # a variable whose centre is this near 0 only shrinks towards it
_SMALL = 0.5  # the widest ellipse that is moved, as a share of its centre's distance from 0
_OFF_RESONANCE = 50  # the phase turns this many times faster than the distance changes


class Outcome(IntEnum):
    UNCLEAR = 0
    ARRIVES = 1  # the orbit tends to the cycle
    STAYS = 2  # it keeps its distance, on some other attractor


@dataclass
class Approaches(Columns):
    state: Values
    outcome: Values
    travel: Values  # the sum of all moves
    laps: Values  # in a window
    log_distance: Values  # before the last move
    rate: Values  # of that logarithm in a lap, before the last move
    last_move: Values
    linear_from: Values  # the log distance since which the rate has been the cycle's own

    @property
    def was_moved(self) -> Values:
        return np.abs(self.travel) > _SLIGHT_MOVE


def is_weak(cycles: Cycles) -> Values:
    """Whether plain steps would take too long to show what the cycle does to an orbit."""
    return np.abs(cycles.growth) < _WEAK * cycles.period


def follow(engine: Engine, orbits: Orbits, cycles: Cycles, is_regular: Values) -> Approaches:
    """Find out where each cycle's orbit is going. One that is not regular is only watched."""
    count = len(cycles)
    # The distance wobbles twice a turn, and a window must hold many wobbles to average them out.
    wobble_laps = np.where(cycles.rotates, 200 / _detuning(cycles, 2), 0)
    most_laps = np.maximum(_MOST_WINDOW_STEPS // cycles.period, _FEWEST_LAPS)
    approaches = Approaches(
        state=pick(orbits.state, cycles.orbit),
        outcome=np.full(count, Outcome.UNCLEAR),
        travel=np.zeros(count),
        laps=np.clip(wobble_laps, _FEWEST_LAPS, most_laps).astype(int) // 2 * 2,
        log_distance=np.full(count, np.nan),
        rate=np.full(count, np.nan),
        last_move=np.zeros(count),
        linear_from=np.full(count, np.nan),
    )
    going = np.arange(count)
    for _ in range(_MOST_ROUNDS):
        if not going.size:
            break
        going = going[np.lexsort((approaches.laps[going], cycles.period[going]))]
        live = approaches[going]
        goes_on = _take_round(engine, orbits, cycles[going], live, is_regular[going])
        approaches[going] = live
        going = going[goes_on]
    return approaches


def _take_round(
    engine: Engine, orbits: Orbits, cycles: Cycles, live: Approaches, is_regular: Values
) -> Values:
    """Measure three windows and act on them. Returns which orbits need another round."""
    parameters, size = pick(orbits.parameters, cycles.orbit), pick(orbits.size, cycles.orbit)
    logs, offsets = [], []
    for _ in range(3):
        per_cell = (live.state, cycles.point, size, cycles.period, live.laps)
        live.state, distance = engine.run(kernels.amplitude, parameters, per_cell, sparse=True)
        logs.append(np.log(distance.astype(np.float64)))
        offsets.append(displacement(engine, live.state, cycles.point))
    earlier, rate = (logs[1] - logs[0]) / live.laps, (logs[2] - logs[1]) / live.laps

    own = cycles.growth
    is_on_cycle = np.abs(offsets[2] / cycles.size).max(axis=0) <= 16 * cycles.uncertainty
    still = np.maximum(_STILL * np.minimum(np.abs(own), _WEAK * cycles.period), cycles.growth_error)
    is_still = (np.maximum(np.abs(earlier), np.abs(rate)) <= still) & ~is_on_cycle
    is_steady = np.abs(rate - earlier) <= _STEADY * np.abs(rate)
    is_linear = is_steady & (np.abs(rate - own) <= _LINEAR * np.abs(own))
    live.linear_from = np.where(is_linear, np.fmax(live.linear_from, logs[1]), np.nan)
    # A rate that stays the cycle's own while the distance falls fourfold is no coincidence.
    arrives = cycles.is_stable & (is_on_cycle | (logs[2] <= live.linear_from - np.log(4)))
    live.outcome = np.select([arrives, is_still], [Outcome.ARRIVES, Outcome.STAYS])
    is_open = (live.outcome == Outcome.UNCLEAR) & ~is_on_cycle & np.isfinite(rate)

    is_flow = _is_one_dimensional(cycles, rate, offsets[1] / size, offsets[2] / size)
    moves = is_open & is_regular & is_weak(cycles) & is_steady & is_flow
    move = _next_move(live, logs[2], rate)
    moved = cycles.point + offsets[2] * np.exp(move)
    # An orbit that swings close to 0 is no small ellipse, and rescaling could take it past 0.
    low, high = orbits.range_at(cycles.orbit)
    keeps_sign = (low > 0) | (high < 0)
    height = np.abs(cycles.point) / size
    swings_wide = cycles.rotates & (distance > _SMALL * height) & (height > _DYING)
    moves &= ~(keeps_sign & ((moved * live.state <= 0) | swings_wide)).any(axis=0)
    move = np.where(moves, move, 0)
    live.state = np.where(moves, moved, live.state).astype(engine.dtype)
    live.travel += move
    live.last_move = np.where(moves, move, live.last_move)
    live.log_distance = np.where(moves, logs[2], live.log_distance)
    live.rate = np.where(moves, rate, live.rate)

    live.laps = np.where(moves, live.laps, 2 * live.laps)
    can_wait = (is_regular | is_steady) & (live.laps * cycles.period <= _MOST_WINDOW_STEPS)
    return is_open & (moves | can_wait)


def _detuning(cycles: Cycles, order: int) -> Values:
    """The angle by which `order` laps miss a whole number of turns."""
    return np.abs((order * cycles.angle + np.pi) % (2 * np.pi) - np.pi)


def _is_one_dimensional(cycles: Cycles, rate: Values, before: Values, after: Values) -> Values:
    """Whether distance alone decides the orbit's fate, so that moving it changes nothing else.

    With a real multiplier the orbit must travel along its offset. With a complex one it must be
    clear of the strong resonances, where its phase picks between coexisting attractors.
    """
    velocity = after - before
    # Python's sum adds rows in one order for any number of cells; NumPy's does not.
    is_radial = sum(velocity * after) ** 2 >= 0.8 * sum(velocity**2) * sum(after**2)
    detuning = np.min([_detuning(cycles, order) for order in range(1, 5)], axis=0)
    is_averaged = detuning >= _OFF_RESONANCE * np.maximum(np.abs(rate), np.abs(cycles.growth))
    return np.where(cycles.rotates, is_averaged, is_radial)


def _next_move(live: Approaches, log_distance: Values, rate: Values) -> Values:
    """How far to go, in the logarithm of the distance, the way that the orbit is going."""
    trusted = 4 * np.maximum(np.abs(live.last_move), np.abs(rate) * live.laps)
    # By the normal form the rate is linear in the squared distance; find where it vanishes.
    previous_square = np.exp(2 * (live.log_distance - log_distance))
    square_at_rest = 1 - rate * (1 - previous_square) / (rate - live.rate)
    to_rest = 0.5 * np.log(square_at_rest) * np.sign(rate)
    limit = np.where(to_rest > 0, to_rest, np.inf)
    return np.sign(rate) * np.minimum(np.minimum(trusted, _LONGEST_MOVE), limit)
