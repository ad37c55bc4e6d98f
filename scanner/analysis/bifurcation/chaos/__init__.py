"""The edges of chaos: crises, band mergings and tangencies.

`changes` finds where a scan's chaos changes suddenly. `exits` follows the attractor to there, and
`guessing` turns the orbits that leave it into a `connection`, which the continuation solves and
follows. `confirming` names each point by plain iteration. Where the attractor goes on, `starts`
looks for a basin's boundary. All goes into the `listing`.
"""

import logging
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.chaos import exits, guessing
from scanner.analysis.bifurcation.chaos.changes import Change, survey
from scanner.analysis.bifurcation.chaos.confirming import Trial
from scanner.analysis.bifurcation.chaos.listing import Listing
from scanner.analysis.bifurcation.chaos.starts import StartTrial
from scanner.analysis.bifurcation.continuation import Node
from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.bifurcation.sharing import arithmetic
from scanner.analysis.bifurcation.stepper import Stepper
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.run.runner import Progress

log = logging.getLogger(__name__)

# By the number of axes. So many are taken at a time, whatever the cores.
_MOST_TRIED, _AT_A_TIME = {1: 48, 2: 64}, {1: 8, 2: 2}
_MOST_CURVES = 20
_LEAST_DISTANCE = 2e-6  # of an axis, from a point to the two sides that confirm it
_MOST_LEAD = 0.05  # of an axis, from a crisis to where orbits are first seen to leave
_CANDIDATES = 3


class _Solved(NamedTuple):
    node: Node
    distance: float | None  # at which it was tried; none for the edge of a basin
    nature: str | None


def find_chaos_edges(job: Job, *, progress: bool = False) -> list[Table]:
    """Returns points along one axis, or curves over two."""
    with arithmetic():
        plain = PlainMap(job)
        changes, sizes = survey(job, plain)
        if changes:
            return _explain(plain, plain.stepper(sizes), changes, progress=progress)
    log.warning("no sudden change of a chaotic attractor was seen within these ranges.")
    return []


def _explain(
    plain: PlainMap, stepper: Stepper, changes: list[Change], *, progress: bool
) -> list[Table]:
    listing, axes, curves = Listing(stepper, changes), len(plain.job.axes), 0
    most, is_tried = _MOST_TRIED[axes] // min(plain.thrift, 4), np.zeros(len(changes), bool)
    with Progress(len(changes), 0, enabled=progress, unit="changes") as shown:
        while is_tried.sum() < most and curves < _MOST_CURVES:
            is_done = listing.is_explained | is_tried
            if not (waiting := np.flatnonzero(~is_done)[: _AT_A_TIME[axes]]).size:
                break
            is_tried[waiting] = True
            each = stepper.cores.share(lambda i: _solve(plain, stepper, changes[i]), waiting)
            for index, found in zip(waiting, each, strict=True):
                if found:
                    node, distance, nature = found
                    bands = changes[index].bands
                    trial = (
                        Trial(plain, bands, distance) if distance else StartTrial(plain, stepper)
                    )
                    curves += listing.add(node, trial, nature) and axes == 2
                    listing.is_explained[index] |= bool(nature)
            shown.add(int((listing.is_explained | is_tried).sum() - is_done.sum()))
    listing.warn(is_tried)
    return listing.found


def _solve(plain: PlainMap, stepper: Stepper, change: Change) -> _Solved | None:
    """Of the connections, it takes that which comes first on the way to the change."""
    axis, cell = int(np.abs(change.step).argmax()), np.abs(change.step).max()
    normal = change.step / cell
    if not (leaving := exits.approach(plain, change)):
        node = (trial := StartTrial(plain, stepper)).solved(change)
        return _Solved(node, None, trial.nature(node, normal)) if node else None
    by_lead: dict[float, Node] = {}
    for node in guessing.connections(stepper, leaving, change.bands, axis):
        lead = (leaving.place - node.cycles.places(node.point)) @ normal
        if -cell / 16 < lead < _MOST_LEAD:
            by_lead.setdefault(round(lead, 11), node)
    tried = []
    for lead in sorted(by_lead, reverse=True)[:_CANDIDATES]:
        node, distance = (
            by_lead[lead],
            max(min(3 * abs(lead), exits.FURTHEST), lead / 3, _LEAST_DISTANCE),
        )
        tried.append(
            _Solved(node, distance, Trial(plain, change.bands, distance).nature(node, normal))
        )
        if tried[-1].nature:
            return tried[-1]
    return tried[0] if tried else None
