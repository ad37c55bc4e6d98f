"""Running a search for the wanted periods, and reporting it."""

from typing import Any

import jax
import numpy as np

from scanner.analysis.bifurcation import dummy_forcing, report
from scanner.analysis.bifurcation.charted import Charted
from scanner.analysis.bifurcation.flow_seeds import CycleSeeds, SteadySeeds
from scanner.analysis.bifurcation.request import Cycling
from scanner.analysis.bifurcation.search import LineSearch, PlaneSearch, with_ancestors
from scanner.analysis.bifurcation.seeds import Seeds
from scanner.backend.xla import runtime
from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.run.runner import Progress

_BLANK = Charted([np.zeros(1)], np.zeros(1, int))


def find_skeleton(job: Job, cycling: Cycling | None, *, turning: bool = False) -> list[Table]:
    with np.errstate(all="ignore"), jax.enable_x64(True), jax.default_device(runtime.cpu()):
        return _Run(job, cycling, turning).run()


class _Run:
    """A flow's steady states come first, since cycles are born from them."""

    def __init__(self, job: Job, cycling: Cycling | None, turning: bool) -> None:
        self._job, self._cycling, self._turning = job, cycling, turning
        self._asked = list(cycling.periods or ()) if cycling else []
        self._found: list[Table] = []

    def run(self) -> list[Table]:
        job, flow, steady = self._job, self._job.model.flow, None
        if flow and flow.can_rest:
            steady = self._new_search(SteadySeeds(job), None, [], wants_all=True)
            steady.add(1)
            if dummy_forcing.is_dummy(flow):
                return dummy_forcing.listing(job, self._describe(steady, [1]), self._asked)
            if 0 in self._asked or not self._asked:
                self._found += self._describe(steady, [1])
        if self._asked != [0]:
            self._add_cycles(steady)
        elif steady and not steady.seeds.has_equilibria:
            raise self._nothing_found("steady state")
        if len(job.axes) == 1 and steady:
            (axis,) = job.axes
            self._found.sort(key=lambda x: x.get("parameters", {}).get(axis.name, np.inf))
        return self._found

    def _add_cycles(self, steady: Any) -> None:
        job, cycling, chart, wanted = self._job, self._cycling, None, [1]
        is_bare = bool(cycling and cycling.edges_only and job.model.flow)
        wants_all = self._turning or not cycling or (1 in self._asked and not is_bare)
        stepper = steady and steady.seeds.stepper
        seeds = CycleSeeds(job, stepper, wants_unstable=wants_all) if job.model.flow else Seeds(job)
        if cycling:
            # Unasked, a diagram shows just the cascades of equilibria. Windows would smother it.
            is_plain = cycling.unstable and not cycling.periods
            chart = cycling.chart or (_BLANK if is_plain else seeds.quick_scan())
            wanted = _laps(job, cycling, chart, seeds.stepper.steps)
            wants_all |= 1 in wanted and bool(self._asked) and not is_bare
        elif not (seeds.has_equilibria or (steady and steady.seeds.has_equilibria)):
            raise self._nothing_found("equilibrium")
        asked = wanted if self._asked and not is_bare else []
        search = self._new_search(seeds, chart, asked, wants_all=wants_all)
        followed, is_shown = with_ancestors(wanted), bool(cycling and cycling.progress)
        with Progress(len(followed), 0, enabled=is_shown, unit="periods") as progress:
            for period in followed:
                search.add(period)
                if steady and period == 1:
                    search.add_cycles_born_in(steady)
                if isinstance(search, PlaneSearch) and period in wanted:
                    self._found += self._describe(search, [period])
                progress.add(1)
        if isinstance(search, LineSearch):
            self._found += self._describe(search, wanted)

    def _new_search(
        self, seeds: Seeds, chart: Charted | None, asked: list[int], *, wants_all: bool
    ) -> LineSearch | PlaneSearch:
        kind = LineSearch if len(self._job.axes) == 1 else PlaneSearch
        return kind(seeds, chart, self._turning, asked, self._pause, wants_all)

    def _pause(self) -> None:
        if self._cycling:
            self._cycling.watch(self._found)

    def _describe(self, search: LineSearch | PlaneSearch, periods: list[int]) -> list[Table]:
        cycling, is_complete = self._cycling, search.is_thorough
        if isinstance(search, PlaneSearch):
            curves = (curve for period in periods for curve in search.atlas.curves[period])
            return [report.describe_curve(curve, is_complete=is_complete) for curve in curves]
        found = report.describe_points(search.sweep, periods, borders=is_complete)
        if cycling and cycling.unstable:
            found += report.unstable_branches(search.seeds, search.sweep, periods)
        return found

    def _nothing_found(self, what: str) -> InputError:
        return InputError(
            f"no {'positive ' * bool(self._job.model.populations)}{what} was found anywhere "
            "along the axes. Check their ranges, or give a guess under [equilibrium]; "
            "positive = false there admits populations of 0."
        )


def _laps(job: Job, cycling: Cycling, chart: Charted, steps: int) -> list[int]:
    """The wanted periods, in whole periods of the forcing."""
    usual = [steps, 2 * steps, 4 * steps] if cycling.unstable else chart.usual_periods(steps)
    usual = usual[:1] if job.model.aims else usual
    laps = [
        period // steps for period in cycling.periods or usual if period and period % steps == 0
    ]
    if job.model.aims and laps != [1]:
        raise InputError(
            "exponential control aims at an equilibrium, so only equilibria can be followed under "
            "it. Leave out --period, or the control."
        )
    if laps:
        return laps
    raise InputError(
        f"the forcing repeats after {steps} steps, so every period is a multiple of {steps}. "
        f"Ask for one of those, as in --period {steps}."
    )
