"""Grouping each cell's orbits by attractor.

Two orbits share a cycle if one passes through the other's point. Neutral cycles of one period count
as one, as in `basins`. On any other attractor an orbit is dense, so it comes as close to another's
points as to its own. Its gaps to its own points therefore set the scale. The factor of 3 allows for
their scatter, and the floor of 1% for a torus, on which a few chance returns are very close. Both
are judgements, held by the known pairs of attractors in the tests.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.backend.blocks import BlockMap
from scanner.backend.engine import Engine
from scanner.common.arrays import Values
from scanner.measures.iterating import later
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.returns import distance
from scanner.measures.orbit.schedule import classify_orbits
from scanner.measures.orbit.settings import Settings, tolerances_of

_PROBES, _PROBE_SPACING = 4, 37  # a prime number of steps, so that they fall in different bands
_PASSES = 1024  # steps in which an orbit may come close to a probe
_GAP = 3  # times an orbit's distance from its own probes
_LEAST_GAP = 0.01  # as a share of the attractor's width


def closest(step: BlockMap, start: Array, size: Array, targets: Array, steps: Array) -> Array:
    """How close the orbit comes to each target, of shape (target, variable, cell)."""
    per_size = 1 / size

    def take_step(_: Array, carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        state, gaps = carry
        state = step(state)
        gaps = [
            jnp.where(apart < gap, apart, gap)
            for target, gap in zip(targets, gaps, strict=True)
            for apart in [distance(step, state, target, per_size)]
        ]
        return state, gaps

    far = [jnp.full_like(start[0], jnp.inf)] * len(targets)
    return jnp.stack(step.each_for(steps, take_step, (start, far))[1])


def count_attractors(
    engine: Engine, own: Fates, starts: Values, settings: Settings
) -> tuple[Values, Values]:
    """Each attractor's period, regime and share, with shape (3, start, cell); cycles come first.
    And the `Pass` that would serve all of a cell's orbits."""
    cells, count = len(own), starts.shape[1] + 1
    fates = own[np.tile(np.arange(cells), count)]
    others = np.arange(cells, len(fates))
    fates[others] = classify_orbits(
        engine, fates.parameters[:, cells:], starts.reshape(len(starts), -1), settings
    )
    orbits = np.arange(len(fates)).reshape(count, cells)
    leaders = _leaders(engine, fates, orbits, _PASSES)

    # An aperiodic orbit beside another attractor may only be slow to get there.
    for retry in range(1, settings.retries + 1):
        leads = leaders == orbits
        doubtful = (leads.sum(axis=0) > 1) & (leads & fates.is_aperiodic[orbits]).any(axis=0)
        if not doubtful.any():
            break
        slow = orbits[:, doubtful][fates.is_aperiodic[orbits[:, doubtful]]]
        again = fates[slow]
        fates[slow] = classify_orbits(
            engine, again.parameters, again.point, settings.longer(4**retry)
        )
        leaders[:, doubtful] = _leaders(engine, fates, orbits[:, doubtful], _PASSES * 3**retry)

    share = np.bincount(leaders[leaders >= 0], minlength=len(fates))[orbits] / count
    period, regime = (np.where(share > 0, v[orbits], 0) for v in (fates.period, fates.regime))
    order = np.lexsort((-share, period, regime, share == 0), axis=0)
    found = np.take_along_axis(np.stack([period, regime, share]), order[None], axis=1)
    return found, np.bitwise_or.reduce(fates.passes[orbits])


def _leaders(engine: Engine, fates: Fates, orbits: Values, passes: int) -> Values:
    """For each orbit, the first in its column on the same attractor; -1 if it reached none."""
    leaders = np.full(orbits.shape, -1)
    period, is_aperiodic = fates.signed_period[orbits], fates.is_aperiodic[orbits]
    is_left = (period != 0) | is_aperiodic
    while (columns := np.flatnonzero(is_left.any(axis=0))).size:
        rows = is_left[:, columns].argmax(axis=0)
        leaders[rows, columns], is_left[rows, columns] = orbits[rows, columns], False
        row, which = np.nonzero(is_left[:, columns] & (period[:, columns] == period[rows, columns]))
        column = columns[which]
        leader, other = orbits[rows[which], column], orbits[row, column]
        is_same, is_cycle = period[row, column] < 0, period[row, column] > 0
        if is_cycle.any():
            is_same[is_cycle] = _same_cycle(engine, fates[leader[is_cycle]], fates[other[is_cycle]])
        if (is_set := period[row, column] == 0).any():
            pair = fates[leader[is_set]], fates[other[is_set]]
            is_same[is_set] = _same_set(engine, *pair, passes)
        leaders[row[is_same], column[is_same]] = leader[is_same]
        is_left[row[is_same], column[is_same]] = False
    return leaders


def _same_cycle(engine: Engine, one: Fates, other: Fates) -> Values:
    targets = np.stack([other.point] * 2 * _PROBES)  # the shape that the kernel is compiled for
    per_cell = (one.point, np.maximum(one.size, other.size), targets, np.maximum(one.period, 1))
    return engine.run(closest, one.parameters, per_cell)[0] <= tolerances_of(engine.program).near


def _same_set(engine: Engine, one: Fates, other: Fates, passes: int) -> Values:
    """Unless either orbit stays much further from the other's points than from its own."""
    pair, probes = (one, other), []
    for fates in pair:
        points = [fates.point]
        for _ in range(_PROBES):
            points.append(later(engine, fates.parameters, points[-1], _PROBE_SPACING))
        probes.append(np.stack(points))
    is_same = np.ones(len(one), bool)
    for fates, mine, theirs in zip(pair, probes, probes[::-1], strict=True):
        targets = np.concatenate([mine[:-1], theirs[:-1]])
        per_cell = (mine[-1], fates.extent, targets, np.full(len(one), passes))
        gaps = engine.run(closest, fates.parameters, per_cell, steps=passes)
        allowed = np.maximum(_GAP * gaps[:_PROBES].max(axis=0), _LEAST_GAP)
        is_same &= gaps[_PROBES:].min(axis=0) <= allowed
    return is_same
