"""The order of the orbit measure's work: settle, sample, and sample again if in doubt.

After every stage the cells that are done retire, and the rest are packed into full blocks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scanner.engine.engine import Engine
from scanner.measures.columns import Values, pick
from scanner.measures.orbit import slow_approach, verdicts
from scanner.measures.orbit.cycles import (
    Cycles,
    find_cycles,
    have_arrived,
    nearest_cycles,
    with_least_period,
)
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.findings import Findings
from scanner.measures.orbit.kernels import generic_direction
from scanner.measures.orbit.orbits import Orbits
from scanner.measures.orbit.sampling import STRIDE, Samples, take_samples, tangent_metric
from scanner.measures.orbit.settings import TOLERANCES, Regime, Settings
from scanner.measures.orbit.slow_approach import Outcome

_FIRST_CHECK = 64
_LEAST_STEPS = 4 * STRIDE
# An orbit that looked chaotic but ends with a return this close may just have been captured.
_PROMISING_GAP = 1e-3


def classify_orbits(
    engine: Engine, parameters: Values, start: Values, settings: Settings, populations: list[int]
) -> Fates:
    # Diverging cells overflow by design, and every test is written so that NaN fails it.
    with np.errstate(all="ignore"):
        stages = _Stages(engine, parameters, start, settings, populations)
        stages.sample(stages.settle())
        return stages.findings.fates


def _stage_lengths(transient: int) -> Iterator[int]:
    """Stages that end at steps 64, 128, 256, ... and at the transient's end."""
    done, end = 0, _FIRST_CHECK
    while end * 1.5 <= transient:
        yield end - done
        done, end = end, 2 * end
    yield transient - done


class _SlowOrbits(NamedTuple):
    arrived: Values  # places of the orbits that tend to a cycle
    unsettled: Values  # which were sampled before they reached their attractor
    circling: Values  # which keep circling a focus
    resume_from: Values  # the state that the tangent belongs to, unless the orbit was moved


class _Stages:
    def __init__(
        self,
        engine: Engine,
        parameters: Values,
        start: Values,
        settings: Settings,
        populations: list[int],
    ) -> None:
        self.engine, self.settings = engine, settings
        self.parameters, self.start = parameters, start
        self.tolerances = TOLERANCES[engine.dtype]
        self.findings = Findings(parameters, start, populations)

    def settle(self) -> Orbits:
        """Run the transient. Returns the orbits that have neither diverged nor reached a cycle."""
        orbits = Orbits.starting(self.parameters, self.start)
        for steps in _stage_lengths(max(self.settings.transient, _LEAST_STEPS)):
            if not len(orbits):
                break
            window = min(steps, self.settings.max_period)
            orbits.advance(self.engine, steps - window, window, self.tolerances.returned)
            is_live = self.is_bounded(orbits)
            is_live[self.confirm(orbits, is_live & (orbits.gap <= self.tolerances.returned))] = 0
            orbits = orbits if is_live.all() else orbits[is_live]
        return orbits

    def sample(self, orbits: Orbits) -> None:
        """Each retry is twice as long as the round before, and carries its tangent on."""
        steps = max(-(-self.settings.samples // (2 * STRIDE)) * 2 * STRIDE, _LEAST_STEPS)
        metric = tangent_metric(self.engine, orbits)
        direction = generic_direction(len(metric))[:, None] * np.ones_like(metric)
        age = 0
        for retries_left in range(self.settings.retries, -1, -1):
            if not len(orbits):
                break
            samples = take_samples(self.engine, orbits, direction, metric, steps)
            is_open = self.conclude(
                orbits, samples, steps, None if retries_left else age + steps // 2
            )
            orbits = orbits[is_open]
            direction, metric = pick(samples.direction, is_open), pick(metric, is_open)
            age, steps = age + steps, 2 * steps

    def conclude(self, orbits: Orbits, samples: Samples, steps: int, age: int | None) -> Values:
        """Record the best answer so far. Returns which orbits deserve another round.

        `age` is given in the last round only; see `verdicts.judge`.
        """
        engine = self.engine
        orbits.state = samples.state
        orbits.peak = np.maximum(orbits.peak, samples.magnitudes.max(axis=0))
        orbits.advance(engine, 0, self.settings.max_period, 4 * self.tolerances.rounding)
        is_live = self.is_bounded(orbits)
        if age is not None:
            start = pick(self.start, orbits.cell)
            is_live &= ~verdicts.is_running_away(orbits, samples, start)
        self.findings.record_divergence(orbits.cell[~is_live])
        is_live[self.confirm(orbits, is_live & (orbits.gap <= self.tolerances.near))] = False

        regime = verdicts.judge(engine, orbits, samples, steps, age)
        is_lingering = verdicts.is_lingering(orbits, samples, steps)
        slow = self.follow_slow_orbits(orbits, samples, regime, is_live, is_lingering)
        is_live[slow.arrived] = False
        in_doubt = slow.unsettled | (
            (regime == Regime.QUASIPERIODIC) & is_lingering & ~slow.circling
        )
        regime[in_doubt & (regime != Regime.CHAOTIC)] = Regime.UNDECIDED
        if age is not None:
            # On a newborn invariant circle the tangent aligns too slowly for a sharp zero.
            is_circle = slow.circling & verdicts.could_be_zero(samples, steps)
            regime[is_circle & (regime == Regime.UNDECIDED)] = Regime.QUASIPERIODIC

        has_died, is_fading = verdicts.population_trends(engine, orbits, samples)
        self.findings.record_samples(
            orbits[is_live], regime[is_live], samples[is_live], pick(has_died, is_live)
        )
        orbits.state = slow.resume_from
        is_fading = np.logical_or.reduce(is_fading[self.findings.populations])
        can_change = orbits.gap > 0  # an orbit that repeats bit for bit will do so for ever
        return is_live & can_change & ((regime == Regime.UNDECIDED) | in_doubt | is_fading)

    def is_bounded(self, orbits: Orbits) -> Values:
        return np.maximum(orbits.peak, np.abs(orbits.state)).max(axis=0) <= self.settings.escape

    def confirm(self, orbits: Orbits, is_candidate: Values) -> Values:
        """Record the candidates that have reached a stable cycle, and return their places."""
        places = np.flatnonzero(is_candidate)
        if not places.size:
            return places
        cycles = find_cycles(self.engine, orbits, places, orbits.lag[places])
        return self.record(orbits, cycles[have_arrived(self.engine, orbits, cycles)])

    def record(self, orbits: Orbits, cycles: Cycles) -> Values:
        self.findings.record_cycles(orbits, with_least_period(self.engine, orbits, cycles))
        return cycles.orbit

    def follow_slow_orbits(
        self,
        orbits: Orbits,
        samples: Samples,
        regime: Values,
        is_live: Values,
        is_lingering: Values,
    ) -> _SlowOrbits:
        """Look into the orbits that a nearby cycle may govern, and record those that it draws."""
        unsettled, circling = np.zeros((2, len(orbits)), bool)
        resume_from = samples.state.copy()
        is_chaotic = regime == Regime.CHAOTIC
        places = np.flatnonzero(is_live & (~is_chaotic | (orbits.gap <= _PROMISING_GAP)))
        if not places.size:
            return _SlowOrbits(places, unsettled, circling, resume_from)

        cycles = nearest_cycles(
            self.engine, orbits, places, (regime == Regime.QUASIPERIODIC) & ~is_lingering
        )
        seen = regime[cycles.orbit]
        # An exponent far closer to zero than the cycle's belongs to a settled torus.
        bound = (np.abs(samples.exponent) + samples.error)[cycles.orbit] * cycles.period
        is_torus = (seen == Regime.QUASIPERIODIC) & (bound < 0.02 * np.abs(cycles.growth))
        circling[cycles.orbit] = is_torus & cycles.rotates
        is_signed = np.isin(seen, (Regime.CHAOTIC, Regime.LONG_PERIOD))
        may_hold = slow_approach.is_weak(cycles) & ~is_signed & ~cycles.is_centre
        cycles = cycles[(cycles.is_stable | may_hold) & ~is_torus]

        approaches = slow_approach.follow(self.engine, orbits, cycles, ~is_chaotic[cycles.orbit])
        arrived = self.record(orbits, cycles[approaches.outcome == Outcome.ARRIVES])
        was_settled = (approaches.outcome == Outcome.STAYS) & ~approaches.was_moved
        unsettled[cycles.orbit] = ~was_settled
        circling[cycles.orbit] = was_settled & cycles.rotates & ~cycles.is_stable
        moved = approaches.was_moved & np.isfinite(approaches.state).all(axis=0)
        resume_from[:, cycles.orbit[moved]] = pick(approaches.state, moved)
        return _SlowOrbits(arrived, unsettled, circling, resume_from)
