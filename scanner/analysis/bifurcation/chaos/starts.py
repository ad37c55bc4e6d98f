"""An edge of a chart that is no bifurcation: the job's start crosses a basin's boundary.

The attractor goes on beyond it. On the edge itself, the start lies on the stable manifold of a
saddle, and that orbit is solved for as a connection is.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation import report
from scanner.analysis.bifurcation.chaos.changes import Change
from scanner.analysis.bifurcation.chaos.connection import Connection, laps
from scanner.analysis.bifurcation.chaos.guessing import ERROR, nearest
from scanner.analysis.bifurcation.conditions import along
from scanner.analysis.bifurcation.continuation import LostCurveError, Node
from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.bifurcation.saddles import return_gaps, solved
from scanner.analysis.bifurcation.seeds import cells_at
from scanner.analysis.bifurcation.stepper import PLACES, Local, Site, Stepper
from scanner.common.arrays import Values, short_way
from scanner.common.tables import Table

BASIN_EDGE = "basin-edge"

_SAMPLES, _HALVINGS = 512, 30
_APART = 0.1  # two attractors' extents, in held units
_MOST_STEPS, _LONGEST = 96, 12  # before the saddle is reached, and of its period
_LINGERS = 1e-4
_NUDGE = 1e-6  # of an axis


@dataclass(frozen=True)
class Landing(Connection):
    def _beginning(
        self, point: Values, site: Site, own: Local, met: Local
    ) -> tuple[Values, Values]:
        """The start may depend on the axes."""
        stepper, width = self.cycles.stepper, site.held.shape[1]
        places = site.places + _NUDGE * np.eye(PLACES + 1, PLACES, -1)
        start, *moved = stepper.held(cells_at(stepper.job, places).start.T)
        slopes = np.zeros((width, point.size))
        slopes[np.arange(width), self._columns(point)[0]] = 1
        self.cycles.places(slopes)[:] = (start - np.array(moved)).T / _NUDGE
        return short_way(site.held[0] - start, stepper.is_circle), slopes


class StartTrial(NamedTuple):
    """Finds such an edge, and tries its points by plain iteration."""

    plain: PlainMap
    stepper: Stepper
    bands: int = 0  # it parts attractors of any kind

    def solved(self, change: Change) -> Node | None:
        inside, outside = change.place, change.place + 2 * change.step
        if self._is_same(extent := self._extent(inside), outside):
            return None
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if self._is_same(extent, middle) else (inside, middle)
            )
        here, stepper = self.plain.at(inside), self.stepper
        orbit = stepper.held(here.orbits(here.start[None], _MOST_STEPS)[:, 0])
        for period in range(1, _LONGEST + 1):
            gaps = return_gaps(stepper, orbit, period)
            guess = orbit[None, gaps.argmin() :][:, :period]
            for cycle in solved(stepper, inside, guess) if gaps.min() < _LINGERS else ():
                if not cycle.has_one_way_out:
                    continue
                _, step, met = nearest(orbit[1:], cycle, _MOST_STEPS)
                tail = laps(met.multipliers, ERROR, is_leaving=False)
                held = np.vstack([orbit[: step + 1], np.tile(met.held, (tail, 1))])
                sides = np.full((len(held), stepper.switches), np.nan)
                point, other = np.append(met.point, held), int(np.abs(change.step).argmin())
                with suppress(LostCurveError):
                    condition = Landing(met.cycles, 0, (0, tail), sides)
                    return condition.correct(point, along(met.cycles.size + other, point.size))
        return None

    def nature(self, node: Node, normal: Values) -> str | None:
        one, other = node.cycles.places(node.point) + _NUDGE * np.outer([1, -1], normal)
        return None if self._is_same(self._extent(one), other) else BASIN_EDGE

    def described(self, node: Node, nature: str | None) -> Table | None:
        (common,) = report.describe_cycles(BASIN_EDGE, node.cycles, node.point[None])
        own = {"edge": True, "crisis": None, "bands": None, "connection": "start"}
        return common | own if nature else None

    def _extent(self, place: Values) -> Values:
        orbit = self.plain.at(place).attractor(_SAMPLES // self.plain.thrift)
        held = self.stepper.held(orbit).clip(-20, 20)
        is_bounded = (np.abs(held) < 20).all()
        return np.array([held.min(axis=0), held.max(axis=0)]) if is_bounded else np.array(99.0)

    def _is_same(self, extent: Values, place: Values) -> bool:
        return bool(np.abs(self._extent(place) - extent).max() < _APART)
