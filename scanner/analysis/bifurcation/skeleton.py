"""Running a search for the wanted periods, and reporting it."""

from typing import Any

import numpy as np

from scanner.analysis.bifurcation import dummy_forcing, fractional, memory, report
from scanner.analysis.bifurcation.budget import Budget
from scanner.analysis.bifurcation.charted import Charted
from scanner.analysis.bifurcation.flow_seeds import CycleSeeds, SteadySeeds
from scanner.analysis.bifurcation.plane_search import PlaneSearch
from scanner.analysis.bifurcation.request import Cycling
from scanner.analysis.bifurcation.search import LineSearch, with_ancestors
from scanner.analysis.bifurcation.seeds import Seeds
from scanner.analysis.bifurcation.sharing import arithmetic
from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.run.runner import Progress

_BLANK = Charted([np.zeros(1)], np.zeros(1, int))


def find_skeleton(
    job: Job, cycling: Cycling | None, *, turning: bool = False, progress: bool = False
) -> list[Table]:
    cycling = memory.narrowed(job, cycling, turning=turning)
    if job.model.orders:
        return fractional.find_boundaries(job)
    with arithmetic():
        return _Run(job, cycling, turning, progress).run()


class _Run:
    """A flow's steady states come first, since cycles are born from them."""

    def __init__(self, job: Job, cycling: Cycling | None, turning: bool, progress: bool) -> None:
        self._job, self._cycling, self._turning, self._is_shown = job, cycling, turning, progress
        self._asked = list(cycling.periods or ()) if cycling else []
        self._is_bare = bool(cycling and cycling.edges_only)
        self._found: list[Table] = []

    def run(self) -> list[Table]:
        job, flow, steady = self._job, self._job.model.flow, None
        if flow and flow.can_rest:
            is_dummy = dummy_forcing.is_dummy(flow)
            is_listed = is_dummy or 0 in self._asked or not self._asked
            steady = self._search(
                SteadySeeds(job), None, [1] if is_listed else [], None, wants_all=True
            )
            if is_dummy:
                return dummy_forcing.listing(job, self._found, self._asked)
        if self._asked != [0]:
            self._add_cycles(steady)
        elif steady and not steady.seeds.has_equilibria:
            raise self._nothing_found("steady state")
        if len(job.axes) == 2:
            self._found.sort(key=lambda curve: curve["period"])
        elif steady:
            (axis,) = job.axes
            self._found.sort(key=lambda x: x.get("parameters", {}).get(axis.name, np.inf))
        return self._found

    def _add_cycles(self, steady: Any) -> None:
        job, cycling, chart, wanted = self._job, self._cycling, None, [1]
        wants_all = self._turning or not cycling or (1 in self._asked and not self._is_bare)
        # Cycles that the chart does not show are guessed at, unless each guess is an integration.
        guesses = bool(self._asked) and not (self._is_bare and job.model.flow)
        stepper = steady and steady.seeds.stepper
        seeds = CycleSeeds(job, stepper, wants_unstable=wants_all) if job.model.flow else Seeds(job)
        if cycling:
            # Unasked, a diagram shows just the cascades of equilibria. Windows would smother it.
            is_plain = cycling.unstable and not cycling.periods
            chart = cycling.chart or (_BLANK if is_plain else seeds.quick_scan())
            wanted = _laps(job, cycling, chart, seeds.stepper.steps)
            wants_all |= 1 in wanted and bool(self._asked) and not self._is_bare
        elif not (seeds.has_equilibria or (steady and steady.seeds.has_equilibria)):
            raise self._nothing_found("equilibrium")
        self._search(
            seeds,
            chart,
            wanted,
            steady,
            wants_all=wants_all,
            guesses=guesses,
        )

    def _search(
        self,
        seeds: Seeds,
        chart: Charted | None,
        wanted: list[int],
        steady: Any,
        *,
        wants_all: bool,
        guesses: bool = False,
    ) -> LineSearch | PlaneSearch:
        followed, stepper = with_ancestors(wanted), seeds.stepper
        is_line, budget = len(self._job.axes) == 1, Budget.among(len(followed))

        def pause() -> None:
            if not stepper.cores.is_copy:
                count = 0 if is_line else sum(map(len, list(search.atlas.curves.values())))
                progress.show_note(f"{count} curves so far" if count else "following branches")
                if self._cycling:
                    self._cycling.watch(self._found)

        def finished(period: int) -> None:
            if not is_line and period in wanted:
                self._found += self._describe(search, [period])
            progress.add(1)

        given = (self._turning, wanted if guesses else [], pause, wants_all, self._is_bare)
        search: Any = (LineSearch if is_line else PlaneSearch)(
            seeds, chart, *given, budget, finished
        )
        stepper.cores.look = pause
        is_shown = (
            self._is_shown and stepper.steps > 0 and bool(self._cycling or stepper.job.model.flow)
        )
        with Progress(len(followed), 0, enabled=is_shown, unit="periods") as progress:
            search.add(followed, steady)
        if is_line:
            self._found += self._describe(search, wanted)
        budget.warn(stepper.steps)
        report.warn_of_unexplained(stepper, search.unexplained)
        return search

    def _describe(self, search: LineSearch | PlaneSearch, periods: list[int]) -> list[Table]:
        cycling, is_complete = self._cycling, search.is_thorough
        if isinstance(search, PlaneSearch):
            curves = (curve for period in periods for curve in search.atlas.curves[period])
            with_forms = not self._is_bare
            return [
                report.describe_curve(x, is_complete=is_complete, with_forms=with_forms)
                for x in curves
            ]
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
