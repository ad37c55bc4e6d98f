"""Why a flow's orbit has no more samples: it is steady, or there is a cause to count.

Near an equilibrium the return map means nothing. A spiral's samples would pass for period 1, and
then dissolve into rounding error. So the equilibrium itself is solved for, and its eigenvalues give
the exponent. An orbit tends to it if it is already there. It also does if it spirals in as the
linear flow would: the rates are nearly linear, and one return takes the right time and shrinks the
offset by the right factor. A cycle round the equilibrium would have slowed that down.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scanner.backend import newton
from scanner.backend.blocks import BlockMap, first_of, where
from scanner.backend.compiler.elementary import exp
from scanner.backend.compiler.flow import FlowProgram, Survey
from scanner.backend.compiler.flow.control import TANGENT_SLACK, deepest_contraction
from scanner.backend.compiler.flow.modes import Mode
from scanner.backend.compiler.stepping import OF_FLOWS, Outcome
from scanner.measures.orbit.fates import Fates, Populations, as_bits, in_populations
from scanner.measures.orbit.linear_flow import Linear, LinearFlow
from scanner.measures.orbit.records import Cell, Stage
from scanner.measures.orbit.settings import Cause, Regime, tolerances_of
from scanner.measures.orbit.verdicts import RUNAWAY
from scanner.measures.stiffness import is_false_return

_ITERATIONS, _MOST_ITERATIONS, _GAIN = 8, 48, 0.9
_NONLINEAR = 0.1  # the share of the rates that the linear flow may miss
_CLOSE, _E_FOLDS = 0.01, 1  # of a stopped orbit: its distance, and the decay since its last sample
_SAME_DECAY, _SAME_TIME = 0.25, 0.05
# The integrator's mean step, in units of the fastest rate. Accuracy asks for about 0.5, and above
# 6 the method is unstable. So steps as long as the second are not held back by that rate, and
# nothing smooth needs steps as short as the third.
_STIFF, _UNSTABLE, _CHATTERING = 1.5, 100, 1e-3
_MOST_CANCELLED = 1000  # in a cycle's multiplier, as far as its error allows for that
_SLOW_TIMES = 10  # of the slowest rate; an orbit that ran so long was not kept from its section
_SECOND_LOOK = 1 / 16  # of max_steps: an orbit that ran out of them goes on so far, to be judged


class _Root(NamedTuple):
    going: Array
    point: Array
    length: Array  # of the last step


class Rest(NamedTuple):
    point: Array
    exponent: Array
    is_reached: Array


def _sizes(step: BlockMap, cell: Cell, state: Array) -> Array:
    size = jnp.maximum(jnp.abs(state), cell.orbit.peak)[:-1]
    greatest = size.max(axis=0)
    circles = step.lengths[:-1]
    return first_of((circles > 0, circles), (size > 0, size), (greatest > 0, greatest), otherwise=1)


def _rest(
    step: BlockMap, state: Array, image: Array, size: Array, mode: Mode | None, ran: Array | float
) -> tuple[Rest, Linear]:
    """Finds the equilibrium that the orbit is at or spirals into, stable or not. It also returns
    the linear flow there, or at the state of a stopped orbit that has none. That orbit `ran` so
    long since its last sample."""
    assert step.flow
    tolerances, here, has_stopped = tolerances_of(step), state[:-1], OF_FLOWS.has_stopped(state)
    time, rates = OF_FLOWS.elapsed(image), step.of_flow(FlowProgram.rates, here, mode) / size
    limits = jnp.finfo(size.dtype)

    def improve(count: Array, root: _Root) -> _Root:
        flow = LinearFlow(step, root.point, size, mode)
        change, length = flow.newton_step()
        # A large flow's steps are inexact, and go on for as long as they gain.
        gains = (length < _GAIN * root.length) & flow.is_large
        going = (length > limits.eps) & ((count + 1 < _ITERATIONS) | gains)
        return _Root(going, root.point - change * size, length)

    first = _Root(jnp.ones_like(has_stopped), here, jnp.full_like(time, jnp.inf))
    _, root, last = newton.iterate(step, improve, first, _MOST_ITERATIONS)
    distance = _norm((here - root) / size)
    is_solved = (last <= tolerances.solved) & ((distance <= _CLOSE) | ~has_stopped)
    root = jnp.where(is_solved, root, here)
    flow, offset = LinearFlow(step, root, size, mode), (here - root) / size
    linear, pushed = flow.spectrum(is_solved | has_stopped, offset)

    shrinkage = exp(linear.leading * time)
    miss = step.offset(image, jnp.concatenate([root, time[None]]))[:-1] / size - shrinkage * offset
    spirals = (_norm(miss) < _SAME_DECAY * (1 - shrinkage) * _norm(offset)) & (time > 0)
    spirals &= jnp.abs(linear.frequency * time / (2 * math.pi) - 1) < _SAME_TIME
    is_linear = _norm(rates - pushed) < _NONLINEAR * _norm(pushed)
    # A stopped orbit has no return to judge by, but it has had time.
    settles = (-ran * linear.leading > _E_FOLDS) & has_stopped & is_linear
    is_reached = is_solved & ((distance <= tolerances.solved) | (spirals & is_linear) | settles)
    if step.flow.has_pulse and not step.flow.chooses_section:  # the next would carry it away again
        is_reached &= has_stopped
    is_neutral = jnp.abs(linear.leading) <= 1000 * limits.eps * linear.fastest + jnp.minimum(
        linear.error, tolerances.neutral * linear.fastest
    )
    return Rest(root, jnp.where(is_neutral, 0, linear.leading), is_reached), linear


def _is_stable(rest: Rest, linear: Linear) -> Array:
    return (rest.exponent == 0) | (rest.exponent <= -linear.error)


def _norm(vector: Array) -> Array:
    return jnp.abs(vector).max(axis=0)


def look_for_rest(step: BlockMap, cell: Cell) -> Cell:
    """Stops an orbit on the stable equilibrium that it tends to. Others keep their stage."""
    state = jnp.where(cell.stage == Stage.SAMPLED, cell.samples.state, cell.orbit.state)
    mode = step.of_flow(FlowProgram.mode_at, state[:-1])
    rest, linear = _rest(step, state, step(state), _sizes(step, cell, state), mode, 0.0)
    stopped = cell._replace(
        stage=jnp.full_like(cell.stage, Stage.DONE),
        orbit=cell.orbit._replace(state=OF_FLOWS.stopped(rest.point, Outcome.AT_REST.value)),
        verdict=cell.verdict._replace(regime=jnp.full_like(cell.stage, Regime.DIVERGENT)),
    )
    return where(rest.is_reached & _is_stable(rest, linear), stopped, cell)


def diagnose(step: BlockMap, fates: Fates, cell: Cell, *, populations: Populations) -> Fates:
    """Turns the fates of a return map, in which a stopped orbit is divergent, into its flow's."""
    assert step.flow
    tolerances, max_steps = tolerances_of(step), step.flow.max_steps
    state = jnp.where(fates.is_bounded, fates.point, cell.orbit.state)
    ran_out = OF_FLOWS.outcome(state) == Outcome.OUT_OF_STEPS
    trials = jnp.where(
        ran_out, max(_SECOND_LOOK * max_steps, 64), jnp.full_like(cell.far, max_steps)
    )
    ahead = step.survey(where(ran_out, OF_FLOWS.resumed(state), state), trials)
    size, mode = _sizes(step, cell, state), step.of_flow(FlowProgram.mode_at, state[:-1])
    exponent, error = (x / OF_FLOWS.elapsed(fates.mean) for x in _resolved(step, fates))
    if step.flow.is_forced:
        flow = LinearFlow(step, state[:-1], size, mode)
        linear = flow.spectrum(OF_FLOWS.has_stopped(state), size)[0]
        # It can rest only on a switching surface, which takes up the forcing.
        along = exponent if step.directions > 1 else jnp.full_like(exponent, -jnp.inf)
        rest = Rest(state[:-1], along, ahead.is_stuck & OF_FLOWS.is_sample(state))
    else:
        ran = jnp.where(ran_out, ahead.time / ahead.trials * max_steps, 0)
        rest, linear = _rest(step, state, ahead.image, size, mode, ran)
        # Far out, the rates of an orbit that only drifts are tiny beside its size.
        is_moving = ran_out & ~(_norm((ahead.high - ahead.low) / size) <= 2 * _CLOSE)
        rest = rest._replace(is_reached=rest.is_reached & ~is_moving & (not step.flow.idle_rows))
    is_steady = rest.is_reached & _is_stable(rest, linear)
    # A cycle can be far smaller than the tolerance, just after it was born round an equilibrium.
    is_at_rest = is_steady | (rest.is_reached & OF_FLOWS.has_stopped(state))
    speeds = step.of_flow(FlowProgram.rates, state[:-1], mode)
    cause = _cause(step, cell, state, ahead, linear, _norm(speeds), _norm(speeds / size))
    cause = jnp.where(is_at_rest | fates.is_bounded, Cause.NONE, cause)
    if step.flow.is_at_maxima and not step.flow.is_implicit:
        is_false = is_false_return(step, state, ahead, size) & ~is_at_rest
        cause = jnp.where(is_false, Cause.TOO_STIFF, cause)

    is_population = in_populations(populations, len(size))
    is_gone = jnp.abs(rest.point) <= tolerances.solved**2 * size
    point = OF_FLOWS.stopped(
        jnp.where(is_population & is_gone, 0, rest.point), Outcome.AT_REST.value
    )
    point = step.wrap(point)
    # Between its samples, a population may be far from 0.
    stays_low = jnp.maximum(-ahead.low, ahead.high) <= tolerances.solved * size
    extinct = jnp.where(
        is_at_rest, as_bits(is_gone, populations), fates.extinct & as_bits(stays_low, populations)
    )
    is_stopped, steady = cause > Cause.BLEW_UP, OF_FLOWS.sampled(point[:-1], jnp.nan)
    rounding = 16 * jnp.finfo(size.dtype).eps * linear.fastest + linear.error
    if step.flow.is_forced:
        rounding = jnp.where(rest.exponent > -jnp.inf, error, 0)
    at_rest = (rest.exponent, rounding, point, OF_FLOWS.sampled(size, 1), *[steady] * 3)
    otherwise = (exponent, error, jnp.where(is_stopped, state, fates.point), fates.size)
    found = where(is_at_rest, at_rest, (*otherwise, fates.mean, fates.low, fates.high))
    regime = first_of(
        (is_steady, Regime.STEADY),
        (is_at_rest | is_stopped, Regime.UNDECIDED),
        otherwise=fates.regime,
    )
    return replace(
        fates,
        **dict(
            zip(("exponent", "error", "point", "size", "mean", "low", "high"), found, strict=True)
        ),
        regime=regime.astype(jnp.int8),
        period=jnp.where(is_at_rest | is_stopped, 0, fates.period),
        extinct=extinct,
        cause=cause.astype(jnp.int8),
    )


def _resolved(step: BlockMap, fates: Fates) -> tuple[Array, Array]:
    """Returns the exponent a sampling, and its error with the integrator's. The error along an
    orbit on a section, or across a surface of sliding, hides any stronger contraction."""
    assert step.flow
    if not step.directions:
        return jnp.where(fates.is_bounded, -jnp.inf, fates.exponent), 0 * fates.error
    flow, least = step.flow, jnp.full_like(fates.error, TANGENT_SLACK * step.noise)
    if flow.has_section and flow.is_implicit and not step.can_slide:  # its tangent is transverse
        deepest = math.log(deepest_contraction(step.dtype, len(fates.point) - 1))
        error = fates.error + least * (1 + jnp.abs(fates.exponent))
        return fates.exponent, jnp.where(fates.exponent < deepest, jnp.inf, error)
    if not (flow.has_section or flow.has_pulse or flow.events or step.can_slide):
        # Nothing here could make a tangent vanish, so it has underflowed.
        has_underflowed = fates.exponent == -jnp.inf
        bound = math.log(jnp.finfo(step.dtype).tiny)
        fates = replace(
            fates,
            exponent=jnp.where(has_underflowed, bound, fates.exponent),
            error=jnp.where(has_underflowed, jnp.inf, fates.error),
        )
        least *= 1 + jnp.abs(fates.exponent)
    can_hide = step.flow.has_section or step.can_slide
    hidden = jnp.maximum(exp(-fates.exponent), 1) if can_hide else 1
    # All of a cycle's contraction may come from one of its returns, by cancellation.
    lap = jnp.minimum(
        exp(-fates.exponent * fates.period.astype(fates.error.dtype)), _MOST_CANCELLED
    )
    doubt = least * jnp.where((fates.period > 1) & (lap > hidden), lap, hidden)
    return fates.exponent, jnp.where(doubt >= 1, jnp.inf, fates.error + doubt)


def _cause(
    step: BlockMap,
    cell: Cell,
    state: Array,
    ahead: Survey,
    linear: Linear,
    speed: Array,
    relative_speed: Array,
) -> Array:
    """Says why an orbit that is not at rest has no verdict."""
    assert step.flow
    outcome, mean_step = OF_FLOWS.outcome(state), ahead.time / ahead.trials
    is_stiff = (mean_step * linear.fastest > _STIFF) & (mean_step * linear.fastest < _UNSTABLE)
    is_stiff &= not step.flow.is_implicit
    has_had_time = mean_step * step.flow.max_steps * linear.slowest > _SLOW_TIMES
    has_run_away = _norm(state[:-1]) > cell.far * jnp.where(is_stiff, RUNAWAY, RUNAWAY**0.5)
    has_run_away &= speed > cell.far * RUNAWAY  # an angle that is not wrapped keeps its pace
    has_blown_up = ~OF_FLOWS.has_stopped(state) | has_run_away | jnp.isnan(ahead.image[0])
    is_crawling = mean_step * jnp.maximum(linear.fastest, relative_speed) < _CHATTERING
    lacks_steps = (outcome == Outcome.OUT_OF_STEPS_EARLY) | (is_stiff & ~has_had_time)
    return first_of(
        (has_blown_up, Cause.BLEW_UP),
        ((outcome == Outcome.CHATTER) | is_crawling, Cause.CHATTER),
        (lacks_steps | (not step.flow.has_section), Cause.TOO_STIFF),
        otherwise=Cause.STOPPED_CROSSING,
    )
