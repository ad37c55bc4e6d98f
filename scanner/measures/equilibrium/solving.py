"""Finding a cell's equilibria by Newton's method from a fixed set of seeds, and choosing one.

The seeds are the guess, two points from its orbit, and a scatter round it. Only a cell in which
they all fail tries the far seeds, which span twelve decades. No seed comes from a neighbour, so a
cell's answer does not depend on the grid. A flow's steady states are found in the same way, as the
roots of its rates.
"""

from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scanner.backend import newton
from scanner.backend.blocks import (
    BlockMap,
    first_of,
    identity_like,
    where,
)
from scanner.backend.device import Column
from scanner.backend.engine import DONE, Engine, StagedBatch
from scanner.backend.kernels import Load
from scanner.backend.matrices import solve
from scanner.common.arrays import Values
from scanner.measures.cells import Cells
from scanner.measures.equilibrium import Search
from scanner.model.map import Map, without_site

_ORBIT_STEPS = 64
_NEAR_SEEDS, _FAR_SEEDS = 4, 24
_FAR_DECADES = 6
_FROM_STATE, _FROM_MEAN = 1, 2  # the numbers of the two seeds that the guess's orbit gives
ITERATIONS = 80
_SHORTEST_STEP = 2.0**-8  # as a share of Newton's
_FURTHEST_FACTOR = 10.0  # by which a positive variable may change in one step
_VANISHED = 1e-16  # a positive variable this far below its seed is heading for a root past 0


class _SeedStage(IntEnum):
    NEAR = 1
    FAR = 2  # for a cell in which no near seed led anywhere


_GROUPS = {
    _SeedStage.NEAR: (0, 3 + _NEAR_SEEDS),
    _SeedStage.FAR: (3 + _NEAR_SEEDS, 3 + _NEAR_SEEDS + 2 * _FAR_SEEDS),
}


class RootSearch(NamedTuple):
    stage: Array
    guess: Array
    size: Array
    later: Array  # the state of the guess's orbit after a few steps
    mean: Array  # of that orbit
    is_apparent: Array  # a variable starts positive and cannot leave 0, and is still held to that
    best: Array


class _Rules(NamedTuple):
    declared: Values  # whether each variable must be positive
    suspected: Values  # whether it is to be tried as a population that was not declared
    judged: Values  # whether it counts in the distance from the guess

    @classmethod
    def of(cls, model: Map, search: Search) -> "_Rules":
        names, may_suspect = model.variables, search.positive and not model.populations
        return cls(
            np.array(
                [[search.positive and without_site(name) in model.populations] for name in names]
            ),
            np.array([[may_suspect and name not in model.circles] for name in names]),
            np.array([[not search.guess or without_site(name) in search.guess] for name in names]),
        )


def find_equilibria(engine: Engine, cells: Cells, search: Search) -> Column:
    """In each cell, the equilibrium nearest the guess among those found; NaN if there is none.

    Declared populations must be positive. So must any other variable that starts positive and
    cannot leave 0, unless no such equilibrium is found.
    """
    guess = cells.load(engine, search.guesses(cells))
    return _search_roots(engine, cells, search, (guess, guess, None))


def find_nearest(
    engine: Engine, cells: Cells, point: Column, size: Column, is_wanted: Column
) -> Column:
    """The same, with a point in place of the guess and each variable's size there."""
    return _search_roots(engine, cells, Search({}, positive=True), (point, size, is_wanted))


def _start(
    engine: Engine, cells: Cells, rules: _Rules, given: tuple[Column | None, ...]
) -> StagedBatch[RootSearch]:
    parameters = cells.neutral().load(engine, cells.model.parameters)
    return engine.start(begin_root_search, parameters, given, (rules,), steps=_ORBIT_STEPS)


def _search_roots(
    engine: Engine, cells: Cells, search: Search, given: tuple[Column | None, ...]
) -> Column:
    rules = _Rules.of(cells.model, search)
    batch, seeds = _start(engine, cells, rules, given), _seeds(engine.program.circles)
    for stage in [
        _SeedStage.NEAR,
        _SeedStage.FAR,
    ] * 2:  # the second time without apparent populations
        first, stop = _GROUPS[stage]
        stop = min(stop, _seed_count(engine))
        shared, steps = (rules, seeds, first, stop), (stop - first) * ITERATIONS
        batch.run(stage, try_seeds, *shared, steps=steps, load=Load.UNEVEN, is_ranked=False)
    return cast(Column, batch.record.best)


def _seed_count(engine: Engine) -> int:
    """Far out, a flow is stiff or never returns, and each seed would use up its steps."""
    return _GROUPS[_SeedStage.NEAR if engine.program.flow else _SeedStage.FAR][1]


def every_equilibrium(engine: Engine, cells: Cells, search: Search) -> Values:
    """Whatever any seed leads to, with shape (seed, variable, cell); NaN where one failed."""
    rules, seeds = _Rules.of(cells.model, search), _seeds(engine.program.circles)
    guess = cells.load(engine, search.guesses(cells))
    batch = _start(engine, cells, rules, (guess, guess, None))
    records, apparent = [batch.record], engine.fetch(batch.record.is_apparent)
    if apparent.any():
        nowhere: Any = engine.upload(np.zeros_like(apparent))
        records.append(batch.record._replace(is_apparent=nowhere))
    found = (
        engine.compute(
            try_seeds, batch.parameters, (record,), (rules, seeds, seed, seed + 1), load=Load.UNEVEN
        )
        for record in records
        for seed in range(_seed_count(engine))
    )
    return np.array([engine.fetch(record.best) for record in found])


def begin_root_search(
    step: BlockMap, guess: Array, scale: Array, is_wanted: Array | None, rules: _Rules
) -> RootSearch:
    magnitude = jnp.abs(scale)
    largest = magnitude.max(axis=0)
    circles = step.lengths
    size = first_of(
        (circles > 0, circles), (magnitude > 0, magnitude), (largest > 0, largest), otherwise=1
    )
    rows = jnp.arange(len(guess))[:, None]

    def try_without(row: Array, stays: Array) -> Array:
        image = step(jnp.where(rows == row, 0, guess))
        return stays | ((rows == row) & (image == 0))

    def take_step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state = _relaxed(step, carry[0], size, index) if step.is_field else step(carry[0])
        return state, carry[1] + state

    stays = lax.fori_loop(0, len(guess), try_without, jnp.zeros_like(guess, bool))
    first = (guess, jnp.zeros_like(guess))
    state, total = lax.fori_loop(0, _ORBIT_STEPS, take_step, first)
    stage = jnp.full_like(largest, _SeedStage.NEAR, jnp.int8)
    return RootSearch(
        stage=stage if is_wanted is None else jnp.where(is_wanted, stage, DONE),
        guess=guess,
        size=size,
        later=state,
        mean=total / _ORBIT_STEPS,
        is_apparent=rules.suspected & stays & (guess > 0),
        best=jnp.full_like(guess, jnp.nan),
    )


def _relaxed(step: BlockMap, state: Array, size: Array, count: Array) -> Array:
    """Takes a step of the implicit Euler method. They lengthen from the flow's fastest time until
    they are Newton's (Kelley and Keyes 1998, doi:10.1137/S0036142996304796)."""
    rates, matrix = step.with_jacobian(lambda x: step(x) / size, state, size)
    fastest = jnp.abs(matrix).sum(axis=1).max(axis=0) + jnp.abs(rates).max(axis=0)
    damping = 2 * fastest * step.noise ** (0.75 * count.astype(state.dtype) / _ORBIT_STEPS)
    change = solve(damping * identity_like(state) - matrix, rates[:, None])[:, 0]
    return step.wrap(jnp.where(jnp.isfinite(change).all(axis=0), state + change * size, state))


def try_seeds(
    step: BlockMap, record: RootSearch, rules: _Rules, seeds: Array, first: Array, stop: Array
) -> RootSearch:
    guess, size, is_positive = record.guess, record.size, record.is_apparent | rules.declared

    def try_seed(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        best, least = carry
        scale, away, factor = lax.dynamic_index_in_dim(seeds, index, keepdims=False)
        seed = first_of(
            (index == _FROM_STATE, record.later),
            (index == _FROM_MEAN, record.mean),
            (is_positive, size * factor),
            otherwise=guess * scale + away * size,
        )
        root = damped_newton(step, seed, size, is_positive)
        offset = jnp.where(rules.judged, step.offset(root, guess) / size, 0)
        distance = jnp.sqrt((offset**2).sum(axis=0))
        # Rounding must not choose between two roots at one distance, such as a mirror pair.
        is_tied = jnp.abs(distance - least) <= 1e-6 * distance
        is_closer = jnp.where(is_tied, ((root - best) / size).sum(axis=0) > 1e-6, distance < least)
        return where(is_closer, (root, distance), carry)

    nothing = (jnp.full_like(guess, jnp.nan), jnp.full_like(guess[0], jnp.inf))
    best, _ = lax.fori_loop(first, stop, try_seed, nothing)
    was_near = record.stage == _SeedStage.NEAR
    stage = first_of(
        (~jnp.isnan(best[0]), DONE),
        (was_near, _SeedStage.FAR),
        (record.is_apparent.any(axis=0), _SeedStage.NEAR),
        otherwise=DONE,
    )
    return record._replace(stage=stage, is_apparent=record.is_apparent & was_near, best=best)


@lru_cache(maxsize=8)
def _seeds(circles: tuple[float | None, ...]) -> Values:
    """Three columns for each seed. A free variable starts at the first times the guess, plus the
    second times its size. A positive one starts at the third times its size."""
    on_circle = np.array([[length is not None] for length in circles])
    one, zero = np.ones(on_circle.shape), np.zeros(on_circle.shape)
    seeds = [(one, zero, one)] * 3  # the guess, and the two of its orbit
    for offsets in _scatter(len(circles), _NEAR_SEEDS):
        seeds.append((one, np.where(on_circle, 0.5, 4) * offsets, 30**offsets))
    for offsets in _scatter(len(circles), _FAR_SEEDS):
        factor = 10 ** (_FAR_DECADES * offsets * np.abs(offsets))
        seeds.append((one, np.where(on_circle, offsets / 2, np.sign(offsets) * factor), factor))
        # Half of the seeds keep the guess's proportions, for a map of another scale.
        seeds.append((one * factor[0], zero, one * factor[0]))
    return np.array(seeds)


def _scatter(dimension: int, count: int) -> Values:
    """Points spread evenly through [-1, 1]^dimension, in opposite pairs, as columns."""
    primes = [n for n in range(2, 1620) if all(n % k for k in range(2, int(n**0.5) + 1))]
    points = 2 * (np.arange(1, count // 2 + 1)[:, None] * np.sqrt(primes[:dimension]) % 1) - 1
    points[0] = 1
    return np.stack([points, -points], axis=1).reshape(count, dimension, 1)


class _LineSearch(NamedTuple):
    base: Array  # the best point so far
    merit: Array  # its squared residual
    change: Array  # Newton's step from it
    share: Array  # of that step, to try next
    weights: Any  # of a flow's rates in that residual, which put them on one time scale


class _Descent(NamedTuple):
    going: Array
    solved: Array
    trial: Array
    search: _LineSearch


def damped_newton(step: BlockMap, seed: Array, size: Array, is_positive: Array) -> Array:
    """The fixed point that a damped Newton iteration reaches from the seed, or NaN.

    Newton's step points downhill for the squared residual, so it is halved until that falls
    (Deuflhard 2011, doi:10.1007/978-3-642-23899-4). A variable that `is_positive` solves log(f/x) =
    0 in place of f = x. That removes the root at 0, keeps a tiny population as well determined as a
    large one, and tames exponential growth. In a flow it solves f/x = 0.

    The iteration has arrived when a step is below rounding to the power 0.6. Convergence is
    quadratic, so taking that step leaves an error below rounding. The residual must be small too,
    since steps also shrink beside a pole.
    """
    rounding = step.noise

    def unit(x: Array) -> Array:
        return jnp.where(is_positive, x, jnp.maximum(jnp.abs(x), size))

    def residual(x: Array) -> Array:
        image = step(x)
        if step.is_field:
            return image / jnp.where(is_positive, x, size)
        offset = step.offset(image, x) / size
        return jnp.where(is_positive, jnp.log(jnp.where(is_positive, image / x, 1)), offset)

    def moved(x: Array, change: Array) -> Array:
        limited = jnp.clip(change, 1 / _FURTHEST_FACTOR - 1, _FURTHEST_FACTOR - 1)
        return step.wrap(x + jnp.where(is_positive, limited, change) * unit(x))

    def improve(_: Array, descent: _Descent) -> _Descent:
        trial, last = descent.trial, descent.search
        value, slopes = step.with_jacobian(residual, trial, unit(trial))
        weights, judged = None, value
        if step.is_field:
            weights = 1 / (jnp.abs(slopes).sum(axis=1) + jnp.finfo(value.dtype).tiny ** 0.5)
            judged, value, slopes = value * last.weights, value * weights, slopes * weights[:, None]
        solution = solve(slopes, jnp.stack([-value, jnp.full_like(value, rounding)], axis=1))
        new_change = solution[:, 0]
        # A population that rounding alone could move by 1% cannot be told from 0.
        is_clear = ~(is_positive & (jnp.abs(solution[:, 1]) > 1e-2)).any(axis=0)
        new_merit, length = jnp.sum(value * value, axis=0), jnp.abs(new_change).max(axis=0)
        # Next to extinction or a fold, rounding in the residual leaves the step uncertain.
        at_rounding = (new_merit <= (32 * rounding) ** 2) & (length <= 1e-2)
        arrived = ((length <= rounding**0.6) | at_rounding) & (new_merit <= rounding**0.5)
        better = (jnp.sum(judged * judged, axis=0) < last.merit) & (length < jnp.inf)
        anew = _LineSearch(trial, new_merit, new_change, jnp.ones_like(last.share), weights)
        search = where(better, anew, last._replace(share=last.share / 2))
        shortened = (search.base, search.share * search.change)
        trial = moved(*where(arrived, (trial, new_change), shortened))
        has_vanished = (is_positive & (trial < _VANISHED * seed)).any(axis=0)
        has_stalled = (search.share < _SHORTEST_STEP) | ~(search.merit < jnp.inf)
        return _Descent(~(arrived | has_vanished | has_stalled), arrived & is_clear, trial, search)

    ones = jnp.ones_like(seed[0])
    search = _LineSearch(
        seed,
        jnp.inf * ones,
        jnp.zeros_like(seed),
        ones,
        jnp.zeros_like(seed) if step.is_field else None,
    )
    first = _Descent(ones > 0, ones < 0, seed, search)
    _, solved, point, _ = newton.iterate(step, improve, first, ITERATIONS)
    # A variable that cannot leave 0 is put right on it, since the map may be cut off just beyond.
    is_tiny = ~is_positive & (jnp.abs(point) <= 4 * rounding * size)
    stays = step(jnp.where(is_tiny, 0, point)) == 0
    return jnp.where(solved, jnp.where(is_tiny & stays, 0, point), jnp.nan)
