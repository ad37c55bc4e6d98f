"""Naming a connection by what plain iteration shows on its two sides."""

from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation import report
from scanner.analysis.bifurcation.chaos import exits
from scanner.analysis.bifurcation.chaos.connection import Connection
from scanner.analysis.bifurcation.continuation import Node
from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.common.arrays import Values, short_way
from scanner.common.tables import Table

CRISIS, BAND_MERGING, TANGENCY = "crisis", "band-merging", "tangency"

_LOOSE = 1e-3
_SHARES = np.outer([1, -1], np.geomspace(0.02, 0.15, 16)).T.ravel()  # of a band, from the fold


class Trial(NamedTuple):
    """How the points of one connection are tried."""

    plain: PlainMap
    bands: int
    distance: float  # to each side, as a share of an axis

    @property
    def is_loose(self) -> bool:
        """With one variable there are no near misses."""
        return self.distance > _LOOSE and len(self.plain.circles) > 1

    def nature(self, node: Node, normal: Values) -> str | None:
        """The orbits start on the unstable manifold, on both sides of the fold."""
        condition, cycles, bands = _connection(node), node.cycles, self.bands
        site, own = condition.linearised(node.point)
        directions = condition.directions(own, cycles.evaluate(node.point))
        fold = condition.corner[0] - condition.source if condition.corner else directions.fold
        laps = np.tile(cycles.held(node.point), (2 * bands, 1))
        path, stepper = np.vstack([site.held[condition.source + fold :], laps]), cycles.stepper
        width = np.linalg.norm(
            short_way(path[[bands, 2 * bands]] - path[0], stepper.is_circle), axis=1
        ).max()
        shares = _SHARES[:: min(self.plain.thrift, 3), None]
        starts = stepper.state(path[0] + shares * width * directions.along[fold])
        here = self.plain.at(cycles.places(node.point))
        found = exits.verdict(here, self.distance * normal, starts, stepper.state(path), bands)
        return exits.INTERIOR if found == exits.MERGING and cycles.period >= bands else found

    def described(self, node: Node, nature: str | None) -> Table | None:
        kind = TANGENCY if nature is None else BAND_MERGING if nature == exits.MERGING else CRISIS
        (common,) = report.describe_cycles(kind, node.cycles, node.point[None])
        return common | {
            "edge": nature is not None,
            "crisis": nature if kind == CRISIS else None,
            "bands": self.bands * self.plain.steps if nature else None,
            "connection": _name(node),
        }


def _connection(node: Node) -> Connection:
    assert isinstance(node.condition, Connection)
    return node.condition


def _name(node: Node) -> str:
    condition, cycles = _connection(node), node.cycles
    if not condition.source:
        return "border point" if condition.corner else "critical point"
    offsets = short_way(
        cycles.held(node.point) - condition.held(node.point)[0], cycles.stepper.is_circle
    )
    return "homoclinic" if np.abs(offsets).max(axis=1).min() < 1e-7 else "heteroclinic"
