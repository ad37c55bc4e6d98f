"""A chart of periods, as a guide to where cycles are, and to which edges are still missing."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from scanner.common.arrays import Values
from scanner.job.job import Job
from scanner.measures.orbit.settings import Regime
from scanner.store.sources import Source

USUAL_PERIODS = 12
_MOST_POINTS = {1: 2**15, 2: 1024}  # along an axis, by the number of axes
_LARGE = 0.01  # the share of a chart from which a longer period is outlined too


class Charted(NamedTuple):
    places: list[Values]  # ascending along each axis
    periods: Values  # 0 where no cycle attracts
    coexisting: Values | None = None  # the periods of all attractors, on a last axis

    @classmethod
    def stored(cls, source: Source, job: Job, held: dict[str, float]) -> Self:
        """The slice of a result that is nearest to the held values."""
        picks, places = [], []
        for axis in source.header.axes:
            if axis.name in held:
                picks.append(np.abs(axis.values - held[axis.name]).argmin(0, keepdims=True))
            else:
                picks.append(axis.thinned(_MOST_POINTS[len(job.axes)]))
                places.append(axis.place_of(axis.values[picks[-1]]))
        period, regime = (source.select(name, picks).filled(0) for name in ("period", "regime"))
        periods = np.where(regime == Regime.PERIODIC, period, 0).reshape([x.size for x in places])
        order, coexisting = np.ix_(*map(np.argsort, places)), None
        if any(field.name == "coexisting_period" for field in source.header.fields):
            coexisting = source.select("coexisting_period", picks).filled(0)
            coexisting = coexisting.reshape(*periods.shape, -1)[order]
        return cls([np.sort(x) for x in places], periods[order], coexisting)

    def has(self, period: int) -> Values:
        """Says for each cell whether a cycle of this period attracts there."""
        is_own = self.periods == period
        return (
            is_own if self.coexisting is None else is_own | (self.coexisting == period).any(axis=-1)
        )

    def usual_periods(self, steps: int) -> list[int]:
        """In a forced map, periods are multiples of the forcing's `steps`."""
        large = np.flatnonzero(np.bincount(self.periods.ravel()) >= _LARGE * self.periods.size)
        return sorted({*range(steps, steps * USUAL_PERIODS + 1, steps), *large.tolist()} - {0})

    def at(self, cells: Values) -> Values:
        """The places of cells, which are given as rows of indices."""
        indices = (np.arange(line.size) for line in self.places)
        return np.column_stack(list(map(np.interp, cells.T, indices, self.places)))

    def regions(self, period: int) -> tuple[Values, Values]:
        """Each cell's number of its connected region, or 0; and each region's count of cells."""
        from scipy import ndimage

        numbers, _ = ndimage.label(self.has(period), np.ones((3,) * self.periods.ndim))
        return numbers, np.bincount(numbers.ravel())

    def boundary(self, period: int) -> tuple[Values, Values]:
        """The cells of this period that adjoin another, each with the step to that neighbour."""
        is_own, cells, steps = self.has(period), [], []
        for axis, step in enumerate(np.eye(is_own.ndim, dtype=int)):
            changes = np.diff(is_own.astype(np.int8), axis=axis)
            cells += [np.argwhere(changes < 0), np.argwhere(changes > 0) + step]
            steps += [np.tile(step, (len(cells[-2]), 1)), np.tile(-step, (len(cells[-1]), 1))]
        return np.concatenate(cells), np.concatenate(steps)

    def is_near(self, cells: Values, lines: Iterable[Values], reach: float) -> Values:
        """Whether each cell is within so many cells of a line, which is given by its places."""
        from scipy.spatial import KDTree

        dots = [np.zeros((0, len(self.places)))]
        for line in lines:
            indices = (np.arange(own.size) for own in self.places)
            corners = np.array(list(map(np.interp, line.T, self.places, indices)))
            lengths = np.append(0, np.linalg.norm(np.diff(corners), axis=0).cumsum())
            even = np.linspace(0, lengths[-1], int(2 * lengths[-1]) + 2)
            dots.append(np.column_stack([np.interp(even, lengths, row) for row in corners]))
        return np.isfinite(KDTree(np.concatenate(dots)).query(cells, distance_upper_bound=reach)[0])
