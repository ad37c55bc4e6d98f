"""Where the equilibrium of a fractional map changes its stability.

Its roots are only counted (see `measures/equilibrium/fractional.py`), so there is no multiplier to
continue. The counts are taken on a grid instead, and each change between two neighbours is narrowed
down by bisection. Like a scan, this follows the equilibrium nearest the guess.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from contourpy import LineType, contour_generator

from scanner.analysis.bifurcation.continuation import CLOSES
from scanner.analysis.bifurcation.cycles import LEAVES
from scanner.analysis.bifurcation.seeds import cells_at, spread
from scanner.analysis.bifurcation.spectra import BRANCH, FLIP, FOLD, NEIMARK_SACKER
from scanner.backend.pool import cpu_engine
from scanner.common.arrays import Values, stretches
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.measures.equilibrium import EquilibriumMeasure, Stability
from scanner.measures.equilibrium.fractional import linearise
from scanner.measures.equilibrium.solving import find_equilibria

_NODES = {1: 2048, 2: 96}  # along each axis, by the number of axes
_HALVINGS = 28
_SAME = 1e-3  # of a state or an eigenvalue across a change; at a fold they move as a root does
_MEETS = "meets another curve, or the equilibrium is lost"


class _Found(NamedTuple):
    """With the places first."""

    places: Values
    states: Values
    stability: Values
    unstable: Values
    eigenvalues: Values

    @property
    def labels(self) -> Values:
        """They differ across every bifurcation. Where there is no equilibrium they are least."""
        labels = self.unstable + 2**10 * (self.states != 0).sum(axis=1)
        return np.where(self.stability == Stability.NONE, -1, labels)


class _Search:
    def __init__(self, job: Job) -> None:
        self._job, self._engine = job, cpu_engine(job.model, "float64").over_period
        self._line = spread(_NODES[len(job.axes)])
        places = np.stack(np.meshgrid(*[self._line] * len(job.axes), indexing="ij"), axis=-1)
        self._grid = self._at(places.reshape(-1, len(job.axes)))
        self._labels = self._grid.labels.reshape(places.shape[:-1])

    def _at(self, places: Values) -> _Found:
        job, engine, cells = self._job, self._engine, cells_at(self._job, places)
        orders = cells.stack(cells.values[name] for name in job.model.orders).T
        search = job.measure(EquilibriumMeasure).search
        states = engine.fetch(find_equilibria(engine, cells.over_period(), search)).T
        return _Found(places, states, *linearise(engine, cells.parameters.T, orders, states))

    def points(self) -> list[Table]:
        nodes = np.flatnonzero(np.diff(self._labels))[:, None]
        return [point for point in self._between(nodes, nodes + 1) if point]

    def curves(self) -> Iterator[Table]:
        """Each is taken from the outline of the greater of its two labels."""
        lines = [
            (label, np.asarray(line))
            for label in np.unique(self._labels)[1:]
            for line in contour_generator(
                z=(self._labels == label).T, line_type=LineType.Separate, corner_mask=False
            ).lines(0.5)
        ]
        nodes = np.vstack([np.zeros((0, 2)), *(line for _, line in lines)])
        ends = [end(nodes).astype(int) for end in (np.floor, np.ceil)]
        points, greater = self._between(*ends), np.maximum(*(self._labels[*x.T] for x in ends))
        first = 0
        for label, line in lines:
            own, first = slice(first, first + len(line)), first + len(line)
            kinds = np.array([point.get("kind", "") for point in points[own]])
            for kind in sorted(set(kinds.tolist()) - {""}):
                for part in stretches((kinds == kind) & (greater[own] == label)):
                    if len(found := points[own][part]) > 1:
                        ends = self._ends(line[part])
                        yield {
                            "kind": kind,
                            "points": found,
                            "special": [],
                            "period": 1,
                            "ends": ends,
                        }

    def _ends(self, nodes: Values) -> list[str]:
        if (nodes[0] == nodes[-1]).all():
            return [CLOSES] * 2
        sides = (0, len(self._line) - 1)
        return [LEAVES if np.isin(end, sides).any() else _MEETS for end in nodes[[0, -1]]]

    def _between(self, one: Values, other: Values) -> list[Table]:
        """Takes pairs of nodes. Its dict is empty where the search only turned to another root."""
        if not len(one):
            return []
        labels = [self._labels[*nodes.T] for nodes in (one, other)]
        is_first = (labels[0] > labels[1])[:, None]
        inner, outer = (self._line[np.where(is_first, *x)] for x in ((one, other), (other, one)))
        beyond = outer
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            found = self._at(middle)
            is_inner = (found.labels == np.maximum(*labels))[:, None]
            inner, outer = np.where(is_inner, middle, inner), np.where(is_inner, outer, middle)
            # A pair of roots on the circle counts as one, and would pass for a flip.
            is_critical = (found.stability == Stability.NONHYPERBOLIC)[:, None]
            beyond = np.where(is_inner | is_critical, beyond, middle)
        sides = [zip(*self._at(places), strict=True) for places in (inner, beyond)]
        return [self._point(_Found(*x), _Found(*y)) for x, y in zip(*sides, strict=True)]

    def _point(self, inner: _Found, outer: _Found) -> Table:
        sizes = np.nanmedian(np.abs(self._grid.states), axis=0) + np.abs(inner.states)
        goes_on = (np.abs(inner.states - outer.states) <= _SAME * sizes).all()
        is_small = (inner.states != 0) & (np.abs(inner.states) <= _SAME * sizes)
        dies = is_small[np.isin(self._job.model.shown, self._job.model.populations)].any()
        if np.abs(inner.eigenvalues).min() < _SAME:
            kind = BRANCH if goes_on or dies else FOLD
        elif goes_on and inner.unstable != outer.unstable:
            kind = FLIP if (inner.unstable - outer.unstable) % 2 else NEIMARK_SACKER
        else:
            return {}
        job, values = self._job, inner.eigenvalues
        places = zip(job.axes, inner.places, strict=True)
        return {
            "kind": kind,
            "parameters": {axis.name: float(axis.at(place)) for axis, place in places},
            "state": dict(zip(job.model.shown, inner.states.tolist(), strict=True)),
            "multipliers": [],
            "eigenvalues": np.column_stack([values.real, values.imag]).tolist(),
            "coefficient": None,
            "criticality": None,
            "period": 1,
            "edge": bool(inner.unstable == 0 or (goes_on and outer.unstable == 0)),
        }


def find_boundaries(job: Job) -> list[Table]:
    with np.errstate(all="ignore"):
        search = _Search(job)
        return search.points() if len(job.axes) == 1 else list(search.curves())
