"""The search along one axis or over two, a period at a time.

A cycle is born from one of a shorter period, or from none. So periods are taken in ascending order,
and each is seeded from what is known of the shorter ones, from a chart, and from random guesses.
Here a period counts the stepper's steps.
"""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanner.analysis.bifurcation import switching
from scanner.analysis.bifurcation.branches import Bifurcation, Sweep
from scanner.analysis.bifurcation.charted import Charted
from scanner.analysis.bifurcation.curves import Atlas, Curve
from scanner.analysis.bifurcation.cycles import SHRUNK
from scanner.analysis.bifurcation.flow_seeds import CycleSeeds
from scanner.analysis.bifurcation.seeds import Seeds, spread
from scanner.analysis.bifurcation.spectra import (
    BORDER,
    FLIP,
    HOPF,
    NEIMARK_SACKER,
)
from scanner.common.arrays import Values

log = logging.getLogger(__name__)

# By the number of axes: the longest step along a branch of equilibria; the longest period that is
# guessed at random; and how many branches a line takes from the guesses.
_RESOLUTION, _LONGEST_GUESSED, _MOST_GUESSED = {1: 2e-3, 2: 1e-2}, {1: 8, 2: 6}, {1: 64, 2: 12}
_GUESSED_LINES = 1  # between the two at the ends of each axis
_MOST_WINDOWS = 300  # of one period
_MOST_CELLS = 4096  # of one period's boundary, whose orbits are run again
_REACH, _BLOCK, _LARGE_REGION = 2.0, 4, 16  # in cells


def with_ancestors(periods: Iterable[int]) -> list[int]:
    """And those from which they double."""
    halves = {p >> k for p in periods for k in range((p & -p).bit_length())}
    return sorted({1, *halves})


@dataclass
class _Search:
    seeds: Seeds
    chart: Charted | None  # without one, only equilibria are followed
    turning: bool
    asked: Collection[int]  # the periods that were asked for by name, which widens the search
    pause: Callable[[], None]  # called before each curve
    wants_all: bool  # of the equilibria's branches, and not just those that are stable somewhere

    @property
    def is_thorough(self) -> bool:
        """Says whether to take in borders, and the curves that others meet."""
        return self.chart is not None or not self.seeds.stepper.steps

    def _from_hopf(self, sweep: Sweep, hopf: Bifurcation) -> list[Bifurcation]:
        assert isinstance(self.seeds, CycleSeeds)
        return [one for guess in self.seeds.round_hopf(hopf) for one in sweep.leave(*guess)]

    def _guess(self, sweep: Sweep, period: int) -> list[Bifurcation]:
        """The bifurcations on the sweep's line, once it has the branches of random guesses."""
        axes = len(self.seeds.stepper.job.axes)
        if self.asked and 1 < period <= _LONGEST_GUESSED[axes]:
            most = len(sweep.branches[period]) + _MOST_GUESSED[axes]
            for seed in self.seeds.guessed(period, sweep.axis, sweep.other):
                if len(sweep.branches[period]) < most:
                    sweep.explore(*seed)
        return sweep.found


class LineSearch(_Search):
    @cached_property
    def sweep(self) -> Sweep:
        return Sweep(0, 0.0, _RESOLUTION[1], self.turning, switches_all=self.wants_all)

    def add_cycles_born_in(self, steady: "LineSearch") -> None:
        for hopf in (one for one in steady.sweep.in_order() if one.kind == HOPF):
            self._from_hopf(self.sweep, hopf)

    def add(self, period: int) -> None:
        seeds, sweep = self.seeds, self.sweep
        for seed in seeds.equilibria(0) if period == 1 else ():
            sweep.explore(*seed)
        if self.chart is None:
            return
        for flip in [one for one in sweep.found if one.kind == FLIP]:
            if 2 * flip.cycles.period == period:
                sweep.double(flip)
        for point in _in_regions(seeds, self.chart, period, 1):
            sweep.explore(*seeds.seed(period, point))
        self._guess(sweep, period)


class PlaneSearch(_Search):
    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(marks_edges=self.is_thorough)

    def add_cycles_born_in(self, steady: "PlaneSearch") -> None:
        """Takes a line across each stretch on which a Hopf curve is an edge, and one to each side
        of each Bautin point."""
        for curve in (one for one in steady.atlas.curves[1] if one.kind == HOPF):
            for node in [*curve.middles, *switching.beside_bautin(curve)]:
                hopf = Bifurcation(HOPF, node.condition, node.point)
                found = self._from_hopf(switching.across(node), hopf)
                self._trace(one for one in found if self.wants_all or one.is_edge)

    def add(self, period: int) -> None:
        seeds, curves = self.seeds, self.atlas.curves
        if period == 1:
            self._add_equilibria()
        if self.chart is None:
            return
        for curve in [curve for shorter in range(1, period) for curve in curves[shorter]]:
            laps, rest = divmod(period, curve.period)
            if curve.kind == FLIP and (laps, rest) == (2, 0):
                self._trace(switching.beyond_flip(curve))
            elif curve.kind == NEIMARK_SACKER and not rest:
                self._trace(switching.tongue_edges(curve, laps))
        for point in _in_regions(seeds, self.chart, period, _LARGE_REGION):
            for axis in (0, 1):
                self._trace(self._edges_from(period, point, axis))
        self._outline(self.chart, period)
        for axis in (0, 1):
            for other in spread(_GUESSED_LINES):
                self._trace(self._guess(Sweep(axis, other), period))

    def _add_equilibria(self) -> None:
        """A large map can have thousands of saddles, which bound no window and lead to none."""
        wants_all = self.wants_all
        for number, line in enumerate(self.seeds.lines):
            sweep = Sweep(*line, _RESOLUTION[2], self.turning, switches_all=wants_all)
            for cycles, point in self.seeds.equilibria(number):
                if wants_all or cycles.stability(point[None])[0] > 0:
                    sweep.explore(cycles, point)
            self._trace(one for one in sweep.in_order() if wants_all or one.is_edge)

    def _trace(self, found: Iterable[Bifurcation]) -> None:
        waiting = [one for one in found if self.is_thorough or one.kind != BORDER]
        while waiting:
            self.pause()
            curve = self.atlas.trace(waiting.pop(0))
            if curve and self.is_thorough:
                waiting += switching.met_by(curve)

    def _edges_from(self, period: int, point: Values, axis: int) -> list[Bifurcation]:
        """Where a stable cycle ends, both ways along an axis."""
        cycles, point = self.seeds.seed(period, point)
        sweep = Sweep(axis, cycles.places(point)[1 - axis], while_stable=True)
        return [one for one in sweep.explore(cycles, point) if one.is_edge]

    def _outline(self, chart: Charted, period: int) -> None:
        """Start from each cell of the regions' boundaries that no curve explains yet."""
        cells, steps, points = self._unexplained(chart, period)
        known = self.atlas.curves[period]
        for _ in range(_MOST_WINDOWS):
            if not len(cells):
                return
            count = len(known)
            self._trace(self._edges_from(period, points[0], int(steps[0, 1] != 0)))
            is_done = (cells // _BLOCK == cells[0] // _BLOCK).all(axis=1)
            is_done |= chart.is_near(cells, _edge_lines(known[count:]), _REACH)
            cells, steps, points = cells[~is_done], steps[~is_done], points[~is_done]
        _warn_of_many(period * self.seeds.stepper.steps)

    def _unexplained(self, chart: Charted, period: int) -> tuple[Values, Values, Values]:
        """Such cells, the steps out of them, and their cycles. Large regions come first."""
        seeds, curves = self.seeds, self.atlas.curves
        halves = [one for one in curves[period // 2] if one.kind == FLIP and period % 2 == 0]
        cells, steps = chart.boundary(period * seeds.stepper.steps)
        left = np.flatnonzero(
            ~chart.is_near(cells, _edge_lines([*curves[period], *halves]), _REACH)
        )
        left = left[:: -(-left.size // _MOST_CELLS) or 1]
        numbers, sizes = chart.regions(period * seeds.stepper.steps)
        left = left[np.argsort(-sizes[numbers[tuple(cells[left].T)]], kind="stable")]
        cells, steps, cycles = cells[left], steps[left], seeds.cycles(period)
        if not left.size:
            return cells, steps, cells
        points = seeds.attractors(period, chart.at(cells))
        # Where the cycle is still stable further out, the start has just fallen to another one.
        further = points.copy()
        cycles.places(further)[:] = chart.at(cells + _REACH * steps)
        further = cycles.solved(further, 8)
        goes_on = (cycles.stability(further) > 0) & (cycles.gap(further) > SHRUNK)
        is_kept = np.isfinite(points).all(axis=1) & ~goes_on
        return cells[is_kept], steps[is_kept], points[is_kept]


def _edge_lines(curves: Iterable[Curve]) -> Iterator[Values]:
    for curve in curves:
        yield from (curve.path.cycles.places(curve.path.points[part]) for part in curve.edges)


def _in_regions(seeds: Seeds, chart: Charted, period: int, fewest_cells: int) -> Values:
    """Cycles from each region of this period, largest first. A region can hold several cycles."""
    numbers, sizes = chart.regions(period * seeds.stepper.steps)
    large = [n for n in np.argsort(-sizes, kind="stable") if n and sizes[n] >= fewest_cells]
    if len(large) > _MOST_WINDOWS:
        _warn_of_many(period * seeds.stepper.steps)
    picks = []
    for number in large[:_MOST_WINDOWS]:
        cells = np.argwhere(numbers == number)
        count = min(1 + len(cells) * 16 // numbers.size, len(cells))
        picks += [cells[(2 * i + 1) * len(cells) // (2 * count)] for i in range(count)]
    if not picks:
        return np.zeros((0, 0))
    points = seeds.attractors(period, chart.at(np.array(picks)))
    return points[np.isfinite(points).all(axis=1)]


def _warn_of_many(period: int) -> None:
    log.warning(
        "period %d has more than %d windows, and the smallest are left out. Narrow the axes to "
        "follow those.",
        period,
        _MOST_WINDOWS,
    )
