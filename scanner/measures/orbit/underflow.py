"""Telling a population that died out from one that only fell below the least float.

Underflow leaves a variable at exactly 0 for good. That does no harm if it would have gone on
falling. So its invasion exponent is measured: the growth of a tangent that is kept to the variables
at 0, along the orbit of the others (Metz, Nisbet and Geritz 1992,
doi:10.1016/0169-5347(92)90073-K). If that is positive the population would have come back, and the
cell must be computed again by `Engine.deep`. So must one that became undefined, as by 0/0, after a
variable fell to 0, or through a vast angle or factor. And so must one that binary arithmetic alone
may have put on a cycle that repels.
"""

import logging
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.blocks import BlockMap, first_of, largest, where
from scanner.backend.compiler import Program
from scanner.backend.compiler.deep import is_covered, is_short
from scanner.backend.compiler.graph_program import GraphProgram
from scanner.backend.device import Column
from scanner.backend.engine import Engine
from scanner.backend.kernels import Load
from scanner.common.arrays import Values
from scanner.common.tables import Table
from scanner.common.warning import once_a_scan
from scanner.measures.averaging import Walk, average, walk_from
from scanner.measures.growing import STRIDE, Growing
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.records import Cell
from scanner.measures.orbit.sampling import generic_direction
from scanner.measures.orbit.settings import TOLERANCES, Regime
from scanner.measures.orbit.verdicts import SAME_RANGE

log = logging.getLogger(__name__)

_INVASION_STEPS = 1024
_ESCAPING = 1e12  # an orbit beyond this has escaped, if it has grown for three steps on end
_MOST_RETRACED = 2**14  # steps of a divergent orbit
_FALLING = 0.8  # a dying deep state goes as 1/n, so falls by a third between a window's halves


class Suspicion(IntEnum):
    NONE = 0
    AT_ZERO = 1
    UNDEFINED = 2
    COLLAPSED = 3  # onto a cycle of short binary numbers that repels


def can_be_undefined(program: Program) -> bool:
    """Where the true step is not. A variable of 0 gives 0/0, log(0), or 0 times an overflow."""
    if not isinstance(program, GraphProgram):
        return False
    names = {node.name for node in program.nodes if node.moves}
    return program.is_fragile or not names.isdisjoint({"div", "log", "pow", "exp"})


def suspicion(step: BlockMap, cell: Cell, has_cycle: Array, *, if_divergent: bool) -> Array:
    """A cycle that attracts or holds still is one that no population can invade."""
    state = step.free(cell.orbit.state)
    is_at_zero = ((state == 0) & (step.free(cell.orbit.peak) > 0)).any(axis=0)
    if step.flow:  # a variable may be 0 only at the samples
        is_at_zero &= (step.free(cell.orbit.magnitude) == 0).any(axis=0)
        is_suspect = is_at_zero & ~has_cycle & (cell.verdict.regime != Regime.DIVERGENT)
        return is_suspect.astype(jnp.int8) * Suspicion.AT_ZERO.value
    has_collapsed = (
        (cell.orbit.gap == 0) & (cell.samples.exponent > 0) & is_short(state).all(axis=0)
    )
    return first_of(
        (cell.verdict.regime == Regime.DIVERGENT, Suspicion.UNDEFINED * if_divergent),
        (has_cycle, Suspicion.NONE),
        (is_at_zero, Suspicion.AT_ZERO),
        (has_collapsed & (state != 0).any(axis=0), Suspicion.COLLAPSED),
        otherwise=Suspicion.NONE,
    ).astype(jnp.int8)


def underflowed(engine: Engine, fates: Fates, start: Column) -> Values:
    """Flags the cells whose `Suspicion`, which `fates.passes` holds so far, is borne out."""
    suspicions = engine.fetch(fates.passes)
    found = suspicions == Suspicion.COLLAPSED
    if (suspicions == Suspicion.AT_ZERO).any():
        batch = engine.start(start_invasion, fates.parameters, (fates,))
        walk = average(batch, _Invasion(), _INVASION_STEPS, stride=STRIDE)
        (exponent,), (error,) = engine.fetch((walk.mean, walk.error))
        found |= exponent + 3 * error > 0
    program = engine.program
    if isinstance(program, GraphProgram) and (suspicions == Suspicion.UNDEFINED).any():
        given, is_fragile = (start, fates.passes), program.is_fragile
        options: Table = {"steps": _MOST_RETRACED, "load": Load.UNEVEN, "is_fragile": is_fragile}
        found |= engine.fetch(engine.compute(retrace, fates.parameters, given, **options))
    if found.any() and not isinstance(program, GraphProgram):
        _warn_of_flow(engine.program.digest)
    elif found.any() and isinstance(program, GraphProgram) and not is_covered(program):
        _warn_of_arrays(engine.program.digest)
    return found


@once_a_scan
def _warn_of_arrays(digest: str) -> None:
    log.warning(
        "in some cells a variable fell to exactly 0, from where it could grow. If that is "
        "underflow, those cells are wrong: a Python model's arrays and loops lose tiny numbers. "
        "Compute each variable by itself, or write the map in their logarithms."
    )


@once_a_scan
def _warn_of_flow(digest: str) -> None:
    log.warning(
        "in some cells a variable fell below the least float, from where it would have grown "
        "again. Those cells are wrong. Write the flow in that variable's logarithm."
    )


@dataclass(frozen=True)
class _Invasion:
    """Memory: the tangent, whose largest component is 1."""

    def __call__(self, step: BlockMap, state: Array, memory: Array) -> tuple[Array, Array, Array]:
        def take_step(_: Array, so_far: tuple[Array, Growing]) -> tuple[Array, Growing]:
            state, tangent = jax.jvp(step, (so_far[0],), (so_far[1].vector,))
            return state, so_far[1].into(jnp.where(state == 0, tangent, 0))

        state, tangent = lax.fori_loop(0, STRIDE, take_step, (state, Growing.of(memory)))
        memory, growth = tangent.ended(STRIDE, tangent.vector)
        return state, memory, growth[None]


def start_invasion(step: BlockMap, fates: Fates) -> Walk:
    tangent = jnp.where(fates.point == 0, generic_direction(fates.point), 0)
    return walk_from(fates, tangent, fates.passes == Suspicion.AT_ZERO, 1)


class _Retracing(NamedTuple):
    going: Array
    state: Array
    is_suspect: Array
    steps: Array
    rises: Array  # the latest steps in a row that made it larger


def retrace(step: BlockMap, start: Array, suspicions: Array, *, is_fragile: bool) -> Array:
    """Whether, before the orbit overflows or is NaN, a variable falls to 0 from another value. For
    a fragile map, also whether that happens while the orbit has not escaped."""

    def take_step(so_far: _Retracing) -> _Retracing:
        image, size = step(so_far.state), largest(so_far.state)
        is_suspect = step.free((image == 0) & (so_far.state != 0)).any(axis=0)
        if is_fragile:
            has_escaped = (size > _ESCAPING) & (so_far.rises >= 3)
            is_suspect |= ~jnp.isfinite(image).all(axis=0) & ~has_escaped
        going = ~is_suspect & jnp.isfinite(image).all(axis=0) & (so_far.steps < _MOST_RETRACED)
        rises = jnp.where(largest(image) > size, so_far.rises + 1, 0)
        taken = _Retracing(going, image, is_suspect, so_far.steps + 1, rises)
        return where(so_far.going, taken, so_far)

    is_wanted, zero = suspicions == Suspicion.UNDEFINED, jnp.zeros_like(start[0])
    first = _Retracing(is_wanted, start, jnp.zeros_like(is_wanted), zero, zero)
    return step.until_done(lambda so_far: so_far.going, take_step, first).is_suspect


def zero_dying_variables(step: BlockMap, cell: Cell) -> tuple[Cell, Array, Array]:
    """For a deep map after a window: set to 0 what sinks on while all else has settled.

    Returns the cell, whether that was done, and whether a variable is left that never came up.
    """
    orbit, samples = cell.orbit, cell.samples
    earlier, later = samples.magnitudes
    is_buried = (later > 0) & (jnp.maximum(earlier, later) < step.shallowest)
    width, overlap = samples.width, samples.overlap
    is_dying = is_buried & (later <= _FALLING * earlier) & (overlap <= SAME_RANGE * width)
    is_dying &= orbit.magnitude <= later
    # A parasitoid falls for as long as its host takes to recover.
    is_settled = overlap >= SAME_RANGE * width - TOLERANCES[width.dtype].near * later
    is_dead = is_dying & (is_dying | (is_settled & ~is_buried) | step.is_clock).all(axis=0)
    is_dead &= jnp.isfinite(step(jnp.where(is_dead, 0, orbit.state))).all(axis=0)

    def cleared(record: Any, *names: str) -> Any:
        return record._replace(**{n: jnp.where(is_dead, 0, getattr(record, n)) for n in names})

    cell = cell._replace(
        orbit=cleared(orbit, "state", "low", "high"),
        samples=cleared(samples, "state", "mean", "low", "high"),
        approach=cleared(cell.approach, "state"),
    )
    return cell, is_dead.any(axis=0), (is_buried & ~is_dead).any(axis=0)
