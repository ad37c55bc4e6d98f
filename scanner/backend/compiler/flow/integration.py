"""Integrating one cell's flow from a sample to the next.

A smooth flow needs one `segment.py`, and then a landing on its section and its pulse. A flow with
switches or events needs a segment for each mode, with a `transition.py` between one and the next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.compiler.determinant import log_determinant
from scanner.backend.compiler.elementary import log_magnitude
from scanner.backend.compiler.flow import section
from scanner.backend.compiler.flow.augmented import Augmentation, Integrands, Layout
from scanner.backend.compiler.flow.control import LEAST_SIZE, StepControl, greater, lesser
from scanner.backend.compiler.flow.equations import Equations
from scanner.backend.compiler.flow.guards import GuardWatch
from scanner.backend.compiler.flow.modes import HeldEquations, Mode
from scanner.backend.compiler.flow.ranges import Extent
from scanner.backend.compiler.flow.segment import (
    Limits,
    NoWatch,
    Pace,
    Place,
    Progress,
    Segment,
    Status,
    where,
)
from scanner.backend.compiler.flow.solver import Solver
from scanner.backend.compiler.flow.transition import Passed, Transition, first_mode
from scanner.backend.compiler.stepping import Outcome
from scanner.model.flow import prelude_length

_CHATTER = 1e-6  # pulses that come within this share of the state of each other have piled up
_TOO_SOON = 1e-3  # of the first step: the start's own sampling, seen again
_FLICKER = 1e-5  # of the state's size
COLLAPSE = -1e15  # stands for the logarithm of a volume that sliding has made 0, and can be summed


class Method(NamedTuple):
    solver: Solver
    is_exact: bool = False  # in derivatives of every order


class Task(NamedTuple):
    start: Array
    augmentation: Augmentation
    is_wanted: Array
    is_sample: Array  # the start is the result of a sampling, and not the job's own
    trials: Array | int
    until: Array | None = None  # a time at which to stop, even before the next sample


class Ending(NamedTuple):
    """At the next sample, after any pulse; or else where the integration ended."""

    outcome: Array
    found: Integrands
    time: Array
    time_tangent: Array
    extent: Any
    counts: Any  # of each event
    trials: Array
    stiff_trials: Array
    has_slid: Array
    growth: Array  # see `Place`


def integrate(equations: Equations, method: Method, task: Task) -> Ending:
    kind = _Switched if equations.flow.is_switched else _Smooth
    return kind(equations, method, task).run()


class _Integration:
    def __init__(self, equations: Equations, method: Method, task: Task) -> None:
        self._equations, self._flow, self._method, self._task = (
            equations,
            equations.flow,
            method,
            task,
        )
        self._layout, self._zero = (
            Layout(len(task.start), task.augmentation),
            jnp.zeros_like(task.start[0]),
        )
        end = None if self._flow.has_section else equations.terms.period
        if task.until is not None:
            end = task.until if end is None else lesser(task.until, end)
        self._limits = Limits(end, task.trials)

    def _control(self, equations: Equations, time: Array) -> StepControl:
        frozen, (state, time) = equations.frozen, lax.stop_gradient((self._task.start, time))
        rates = frozen.rates(state, time)
        motion = (state, rates, frozen.accelerations(state, time, rates))
        return StepControl(equations, self._layout, self._method.solver, motion)

    def _first_place(self, time: Array) -> Place:
        start, augmentation, extent = self._task.start, self._task.augmentation, None
        if augmentation.surveys:
            low, high = (self._ranged(start, jnp.full_like(start, x)) for x in (jnp.inf, -jnp.inf))
            extent = Extent(low, high, augmentation.peaks)
        return Place(self._layout.first(start), time, extent, self._zero, self._zero)

    def _ranged(self, state: Array, rates: Array | float = jnp.nan) -> Array:
        """Returns what an `Extent` is of."""
        is_integral = self._flow.is_integral(len(state))
        return jnp.where(is_integral, rates, state) if is_integral.any() else state

    def _reaching(self, place: Place, state: Array, rates: Array | float = jnp.nan) -> Place:
        return place._replace(extent=place.extent.including(self._ranged(state, rates)))

    def _outcome(self, status: Array, has_arrived: Array) -> Array:
        ended = jnp.where(status == Status.UNDEFINED.value, Outcome.UNDEFINED, Outcome.OUT_OF_STEPS)
        return jnp.where(has_arrived, self._zero + Outcome.GOING.value, ended)

    def _has_piled_up(self, ends: tuple[Array, Array], rates: Array, time: Array) -> Array:
        """Says whether a sample has barely moved from the last, neither before nor in its jump."""
        arrival, image = lax.stop_gradient(ends)
        moved = greater(jnp.abs(arrival - self._task.start), jnp.abs(image - self._task.start))
        moved = greater(moved, time * jnp.abs(rates))
        moved = self._ranged(moved, 0.0)
        return (moved <= _CHATTER * greater(jnp.abs(image), self._equations.terms.reach)).all()


class _Smooth(_Integration):
    def run(self) -> Ending:
        equations, flow, task, zero = self._equations, self._flow, self._task, self._zero
        watch = section.SectionWatch(equations, task.is_sample) if flow.has_section else NoWatch()
        control = self._control(equations, zero)
        segment = Segment(
            equations, self._layout, self._method.solver, control, watch, self._limits
        )
        pace = Pace(control.first_step, zero, zero, zero)
        last = segment.run(self._first_place(zero), pace, task.is_wanted)
        place, found = last.place, self._layout.split(last.place.values)
        has_arrived = last.status == (Status.DUE if flow.has_section else Status.AT_END).value
        has_arrived &= flow.has_section or task.until is None

        def sample(equations: Equations, state: Array, time: Array) -> tuple[Array, Array, Array]:
            if flow.has_section:
                state, time = section.landed(equations, state, time, is_exact=self._method.is_exact)
            return state, equations.pulsed(state, time), time

        arrival, image, time = sample(equations, found.state, place.time)
        new, time_tangent = found._replace(state=image), zero
        if len(found.tangent):
            state, tangent, now = lax.stop_gradient((found.state, found.tangent, place.time))
            pushed = jax.jvp(lambda x: sample(equations.frozen, x, now), (state,), (tangent,))[1]
            new, time_tangent = new._replace(tangent=pushed[1]), pushed[2] - place.shift
        if task.augmentation.surveys:
            ends = (equations.parts.wrapped(x) for x in (arrival, found.state))
            new = new._replace(integral=found.integral + (time - place.time) * sum(ends) / 2)
            reached = jnp.where(has_arrived, arrival, found.state)
            rates = equations.rates(reached, time) if flow.integrals else jnp.nan
            place = self._reaching(place, reached, rates)
        if task.augmentation.has_volume:
            last_way = (time - place.time) * equations.divergence(arrival, time)
            new = new._replace(volume=found.volume + last_way + self._pulse_volume(arrival, time))
        outcome = self._outcome(last.status, has_arrived)
        if flow.has_section and flow.has_pulse:
            has_piled_up = self._has_piled_up(
                (arrival, image), equations.rates(arrival, time), time
            )
            outcome = jnp.where(has_arrived & has_piled_up, Outcome.CHATTER.value, outcome)
        new, time = where(outcome == Outcome.GOING.value, (new, time), (found, place.time))
        surveyed = (place.extent, None, last.pace.trials, last.pace.stiff_trials, zero > 0)
        return Ending(outcome, new, time, time_tangent, *surveyed, place.growth)

    def _pulse_volume(self, arrival: Array, time: Array) -> Array | float:
        """Returns the growth of volumes between orbits that are compared at one time."""
        equations = self._equations
        if not self._flow.has_pulse:
            return 0.0
        pulse = jax.jacfwd(equations.pulsed)(arrival, time)
        if self._flow.has_section:
            before, after = (
                equations.rates(x, time) for x in (arrival, equations.pulsed(arrival, time))
            )
            normal = jax.jacfwd(equations.level)(arrival)
            change = after - (pulse * before).sum(axis=1)
            pulse += change[:, None] * (normal / (normal * before).sum())
        return _log_volume(pulse)


def _log_volume(matrix: Array) -> Array:
    return greater(log_determinant(matrix[..., None], 0)[0][0], COLLAPSE)


class _Switching(NamedTuple):
    status: Array  # it is DUE at a sample
    place: Place
    pace: Pace
    mode: Mode
    counts: Array  # of each event, and last of the pulse
    fired_at: Array  # the latest time of each
    is_chatter: Array
    has_slid: Array
    time_tangent: Array  # of the latest transition


class _Switched(_Integration):
    def run(self) -> Ending:
        equations, flow, task, zero = self._equations, self._flow, self._task, self._zero
        time = zero
        if flow.prelude:
            length = prelude_length(flow.prelude, equations.terms.period, jnp)
            time = jnp.where(task.is_sample, zero, -length)
        state, began = lax.stop_gradient((task.start, time))
        # The first mode needs a step's length, which needs the rates of a mode.
        rough = HeldEquations(equations, first_mode(equations, state, began, zero))
        self._step_control = self._control(rough, time)
        step = self._step_control.first_step
        counts = jnp.zeros(len(flow.events) + 1, zero.dtype) + zero
        first = _Switching(
            jnp.where(task.is_wanted, zero, Status.OUT_OF_STEPS.value),
            self._first_place(time),
            Pace(step, zero, zero, zero),
            jax.tree.map(lambda x: x + zero, first_mode(equations, state, began, step)),
            counts,
            counts - jnp.inf,
            zero,
            zero,
            zero,
        )
        last = lax.while_loop(lambda x: x.status == Status.STEPPING.value, self._take_mode, first)
        place, arrived = last.place, Status.DUE if flow.has_section else Status.AT_END
        outcome = self._outcome(last.status, last.status == arrived.value)
        if flow.prelude:
            is_early = (outcome == Outcome.OUT_OF_STEPS.value) & (place.time < 0)
            outcome = jnp.where(is_early, Outcome.OUT_OF_STEPS_EARLY.value, outcome)
        outcome = jnp.where(last.is_chatter > 0, Outcome.CHATTER.value, outcome)
        found, counts = self._layout.split(place.values), last.counts[:-1]
        trials = (last.pace.trials, last.pace.stiff_trials)
        surveyed = (place.extent, counts, *trials, last.has_slid > 0)
        time_tangent = last.time_tangent - place.shift if flow.has_section else zero
        return Ending(outcome, found, place.time, time_tangent, *surveyed, place.growth)

    def _take_mode(self, old: _Switching) -> _Switching:
        equations, control = HeldEquations(self._equations, old.mode), self._step_control
        watch, pace = GuardWatch(equations, control.first_step), old.pace
        if equations.can_slide:  # across the surface, a tangent is nothing but rounding
            least_size = jnp.where(old.mode.is_sliding, LEAST_SIZE, pace.least_size)
            pace = pace._replace(least_size=least_size)
        segment = Segment(
            equations, self._layout, self._method.solver, control, watch, self._limits
        )
        last = segment.run(old.place, pace, old.status == Status.STEPPING.value)
        if self._task.augmentation.surveys:
            state, rates = (self._layout.split(x).state for x in (last.place.values, last.rates))
            # A mode that lasts no time gives a condition no value.
            rates = jnp.where(last.place.time > old.place.time, rates, jnp.nan)
            is_short = last.status == Status.DUE.value  # the transition has the true end
            state = jnp.where(is_short, jnp.nan, state)
            last = last._replace(place=self._reaching(last.place, state, rates))
        ended = old._replace(status=last.status, place=last.place, pace=last.pace)
        is_due = last.status == Status.DUE.value
        if self._task.until is not None:
            is_due &= last.place.time < self._task.until
        return where(is_due, self._beyond(old, equations, last), ended)

    def _beyond(self, old: _Switching, equations: HeldEquations, last: Progress) -> _Switching:
        flow, found, time = self._flow, self._layout.split(last.place.values), last.place.time
        now = lax.stop_gradient(time)
        may_sample = ~self._task.is_sample | (now > _TOO_SOON * self._step_control.first_step)
        if flow.is_implicit:  # its first step can be as short as the flicker of a fast rate
            way = now * jnp.abs(self._ranged(self._layout.split(last.rates).state, 0.0))
            has_moved = (
                way > _FLICKER * greater(jnp.abs(found.state), equations.terms.reach)
            ).any()
            may_sample &= has_moved | ~self._task.is_sample

        def passing(equations: HeldEquations) -> Transition:
            return Transition(equations, last.memory, may_sample, is_exact=self._method.is_exact)

        passed = passing(equations)(found.state, time)
        new, time_tangent = self._with_augmentation(
            passing(equations.frozen), passed, old.mode, found, now
        )
        place = last.place._replace(
            values=new.joined(), time=jnp.where(passed.is_sample, time + passed.delay, time)
        )
        if self._task.augmentation.surveys:
            place = self._reaching(self._reaching(place, passed.arrival), passed.image)
        trials, span = last.pace.trials + jnp.where(now < 0, 1 / 64, 1), last.memory.resolution.span
        is_chatter = (passed.fired & (now - old.fired_at < flow.tolerance**0.5 * span)).any()
        if flow.has_pulse or flow.events:
            rates, ends = self._layout.split(last.rates).state, (passed.arrival, passed.image)
            is_chatter |= passed.is_sample & self._has_piled_up(ends, rates, now)
        status = jnp.where(trials < self._limits.trials, self._zero, Status.OUT_OF_STEPS.value)
        status = jnp.where(passed.is_sample | is_chatter, Status.DUE.value, status)
        stood_still = now == old.place.time
        is_fresh = greater(
            passed.mode.is_fresh, old.mode.is_fresh * (stood_still & ~passed.fired.any())
        )
        return _Switching(
            status,
            place,
            last.pace._replace(trials=trials),
            passed.mode._replace(is_fresh=is_fresh),
            old.counts + (passed.fired & (now >= 0)),
            jnp.where(passed.fired, now, old.fired_at),
            is_chatter.astype(now.dtype),
            jnp.where(passed.mode.is_sliding, 1, old.has_slid),
            time_tangent,
        )

    def _with_augmentation(
        self, transition: Transition, passed: Passed, mode: Mode, found: Integrands, time: Array
    ) -> tuple[Integrands, Array]:
        """A sample stays on its section, and all else is carried back to the transition's time."""

        def kept(passed: Passed) -> tuple[Array, Array]:
            return jnp.where(passed.is_sample, passed.image, passed.state), passed.delay

        (state, tangent, integral, volume), time_tangent = found, self._zero
        if len(tangent):
            given = lax.stop_gradient(((state,), (tangent,)))
            tangent, time_tangent = jax.jvp(lambda x: kept(transition(x, time)), *given)[1]
        if len(integral):
            arrival, image = (self._equations.parts.wrapped(x) for x in passed[1:3])
            integral += passed.delay * jnp.where(passed.is_sample, arrival, arrival - image)
        if len(volume):
            matrix = jax.jacfwd(lambda x: transition(x, time).state)(state)
            if self._flow.events or self._flow.has_pulse:
                growth = _log_volume(matrix)
            else:  # a switch changes the identity by a matrix of rank 1
                growth = log_magnitude(jnp.trace(matrix) - (len(state) - 1))
            is_counted = self._task.is_sample & self._flow.has_section & (time == 0)
            growth = jnp.where(is_counted, 0, growth)
            volume += jnp.where(passed.mode.is_sliding & ~mode.is_sliding, COLLAPSE, growth)
        return Integrands(kept(passed)[0], tangent, integral, volume), time_tangent
