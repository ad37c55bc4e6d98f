"""From the orbits that leave an attractor to the connection that lets them out.

Just past a crisis, an orbit leaves only by passing close to the fold, and then lingering at the
cycle that is met (Grebogi, Ott, Romeiras and Yorke 1987, doi:10.1103/PhysRevA.36.5365). So its last
steps show that cycle, and are the middle of the connecting orbit.
"""

from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter

import numpy as np

from scanner.analysis.bifurcation.chaos.connection import (
    Connection,
    Directions,
    laps,
    unstable_vector,
)
from scanner.analysis.bifurcation.chaos.exits import Exits
from scanner.analysis.bifurcation.conditions import along, generic
from scanner.analysis.bifurcation.continuation import LostCurveError, Node
from scanner.analysis.bifurcation.cycles import distances
from scanner.analysis.bifurcation.saddles import Cycle, close_returns, return_gaps, solved
from scanner.analysis.bifurcation.stepper import Site, Stepper
from scanner.common.arrays import Values, short_way

_ORBITS, _PERIODS, _SOURCES = 5, 5, 3  # that are tried
_LONGEST_ALONE = 12  # period of a cycle that is met, if the bands are few
_LINGERING, _APPROACH, _HISTORY = 20, 8, 5  # laps
ERROR = 1e-15
_MOST_UNKNOWNS = 700
_NEAR_CYCLE = 0.05  # of a band
_NEAR_BORDER = 0.02


def connections(stepper: Stepper, exits: Exits, bands: int, axis: int) -> list[Node]:
    """Returns those that Newton's method finds on the line through the exits' place."""
    orbits, found = [stepper.held(orbit) for orbit in exits.orbits[: 4 * _ORBITS]], []
    if not (cycle := _met(stepper, exits, orbits, bands)):
        return []
    sources, lap = (
        _sources(stepper, exits, bands) if stepper.dimension > 1 else [],
        max(bands, cycle.period),
    )
    arrivals = [(*nearest(orbit, cycle, _LINGERING * lap), orbit) for orbit in orbits]
    for _, step, met, orbit in sorted(arrivals, key=itemgetter(0))[:_ORBITS]:
        for condition, guess in _guesses(orbit[:step], met, sources, lap):
            with suppress(LostCurveError):
                normal = along(met.cycles.size + 1 - axis, guess.size)
                if not condition.halt(node := condition.correct(guess, normal)):
                    found.append(node)
    return found


def _met(stepper: Stepper, exits: Exits, orbits: list[Values], bands: int) -> Cycle | None:
    """Returns the cycle at which the orbits linger, if one is found. Longer ones follow an orbit
    out and back, so they too seem to lead out, and the shortest is taken."""
    tried = []
    for period in range(1, max(_LONGEST_ALONE, 3 * bands) + 1):
        if period % bands and bands % period:
            continue
        ends = [x[-_LINGERING * max(bands, period) :] for x in orbits if len(x) > 2 * period]
        gaps = [return_gaps(stepper, end, period) for end in ends]
        if gaps:
            stretches = [end[gap.argmin() :][:period] for end, gap in zip(ends, gaps, strict=True)]
            tried.append((np.median([gap.min() for gap in gaps]) * period, np.array(stretches)))
    width = np.ptp(stepper.held(exits.quiet[::bands]), axis=(0, 1)).max()
    for _, guesses in sorted(
        sorted(tried, key=itemgetter(0))[:_PERIODS], key=lambda x: x[1].shape[1]
    ):
        reach = _LINGERING * max(bands, guesses.shape[1])
        for cycle in solved(stepper, exits.place, guesses):
            gap = np.median([nearest(orbit, cycle, reach)[0] for orbit in orbits])
            is_met = cycle.has_one_way_out and gap < _NEAR_CYCLE * width
            before = solved(stepper, exits.before.place, cycle.held[None]) if is_met else []
            if before and exits.leads_out(stepper.state(before[0].held[0])):
                return cycle
    return None


def _sources(stepper: Stepper, exits: Exits, bands: int) -> list[Cycle]:
    """Returns the shortest saddles in the attractor."""
    quiet, found = stepper.held(exits.quiet[:, :8]), list[Cycle]()
    for period in range(bands, 5 * bands, bands):
        if len(found) < _SOURCES and period <= max(2 * bands, 8):
            cycles = solved(stepper, exits.place, close_returns(stepper, quiet, period, 8))
            found += [cycle for cycle in cycles if cycle.has_one_way_out]
    return found[:_SOURCES]


def nearest(orbit: Values, cycle: Cycle, steps: int) -> tuple[float, int, Cycle]:
    """Returns the least gap between the orbit's last steps and a cycle, the step at which that is,
    and the cycle from its point there."""
    offsets = short_way(orbit[-steps:, None] - cycle.held, cycle.cycles.stepper.is_circle)
    gaps = np.nan_to_num(np.abs(offsets).max(axis=-1), nan=np.inf)
    step, point = divmod(int(gaps.argmin()), cycle.period)
    return gaps.min(), len(orbit) - len(gaps) + step, cycle.starting_at(point)


def _guesses(
    orbit: Values, met: Cycle, sources: list[Cycle], lap: int
) -> Iterator[tuple[Connection, Values]]:
    """The orbit's next state is near the first point of the cycle that is met."""
    cycles, stepper, first = (
        met.cycles,
        met.cycles.stepper,
        max(len(orbit) - _APPROACH * lap - 8, 0),
    )
    if len(orbit) < 2:
        return
    site = Site(orbit[first:], cycles.places(met.point), cycles.alive, cycles.sides[0])
    local = stepper.linearise(site, is_fixed=False)
    normal = unstable_vector(cycles.evaluate(met.point).jacobians, is_left=True)
    directions = Directions.of(local.jacobians, generic(stepper.dimension), normal)
    folds: list[tuple[int, int | None]] = [(directions.fold, None)]
    if stepper.switches and (gaps := np.abs(distances(local))).min() < _NEAR_BORDER:
        folds.append(divmod(int(gaps.argmin()), stepper.switches))
    for step, switch in folds:
        for head, start, period, made in _heads(orbit[: first + step], met, sources, lap):
            tail = laps(met.multipliers, ERROR, is_leaving=False)
            held = np.vstack([head, orbit[start:], np.tile(met.held, (tail, 1))])
            sides = np.full((len(held), stepper.switches), np.nan)
            if switch is not None:
                sides[len(head) + first + step - start, switch] = local.sides[step, switch]
            if held.size <= _MOST_UNKNOWNS:
                yield Connection(cycles, period, (made, tail), sides), np.append(met.point, held)


def _heads(
    history: Values, met: Cycle, sources: list[Cycle], lap: int
) -> Iterator[tuple[Values, int, int, int]]:
    """Yields a saddle's points with the laps round it, the step of the history that follows them,
    its period, and the number of those laps."""
    if history.shape[1] == 1:
        yield history[:0], len(history), 0, 0
    elif len(history):
        for saddle in (met, *sources):
            _, step, left = nearest(history, saddle, _HISTORY * lap)
            made = laps(left.multipliers, ERROR, is_leaving=True)
            yield np.tile(left.held, (made + 1, 1)), step, left.period, made
