"""Which cells of a flow get the implicit solver.

Each cell is followed for a few returns by the explicit solver, which counts the steps that
stability kept short. The implicit one would save those, and pay more for each of the others. A cell
that turns stiff only later runs out of steps, and is then computed again.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.blocks import BlockMap, where
from scanner.backend.compiler.flow import Survey
from scanner.backend.compiler.flow.control import TANGENT_SLACK
from scanner.backend.compiler.stepping import OF_FLOWS
from scanner.backend.engine import Engine
from scanner.common.arrays import Values
from scanner.measures.base import Measure, Pass
from scanner.measures.cells import Cells

_TRIALS = 256  # of a stretch, which also ends at a sample
_FEWEST_STRETCHES, _MOST_STRETCHES = 4, 16
_FLICKER = 10_000  # times the tolerance
_LEAST_STEPS = 30  # that the implicit solver takes for a return


class _Probe(NamedTuple):
    going: Array
    state: Array
    stiff: Array  # the steps that the implicit solver would save
    others: Array
    is_still: Array


def _price(variables: int) -> float:
    """Returns what an implicit step costs, roughly, in explicit ones."""
    return 4 + variables**2 / 8


def is_false_return(step: BlockMap, state: Array, ahead: Survey, size: Array) -> Array:
    """The explicit solver's error makes a very fast variable flicker, with a maximum in every few
    steps. Between two of those it barely moves, and the slow variables only drift."""
    assert step.flow
    width, change = ahead.high - ahead.low, jnp.abs(ahead.image - state)[:-1]
    drifts = ((change > 0.99 * width) & (width > step.noise * size)).any(axis=0)
    is_tiny = width < min(_FLICKER * step.noise, 1e-3) * size
    is_brief = is_tiny.all(axis=0) & (ahead.trials < _LEAST_STEPS)
    flickers = is_brief | (is_tiny[step.flow.peaking] & (ahead.stiff_trials > 0))
    return flickers & drifts & OF_FLOWS.is_sample(ahead.image) & step.flow.is_at_maxima


def probe(step: BlockMap, start: Array) -> Array:
    price = _price(len(start) - 1)

    def take_stretch(so_far: tuple[Array, _Probe]) -> tuple[Array, _Probe]:
        count, old = so_far
        ahead = step.survey(old.state, jnp.where(old.going, _TRIALS, 0))
        has_returned = OF_FLOWS.is_sample(ahead.image)
        size = jnp.maximum(jnp.abs(ahead.high), jnp.abs(start[:-1]).max(axis=0) * 1e-3)
        is_still = (ahead.high - ahead.low <= TANGENT_SLACK * step.noise * size).all(axis=0)
        is_still &= ~has_returned
        is_false = is_false_return(step, old.state, ahead, jnp.maximum(size, jnp.abs(start[:-1])))
        stiff = old.stiff + jnp.where(is_false, _TRIALS, ahead.stiff_trials)
        others = old.others + ahead.trials - ahead.stiff_trials + _LEAST_STEPS * has_returned
        going = ((count + 1 < _FEWEST_STRETCHES) | (stiff > others) | ~has_returned) & ~is_still
        going &= count + 1 < _MOST_STRETCHES
        new = _Probe(going, step.wrap(OF_FLOWS.resumed(ahead.image)), stiff, others, is_still)
        return count + 1, where(old.going, new, old)

    zero = jnp.zeros_like(start[0])
    first = (jnp.int32(0), _Probe(zero == 0, start, zero, zero, zero > 0))
    last = lax.while_loop(lambda so_far: so_far[1].going.any(), take_stretch, first)[1]
    return (last.stiff > (price - 1) * last.others) & ~last.is_still


def is_stiff(engine: Engine, cells: Cells) -> Values:
    if not engine.program.can_turn_implicit:
        return np.zeros(cells.count, bool)
    parameters, start = (
        cells.load(engine, x) for x in (cells.model.parameters, cells.model.variables)
    )
    return engine.fetch(engine.compute(probe, parameters, (start,), steps=_MOST_STRETCHES))


def first_passes(engine: Engine, measures: Iterable[Measure], cells: Cells) -> Values | None:
    """Returns each cell's `Pass`, or None if all take the usual one."""
    if not (engine.program.can_turn_implicit and any(each.integrates for each in measures)):
        return None
    return is_stiff(engine, cells) * np.int8(Pass.IMPLICIT)
