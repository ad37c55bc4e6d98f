"""Confirming the periodic limit that a fractional orbit tends to.

A close return proposes a period. Newton's method solves the limit's equations from there, and the
period is the least that the solution has. It is reported only if it is stable and the orbit is
beside it. `equilibrium/fractional.py` has those equations. Arrays here have the cells first.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from scanner.backend.engine import Engine
from scanner.common.arrays import Values
from scanner.measures.equilibrium.fractional import (
    changes,
    characteristic,
    count_roots,
    harmonics,
    in_parts,
    symbols,
)
from scanner.model.fractional import LOSSES, gains

# All are in units of each variable's size.
_PROMISING, _NEAR, _SAME, _SOLVED = 1e-2, 1e-3, 1e-8, 1e-10
_ITERATIONS = 12


def closest_returns(recent: Values, size: Values, longest: int) -> tuple[Values, Values]:
    """Takes twice `longest` steps, with the cells last. Returns the lag, or 0 if none is close, and
    its gap. A longer lag wins only if it halves the gap."""
    scaled = recent / size
    lags, gaps = np.zeros(size.shape[-1], int), np.full(size.shape[-1], 2 * _PROMISING)
    for lag in range(1, longest + 1):
        cells = np.flatnonzero(2 * np.abs(scaled[-1] - scaled[-1 - lag]).max(axis=0) < gaps)
        cells = cells[gaps[cells] > _SOLVED]
        laps = scaled[-longest - lag :, :, cells]
        gap = np.abs(laps[lag:] - laps[:-lag]).max(axis=(0, 1))
        is_closer = 2 * gap < gaps[cells]
        lags[cells[is_closer]], gaps[cells[is_closer]] = lag, gap[is_closer]
    return lags, gaps


class Limits(NamedTuple):
    period: Values  # 0 where none is confirmed
    points: Values  # as many as were asked for, of shape (cell, step, variable)
    state: Values  # at the first of them, with the modes of an endless past on the limit
    exponent: Values


def confirm(
    ordinary: Engine, parameters: Values, orders: Values, lap: Values, size: Values
) -> Limits:
    """`lap` holds the latest steps of each orbit, up to its return."""
    found = [
        _confirmed(ordinary, parameters[part], orders[part], lap[part], size[part, None])
        for part in in_parts(len(lap), lap[0].size)
    ]
    return Limits(*map(np.concatenate, zip(*found, strict=True)))


def _confirmed(
    ordinary: Engine, parameters: Values, orders: Values, lap: Values, size: Values
) -> Limits:
    points, (cells, length, _) = _solved(ordinary, parameters, orders, lap, size), lap.shape
    period = np.full(cells, length)
    for divisor in (x for x in range(length // 2, 0, -1) if length % x == 0):
        period[(np.abs(np.roll(points, divisor, 1) - points) < _SAME * size).all((1, 2))] = divisor
    period *= (np.abs(points - lap) < _NEAR * size).all(axis=(1, 2))
    right_sides, jacobians = changes(ordinary, parameters, points)
    period *= np.isfinite(jacobians).all(axis=(1, 2, 3))
    exponent = np.zeros(cells)
    for own in np.unique(period[period > 0]):
        some = np.flatnonzero(period == own)
        unstable, is_critical = count_roots(orders[some], jacobians[some, :own])
        period[some] *= (unstable == 0) & ~is_critical
        plain = some[(orders[some] == 1).all(axis=1)]
        exponent[plain] = _ordinary_exponents(jacobians[plain, :own])
    right_sides -= right_sides.mean(axis=1, keepdims=True)
    decays = (1 - LOSSES) ** np.arange(length)[::-1, None]
    modes = right_sides.mT @ decays * gains(orders.T, np).transpose(2, 0, 1)
    modes /= LOSSES * decays.sum(axis=0)
    return Limits(period, points, np.hstack([points[:, 0], modes.reshape(cells, -1)]), exponent)


def _solved(
    ordinary: Engine, parameters: Values, orders: Values, lap: Values, size: Values
) -> Values:
    """Gives NaN where Newton's method fails."""
    own = symbols(orders, lap.shape[1], np.full(len(lap), -np.inf))
    points, going, found = lap.copy(), np.arange(len(lap)), np.full(lap.shape, np.nan)
    for _ in range(_ITERATIONS):
        right_sides, jacobians = changes(ordinary, parameters[going], points[going])
        matrices = characteristic(own[going], harmonics(jacobians))
        misses = harmonics(right_sides) - own[going] * harmonics(points[going])
        is_regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        going, misses = going[is_regular], misses[is_regular]
        steps = np.linalg.solve(matrices[is_regular], misses.reshape(-1, lap[0].size, 1))
        steps = np.fft.ifft(steps.reshape(misses.shape), axis=1, norm="forward").real
        points[going] += steps
        length = np.abs(steps / size[going]).max(axis=(1, 2))
        found[going[length < _SOLVED]] = points[going[length < _SOLVED]]
        if not (going := going[(length >= _SOLVED) & (length < 10 * _PROMISING)]).size:
            break
    return np.where((np.abs(found) < _SOLVED * size).all(axis=1, keepdims=True), 0, found)


def _ordinary_exponents(jacobians: Values) -> Values:
    """With all orders 1 there is no memory, and a cycle is approached exponentially."""
    steps = np.swapaxes(jacobians, 0, 1) + np.eye(jacobians.shape[-1])
    product = np.nan_to_num(reduce(lambda before, step: step @ before, steps))
    return np.log(np.abs(np.linalg.eigvals(product)).max(axis=1)) / len(steps)
