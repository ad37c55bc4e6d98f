"""The largest Lyapunov exponent and the orbit's range, by weighted Birkhoff averages."""

from dataclasses import dataclass

import numpy as np

from scanner.engine.engine import Engine
from scanner.measures import birkhoff
from scanner.measures.columns import Columns, Values
from scanner.measures.orbit import kernels
from scanner.measures.orbit.orbits import Orbits
from scanner.measures.orbit.settings import TOLERANCES

STRIDE = 8  # steps between renormalisations of the tangent
_CHUNKS_A_CALL = 1024
_VANISHED, _UNDEFINED = 1, 2


@dataclass
class Samples(Columns):
    state: Values
    direction: Values  # of the tangent, in units of the metric
    exponent: Values
    error: Values
    mean: Values
    low: Values  # (half of the window, variable, cell)
    high: Values
    fault: Values

    @property
    def magnitudes(self) -> Values:
        return np.maximum(-self.low, self.high)

    @property
    def is_smooth(self) -> Values:
        return self.fault != _UNDEFINED


def tangent_metric(engine: Engine, orbits: Orbits) -> Values:
    """Units in which the attractor is about as wide in every variable.

    The exponent does not depend on them, but a weighted average converges fast only if the
    tangent's length varies smoothly, which it does not when one variable dwarfs the others.
    """
    tolerances = TOLERANCES[engine.dtype]
    magnitude = orbits.magnitude
    floor = np.maximum(tolerances.near * magnitude, 1e-3 * (orbits.peak - magnitude))
    metric = np.maximum(orbits.high - orbits.low, floor)
    widest = np.where(metric.max(axis=0) > tolerances.least_size, metric.max(axis=0), 1)
    # Only ratios matter. A variable that has always been 0 has no scale of its own.
    return np.where(metric > tolerances.least_size, metric / widest, 1).astype(engine.dtype)


def take_samples(
    engine: Engine, orbits: Orbits, direction: Values, metric: Values, steps: int
) -> Samples:
    """Sample for `steps`, a multiple of twice the stride."""
    per_cell = (orbits.parameters, orbits.state, direction, metric)
    samples = _sample(engine, *per_cell, steps, STRIDE)
    # Where the tangent left the floating-point range, it needs renormalising at every step.
    again = np.flatnonzero((samples.fault > 0) & np.isfinite(samples.state).all(axis=0))
    if again.size:
        parameters, state, direction, metric = (values[:, again] for values in per_cell)
        samples[again] = _sample(engine, parameters, state, direction, metric, steps, 1)
    superstable = samples.fault == _VANISHED
    samples.exponent[superstable], samples.error[superstable] = -np.inf, 0
    samples.error[samples.fault == _UNDEFINED] = np.inf
    return samples


def _sample(
    engine: Engine,
    parameters: Values,
    state: Values,
    direction: Values,
    metric: Values,
    steps: int,
    stride: int,
) -> Samples:
    chunks = steps // stride
    totals, squares = np.zeros((2, birkhoff.SUMS))
    for first in range(0, chunks, _CHUNKS_A_CALL):
        count = min(_CHUNKS_A_CALL, chunks - first)
        weights = np.zeros((_CHUNKS_A_CALL, birkhoff.SUMS), engine.dtype)
        weights[:count] = birkhoff.weights((np.arange(first, first + count) + 0.5) / chunks)
        middle = min(max(chunks // 2 - first, 0), count)
        state, direction, growth, mean, least, greatest, faults = engine.run(
            kernels.sample,
            parameters,
            (state, direction, metric),
            (weights, [0, middle, count]),
            stride=stride,
        )
        totals += weights.sum(axis=0, dtype=np.float64)
        squares += np.square(weights).sum(axis=0, dtype=np.float64)
        if not first:
            growths, means = np.asarray(growth, float), np.asarray(mean, float)
            low, high, fault = least, greatest, faults
            continue
        growths, means, fault = growths + growth, means + mean, np.maximum(fault, faults)
        if first <= chunks // 2:  # the second half has not begun before this call
            low[0], high[0] = np.minimum(low[0], least[0]), np.maximum(high[0], greatest[0])
            low[1], high[1] = least[1], greatest[1]
        else:
            low[1], high[1] = np.minimum(low[1], least[1]), np.maximum(high[1], greatest[1])
    per_step = 1 / (totals[0] * stride)
    return Samples(
        state=state,
        direction=direction,
        exponent=growths[0] * per_step,
        error=birkhoff.error(growths, totals, squares) * per_step,
        mean=means * per_step,
        low=low,
        high=high,
        fault=fault,
    )
