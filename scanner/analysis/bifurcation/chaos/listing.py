"""What has been found of the edges of chaos, and which changes that explains."""

import logging
from itertools import groupby

import numpy as np

from scanner.analysis.bifurcation.chaos.changes import Change
from scanner.analysis.bifurcation.chaos.confirming import TANGENCY, Trial
from scanner.analysis.bifurcation.chaos.starts import StartTrial
from scanner.analysis.bifurcation.charted import Charted
from scanner.analysis.bifurcation.continuation import Node, follow
from scanner.analysis.bifurcation.stepper import Stepper
from scanner.common.arrays import Values
from scanner.common.tables import Table

log = logging.getLogger(__name__)

_REACH = 6  # cells of the survey, from a change to what explains it
_SAME = 0.3  # cells, between two curves of one kind
_SHORT_GAP = 4  # points of a curve
_MOST_NAMED = 4
_CHANGES_NATURE = "plain iteration shows something else beyond it"
_KNOWN = "it joins another curve"


class Listing:
    def __init__(self, stepper: Stepper, changes: list[Change]) -> None:
        self._stepper, self._changes, self._axes = stepper, changes, len(stepper.job.axes)
        self._cells = round(1 / np.abs(changes[0].step).max())
        self._lines: dict[tuple[int, int], list[Values]] = {}  # by the bands and the period
        self.is_explained = np.zeros(len(changes), bool)
        self.found: list[Table] = []

    def add(self, start: Node, trial: Trial | StartTrial, nature: str | None) -> bool:
        """Lists a point, or the curve through it. Returns whether that was new."""
        known = self._lines.setdefault((trial.bands, start.cycles.period), [])
        place = start.cycles.places(start.point)[None]
        if self._is_near(place, known, _SAME)[0] or (self._axes == 2 and not nature):
            return False
        if self._axes == 2:
            known += self._trace(start, trial, known)
        elif point := trial.described(start, nature):
            self.found.append(point)
            known += [np.tile(place, (2, 1))] if nature else []
        if nature and isinstance(trial, Trial) and trial.is_loose:
            log.warning(
                "orbits leave so seldom near %s that plain iteration confirms the crisis only to "
                "within %.1g of the axis. Another tangency may come slightly before it.",
                self._name(place[0]),
                trial.distance,
            )
        is_like = np.array([trial.bands in (0, change.bands) for change in self._changes])
        places = np.array([change.place for change in self._changes])
        self.is_explained |= is_like & self._is_near(places, known, _REACH)
        return True

    def _is_near(self, places: Values, lines: list[Values], cells: float) -> Values:
        fine = 4 if cells < 1 else 1  # a line is tested at two points in each cell
        grid = Charted([np.linspace(0, 1, fine * self._cells + 1)] * self._axes, np.zeros(0))
        own = [line[:, : self._axes] for line in lines]
        return grid.is_near(places[:, : self._axes] * fine * self._cells, own, fine * cells)

    def _trace(self, start: Node, trial: Trial | StartTrial, known: list[Values]) -> list[Values]:
        """Lists each stretch of one kind as a curve, and returns the lines of the edges."""
        path = follow(start)
        places = path.cycles.places(path.points)
        is_known = self._is_near(places, known, _SAME)
        is_known[1:-1] &= is_known[:-2] & is_known[2:]  # so that the two overlap

        def nature(index: int) -> str | None:
            node = path.nodes[index]
            return None if is_known[index] else trial.nature(node, _normal(node))

        natures = [None, *self._stepper.cores.share(nature, range(len(places))), None]
        points = [  # a lone confirmed point is most likely where some other crisis crosses
            None if is_old else trial.described(node, own if before or after else None)
            for node, is_old, before, own, after in zip(
                path.nodes, is_known, natures, natures[1:], natures[2:], strict=False
            )
        ]
        kinds, lines, count = [point and point["kind"] for point in points], [], len(points)
        for kind, group in groupby(range(count), kinds.__getitem__):
            first, *_ = own = list(group)
            stop, shared = own[-1] + 1, dict[str, object]()
            ends = [
                reason if i in (-1, count) else _KNOWN if is_known[i] else _CHANGES_NATURE
                for i, reason in zip((first - 1, stop), path.ends, strict=True)
            ]
            if kind == TANGENCY:  # it reaches to its neighbours, and so closes the curve's gaps
                reaches = [end == _CHANGES_NATURE for end in ends]
                first, stop = first - reaches[0], stop + reaches[1]
                is_gap = all(reaches) and len(own) <= _SHORT_GAP
                shared = {"kind": kind, "edge": is_gap, "crisis": None, "bands": None}
            listed = [point | shared for point in points[first:stop] if point]
            if len(listed) > 1:
                curve = {"kind": kind, "points": listed, "special": [], "ends": ends}
                self.found.append(curve | {"period": listed[0]["period"]})
                lines += [places[first:stop]] if listed[0]["edge"] else []
        return lines

    def warn(self, is_tried: Values) -> None:
        reasons = {
            "were left unexplained": is_tried,
            "were not examined, as there are too many for axes this wide": ~is_tried,
        }
        for reason, is_such in reasons.items():
            if left := [self._changes[i] for i in np.flatnonzero(is_such & ~self.is_explained)]:
                named = [
                    *(f"{x.what} at {self._name(x.place)}" for x in left[:_MOST_NAMED]),
                    *["and others"] * (len(left) > _MOST_NAMED),
                ]
                counts = len(left), len(self._changes)
                log.warning(
                    "%d of %d changes of the chaos %s: %s.", *counts, reason, "; ".join(named)
                )

    def _name(self, place: Values) -> str:
        return ", ".join(f"{n} = {x:.6g}" for n, x in self._stepper.coordinates(place).items())


def _normal(node: Node) -> Values:
    """At the end of an axis it keeps to the plane, since the model may break down beyond."""
    is_at_end = np.abs(node.cycles.places(node.point) - 0.5) > 0.5 - 1e-6
    across, up = node.cycles.places(node.tangent)
    normal = ~is_at_end * 1.0 if is_at_end.sum() == 1 else np.array([-up, across])
    return normal / np.linalg.norm(normal)
