"""A flow's return map, as a `Program` like any other.

    integration.py  from a sample to the next, in one segment or in many
    segment.py      the loop of steps, with control.py and augmented.py
    solver.py       one step, by runge_kutta.py or, for a stiff flow, by radau.py
    section.py      meeting a smooth flow's section, with levels.py
    switches.py     where the equations are not smooth, as analysis.py finds
    modes.py        the rates between two switchings, and sliding
    guards.py       what ends a mode: a switch, or one of the triggers.py
    transition.py   passing to the next mode, and through events.py

`stepping.py` says how a state holds the time that its step took, or why its orbit has ended.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from scanner.backend.compiler.flow import radau, runge_kutta
from scanner.backend.compiler.flow.augmented import Augmentation
from scanner.backend.compiler.flow.control import TANGENT_SLACK
from scanner.backend.compiler.flow.equations import Equations, Parts, Terms
from scanner.backend.compiler.flow.guards import GuardWatch
from scanner.backend.compiler.flow.integration import Ending, Method, Task, integrate
from scanner.backend.compiler.flow.modes import HeldEquations, Mode
from scanner.backend.compiler.flow.ranges import Extent, Peaks
from scanner.backend.compiler.flow.segment import where
from scanner.backend.compiler.flow.transition import Transition, first_mode
from scanner.backend.compiler.graph_program import GraphProgram
from scanner.backend.compiler.program import Clocks, Program
from scanner.backend.compiler.stepping import OF_FLOWS, FlowStepping, Outcome
from scanner.common import limits
from scanner.model.kinds import FLOW
from scanner.model.map import Flowing

_PATIENCE = 10  # times max_steps, for a tangent that takes a step for each e-fold of its decay
_TYPICAL_STEPS = 24  # between samples, for a device that sizes its launches by a step's operations


class Survey(NamedTuple):
    """Of the way from one sample to the next, or as far as the integrator got."""

    image: Array
    time: Array
    trials: Array
    stiff_trials: Array  # of those, the ones that stability kept short
    integral: Array  # of each variable over the time
    extent: Extent
    counts: Any  # of each event
    is_stuck: Array  # it has stood still on a switching surface

    @property
    def low(self) -> Array:
        return self.extent.low

    @property
    def high(self) -> Array:
        return self.extent.high


class Places(NamedTuple):
    """Rows of the parameters."""

    period: int
    starts: tuple[int, ...]
    choice: int | None


class FlowProgram(Program):
    flow: Flowing
    stepping: FlowStepping = OF_FLOWS
    kind = FLOW

    def __init__(
        self,
        parts: Parts,
        flow: Flowing,
        places: Places,
        digest: str,
        *,
        is_exact: bool = False,
    ) -> None:
        rates, size = parts.programs.held, len(parts.circles)
        circles = (*(length or None for length in parts.circles.tolist()), None)
        super().__init__(circles, rates.dtype, digest, rates.is_opaque, Clocks((size,)))
        has_stops = parts.switches.are_any or flow.events or flow.prelude or flow.chooses_section
        self.flow = flow._replace(is_switched=bool(has_stops))
        self._parts, self._places, self._is_exact = parts, places, is_exact
        self.sites, self.observed = parts.variables.sites, len(parts.programs.observed.outputs)
        self.can_turn_implicit = flow.method == "auto" and size <= limits.AUTO_IMPLICIT
        self.can_slide = self.flow.is_switched and bool(parts.switches.can_slide.any())
        self.operations = _TYPICAL_STEPS * runge_kutta.STAGES * (parts.work + 12 * size)
        self._method = Method(radau.RADAU if flow.is_implicit else runge_kutta.DOP853, is_exact)

    @property
    def noise(self) -> float:
        return self.flow.tolerance

    @property
    def rates_program(self) -> GraphProgram:
        """It takes a point and then the time."""
        return self._parts.programs.rates

    @property
    def opaque_operations(self) -> list[str]:
        return self._parts.switches.opaque

    @property
    def growing_clocks(self) -> list[int]:
        """Lists the rows that do not wrap, and have a rate that is a number other than 0."""
        rates = zip(
            self._parts.variables.first_rows, self._parts.programs.rates.outputs, strict=True
        )
        is_reset = self.flow.has_pulse or self.flow.events
        constant = (row for row, rate in rates if not rate.moves and rate.number != 0)
        return [] if is_reset else [row for row in constant if not self.circles[row]]

    def exact(self, tolerance: float, max_steps: int) -> "FlowProgram":
        """For continuation, which needs smooth values and derivatives of high order. `max_steps` is
        what would do at this program's own tolerance."""
        gain = self.flow.tolerance / min(self.flow.tolerance, tolerance)
        steps = int(max_steps * gain ** (1 / self._method.solver.order))
        flow = self.flow._replace(tolerance=self.flow.tolerance / gain, max_steps=steps)
        return self._variant(f"exact {tolerance} {steps}", flow, True)

    @cached_property
    def choosing(self) -> "FlowProgram":
        """Each cell can have a section of its own here; see `triggers.py`."""
        return self._variant("choosing", self.flow._replace(chooses_section=True), False)

    @cached_property
    def implicit(self) -> "FlowProgram":
        return self._variant("implicit", self.flow._replace(method="implicit"), self._is_exact)

    @cached_property
    def for_xla(self) -> "FlowProgram":
        if self.flow.is_implicit:
            return self
        other = self._variant("xla", self.flow, self._is_exact)
        other._method = self._method._replace(solver=runge_kutta.DOP853_FOR_XLA)  # noqa: SLF001
        return other

    @property
    def choice_row(self) -> int | None:
        return self._places.choice

    def _variant(self, name: str, flow: Flowing, is_exact: bool) -> "FlowProgram":
        given = (self._parts, flow, self._places, f"{self.digest} {name}")
        return FlowProgram(*given, is_exact=is_exact)

    def prepare(self, parameters: Sequence[Array]) -> Any:
        parts, (period, starts, choice) = self._parts, self._places
        sizes = parts.variables.for_rows(jnp.abs(jnp.stack([parameters[row] for row in starts])))
        greatest = jnp.where(sizes.max() > 0, sizes.max(), 1)
        reach = jnp.where(parts.circles > 0, parts.circles, jnp.where(sizes > 0, sizes, greatest))
        prepared = [program.prepare(parameters) for program in parts.every]
        chosen = jnp.zeros_like(greatest) if choice is None else parameters[choice]
        return Terms(prepared, parameters[period], *jax.lax.stop_gradient((reach, chosen)))

    def equations(self, terms: Terms, polynomials: bool) -> Equations:
        return Equations(self._parts, self.flow, terms, polynomials=polynomials)

    def step(self, state: Array, prepared: Any, *, polynomials: bool) -> Array:
        def image(state: Array, terms: Terms, *, has_tangent: bool) -> Array:
            equations = self.equations(terms, polynomials)
            probe = equations.probe(state[:-1]) if has_tangent else None
            augmentation = Augmentation(probe, is_differentiated=True)
            return self._image(state, self._integrate(equations, state, augmentation))

        plain = jax.custom_jvp(partial(image, has_tangent=False))
        plain.defjvp(partial(_with_slope, partial(image, has_tangent=True)), symbolic_zeros=True)
        return plain(state, prepared)

    # These are of one cell, for `BlockMap.of_flow`. A *point* lacks the state's last row.

    def along(self, equations: Equations, state: Array, tangent: Array) -> tuple[Array, Array]:
        """Returns the image and a tangent's. This is cheaper than the slope of `step`, since the
        tangent itself can steer the steps."""
        # One that is about to overflow would stop the steps, and so end the orbit.
        floats = jnp.finfo(self.dtype)
        length = jnp.abs(tangent[:-1]).max()
        is_sound = length < floats.max**0.75
        # A part near underflow, as for an extinct population, could not steer. So all are raised.
        factor = jnp.where(length < floats.max**0.25, 2.0 ** (floats.maxexp // 6), 1)
        raised = jnp.where(is_sound, tangent[:-1] * factor, 0)
        is_transverse = self.flow.is_implicit and self.flow.has_section
        ending = self._integrate(
            equations, state, Augmentation(raised, is_transverse=is_transverse)
        )
        pushed = jnp.append(self._without_idle(ending.found.tangent), ending.time_tangent)
        return self._image(state, ending), jnp.where(is_sound, pushed / factor, jnp.inf)

    def contraction(self, equations: Equations, state: Array, tangent: Array) -> tuple[Array, ...]:
        """Returns the image, a tangent's direction, and the logarithm of the factor that it lacks.

        It is rescaled after every step and kept across the orbit, so no contraction is too strong.
        """
        given = Augmentation(tangent, is_transverse=self.flow.has_section, is_rescaled=True)
        ending = self._integrate(
            equations, state, given, jnp.full_like(state[0], _PATIENCE * self.flow.max_steps)
        )
        return self._image(state, ending), self._without_idle(ending.found.tangent), ending.growth

    def along_for(
        self, equations: Equations, state: Array, tangent: Array, trials: Array
    ) -> tuple[Array, Array]:
        """`along`, but it ends after so many trials if no sample has come, as at rest."""
        ending = self._integrate(equations, state, Augmentation(tangent[:-1]), trials)
        is_undefined = ending.outcome == Outcome.UNDEFINED.value
        image = self.stepping.sampled(ending.found.state, ending.time)
        return jnp.where(is_undefined, jnp.nan, image), jnp.append(
            ending.found.tangent, 0 * ending.time
        )

    def survey(
        self, equations: Equations, state: Array, trials: Array, peaks: Peaks | None = None
    ) -> Survey:
        ending = self._integrate(equations, state, Augmentation(surveys=True, peaks=peaks), trials)
        circles, (low, high, peaks) = self._parts.circles, ending.extent
        is_round = (circles > 0) & ((low < 0) | (high > circles))
        low, high = jnp.where(is_round, 0, low), jnp.where(is_round, circles, high)
        counts = ending.counts if self.flow.events else None
        is_still = high - low <= self.noise * jnp.maximum(jnp.abs(high), equations.terms.reach)
        is_stuck = ending.has_slid & is_still[: self.flow.own_rows(len(high))].all()
        effort = (ending.time, ending.trials, ending.stiff_trials)
        found = (*effort, ending.found.integral, Extent(low, high, peaks), counts)
        return Survey(self._image(state, ending), *found, is_stuck)

    def volume(self, equations: Equations, state: Array) -> tuple[Array, Array]:
        """Returns the image, and the logarithm of the factor by which volumes grow on the way.

        It comes from Liouville's formula, which loses no digits however strong the contraction.
        """
        augmentation = Augmentation(equations.probe(state[:-1]), has_volume=True)
        ending = self._integrate(equations, state, augmentation)
        return self._image(state, ending), ending.found.volume[0]

    def observe(self, equations: Equations, point: Array) -> Array:
        return equations.evaluate(self._parts.programs.observed, point, jnp.zeros_like(point[0]))

    def divergence(self, equations: Equations, point: Array) -> Array:
        return equations.divergence(point, jnp.zeros_like(point[0]))

    def part_way(
        self, equations: Equations, state: Array, trials: Array, until: Array
    ) -> tuple[Array, Array, Array]:
        """Returns the point, the time and the trials, when either of those two limits is met."""
        ending = self._integrate(equations, state, Augmentation(), trials, until)
        return ending.found.state, ending.time, ending.trials

    def mode_at(self, equations: Equations, point: Array) -> Mode | None:
        """Finds the sides that hold at a point, and whether an orbit slides there."""
        if not self.flow.is_switched:
            return None
        time = jnp.zeros_like(point[0])
        held = HeldEquations(equations, first_mode(equations, point, time, time))
        if not self.can_slide:
            return held.mode
        rates = held.rates(point, time)
        crossing = (jnp.maximum(jnp.abs(point), equations.terms.reach) / jnp.abs(rates)).min()
        watched, is_due = GuardWatch(held, TANGENT_SLACK * crossing).begin(
            point, rates, time, jnp.full_like(time, jnp.inf)
        )
        mode = Transition(held, watched, is_due, is_exact=False)(point, time).mode
        return where(is_due & mode.is_sliding, mode, held.mode)

    def rates(self, equations: Equations, point: Array, mode: Mode | None) -> Array:
        """Returns the rates at time 0, for finding equilibria.

        They also lead back to a surface of sliding, and an idle clock to 0, faster than anything
        else moves. So an equilibrium is a simple root, and those eigenvalues come last.
        """
        time, reach = jnp.zeros_like(point[0]), equations.terms.reach
        own = equations if mode is None else HeldEquations(equations, mode)
        if not (self.can_slide or self.flow.idle_rows):
            return own.rates(point, time)
        matrix = jax.jacfwd(own.frozen.rates)(jax.lax.stop_gradient(point), time)
        bound = jnp.abs(matrix * reach / reach[:, None]).sum()
        pull = jnp.where(bound > 0, 4 * bound, 1)
        found = (
            own.rates(point, time, pull)
            if isinstance(own, HeldEquations)
            else own.rates(point, time)
        )
        return jnp.where(np.isin(range(len(point)), self.flow.idle_rows), -pull * point, found)

    def _integrate(
        self,
        equations: Equations,
        state: Array,
        augmentation: Augmentation,
        trials: Array | None = None,
        until: Array | None = None,
    ) -> Ending:
        stepping, most = self.stepping, self.flow.max_steps if trials is None else trials
        is_wanted = ~stepping.has_stopped(state) & jnp.isfinite(state).all()
        task = Task(state[:-1], augmentation, is_wanted, stepping.is_sample(state), most, until)
        return integrate(equations, self._method, task)

    def _without_idle(self, point: Array) -> Array:
        is_idle = np.isin(range(len(point)), self.flow.idle_rows)
        return jnp.where(is_idle, 0, point) if is_idle.any() else point

    def _image(self, start: Array, ending: Ending) -> Array:
        stepping, point = self.stepping, self._without_idle(ending.found.state)
        is_going = ending.outcome == Outcome.GOING.value
        image = jnp.where(
            is_going, stepping.sampled(point, ending.time), stepping.stopped(point, ending.outcome)
        )
        image = jnp.where(stepping.has_stopped(start), start, image)
        is_undefined = (ending.outcome == Outcome.UNDEFINED.value) | ~jnp.isfinite(image).all()
        return jnp.where(is_undefined, jnp.nan, image)


def _with_slope(image: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By those arguments that change. An orbit that has ended has none, or it would pass for a
    cycle."""
    values, tree = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))
    moving = {i: x for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)}

    def of_moving(given: dict[int, Array]) -> Array:
        return image(*jax.tree.unflatten(tree, [given.get(i, x) for i, x in enumerate(values)]))

    found, slope = jax.jvp(of_moving, ({i: values[i] for i in moving},), (moving,))
    return found, slope * jnp.where(OF_FLOWS.is_sample(found), 1, jnp.nan).astype(found.dtype)
