"""Sorting a tile's orbits by the attractor that they reach.

The first open cell gives an attractor, all that lie on it take its label, and so on until none is
left. A basin's share of the cells estimates its stability (Menck, Heitzig, Marwan and Kurths 2013,
doi:10.1038/nphys2516).
"""

import numpy as np

from scanner.backend.engine import Engine
from scanner.common import limits
from scanner.common.arrays import Values
from scanner.measures.base import Pass
from scanner.measures.basins.attractors import (
    ESCAPE,
    OUTCOMES,
    UNDECIDED,
    Attractor,
    enter,
    has_room,
)
from scanner.measures.iterating import later, trajectories
from scanner.measures.orbit.fates import Fates, pick
from scanner.measures.orbit.retrying import log_volume
from scanner.measures.orbit.schedule import classify_orbits
from scanner.measures.orbit.settings import TOLERANCES, Regime, Settings, tolerances_of

_OPEN = -1
_POINTS = 8192  # that stand for an aperiodic attractor
_PROBE_SPACING = 37  # steps; a prime, so that the probes fall in different bands
_SWARM, _SWARM_FACTOR = 64, 8  # the orbits that test a set for leaks, and their transient
_FRUITLESS_TRIALS = 8  # in a round


def label_basins(
    engine: Engine, fates: Fates, cell: Values, settings: Settings
) -> tuple[Values, list[Attractor]]:
    engine = Pass(int(np.bitwise_or.reduce(fates.passes))).of(engine)
    sorter = _Sorter(engine, fates, cell, settings)
    sorter.labels[~fates.is_bounded] = ESCAPE
    has_stopped = engine.program.stepping.has_stopped(fates.point)
    sorter.labels[has_stopped & (fates.regime == Regime.UNDECIDED)] = UNDECIDED
    with np.errstate(all="ignore"):
        for retry in range(0 if _keeps_volumes(engine, fates) else settings.retries + 1):
            places = np.flatnonzero(sorter.labels == _OPEN)
            if not places.size or not has_room(sorter.catalogue, for_cycle=False):
                break
            if retry:
                fates[places] = sorter.go_on(fates[places], 4**retry)
            sorter.labels[places[~fates.is_bounded[places]]] = ESCAPE
            sorter.sort_cycles()
            sorter.sort_aperiodic()
    labels = np.where(sorter.labels == _OPEN, UNDECIDED, sorter.labels)
    for label, attractor in enumerate(sorter.catalogue, len(OUTCOMES)):
        attractor.cells = int((labels == label).sum())
        attractor.points = engine.program.decode(attractor.points)
    return labels, sorter.catalogue


def _keeps_volumes(engine: Engine, fates: Fates) -> bool:
    """Then nothing attracts, and every orbit would pass for an attractor of its own.

    A determinant may miss 1 by 1,000 roundings, since its terms can be far larger than it is.
    """
    places = np.flatnonzero(fates.is_bounded)
    if not places.size or len(fates.point) > limits.DENSE_DIMENSION:
        return False
    tried = fates[places[:: -(-places.size // _SWARM)]]
    tried = tried[engine.program.stepping.is_sample(tried.point)]
    changes = engine.run(log_volume, tried.parameters, (tried.point,))
    return bool(len(tried) and (np.abs(changes) <= 1000 * engine.program.noise).all())


def describe_attractor(engine: Engine, fate: Fates, cell: int, escape: float) -> Attractor:
    """The one that a single orbit has reached."""
    period = int(fate.period[0])
    count = max(period, 1) if fate.signed_period[0] else _POINTS
    points = trajectories(engine, fate.parameters, fate.point, count)[..., 0].T
    return Attractor(
        kind=Regime(fate.regime[0]).name.lower(),
        period=period,
        lyapunov=float(fate.exponent[0]),
        lyapunov_error=float(fate.error[0]),
        first=cell,
        cells=0,
        tolerance=tolerances_of(engine.program).near,
        # An orbit that escapes on the way is on no attractor, which its swarm will show.
        points=np.where(np.abs(points) <= escape, points, fate.point),
        scale=(fate.size if fate.signed_period[0] else fate.extent)[:, 0].astype(float),
        circles=np.array([length or 0.0 for length in engine.program.circles]),
    )


class _Sorter:
    def __init__(self, engine: Engine, fates: Fates, cell: Values, settings: Settings) -> None:
        self.engine, self.fates, self.cell, self.settings = engine, fates, cell, settings
        self.labels = np.full(len(fates), _OPEN)
        self.catalogue: list[Attractor] = []

    def go_on(self, fates: Fates, factor: int) -> Fates:
        settings = self.settings.longer(factor)
        return classify_orbits(self.engine, fates.parameters, fates.point, settings)

    def sort_cycles(self) -> None:
        fates, kinds = self.fates, self.fates.signed_period
        for kind in np.unique(kinds[(self.labels == _OPEN) & (kinds != 0)]):
            places = np.flatnonzero((self.labels == _OPEN) & (kinds == kind))
            while places.size:
                cycle = self._describe(fates[places[:1]], places[0])
                is_on = cycle.holds(pick(fates.point, places), pick(fates.size, places))
                is_on[0] = True
                label = self._enter(cycle)
                self.labels[places if label == UNDECIDED else places[is_on]] = label
                places = places[self.labels[places] == _OPEN]

    def sort_aperiodic(self) -> None:
        places = np.flatnonzero(self.labels == _OPEN)
        if not places.size:
            return
        parameters, probes = pick(self.fates.parameters, places), [pick(self.fates.point, places)]
        for _ in range(2):
            probes.append(later(self.engine, parameters, probes[-1], _PROBE_SPACING))
        is_left, may_lead = np.ones(places.size, bool), self.fates.is_aperiodic[places]

        def lie_on(attractor: Attractor) -> Values:
            """Those left that have two of their three probes near it."""
            left = np.flatnonzero(is_left)
            first, second = (attractor.is_near(pick(probe, left)) for probe in probes[:2])
            tied = first != second
            first[tied] = attractor.is_near(pick(probes[2], left[tied]))
            return left[first]

        def assign(members: Values, label: int) -> None:
            self.labels[places[members]], is_left[members] = label, False

        for label, attractor in enumerate(self.catalogue, len(OUTCOMES)):
            if not attractor.is_finite:
                assign(lie_on(attractor), label)
        fruitless = 0
        while fruitless < _FRUITLESS_TRIALS and (is_left & may_lead).any():
            leader = np.flatnonzero(is_left & may_lead)[:1]
            fate, known = self.fates[places[leader]], len(self.catalogue)
            attractor = self._describe(fate, places[leader[0]])
            members = np.union1d(leader, lie_on(attractor))
            if self._is_closed(attractor, fate):
                assign(members, self._enter(attractor))
            may_lead[members] = False
            fruitless += len(self.catalogue) == known

    def _describe(self, fate: Fates, place: int) -> Attractor:
        return describe_attractor(self.engine, fate, int(self.cell[place]), self.settings.escape)

    def _is_closed(self, attractor: Attractor, fate: Fates) -> bool:
        """Whether orbits stay on the set. A chaotic transient looks the same, but leaks.

        Its orbits leave at a constant rate (Lai and Tél 2011, doi:10.1007/978-1-4419-6987-3). So a
        swarm of 64, each run eight times as long, shows a leak some 500 times slower than one orbit
        can. A quarter of them may end out of reach, in parts that the set's points sample thinly.
        """
        swarm = fate[np.zeros(_SWARM, int)]
        jitter = np.random.default_rng(0).uniform(-1, 1, swarm.point.shape)
        jitter[list(self.engine.program.clocks.rows)] = 0
        nudged = attractor.scattered(_SWARM) * (1 + TOLERANCES[self.engine.dtype].solved * jitter)
        swarm.point = nudged.astype(self.engine.dtype)
        ends = self.go_on(swarm, _SWARM_FACTOR)
        has_left = (ends.signed_period != 0) | ~ends.is_bounded
        return not has_left.any() and attractor.is_near(ends.point).mean() >= 0.75

    def _enter(self, attractor: Attractor) -> int:
        place = enter(self.catalogue, attractor)
        return UNDECIDED if place is None else len(OUTCOMES) + place
