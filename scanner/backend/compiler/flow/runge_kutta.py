"""One step of Dormand and Prince's method of order 8, and its error.

The method is DOP853 (Hairer, Nørsett and Wanner 1993, doi:10.1007/978-3-540-78862-1, II.10), with
SciPy's copy of its coefficients. It needs nothing but the rates, so it takes any equations.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.common.arrays import Values

Rates = Callable[[Array, Array], Array]  # of the values and the time
_Staging = tuple[list[Array], Array, Array]  # the sums to come, and the last point and its rates

STAGES = 12


class Trial(NamedTuple):
    values: Array
    rates: Array  # there, which serve as the next step's first stage
    fifth: Array  # the estimates of the error, of orders 5 and 3, for each unit of the step
    third: Array


@cache
def tableau() -> tuple[Values, Values]:
    """The times of the stages after the first, and a row of weights for each. The last of those
    stages is the solution, and two more rows give the errors."""
    from scipy.integrate import DOP853

    weights = np.vstack([DOP853.A[1:], DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])
    return np.append(DOP853.C[1:], 1), weights


def written_out(rates: Rates, values: Array, first: Array, time: Array, step: Array) -> Trial:
    times, weights = tableau()
    stages = [first]

    def total(row: Values) -> Array:
        return reduce(jnp.add, (w * k for w, k in zip(row.tolist(), stages, strict=False) if w))

    for share, row in zip(times.tolist(), weights, strict=False):
        point = values + step * total(row)
        stages.append(rates(point, time + share * step))
    return Trial(point, stages[-1], total(weights[-2]), total(weights[-1]))


def in_a_loop(rates: Rates, values: Array, first: Array, time: Array, step: Array) -> Trial:
    """The same in a twelfth of the code. Each stage adds itself to the sums of all that follow."""
    times, weights = tableau()
    # For each stage, its time and then its weights in the sums that are still to come.
    table = np.zeros((STAGES, len(weights)), values.dtype)
    table[:, 0] = times
    for stage in range(1, STAGES):
        table[stage - 1, 1 : 1 + len(weights) - stage] = weights[stage:, stage]

    def take_stage(stage: Array, so_far: _Staging) -> _Staging:
        sums = so_far[0]
        share, *row = lax.dynamic_index_in_dim(jnp.asarray(table), stage, keepdims=False)
        point = values + step * sums[0]
        found = rates(point, time + share * step)
        later = [total + w * found for total, w in zip(sums[1:], row, strict=True)]
        return [*later, sums[-1]], point, found

    sums = [w * first for w in weights[:, 0].tolist()]
    sums, point, found = lax.fori_loop(0, STAGES, take_stage, (sums, values, first))
    return Trial(point, found, sums[0], sums[1])


def squared_error(trial: Trial, step: Array, per_unit: Array) -> Array:
    """In the given units of the first values. Together, the two estimates behave as one of order
    8."""
    fifth, third = (((e[: len(per_unit)] * per_unit * step) ** 2).sum() for e in trial[2:])
    return fifth * (fifth / (fifth + 0.01 * third + jnp.finfo(step.dtype).tiny))


class Solver(NamedTuple):
    step: Callable[[Rates, Array, Array, Array, Array], Trial]
    squared_error: Callable[[Trial, Array, Array], Array]
    order: int  # of that error


WRITTEN_OUT, IN_A_LOOP = (Solver(step, squared_error, 8) for step in (written_out, in_a_loop))
