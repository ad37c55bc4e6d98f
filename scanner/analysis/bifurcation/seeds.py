"""Cycles to start from: equilibria, the attractors that orbits reach, and random guesses."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from scanner.analysis.bifurcation.charted import Charted
from scanner.analysis.bifurcation.cycles import LAST_ALIVE, Cycles
from scanner.analysis.bifurcation.saddles import distinct, from_guesses
from scanner.analysis.bifurcation.stepper import PLACES, Stepper
from scanner.backend.pool import cpu_engine
from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.job import timing
from scanner.job.job import Job
from scanner.measures.cells import Cells
from scanner.measures.coexistence import CoexistenceMeasure
from scanner.measures.equilibrium import EquilibriumMeasure
from scanner.measures.equilibrium.solving import every_equilibrium
from scanner.measures.iterating import trajectories
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.following import starts_along
from scanner.measures.orbit.schedule import classify_orbits
from scanner.measures.orbit.settings import KEYS, Regime, Settings
from scanner.measures.steady import SteadyMeasure
from scanner.model.expression import as_expression
from scanner.model.map import PERIOD

log = logging.getLogger(__name__)

Seed = tuple[Cycles, Values]

# By the number of axes: the places seeded along a line, and a quick scan's points along an axis.
_SEEDS = {1: 128, 2: 32}
_LINES = 8  # across each axis of a plane
_FOLLOWED_PLACES = 64
_GUESSES, _GUESSED_PLACES = 24, 14


def spread(count: int) -> Values:
    """Places from end to end that avoid round values, where bifurcations tend to sit."""
    return np.concatenate([[1.37e-4], (np.arange(count) + 0.381966) / count, [1 - 1.73e-4]])


def on_line(axis: int, other: float, along: Values) -> Values:
    return np.where(np.arange(PLACES) == axis, along[:, None], other)


class Seeds:
    """It also sets up the `stepper`, whose units come from the equilibria. `lines` are those that
    are searched for equilibria, each as its axis and the other axis's place."""

    def __init__(self, job: Job) -> None:
        self._job, self._engine = job, cpu_engine(job.model, "float64")
        self._is_free = np.isin(job.model.variables, job.model.clocks, invert=True)
        self._own, steps = over_forcing(job) if job.model.clocks else (job, 1)
        finder = job.measure(SteadyMeasure) if job.model.lines else job.measure(EquilibriumMeasure)
        self._search, axes = finder.search, len(job.axes)
        self.lines: list[tuple[int, float]] = (
            [(0, 0.0)] if axes == 1 else [(a, x) for a in (0, 1) for x in spread(_LINES)]
        )
        self._along = spread(_SEEDS[axes])
        self._places = np.concatenate([on_line(*line, self._along) for line in self.lines])
        cells, model = cells_at(self._own, self._places), self._own.model
        self._populations = np.isin(range(len(model.variables)), model.population_rows)
        self._populations &= self._search.positive
        self._roots = self._find_roots(cells)
        self.stepper = self._stepper(
            _scale(self._typical_states(), self._search.guess_for(cells)), steps
        )

    def _find_roots(self, cells: Cells) -> Values:
        return every_equilibrium(self._engine.over_period, cells, self._search)

    def _typical_states(self) -> Values:
        return self._roots

    def _stepper(self, scale: Values, steps: int) -> Stepper:
        return Stepper(self._own, self._engine.program, steps, scale)

    @property
    def has_equilibria(self) -> bool:
        return not np.isnan(self._roots).all()

    def equilibria(self, line: int) -> Iterator[Seed]:
        """Middle first, without the many repeats."""
        cycles = Cycles.on_any_piece(self.stepper, 1, self._populations)
        roots = np.split(self._roots, len(self.lines), axis=-1)[line]
        places = on_line(*self.lines[line], self._along)
        for i in np.argsort(np.abs(self._along - 0.5)):
            held = self.stepper.held(roots[..., i])
            points = np.hstack([held, np.tile(places[i], (len(held), 1))])
            for point in distinct(cycles, points):
                yield (cycles, point) if cycles.is_fixed else self.seed(1, point)

    def quick_scan(self) -> Charted:
        axes = len(self._job.axes)
        line = spread(self._job.model.kind.quick_scan[axes - 1] - 2)
        grid = np.stack(np.meshgrid(*[line] * axes, indexing="ij"), axis=-1)
        fates = self._fates(grid.reshape(-1, axes))
        periods = np.where(fates.regime == Regime.PERIODIC, fates.period, 0)
        return Charted([line] * axes, periods.reshape(grid.shape[:-1]))

    def attractors(self, period: int, places: Values) -> Values:
        """Returns a cycle of this period at each place, or NaN. It is sought as a scan of the job
        would find it: from the job's start, from the followed orbit, and from coexistence's."""
        job, wanted, fates = self._job, period * self.stepper.steps, self._fates(places)
        fates = fates[np.arange(len(fates))]  # a copy, which can be changed

        def try_again(starts: Callable[[Values], Values]) -> None:
            if (missed := np.flatnonzero(fates.period != wanted)).size:
                other = self._fates(places[missed], starts(missed))
                fates[missed[other.period == wanted]] = other[other.period == wanted]

        if job.has("coexistence"):
            scattered = job.measure(CoexistenceMeasure).other_starts(cells_at(job, places), fates)
            for start in np.swapaxes(scattered, 0, 1):
                try_again(partial(np.take, start, axis=1))
        if "follow" in job.settings("orbit"):
            try_again(lambda missed: self._followed(places[missed]))
        points = self._points(fates, period, places)
        return np.where((fates.period == wanted)[:, None], points, np.nan)

    def _followed(self, places: Values) -> Values:
        """Carries each orbit from the end of the followed axis to its place."""
        job, settings = self._job, self._job.settings("orbit")
        axis = [axis.name for axis in job.axes].index(settings["follow"])
        first = float(settings["direction"] == "backwards")
        ways = np.tile(places, (_FOLLOWED_PLACES, 1, 1))
        ways[..., axis] = np.linspace(first, places[:, axis], _FOLLOWED_PLACES)
        lines = np.arange(ways[..., 0].size).reshape(ways.shape[:2])

        def cells(numbers: Values) -> Cells:
            return cells_at(job, ways.reshape(lines.size, -1)[numbers])

        search = self._search if job.model.aims else None
        return starts_along(self._engine, lines, cells, settings, search)[:, lines[-1]]

    def guessed(self, period: int, axis: int, other: float) -> Iterator[Seed]:
        """Cycles that need not attract, on a line. A guess is a stretch of an orbit, with noise of
        any size up to the state's own."""
        places = np.repeat(on_line(axis, other, spread(_GUESSED_PLACES)), _GUESSES, axis=0)
        guesses = np.nan_to_num(
            self._points(self._fates(places), period, places), posinf=0, neginf=0
        )
        cycles, random = self.cycles(period), np.random.default_rng(period)
        held = cycles.held(guesses)
        share = random.uniform(0, 1.5, (len(guesses), 1, 1)).clip(max=1) ** 2
        held += share * (random.normal(size=held.shape) - held)
        held[..., self._populations] = np.abs(held[..., self._populations])
        for point in from_guesses(cycles, guesses):
            if (cycles.held(point)[:, self._populations] > 0).all():
                yield self.seed(period, point)

    def cycles(self, period: int) -> Cycles:
        """Of any sign, and on any piece."""
        return Cycles.on_any_piece(self.stepper, period, np.zeros_like(self._populations))

    def seed(self, period: int, point: Values) -> Seed:
        """With the populations that are alive on this cycle."""
        cycles, point = self.cycles(period), point.copy()
        is_gone = self._populations & (cycles.held(point).max(axis=0) < LAST_ALIVE)
        cycles.held(point)[:, is_gone] = 0
        return replace(cycles, alive=self._populations & ~is_gone), point

    def every_step(self, places: Values, states: Values) -> Values:
        """The states within one period of the forcing, with shape (step, place, variable)."""
        cells = cells_at(self._job, places)
        cells.start[self._is_free] = states.T
        found = trajectories(self._engine, cells.parameters, cells.start, self.stepper.steps)
        return found[:, self._is_free].mT

    @cached_property
    def _settings(self) -> Settings:
        given = {key: self._job.settings("orbit")[key] for key in KEYS} | {"statistics": False}
        return Settings(**given, populations=self._job.model.population_ranges)

    def _fates(self, places: Values, start: Values | None = None) -> Fates:
        cells = cells_at(self._job, places)
        start = cells.start if start is None else start
        return classify_orbits(self._engine, cells.parameters, start, self._settings)

    def _points(self, fates: Fates, period: int, places: Values) -> Values:
        """Successive states of each orbit. Those of a forced one are at the phase of its start."""
        steps, count = self.stepper.steps, len(places)
        states = trajectories(self._engine, fates.parameters, fates.point, (period + 1) * steps)
        first = np.zeros(count, int)
        if steps > 1:
            clock = np.flatnonzero(~self._is_free)[0]
            elapsed = states[:steps, clock] - cells_at(self._job, places).start[clock]
            first = np.abs((elapsed + 0.5) % steps - 0.5).argmin(axis=0)
        taken = states[first[:, None] + steps * np.arange(period), :, np.arange(count)[:, None]]
        held = self.stepper.held(taken[..., self._is_free]).reshape(count, -1)
        return np.hstack([held, places, np.zeros((count, PLACES - places.shape[1]))])


def cells_at(job: Job, places: Values) -> Cells:
    coordinates = {axis.name: axis.at(places[:, i]) for i, axis in enumerate(job.axes)}
    return Cells(job.model, job.definitions, coordinates, "float64")


def over_forcing(job: Job) -> tuple[Job, int]:
    """Returns the job of the map over one period of the forcing, and the steps in that."""
    if job.model.flow:
        return replace(job, model=job.model.over_period), 1
    period, *others = timing.periods(job.definitions, job.axes).tolist()
    if others or not period:
        raise InputError(
            "bifurcations are followed on the map over one period of the forcing, which must be "
            "one whole number along the axes. Hold the parameter that changes it, with --set."
        )
    definitions = job.definitions | {PERIOD: as_expression(period, PERIOD)}
    return replace(job, model=job.model.over_period, definitions=definitions), period


def _scale(roots: Values, guess: Values) -> Values:
    """Each variable's typical size at an equilibrium, or else at the guess. One that merely
    stays near 0 would skew the Jacobian, so the guess can raise it somewhat."""
    scale = []
    for values, guessed in zip(np.abs(np.swapaxes(roots, 0, 1)), np.abs(guess), strict=True):
        sizeable = values[values > 1e-12 * (guessed.max() or 1)]
        own = np.median(sizeable) if sizeable.size else guessed.max() or 1
        scale.append(np.clip(guessed.max() / 3, own, 100 * own))
    return np.array(scale)
