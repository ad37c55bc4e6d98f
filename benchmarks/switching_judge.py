"""A plain integrator for switched flows: SciPy's DOP853, started afresh at every switch and event.

It shares no code with the scanner. Each system states its own surfaces and switching times, and the
steps are kept short, so that nothing lies within one.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

TOLERANCE = 1e-12
_NUDGE = 1e-10  # a time by which an orbit is taken off the surface that it has just met
_MOST_JUMPS = 2000


class ChatterError(Exception):
    """The jumps of a run have piled up."""


class System(NamedTuple):
    """A surface is (row, value): where that variable has that value."""

    rates: Callable  # of the time, the state, each surface's side (±1) and a time in the same piece
    longest_step: float
    surfaces: Sequence[tuple[int, float]] = ()
    period: float = math.inf
    breaks: Sequence[tuple[float, Callable | None]] = ()  # times in each period, with their jumps
    resets: Sequence[tuple[int, float, int, Callable]] = ()  # a surface, a direction and a jump


class Run(NamedTuple):
    state: np.ndarray
    high: np.ndarray  # of each variable, among the steps' ends and its own maxima
    jumps: int


def _event(function, direction, *, is_terminal=True):
    function.terminal, function.direction = is_terminal, direction
    return function


def _next_break(system, time):
    if not system.breaks:
        return math.inf, None
    lap = math.floor(time / system.period)
    later = ((at + n * system.period, jump) for at, jump in system.breaks for n in (lap, lap + 1))
    return min((x for x in later if x[0] > time), key=lambda x: x[0])


def _mode(system, time, state, inside):
    """Returns the rates, and the events that end them. On a surface, Filippov's rule decides."""
    sides = [1 if state[row] > value else -1 for row, value in system.surfaces]

    def on(place, side):
        own = [side if i == place else x for i, x in enumerate(sides)]
        return lambda t, x: np.array(system.rates(t, x, own, inside), float)

    for place, (row, value) in enumerate(system.surfaces):
        if state[row] == value:
            below, above = on(place, -1), on(place, 1)
            if below(time, state)[row] > 0 > above(time, state)[row]:

                def sliding(t, x, below=below, above=above, row=row):
                    low, high = below(t, x), above(t, x)
                    mixed = (high[row] * low - low[row] * high) / (high[row] - low[row])
                    mixed[row] = 0
                    return mixed

                pairs = ((below, -1), (above, 1))
                return (
                    sliding,
                    [_event(lambda t, x, f=f, r=row: f(t, x)[r], w) for f, w in pairs],
                    [],
                )
            sides[place] = 1 if above(time, state)[row] >= 0 else -1
    pairs = zip(system.surfaces, sides, strict=True)
    # The offset keeps an orbit that leaves a surface along a tangent from meeting it at once.
    ends = [_event(lambda t, x, r=r, v=v, s=s: x[r] - v + 1e-14 * s, -s) for (r, v), s in pairs]
    return on(None, 0), ends, system.surfaces


def run(system, state, time, until):
    given, state, jumps = (state, time, until), np.array(state, float), 0
    high, options = state.copy(), {"rtol": TOLERANCE, "atol": TOLERANCE * 1e-3}
    while time < until:
        if jumps > _MOST_JUMPS:
            raise ChatterError
        at, timed_jump = _next_break(system, time)
        end = min(at, until)
        rates, events, surfaces = _mode(system, time, state, (time + end) / 2)
        resets = [_event(lambda t, x, r=r, v=v: x[r] - v, way) for r, v, way, _ in system.resets]
        peak = _event(lambda t, x, rates=rates: rates(t, x)[0] + 1e-300, -1, is_terminal=False)
        found = solve_ivp(
            rates, (time, end), state, "DOP853", events=[*resets, *events, peak],
            max_step=system.longest_step, **options,
        )  # fmt: skip
        overshoots = (
            x[r] > v + 1e-9 for x in found.y_events[-1] for r, v, _, _ in system.resets if not r
        )
        if any(overshoots):  # a crossing lay within one step
            return run(system._replace(longest_step=system.longest_step / 10), *given)
        time, state = found.t[-1], found.y[:, -1].copy()
        high = np.max([high, *found.y.T, *found.y_events[-1]], axis=0)
        met = next((i for i, times in enumerate(found.t_events[:-1]) if len(times)), None)
        if met is None:
            if time == at and timed_jump:
                state, jumps = np.array(timed_jump(state), float), jumps + 1
        elif met < len(resets):
            row, state[row], _, jump = system.resets[met]
            state, jumps = np.array(jump(state), float), jumps + 1
        elif surfaces:
            row, state[row] = surfaces[met - len(resets)]
        else:  # the end of sliding
            time, state = time + _NUDGE, state + _NUDGE * rates(time, state)
    return Run(state, high, jumps)
