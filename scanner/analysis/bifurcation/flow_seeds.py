"""A flow's seeds: its steady states, and cycles from its attractors and its Hopf points."""

import logging
from collections.abc import Iterator

import numpy as np
from jax import Array

from scanner.analysis.bifurcation.branches import Bifurcation
from scanner.analysis.bifurcation.centre_manifold import eigenvectors
from scanner.analysis.bifurcation.cycles import Cycles
from scanner.analysis.bifurcation.flow_steppers import ReturnStepper, SteadyStepper
from scanner.analysis.bifurcation.seeds import Seeds, cells_at
from scanner.analysis.bifurcation.spectra import Eigenvalues
from scanner.analysis.bifurcation.stepper import Stepper
from scanner.backend.blocks import BlockMap
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.stepping import OF_FLOWS
from scanner.common.arrays import Values
from scanner.job.job import Job
from scanner.measures.cells import Cells
from scanner.measures.equilibrium.solving import every_equilibrium
from scanner.measures.iterating import later
from scanner.measures.steady import NOT_ISOLATED, is_on_line
from scanner.measures.stiffness import is_stiff

log = logging.getLogger(__name__)

_SPARSE = 8  # Newton's method seeks unstable cycles at one in so many places, since it is slow
_STIFF_SHARE = 0.05  # of the places, from which all cycles are followed by the implicit solver
_RADII = (0.02, 0.1, 0.3)  # of a first cycle, in held units; a small one may miss the section
_SWING_SHARE = 0.1
_SPARE_STEPS = 5  # times the most that a return of the attractors took


def _surveyed(step: BlockMap, state: Array) -> tuple[Array, Array]:
    """Returns each variable's swing in the next return, and the steps of that return."""
    ahead = step.survey(state)
    return ahead.high - ahead.low, ahead.trials * OF_FLOWS.is_sample(ahead.image)


class SteadySeeds(Seeds):
    stepper: SteadyStepper

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        cycles, states = self.cycles(1), self._roots.mT
        places = np.broadcast_to(self._places, (*states.shape[:2], self._places.shape[1]))
        points = np.concatenate([self.stepper.held(states), places], axis=-1)
        is_found = np.isfinite(points).all(axis=-1)
        if not is_found.any():
            return
        moduli = np.sort(np.abs(cycles.multipliers(points[is_found])))
        # On a line of steady states, rounding alone would make a branch point of every step.
        is_isolated = ~is_on_line(moduli)
        if is_isolated.mean() < 0.5:
            log.warning(NOT_ISOLATED)
            is_isolated[:] = False
        is_found[is_found.copy()] = is_isolated
        self._roots = np.where(is_found[:, None], self._roots, np.nan)
        # A Hopf point needs two eigenvalues, and the slowest are the likely ones.
        if (rates := moduli[is_isolated, :2].max(axis=1)).size:
            self.stepper.spectra = Eigenvalues(float(np.nanmedian(rates)))

    def _find_roots(self, cells: Cells) -> Values:
        sources = self._job.model.sources
        roots = every_equilibrium(self._engine.field(sources), cells.at_rest(), self._search)
        return roots[:, sources] if sources else roots

    def _stepper(self, scale: Values, steps: int) -> Stepper:
        assert isinstance(self._engine.program, FlowProgram)
        return SteadyStepper(self._own, self._engine.program, scale)

    def every_step(self, places: Values, states: Values) -> Values:
        return states[None]


class CycleSeeds(Seeds):
    """With `wants_unstable`, it also seeks cycles that no orbit tends to."""

    def __init__(self, job: Job, steady: SteadyStepper | None, *, wants_unstable: bool) -> None:
        self._steady, self._wants_unstable = steady, wants_unstable
        super().__init__(job)

    def _find_roots(self, cells: Cells) -> Values:
        if is_stiff(self._engine, cells_at(self._job, self._places)).mean() > _STIFF_SHARE:
            self._engine = self._engine.implicit
        some = np.arange(_SPARSE // 2, cells.count, _SPARSE)
        fates = self._fates(self._places[some])
        self._samples = np.full((1, *cells.start.shape), np.nan)
        self._samples[..., some] = np.where(
            OF_FLOWS.is_sample(fates.point), fates.point[:-1], np.nan
        )
        found = np.where(fates.period == 1, self._samples[..., some], np.nan)
        if self._wants_unstable:
            engine = self._engine.over_period
            found = np.vstack([found, every_equilibrium(engine, cells.subset(some), self._search)])
        roots = np.full((*found.shape[:2], cells.count), np.nan)
        roots[..., some] = found
        return roots

    def _typical_states(self) -> Values:
        """A variable may be 0 at every sample, so its size between them counts too."""
        roots = self._roots if self.has_equilibria else self._samples
        return np.maximum(np.abs(np.hstack(list(roots))), _SWING_SHARE * self._survey(roots)[0])[
            None
        ]

    def _survey(self, points: Values) -> tuple[Values, Values]:
        parameters = np.tile(cells_at(self._job, self._places).parameters, len(points))
        return self._engine.run(
            _surveyed, parameters, (OF_FLOWS.sampled(np.hstack(list(points)), 1),)
        )

    def _stepper(self, scale: Values, steps: int) -> Stepper:
        """A guess that misses the section takes all the steps that it may, so those are few."""
        program, usual = self._engine.program, int(self._survey(self._samples)[1].max())
        assert isinstance(program, FlowProgram)
        most = min(_SPARE_STEPS * max(usual or program.flow.max_steps, 100), program.flow.max_steps)
        return ReturnStepper(self._own, program, scale, self._steady, most)

    def round_hopf(self, hopf: Bifurcation) -> Iterator[tuple[Cycles, Values, Values]]:
        """Yields guesses of the cycle that is born there, each with the steady state's held value.
        A point on the linear flow's ellipse is taken to the section."""
        steady, points, stepper = hopf.cycles, hopf.point[None], self.stepper
        places, held = steady.places(points), steady.held(points)[0]
        jacobians, value = steady.evaluate(points).jacobians, steady.spectra.pair(points[:, -1])
        centre = steady.stepper.state(held)
        vector = eigenvectors(steady, points, jacobians, value)[0] * steady.stepper.unit(held)
        vector /= np.abs(vector / stepper.unit(stepper.held(centre))).max()
        parameters = cells_at(self._job, places).parameters
        for radius in _RADII:
            start = np.append(centre + radius * vector.real, 0)[:, None]
            sample = later(self._engine, parameters, start, 1)
            if self._engine.program.stepping.is_sample(sample)[0]:
                point = np.append(stepper.held(sample[:-1, 0]), places)
                yield *self.seed(1, point), stepper.held(centre[0])
                return
