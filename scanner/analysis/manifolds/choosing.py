"""Finding the saddles in and around an attractor, and choosing those to draw and their window."""

import logging
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.bifurcation.saddles import Cycle, close_returns, solved
from scanner.common.arrays import Values

log = logging.getLogger(__name__)

Given = dict[int, tuple[float, float]]

_USUAL_PERIODS, _USUAL_FLOW_PERIODS = 8, 3
_STARTS, _STEPS, _GUESSES = 512, 96, 256
_MOST_DRAWN = 6
_MARGIN = 0.2
_NEARBY = 10  # times the size of the region that is searched
_GONE = 1e-12  # of its size: such a population is 0


class Basins(NamedTuple):
    """A chart over the two variables, with ascending axes."""

    values: list[Values]
    labels: Values
    periods: list[int]  # of its attractors


def states_of(cycle: Cycle) -> Values:
    stepper = cycle.cycles.stepper
    held = np.where(stepper.is_circle, cycle.held % 1, cycle.held)
    return stepper.state(np.where(np.abs(held) < _GONE, 0, held))


def bounded(plain: PlainMap, orbit: Values) -> Values:
    """An orbit that escapes has no attractor."""
    return orbit if (np.abs(orbit) <= plain.job.settings("orbit")["escape"]).all() else orbit[:0]


def window_round(plain: PlainMap, states: Values, given: Given) -> Values:
    """Returns the lower and the upper corner. Points that span nothing get room of their size."""
    states = states if len(states) else plain.start[None]
    low, high = states.min(axis=0), states.max(axis=0)
    sizes = np.maximum(-low, high)
    sizes = np.where(sizes > _GONE, sizes, np.maximum(np.abs(plain.start), sizes.max() or 1))
    margin = np.where(high - low > 1e-3 * sizes, _MARGIN * (high - low), sizes)
    corners = np.array([low - margin, high + margin])
    corners[0, plain.populations & (low >= 0)] = corners[0, plain.populations & (low >= 0)].clip(0)
    corners = np.where(plain.circles > 0, [[0], [1]] * plain.circles, corners)
    for row, ends in given.items():
        corners[:, row] = ends
    return corners


def saddles(
    plain: PlainMap,
    attractor: Values,
    given: Given,
    periods: list[int] | None,
    basins: Basins | None,
) -> list[Cycle]:
    """Returns them by period. Orbits from all around the attractor give the guesses, as do random
    points for the saddles from which orbits soon escape."""
    low, high = window_round(plain, np.vstack([attractor, plain.start]), given)
    sizes, random = np.maximum(-low, high), np.random.default_rng(0)
    stepper, count = plain.stepper(sizes / 2), _GUESSES // plain.thrift

    def scattered(*shape: int) -> Values:
        reach = random.choice([0.5, 0.5, 1, 2], (*shape, 1)) * (high - low)
        states = (low + high) / 2 + reach * random.uniform(-1, 1, (*shape, len(low)))
        return np.where(plain.populations, np.abs(states), states)

    usual = range(1, 1 + (_USUAL_FLOW_PERIODS if plain.job.model.flow else _USUAL_PERIODS))
    more = [period // plain.steps for period in periods or (basins.periods if basins else ())]
    wanted = sorted({*more, *(() if periods else usual)} - {0})
    orbits = plain.orbits(scattered(_STARTS // plain.thrift), _STEPS + 4 * max(wanted))
    found = []
    for period in wanted:
        guesses = [
            close_returns(stepper, stepper.held(orbits), period, count),
            close_returns(stepper, stepper.held(attractor[:, None]), period, count),
            stepper.held(scattered(count, period)),
        ]
        own = [
            x for x in solved(stepper, plain.place, np.vstack(guesses)) if x.unstable and x.stable
        ]
        found += sorted(own, key=lambda cycle: states_of(cycle).min(axis=0).tolist())
    return [
        cycle
        for cycle in found
        if (states_of(cycle)[:, plain.populations] >= 0).all()
        and (np.abs(states_of(cycle)) <= _NEARBY * sizes).all()
    ]


def chosen(
    plain: PlainMap, found: list[Cycle], periods: list[int] | None, basins: Basins | None
) -> list[Cycle]:
    """By default these are the saddles on the basins' boundary, or else those of least period. One
    at which a population is extinct comes last."""
    able = [cycle for cycle in found if cycle.has_one_way_out]
    if not able:
        log.warning(
            "no saddle with one unstable direction was found, so no manifold is drawn. Try other "
            "periods, or a wider window."
        )
    elif periods is None:
        able = [x for x in able if basins and _is_on_boundary(states_of(x), basins)] or able
        able = [x for x in able if states_of(x)[:, plain.populations].all()] or able
        able = [x for x in able if basins or x.period == able[0].period]
    elif len(able) > _MOST_DRAWN:
        log.warning("only the first %d of %d saddles get their manifolds.", _MOST_DRAWN, len(able))
    ranks = [
        sum(x.period == cycle.period for x in able[:place]) for place, cycle in enumerate(able)
    ]
    return [able[place] for place in np.sort(np.argsort(ranks, kind="stable")[:_MOST_DRAWN])]


def _is_on_boundary(states: Values, basins: Basins) -> bool:
    is_mixed = ndimage.maximum_filter(basins.labels, 5) > ndimage.minimum_filter(basins.labels, 5)
    cells = np.array(list(map(np.searchsorted, basins.values, states.T))).T
    is_shown = ((cells > 0) & (cells < basins.labels.shape)).all(axis=1)
    return bool(is_mixed[*cells[is_shown].T].all())
