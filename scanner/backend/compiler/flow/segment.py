"""Integrating smooth rates until a given time, or until something that is watched for is due.

Three parts meet here. A solver takes a step, `control.py` judges its error, and a `Watch` looks for
events within it. A derivative of the result is that of the very steps taken, with their lengths
held (Bock's internal numerical differentiation; Hairer, Nørsett and Wanner 1993,
doi:10.1007/978-3-540-78862-1, II.6).
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler.elementary import log
from scanner.backend.compiler.flow import ranges
from scanner.backend.compiler.flow.augmented import Layout
from scanner.backend.compiler.flow.control import LEAST_SIZE, StepControl, greater, lesser
from scanner.backend.compiler.flow.equations import Equations
from scanner.backend.compiler.flow.solver import Problem, Solver, Step
from scanner.common.arrays import Values

_EARLY_COST = 1 / 64  # of a step before time 0, when a stimulus that does not repeat is passed


class Status(IntEnum):
    STEPPING = 0
    DUE = 1  # the watch has seen what it waits for
    AT_END = 2
    OUT_OF_STEPS = 3
    UNDEFINED = 4


class Attempt(NamedTuple):
    """The end of a step that has been tried."""

    state: Array
    rates: Array
    time: Array
    length: Array
    allowed: Array  # the length that accuracy alone would allow
    motions: tuple[ranges.Motion, ranges.Motion] | None  # see `Step`


class Judgement(NamedTuple):
    memory: Any  # what the watch keeps if the step is taken
    is_resolved: Array | bool  # the watched expressions change little enough in it
    is_too_long: Array | bool
    is_due: Array | bool
    aim: Array | float  # the longest that the next step may be


class Watch(Protocol):
    def begin(self, state: Array, rates: Array, time: Array, step: Array) -> tuple[Any, Any]:
        """Returns the watch's memory, and whether something is due at once."""

    def judge(self, memory: Any, attempt: Attempt) -> Judgement: ...


class NoWatch:
    def begin(self, *_: Array) -> tuple[None, bool]:
        return None, False

    def judge(self, memory: None, attempt: Attempt) -> Judgement:
        return Judgement(None, True, False, False, jnp.inf)


class Place(NamedTuple):
    values: Array  # the state, and then the augmentation
    time: Array
    extent: Any  # in a survey
    shift: Array  # in time, that has been taken out of the tangent
    growth: Array  # the logarithm of the factor that has been taken out of it


class Pace(NamedTuple):
    step: Array  # as long as the error allows
    trials: Array
    least_size: Array  # as a share of the start
    stiff_trials: Array


class Progress(NamedTuple):
    """Flags are floats, since a narrower type would cost shuffles in every turn."""

    status: Array
    place: Place
    rates: Array
    accelerations: Any  # in a survey
    memory: Any
    pace: Pace
    aim: Array


class Limits(NamedTuple):
    end: Array | None  # the time at which to stop, if there is one
    trials: Array | int


def where(test: Array | Values | bool, then: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), then, otherwise)


class Segment(NamedTuple):
    equations: Equations
    layout: Layout
    solver: Solver
    control: StepControl
    watch: Watch
    limits: Limits

    def run(self, place: Place, pace: Pace, is_wanted: Array) -> Progress:
        rates, time = self._rates(place.values, place.time), lax.stop_gradient(place.time)
        state, speeds = (self._state_in(lax.stop_gradient(x)) for x in (place.values, rates))
        allowed = self.control.allowed(pace.step, rates)
        memory, is_due = self.watch.begin(state, speeds, time, allowed)
        status = jnp.zeros_like(time)
        if self.limits.end is not None:
            status = jnp.where(time < self.limits.end, status, Status.AT_END.value)
        status = jnp.where(is_due, Status.DUE.value, status)
        status = jnp.where(is_wanted, status, Status.OUT_OF_STEPS.value)
        surveys = self.layout.augmentation.surveys
        bends = self.equations.frozen.accelerations(state, time, speeds) if surveys else None
        first = Progress(status, place, rates, bends, memory, pace, jnp.full_like(time, jnp.inf))
        return lax.while_loop(lambda x: x.status == Status.STEPPING.value, self._try_step, first)

    def _state_in(self, values: Array) -> Array:
        return self.layout.split(values).state

    def _rates(self, values: Array, time: Array) -> Array:
        return self.layout.rates(self.equations, values, time)

    def _problem(self, old: Progress) -> Problem:
        def jacobian(values: Array, time: Array) -> Array:
            return self.equations.frozen.jacobian(self._state_in(values), time)

        before = lax.stop_gradient(old.place.values)
        per_unit = partial(self.control.per_unit, before, least_size=old.pace.least_size)
        flow, size = self.equations.flow, len(self.equations.circles)
        peaking = slice(flow.peaking, flow.peaking + flow.is_at_maxima)
        rows = slice(0, size) if flow.chooses_section else peaking
        return Problem(self._rates, jacobian, per_unit, flow.tolerance, rows)

    def _motions(self, trial: Step) -> Any:
        return jax.tree.map(self._state_in, trial.motions)

    def _try_step(self, old: Progress) -> Progress:
        place, pace, control, end = old.place, old.pace, self.control, self.limits.end
        allowed = control.allowed(pace.step, old.rates)
        step, is_last = lesser(old.aim, allowed), jnp.zeros_like(allowed, bool)
        if end is not None:
            is_last = end - place.time <= step
            step = jnp.where(is_last, end - place.time, step)
        trial = self.solver.step(self._problem(old), place.values, old.rates, place.time, step)
        time = place.time + step if end is None else jnp.where(is_last, end, place.time + step)
        new = old._replace(place=place._replace(values=trial.values, time=time), rates=trial.rates)
        if self.layout.augmentation.surveys:
            new = self._surveyed(old, new, step, self._motions(trial))
        if self.layout.augmentation.is_transverse:
            new = self._transverse(new)
        if self.layout.augmentation.is_rescaled:
            new = self._rescaled(new)

        trial, length, time = lax.stop_gradient((trial, step, time))
        state, rates = self._state_in(trial.values), self._state_in(trial.rates)
        attempt = Attempt(state, rates, time, length, allowed, self._motions(trial))
        error = trial.squared_error
        seen = self.watch.judge(old.memory, attempt)
        following = control.following(length, error)
        following = jnp.where(seen.is_resolved, following, lesser(following, length / 2))
        is_accurate = (error <= 1) & seen.is_resolved
        is_taken = is_accurate & jnp.logical_not(seen.is_too_long)
        following = jnp.where((length < allowed) & is_accurate, pace.step, following)

        trials = pace.trials + (jnp.where(time <= 0, _EARLY_COST, 1) if self._is_early else 1)
        is_undefined = control.is_stuck(following, time) & ~(error < jnp.inf)
        status = jnp.where(trials < self.limits.trials, old.status, Status.OUT_OF_STEPS.value)
        status = jnp.where(is_undefined, Status.UNDEFINED.value, status)
        status = jnp.where(is_taken & is_last, Status.AT_END.value, status)
        least_size = jnp.where(control.is_lenient(following, trials), LEAST_SIZE, pace.least_size)
        return where(is_taken, new._replace(memory=seen.memory), old)._replace(
            status=jnp.where(is_taken & seen.is_due, Status.DUE.value, status),
            pace=Pace(following, trials, least_size, pace.stiff_trials + trial.is_stiff),
            aim=jnp.where(is_accurate, seen.aim, jnp.full_like(length, jnp.inf)),
        )

    @property
    def _is_early(self) -> bool:
        return self.equations.flow.prelude > 0

    def _transverse(self, new: Progress) -> Progress:
        """Takes out the tangent's part along the orbit, which is only a shift in time. It never
        shrinks, so its error would hide the rest."""
        place, equations = new.place, self.equations
        parts, rates = self.layout.split(place.values), self.layout.split(new.rates)
        is_idle = np.isin(range(len(parts.state)), equations.flow.idle_rows)
        along = jnp.where(is_idle, 0, rates.state)
        per_size = 1 / greater(
            jnp.abs(parts.state) * (equations.circles == 0), equations.terms.reach
        )
        normal = along * per_size * per_size
        square = (normal * along).sum()
        shift = (normal * parts.tangent).sum() * jnp.where(square > 0, 1 / square, 0)
        tangent = parts.tangent - shift * along
        rates = rates._replace(tangent=equations.pushed(parts.state, place.time, tangent))
        place = place._replace(
            values=parts._replace(tangent=tangent).joined(), shift=place.shift + shift
        )
        return new._replace(place=place, rates=rates.joined())

    def _rescaled(self, new: Progress) -> Progress:
        parts, rates = self.layout.split(new.place.values), self.layout.split(new.rates)
        length = jnp.abs(parts.tangent / self.equations.terms.reach).max()
        values, scaled = (x._replace(tangent=x.tangent / length).joined() for x in (parts, rates))
        place = new.place._replace(values=values, growth=new.place.growth + log(length))
        return new._replace(place=place, rates=scaled)

    def _surveyed(self, old: Progress, new: Progress, step: Array, motions: Any) -> Progress:
        circles, place = self.equations.circles, new.place
        state, rates = self._state_in(place.values), self._state_in(new.rates)
        first, last = motions or (
            ranges.Motion(
                self._state_in(old.place.values), self._state_in(old.rates), old.accelerations
            ),
            ranges.Motion(state, rates, self.equations.accelerations(state, place.time, rates)),
        )
        # The step's last end is left to the next one, since it may lie just past the section.
        turn, parts = ranges.turning_point(first, last, step), self.layout.split(place.values)
        if circles.any():
            wrapping = step * ranges.whole_turns(first, last, step, circles)
            parts = parts._replace(integral=parts.integral - wrapping)
        here = first.state
        if (is_integral := self.equations.flow.is_integral(len(state))).any():
            rate = ranges.turning_point(first, last, step, of_rates=True)
            here, turn = where(is_integral, (self._state_in(old.rates), rate), (here, turn))
        place = place._replace(
            values=parts.joined(), extent=place.extent.including(here).including(turn)
        )
        return new._replace(place=place, accelerations=last.accelerations)
