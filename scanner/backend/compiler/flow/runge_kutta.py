"""One step of Dormand and Prince's method of order 8, and its error.

The method is DOP853 (Hairer, Nørsett and Wanner 1993, doi:10.1007/978-3-540-78862-1, II.10).
It needs nothing but the rates, so it takes any equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.compiler.flow.tableau import TIMES, WEIGHTS

Rates = Callable[[Array, Array], Array]  # of the values and the time

STAGES = 12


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


@jax.jit
def _weighted(stages: Array, row: Array) -> Array:
    """Sums the stages so far, with that row of the weights. It is traced once for all its uses."""
    weights = jnp.asarray(WEIGHTS, stages.dtype)

    def add(stage: Array, total: Array) -> Array:
        return total + _at(weights, row, stage) * _at(stages, stage)

    return lax.fori_loop(
        jnp.int32(1), jnp.minimum(row + 1, STAGES), add, _at(weights, row)[0] * stages[0]
    )


def take_step(rates: Rates, values: Array, first: Array, time: Array, step: Array) -> Trial:
    """The stages are a loop, so the rates stand in the code once."""
    times = jnp.asarray(TIMES, values.dtype)

    def take_stage(row: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        point = values + step * _weighted(so_far[0], row)
        found = rates(point, time + _at(times, row) * step)
        corner = (row + 1, jnp.int32(0))
        return lax.dynamic_update_slice(
            so_far[0], found[None], corner, allow_negative_indices=False
        ), point

    stages = jnp.broadcast_to(first, (STAGES + 1, len(first)))
    stages, point = lax.fori_loop(jnp.int32(0), jnp.int32(STAGES), take_stage, (stages, values))
    fifth, third = (_weighted(stages, jnp.int32(row)) for row in (STAGES, STAGES + 1))
    return Trial(point, stages[STAGES], fifth, third)


def squared_error(trial: Trial, step: Array, per_unit: Array) -> Array:
    """In the given units of the first values. Together, the two estimates behave as one of order
    8."""
    fifth, third = (((e[: len(per_unit)] * per_unit * step) ** 2).sum() for e in trial[2:])
    return fifth * (fifth / (fifth + 0.01 * third + jnp.finfo(step.dtype).tiny))


class Solver(NamedTuple):
    step: Callable[[Rates, Array, Array, Array, Array], Trial]
    squared_error: Callable[[Trial, Array, Array], Array]
    order: int  # of that error


DOP853 = Solver(take_step, squared_error, 8)
