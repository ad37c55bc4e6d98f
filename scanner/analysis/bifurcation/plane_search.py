"""The search over two axes. Lines across the plane give points, and those give curves.

A period needs only its divisors' curves. So those that need none of each other are shared among the
cores, as are the lines.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation import switching
from scanner.analysis.bifurcation.branches import Bifurcation, Sweep
from scanner.analysis.bifurcation.budget import Budget
from scanner.analysis.bifurcation.charted import Charted
from scanner.analysis.bifurcation.continuation import Node
from scanner.analysis.bifurcation.curves import Atlas, Curve
from scanner.analysis.bifurcation.cycles import SHRUNK
from scanner.analysis.bifurcation.search import (
    MOST_WINDOWS,
    RESOLUTION,
    Search,
    in_regions,
    warn_of_many,
)
from scanner.analysis.bifurcation.seeds import spread
from scanner.analysis.bifurcation.spectra import BORDER, FLIP, HOPF, NEIMARK_SACKER
from scanner.common.arrays import Values

_GUESSED_LINES = 1  # between the two at the ends of each axis
_LINES_AT_ONCE = 32
_NEARBY = 0.15  # of an axis
_MOST_CELLS = 4096  # of one period's boundary, whose orbits are run again
_REACH, _BLOCK, _LARGE_REGION = 2.0, 4, 16  # in cells


class Swept(NamedTuple):
    """What is kept of a line."""

    edges: list[Bifurcation]
    others: list[Bifurcation]
    budget: Budget
    unexplained: list[Values]

    @classmethod
    def of(cls, sweep: Sweep, found: list[Bifurcation], *, keeps_all: bool) -> "Swept":
        edges = [x for x in found if x.is_edge]
        others = [x for x in found if keeps_all and all(x is not edge for edge in edges)]
        return cls(edges, others, sweep.budget, sweep.unexplained)


class PlaneSearch(Search):
    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(marks_edges=self.is_thorough)

    def add(self, periods: list[int], steady: "PlaneSearch | None") -> None:
        def search(period: int) -> tuple[list[Curve], bool]:
            self._add(period, steady)
            return self.atlas.curves[period], period in self.budget.cut_short

        needs = {p: [q for q in periods if q < p and p % q == 0] for p in periods}
        needed = sorted({q for own in needs.values() for q in own})
        # Long periods take longest, and so must not come last.
        order = {p: needs[p] for p in [*needed, *reversed(periods)]}
        with closing(self.seeds.stepper.cores.as_finished(search, order)) as each:
            for period, (curves, is_cut_short) in each:
                self.atlas.curves[period] = curves
                self.budget.cut_short |= {period} if is_cut_short else set()
                self.finished(period)

    def _add(self, period: int, steady: "PlaneSearch | None") -> None:
        seeds, curves = self.seeds, self.atlas.curves
        if period == 1:
            self._sweep(1, [partial(self._of_equilibria, i) for i in range(len(seeds.lines))])
            for curve in (x for x in steady.atlas.curves[1] if x.kind == HOPF) if steady else ():
                nodes = [*curve.middles, *switching.beside_bautin(curve)]
                self._sweep(1, [partial(self._across_hopf, node) for node in nodes])
        if self.chart is None:
            return
        for curve in [x for part in range(1, period) if period % part == 0 for x in curves[part]]:
            if self.budget.is_spent(period):
                break
            if curve.kind == FLIP and period == 2 * curve.period:
                self._trace(switching.beyond_flip(curve))
            elif curve.kind == NEIMARK_SACKER:
                self._trace(switching.tongue_edges(curve, period // curve.period))
        points = in_regions(seeds, self.chart, period, _LARGE_REGION)
        self._sweep(
            period, [partial(self._edges_from, period, x, a) for x in points for a in (0, 1)]
        )
        self._outline(self.chart, period)
        lines = [(axis, other) for axis in (0, 1) for other in spread(_GUESSED_LINES)]
        if self._is_guessed(period):
            self._sweep(period, [partial(self._guessed, period, *line) for line in lines])

    def _sweep(self, period: int, lines: list[Callable[[], Swept]]) -> None:
        cores = self.seeds.stepper.cores
        for first in range(0, len(lines), _LINES_AT_ONCE):
            if self.budget.is_spent(period):
                return
            swept = cores.share(lambda line: line(), lines[first : first + _LINES_AT_ONCE])
            self._trace(one for line in swept for one in line.edges)
            self._trace(one for line in swept for one in line.others)
            for line in swept:
                self.budget.add(line.budget)
                self.unexplained += line.unexplained

    def _of_equilibria(self, line: int) -> Swept:
        """A large map can have thousands of saddles, which bound no window and lead to none."""
        wants_all = self.wants_all
        sweep = Sweep(*self.seeds.lines[line], RESOLUTION[2], self.turning, wants_all=wants_all)
        sweep.while_stable = bool(self.edges_only and self.seeds.stepper.most_multiplier)
        saddles = []
        for cycles, point in self.seeds.equilibria(line):
            if cycles.stability(point[None])[0] > 0:
                self.pause()
                sweep.explore(cycles, point)
            elif wants_all:
                saddles.append((cycles, point))
        for seed in saddles:  # last, in case the budget runs out
            sweep.explore(*seed)
        return Swept.of(sweep, sweep.in_order(), keeps_all=wants_all)

    def _across_hopf(self, node: Node) -> Swept:
        sweep = switching.across(node)
        found = self._from_hopf(sweep, Bifurcation(HOPF, node.condition, node.point))
        return Swept.of(sweep, found, keeps_all=self.wants_all)

    def _edges_from(self, period: int, point: Values, axis: int) -> Swept:
        """Where a stable cycle ends, both ways along an axis."""
        cycles, point = self.seeds.seed(period, point)
        sweep = Sweep(axis, cycles.places(point)[1 - axis], while_stable=True)
        return Swept.of(sweep, sweep.explore(cycles, point), keeps_all=False)

    def _guessed(self, period: int, axis: int, other: float) -> Swept:
        sweep = Sweep(axis, other, wants_all=True, budget=Budget.among(1))
        found = self._guess(sweep, period)
        return Swept.of(sweep, found, keeps_all=True)

    def _trace(self, found: Iterable[Bifurcation]) -> None:
        """Points of different kinds lie on different curves, which can be traced side by side."""
        waiting = [one for one in found if self.is_thorough or one.kind != BORDER]
        while waiting and not self.budget.is_spent(waiting[0].cycles.period):
            self.pause()
            firsts = list({one.kind: one for one in reversed(waiting)}.values())
            waiting = [one for one in waiting if all(one is not first for first in firsts)]
            for curve in filter(None, self.seeds.stepper.cores.overlap(self.atlas.trace, firsts)):
                self.atlas.curves[curve.period].append(curve)
                self.budget.spend(curve.path, len(curve.special))
                if self.is_thorough:
                    met = switching.met_by(curve)
                    waiting += (x for x in met if not self.edges_only or x.is_edge)

    def _outline(self, chart: Charted, period: int) -> None:
        """Start from each cell of the regions' boundaries that no curve explains yet."""
        cells, steps, points = self._unexplained(chart, period)
        known = self.atlas.curves[period]
        for _ in range(MOST_WINDOWS):
            if not len(cells) or self.budget.is_spent(period):
                return
            count, axis = len(known), int(steps[0, 1] != 0)
            self._sweep(period, [partial(self._edges_from, period, points[0], axis)])
            is_done = (cells // _BLOCK == cells[0] // _BLOCK).all(axis=1)
            is_done |= chart.is_near(cells, _edge_lines(known[count:]), _REACH)
            if len(known) == count and self.seeds.stepper.job.model.flow:
                # Most likely the cycle loses its section here, which is slow to find out again.
                is_done |= (np.abs(chart.at(cells) - chart.at(cells[:1])) < _NEARBY).all(axis=1)
            cells, steps, points = cells[~is_done], steps[~is_done], points[~is_done]
        warn_of_many(period * self.seeds.stepper.steps)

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
