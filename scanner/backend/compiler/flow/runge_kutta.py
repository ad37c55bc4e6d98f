"""One step of Dormand and Prince's method of order 8, and its error.

The method is DOP853 (Hairer, Nørsett and Wanner 1993, doi:10.1007/978-3-540-78862-1, II.10).
It needs nothing but the rates, so it takes any equations.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend.compiler.flow.solver import Problem, Rates, Solver, Step
from scanner.backend.compiler.flow.tableau import TIMES, WEIGHTS

STAGES = 12
# The first estimate of the error over the second is 0.001 for a mode that decays by e^-0.5 in a
# step, as accuracy asks. It reaches this at e^-2.2, and stability ends at e^-6.4.
_STIFF_RATIO = 0.04


class Trial(NamedTuple):
    values: Array
    rates: Array  # there, which serve as the next step's first stage
    fifth: Array  # the estimates of the error, of orders 5 and 3, for each unit of the step
    third: Array


def _at(array: Array, *index: Array) -> Array:
    """No index is negative, which saves JAX's test for that."""
    starts = [*index, *[jnp.int32(0)] * (array.ndim - len(index))]
    sizes = [1] * len(index) + list(array.shape[len(index) :])
    found = lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)
    return found.reshape(array.shape[len(index) :])


# The translator knows these two by name. The first needs no test of its indices, and the second
# no stores.
@partial(jax.jit, static_argnums=3)
def weighted_stages(stages: Array, latest: Array | None, row: Array, rows: int) -> list[Array]:
    """Sums the stages so far, under each of so many rows of the weights. The latest comes last,
    and not through memory, so that the others are summed while it is still being computed."""
    earlier = jnp.asarray(np.tril(WEIGHTS, -1), stages.dtype)
    # Most rows have no weight for the stages that follow the first.
    second = _at(jnp.asarray(1 + (WEIGHTS[:, 1:] != 0).argmax(axis=1), jnp.int32), row)

    def add(stage: Array, totals: list[Array]) -> list[Array]:
        rates = _at(stages, stage)
        return [x + _at(earlier, row + i, stage) * rates for i, x in enumerate(totals)]

    first = [_at(earlier, row + i, jnp.int32(0)) * stages[0] for i in range(rows)]
    totals = lax.fori_loop(second, row, add, first)
    if latest is None:
        return totals
    return [totals[0] + _at(jnp.asarray(np.diag(WEIGHTS), stages.dtype), row) * latest]


@jax.jit
def unwritten(like: Array) -> Array:
    return jnp.zeros((), like.dtype)


def take_step(rates: Rates, values: Array, first: Array, time: Array, step: Array) -> Trial:
    """The stages are a loop, so the rates stand in the code once."""
    times = jnp.asarray(TIMES, values.dtype)

    def with_stage(stages: Array, row: Array, found: Array) -> Array:
        corner = (row, jnp.int32(0))
        return lax.dynamic_update_slice(stages, found[None], corner, allow_negative_indices=False)

    def take_stage(row: Array, so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row = jnp.int32(row)  # outside a trace, JAX counts in its widest integers
        stages, latest = with_stage(so_far[0], row, so_far[1]), so_far[1]
        point = values + step * weighted_stages(so_far[0], latest, row, 1)[0]
        return stages, rates(point, time + _at(times, row) * step), point

    blank = jnp.broadcast_to(unwritten(np.zeros((), values.dtype)), (STAGES, len(first)))
    begun = (with_stage(blank, jnp.int32(0), first), first, values)
    stages, last, point = lax.fori_loop(jnp.int32(0), jnp.int32(STAGES), take_stage, begun)
    return Trial(point, last, *weighted_stages(stages, None, jnp.int32(STAGES), 2))


def take_step_with_sums(
    rates: Rates, values: Array, first: Array, time: Array, step: Array
) -> Trial:
    """The same step for XLA, where an inner loop makes it five times as slow. Each stage adds
    itself to the sums of all that follow."""
    table = np.zeros((STAGES, len(WEIGHTS)), values.dtype)  # a stage's time, and then its weights
    table[:, 0] = TIMES
    for stage in range(1, STAGES):
        table[stage - 1, 1 : 1 + len(WEIGHTS) - stage] = WEIGHTS[stage:, stage]

    def take_stage(stage: Array, so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sums, row = so_far[0], _at(jnp.asarray(table), jnp.int32(stage))
        point = values + step * sums[0]
        found = rates(point, time + row[0] * step)
        return jnp.concatenate([sums[1:] + row[1:, None] * found, sums[-1:]]), point, found

    begun = (WEIGHTS[:, :1].astype(values.dtype) * first, values, first)
    sums, point, found = lax.fori_loop(0, STAGES, take_stage, begun)
    return Trial(point, found, sums[0], sums[1])


def _judged(
    take: Callable[..., Trial], problem: Problem, values: Array, first: Array, *span: Array
) -> Step:
    """Together, the two estimates of the error behave as one of order 8."""
    trial = take(problem.rates, values, first, *span)
    held, step = lax.stop_gradient((trial, span[1]))
    per_unit = problem.per_unit(held.values)
    fifth, third = (((e[: len(per_unit)] * per_unit * step) ** 2).sum() for e in held[2:])
    error = fifth * (fifth / (fifth + 0.01 * third + jnp.finfo(step.dtype).tiny))
    return Step(trial.values, trial.rates, error, fifth > _STIFF_RATIO**2 * third)


DOP853 = Solver(partial(_judged, take_step), 8)
DOP853_FOR_XLA = Solver(partial(_judged, take_step_with_sums), 8)
