"""An attractor as a set of points, and telling whether other points lie on it. Runs no model.

Neutral cycles usually come in whole lines or surfaces, with one for every start, so all those of
one period count as one attractor. Any other cycle is its exact points. Any other attractor is a
long orbit in a k-d tree, and a point lies on it if it is within reach of that orbit. The reach is
twice the gap that 99% of the orbit's own points have to their nearest neighbours, so it follows
from the sampling and not from a fixed size. It is never below 1/500 of the attractor's width, which
is about a pixel of its picture.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from scanner.common.arrays import Values, short_way
from scanner.common.tables import Table
from scanner.common.wording import first_rows_of
from scanner.measures.base import Field, Merged

FIELD, GROUP = "attractor", "attractors"
OUTCOMES = ("undecided", "escape")  # the labels that come before the attractors' own
UNDECIDED, ESCAPE = range(len(OUTCOMES))
MOST_CYCLES, MOST_APERIODIC = 4000, 32

_LEAST_REACH = 2e-3  # of an aperiodic attractor, as a share of its width
_PROBES = 64
_KINDS = (
    "steady",
    "periodic",
    "neutral",
    "long_period",
    "quasiperiodic",
    "chaotic",
)  # in the order of their labels


@dataclass
class Attractor:
    kind: str  # a regime's name
    period: int
    lyapunov: float
    first: int  # the first cell of the grid that leads to it
    cells: int
    tolerance: float  # within which two points of a cycle are one, in units of scale
    points: Values  # successive states, with shape (variable, point)
    scale: Values  # of each variable
    circles: Values  # each variable's circle length, or 0
    lyapunov_error: float = math.nan  # results up to release 0.2.0 lack it

    @classmethod
    def of(cls, entry: Table) -> Self:
        arrays: Table = {n: np.array(entry[n], float) for n in ("points", "scale", "circles")}
        return cls(**entry | arrays)

    @property
    def is_finite(self) -> bool:
        """Whether its points are all of it: it is a cycle, or a flow's equilibrium."""
        return bool(self.period) or self.kind == "steady"

    @property
    def is_neutral(self) -> bool:
        return self.kind == "neutral" or (self.kind == "steady" and self.lyapunov == 0)

    def holds(self, points: Values, scale: Values) -> Values:
        """Which of these points, of cycles of its kind and period, lie on it. `scale` is theirs."""
        if self.is_neutral:
            return np.ones(points.shape[-1], bool)
        reach = self.tolerance * np.maximum(scale, self.scale[:, None])
        found = np.zeros(points.shape[-1], bool)
        for own in self.points.T:
            offset = short_way(points - own[:, None], self.circles[:, None])
            found |= (np.abs(offset) <= reach).all(axis=0)
        return found

    def is_near(self, points: Values) -> Values:
        """Which points lie as close to this aperiodic set as its own points do to each other."""
        places = self._embed(points)
        is_sound = (np.abs(places) < 1e100).all(axis=1)
        found = np.zeros(len(places), bool)
        distances = self._tree.query(places[is_sound], distance_upper_bound=self._reach)[0]
        found[is_sound] = np.isfinite(distances)
        return found

    def is_same(self, other: "Attractor") -> bool:
        if self.is_finite or other.is_finite:
            mine, theirs = ((x.period, x.kind, x.is_neutral) for x in (self, other))
            return mine == theirs and bool(self.holds(other.points[:, :1], other.scale[:, None])[0])
        # Both ways: a small attractor can sit in a gap that a large one's points do not resolve.
        pairs = ((self, other), (other, self))
        return all(a.is_near(b.scattered(_PROBES)).mean() > 0.5 for a, b in pairs)

    def scattered(self, count: int) -> Values:
        """Points from all over it; irregular, so that they favour none of its pieces."""
        return self.points[:, np.random.default_rng(0).integers(self.points.shape[1], size=count)]

    @property
    def pieces(self) -> int:
        """The bands or circles visited in turn: neighbours are a multiple of this apart in time."""
        if self.is_finite:
            return self.period or 1
        neighbours = self._neighbours[1]
        lags = np.abs(neighbours - np.arange(len(neighbours))[:, None])
        common = int(np.gcd.reduce(lags, None))
        # If neighbours are only successive visits, the orbit is creeping round one circle.
        return common if lags.max() >= common * lags.shape[1] > 0 else 1

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._embed(self.points))

    @cached_property
    def _neighbours(self) -> tuple[Values, Values]:
        return self._tree.query(self._tree.data, k=4)

    @cached_property
    def _reach(self) -> float:
        return max(2 * float(np.quantile(self._neighbours[0][:, 1], 0.99)), _LEAST_REACH)

    def _embed(self, points: Values) -> Values:
        columns = []
        for row, scale, length in zip(points.astype(float), self.scale, self.circles, strict=True):
            radius = length / (2 * np.pi)
            parts = [radius * wave(row / radius) for wave in (np.cos, np.sin)] if length else [row]
            with np.errstate(over="ignore"):
                columns += [part / scale for part in parts]
        return np.stack(columns, axis=1)


def has_room(catalogue: list[Attractor], *, for_cycle: bool) -> bool:
    alike = sum(attractor.is_finite == for_cycle for attractor in catalogue)
    return alike < (MOST_CYCLES if for_cycle else MOST_APERIODIC)


def enter(catalogue: list[Attractor], attractor: Attractor) -> int | None:
    """Its place in the catalogue, or None if that is full. Of two sightings the first cell's is
    kept, so that the catalogue does not depend on the order of the tiles."""
    for place, known in enumerate(catalogue):
        if known.is_same(attractor):
            cells = known.cells + attractor.cells
            catalogue[place] = attractor if attractor.first < known.first else known
            catalogue[place].cells = cells
            return place
    if not has_room(catalogue, for_cycle=attractor.is_finite):
        return None
    catalogue.append(attractor)
    return len(catalogue) - 1


def merge_tiles(tiles: Iterable[tuple[int, list[Table]]]) -> Merged:
    """Labels run through the cycles by period and then the other kinds, whatever the tiling."""
    found: list[Attractor] = []
    places = {tile: [enter(found, Attractor.of(e)) for e in entries] for tile, entries in tiles}
    order = sorted(
        range(len(found)),
        key=lambda i: (_KINDS.index(found[i].kind), found[i].period, found[i].first),
    )
    labels = {None: UNDECIDED} | {place: i for i, place in enumerate(order, len(OUTCOMES))}
    names = [_class_name(found[i]) for i in order]
    totals, seen = Counter(names), Counter[str]()
    for index, name in enumerate(names):
        seen[name] += 1
        names[index] += f".{seen[name]}" if totals[name] > 1 else ""
    return Merged(
        [asdict(found[place]) for place in order],
        (*OUTCOMES, *names),
        {t: [*range(len(OUTCOMES)), *map(labels.__getitem__, own)] for t, own in places.items()},
    )


def _class_name(attractor: Attractor) -> str:
    if not attractor.period:
        return attractor.kind
    return f"{'neutral' if attractor.kind == 'neutral' else 'period'}_{attractor.period}"


def listing(entries: list[Table], field: Field, job: Table, cells: int) -> list[Table]:
    """As `scanner.attractors` returns it, for a scan that has computed so many cells."""
    rows = first_rows_of(job)
    return [
        {
            "label": label,
            "name": field.classes[label],
            "kind": found.kind,
            "period": found.period,
            "pieces": found.pieces,
            "lyapunov": found.lyapunov,
            "lyapunov_error": found.lyapunov_error,
            "cells": found.cells,
            "share": found.cells / cells,
            "point": {name: found.points[row, 0].item() for name, row in rows.items()},
            "points": {name: found.points[row] for name, row in rows.items()},
        }
        for label, found in enumerate(map(Attractor.of, entries), len(OUTCOMES))
    ]


def attractor_name(item: Table, *, of_flow: bool) -> str:
    kind, period, pieces = item["kind"], item["period"], item["pieces"]
    if period:
        return ("neutral " if kind == "neutral" else "") + (
            "fixed point" if period == 1 and not of_flow else f"period {period}"
        )
    if kind in ("long_period", "steady"):
        return kind.replace("_", " ")
    parts = "bands" if kind == "chaotic" else "circles"
    return kind + (f", {pieces} {parts}" if pieces > 1 else "")
