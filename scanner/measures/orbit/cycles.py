"""Finding the cycles near orbits by Newton's method, and testing whether orbits reached them."""

from dataclasses import dataclass

import numpy as np

from scanner.engine.engine import Engine
from scanner.measures.columns import Columns, Places, Values, pick
from scanner.measures.distances import distance
from scanner.measures.multipliers import leading_growth, leading_multiplier
from scanner.measures.orbit import kernels
from scanner.measures.orbit.orbits import Orbits
from scanner.measures.orbit.settings import TOLERANCES

# At the orbit, the leading multiplier may differ from the cycle's by this share of its
# distance from the unit circle. Within that, the map contracts all the way to the cycle.
_LINEARITY = 0.01
# Newton's method gives up at a step this long, in units of size.
_FAR, _CLOSE_BY = 4.0, 0.1
_NEWTON_ITERATIONS = 40  # next to a bifurcation it converges only linearly
# No orbit stays near a cycle that grows offsets this much in a step.
_CLEARLY_REPELLING = 0.005


@dataclass
class _Search(Columns):
    orbit: Values
    point: Values
    period: Values
    size: Values
    reach: Values


@dataclass
class Cycles(Columns):
    orbit: Values  # the place, among the orbits searched, of the one that led here
    point: Values
    period: Values
    size: Values
    uncertainty: Values  # of the point, in units of size
    growth: Values  # logarithm of the leading multiplier's modulus, for one lap
    growth_at_orbit: Values  # the same, for a lap that starts where the orbit is
    angle: Values  # of the leading multiplier, from 0 to pi
    shorter: Values  # a lag at which the cycle may already have closed
    mean: Values
    low: Values
    high: Values

    @property
    def growth_error(self) -> Values:
        return 16 * (self.uncertainty + np.finfo(self.point.dtype).eps * self.period)

    @property
    def rotates(self) -> Values:
        return (self.angle > 0) & (self.angle < np.pi)

    @property
    def is_centre(self) -> Values:
        """Neither attracting nor repelling, like the elliptic cycles of a conservative map."""
        return self.rotates & (np.abs(self.growth) <= self.growth_error)

    @property
    def is_stable(self) -> Values:
        return self.growth < -self.growth_error


def find_cycles(
    engine: Engine, orbits: Orbits, places: Places, period: Values, reach: Values | float = _FAR
) -> Cycles:
    """The cycles that Newton's method finds from these orbits; failures are left out."""
    size = pick(orbits.strict_size, places)
    start = pick(orbits.state, places)
    reach = np.broadcast_to(reach, places.shape)
    return _solve(engine, orbits, _Search(places, start, period, size, reach))


def nearest_cycles(engine: Engine, orbits: Orbits, places: Places, is_spread: Values) -> Cycles:
    """At most one cycle for each orbit: the shortest stable one, or else the shortest that
    repels only mildly.

    A slow spiral returns closest after many turns, so each divisor of that lag is tried. An orbit
    that `is_spread` over a torus could only be governed by a fixed point or a cycle close by.
    """
    lags, which = np.unique(orbits.lag[places], return_inverse=True)
    periods = np.arange(1, lags.max(initial=1) + 1, dtype=np.int32)
    divides = [places[row[which]] for row in lags % periods[:, None] == 0]
    periods = np.repeat(periods, [found.size for found in divides])
    places = np.concatenate(divides)
    reach = np.where(is_spread[places] & (periods > 1), _CLOSE_BY, _FAR)
    cycles = find_cycles(engine, orbits, places, periods, reach)
    cycles = cycles[cycles.growth < _CLEARLY_REPELLING * cycles.period]
    cycles = cycles[np.lexsort((cycles.period, ~cycles.is_stable, cycles.orbit))]
    return cycles[np.unique(cycles.orbit, return_index=True)[1]]


def have_arrived(engine: Engine, orbits: Orbits, cycles: Cycles) -> Values:
    """Whether each cycle attracts, and its orbit is where the map is linear about it."""
    state, size = pick(orbits.state, cycles.orbit), pick(orbits.size, cycles.orbit)
    is_near = distance(engine, state, cycles.point, size) <= TOLERANCES[engine.dtype].near
    return cycles.is_stable & is_near & _has_same_multiplier(cycles.growth_at_orbit, cycles)


def _has_same_multiplier(growth: Values, cycles: Cycles) -> Values:
    modulus = np.exp(cycles.growth)
    return np.abs(np.exp(growth) - modulus) <= _LINEARITY * (1 - modulus) + cycles.growth_error


def _same_point(engine: Engine, uncertainty: Values) -> Values:
    """Points of a cycle this close may be one point, visited twice with different rounding."""
    return np.maximum(1000 * uncertainty, TOLERANCES[engine.dtype].near)


def with_least_period(engine: Engine, orbits: Orbits, cycles: Cycles) -> Cycles:
    """Replace each stable cycle that is a shorter one repeated.

    No distance can tell a repeat from a cycle that has only just doubled, but stability can:
    after a doubling the shorter cycle repels.
    """
    cycles = cycles[np.arange(len(cycles))]
    while (doubtful := np.flatnonzero(cycles.shorter < cycles.period)).size:
        longer = cycles[doubtful]
        reach = np.full(len(longer), _FAR)
        size = pick(orbits.size, longer.orbit)
        solved = _solve(
            engine, orbits, _Search(longer.orbit, longer.point, longer.shorter, size, reach)
        )
        order = np.argsort(longer.orbit)
        source = order[np.searchsorted(longer.orbit, solved.orbit, sorter=order)]
        original = longer[source]
        moved = distance(engine, solved.point, original.point, solved.size)
        repeated = solved.growth * original.period / solved.period
        is_same = (
            solved.is_stable
            & (moved <= _same_point(engine, original.uncertainty))
            & _has_same_multiplier(repeated, original)
        )
        cycles[doubtful[source[is_same]]] = solved[is_same]

        rejected = np.delete(doubtful, source[is_same])
        if rejected.size:
            kept = cycles[rejected]
            cycles.shorter[rejected] = _lap(engine, orbits, kept, kept.uncertainty, kept.shorter)[
                -1
            ]
    return cycles


def _solve(engine: Engine, orbits: Orbits, search: _Search) -> Cycles:
    tolerances = TOLERANCES[engine.dtype]

    def improve(search: _Search, iterations: int) -> tuple[Values, ...]:
        per_cell = (search.point, search.size, search.period, search.reach)
        parameters = pick(orbits.parameters, search.orbit)
        search.point, *progress = engine.run(
            kernels.newton, parameters, per_cell, (iterations,), sparse=True
        )
        return tuple(progress)

    # A block runs as long as its slowest cell, so like periods go together, and the hopeless
    # searches are dropped after one step.
    search = search[np.argsort(search.period, kind="stable")]
    first_step, _, at_orbit = improve(search, 1)
    is_hopeful = first_step < search.reach
    search, at_orbit = search[is_hopeful], pick(at_orbit, is_hopeful)
    last_step, gain, _ = improve(search, _NEWTON_ITERATIONS)

    uncertainty = np.maximum(last_step, tolerances.rounding * np.maximum(gain, 1))
    is_solved = (last_step <= tolerances.solved) & np.isfinite(uncertainty)
    found, uncertainty = search[is_solved], uncertainty[is_solved]
    jacobian, log_factor, mean, low, high, shorter = _lap(
        engine, orbits, found, uncertainty, np.zeros_like(found.period)
    )
    growth, angle = leading_multiplier(jacobian)
    return Cycles(
        orbit=found.orbit,
        point=found.point,
        period=found.period,
        size=found.size,
        uncertainty=uncertainty,
        growth=growth + log_factor,
        growth_at_orbit=leading_growth(pick(at_orbit, is_solved)),
        angle=angle,
        shorter=shorter,
        mean=mean,
        low=low,
        high=high,
    )


def _lap(
    engine: Engine, orbits: Orbits, cycles: _Search | Cycles, uncertainty: Values, tried: Values
) -> tuple[Values, ...]:
    size = pick(orbits.size, cycles.orbit)
    per_cell = (cycles.point, size, cycles.period, _same_point(engine, uncertainty), tried)
    return engine.run(kernels.lap, pick(orbits.parameters, cycles.orbit), per_cell, sparse=True)
