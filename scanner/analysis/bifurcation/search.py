"""The search along one axis, a period at a time, and what that over two shares with it.

A cycle is born from one of a shorter period, or from none. So periods are taken in ascending order,
and each is seeded from what is known of the shorter ones, from a chart, and from random guesses.
Here a period counts the stepper's steps.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from scanner.analysis.bifurcation.branches import Bifurcation, Sweep
from scanner.analysis.bifurcation.budget import Budget
from scanner.analysis.bifurcation.charted import Charted
from scanner.analysis.bifurcation.flow_seeds import CycleSeeds
from scanner.analysis.bifurcation.seeds import Seeds
from scanner.analysis.bifurcation.spectra import (
    FLIP,
    HOPF,
)
from scanner.common.arrays import Values

log = logging.getLogger(__name__)

# By the number of axes: the longest step along a branch of equilibria; the longest period that is
# guessed at random; and how many branches a line takes from the guesses.
RESOLUTION, _LONGEST_GUESSED, _MOST_GUESSED = {1: 2e-3, 2: 1e-2}, {1: 8, 2: 6}, {1: 64, 2: 12}
MOST_WINDOWS = 300  # of one period


def with_ancestors(periods: Iterable[int]) -> list[int]:
    """And those from which they double."""
    halves = {p >> k for p in periods for k in range((p & -p).bit_length())}
    return sorted({1, *halves})


@dataclass
class Search(ABC):
    seeds: Seeds
    chart: Charted | None  # without one, only equilibria are followed
    turning: bool
    asked: Collection[int]  # the periods that were asked for by name, which widens the search
    pause: Callable[[], None]  # called before each curve
    wants_all: bool  # of the equilibria's branches, and not just those that are stable somewhere
    edges_only: bool  # nothing else will be drawn
    budget: Budget
    finished: Callable[[int], None]  # called after each period
    unexplained: list[Values] = field(default_factory=list)  # see `Sweep`

    @abstractmethod
    def add(self, periods: list[int], steady: Any) -> None:
        """Takes them in ascending order. `steady` is the like search of a flow's steady states."""

    @property
    def is_thorough(self) -> bool:
        """Says whether to take in borders, and the curves that others meet."""
        return self.chart is not None or not self.seeds.stepper.steps

    def _from_hopf(self, sweep: Sweep, hopf: Bifurcation) -> list[Bifurcation]:
        assert isinstance(self.seeds, CycleSeeds)
        return [one for guess in self.seeds.round_hopf(hopf) for one in sweep.leave(*guess)]

    def _is_guessed(self, period: int) -> bool:
        return bool(self.asked) and 1 < period <= _LONGEST_GUESSED[len(self.seeds.stepper.job.axes)]

    def _guess(self, sweep: Sweep, period: int) -> list[Bifurcation]:
        """The bifurcations on the sweep's line, once it has the branches of random guesses."""
        axes = len(self.seeds.stepper.job.axes)
        if self._is_guessed(period):
            most = len(sweep.branches[period]) + _MOST_GUESSED[axes]
            for seed in self.seeds.guessed(period, sweep.axis, sweep.other):
                if len(sweep.branches[period]) < most:
                    sweep.explore(*seed)
        return sweep.found


class LineSearch(Search):
    @cached_property
    def sweep(self) -> Sweep:
        return Sweep(
            0,
            0.0,
            RESOLUTION[1],
            self.turning,
            wants_all=True,
            budget=self.budget,
            unexplained=self.unexplained,
        )

    def add(self, periods: list[int], steady: "LineSearch | None") -> None:
        for period in periods:
            self._add(period)
            for one in steady.sweep.in_order() if steady and period == 1 else ():
                if one.kind == HOPF:
                    self._from_hopf(self.sweep, one)
            self.finished(period)

    def _add(self, period: int) -> None:
        seeds, sweep = self.seeds, self.sweep
        for seed in seeds.equilibria(0) if period == 1 else ():
            self.pause()
            sweep.explore(*seed)
        if self.chart is None:
            return
        for flip in [one for one in sweep.found if one.kind == FLIP]:
            if 2 * flip.cycles.period == period:
                sweep.double(flip)
        for point in in_regions(seeds, self.chart, period, 1):
            self.pause()
            sweep.explore(*seeds.seed(period, point))
        self._guess(sweep, period)


def in_regions(seeds: Seeds, chart: Charted, period: int, fewest_cells: int) -> Values:
    """Cycles from each region of this period, largest first. A region can hold several cycles."""
    numbers, sizes = chart.regions(period * seeds.stepper.steps)
    large = [n for n in np.argsort(-sizes, kind="stable") if n and sizes[n] >= fewest_cells]
    if len(large) > MOST_WINDOWS:
        warn_of_many(period * seeds.stepper.steps)
    picks = []
    for number in large[:MOST_WINDOWS]:
        cells = np.argwhere(numbers == number)
        count = min(1 + len(cells) * 16 // numbers.size, len(cells))
        picks += [cells[(2 * i + 1) * len(cells) // (2 * count)] for i in range(count)]
    if not picks:
        return np.zeros((0, 0))
    points = seeds.attractors(period, chart.at(np.array(picks)))
    return points[np.isfinite(points).all(axis=1)]


def warn_of_many(period: int) -> None:
    log.warning(
        "period %d has more than %d windows, and the smallest are left out. Narrow the axes to "
        "follow those.",
        period,
        MOST_WINDOWS,
    )
