"""Finding a cell's equilibria from a fixed set of seeds, and choosing one."""

from collections.abc import Iterator

import numpy as np

from scanner.engine.engine import Engine
from scanner.measures.cells import Cells
from scanner.measures.columns import Values, pick
from scanner.measures.distances import displacement
from scanner.measures.equilibrium import kernels
from scanner.measures.equilibrium.settings import Search

_ORBIT_STEPS = 64
_NEAR_SEEDS, _FAR_SEEDS = 4, 24
_FAR_DECADES = 6


def find_equilibria(
    engine: Engine, cells: Cells, search: Search, near: tuple[Values, Values] | None = None
) -> Values:
    """In each cell, the equilibrium nearest the guess among those found; NaN if there is none.

    Declared populations must be positive. So must any other variable that starts positive and
    cannot leave 0, unless no such equilibrium is found. `near` replaces the guess with a point
    and each variable's size there.
    """
    hunt = _Hunt(engine, cells, search, near)
    best = np.full(hunt.guess.shape, np.nan, engine.dtype)
    for positive, eligible in hunt.demands():
        for seeds in (hunt.near_seeds, hunt.far_seeds):
            places = np.flatnonzero(eligible & np.isnan(best[0]))
            if places.size:
                best[:, places] = hunt.nearest(places, hunt.roots(places, seeds(places), positive))
    return best


def every_equilibrium(engine: Engine, cells: Cells, search: Search) -> Values:
    """Whatever any seed leads to, with shape (seed, variable, cell); NaN where one failed."""
    hunt = _Hunt(engine, cells, search)
    places = np.arange(cells.count)
    return np.array(
        [
            root
            for positive, _ in hunt.demands()
            for seeds in (hunt.near_seeds, hunt.far_seeds)
            for root in hunt.roots(places, seeds(places), positive)
        ]
    )


class _Hunt:
    def __init__(
        self,
        engine: Engine,
        cells: Cells,
        search: Search,
        near: tuple[Values, Values] | None = None,
    ) -> None:
        self.engine, self.search, self.model = engine, search, cells.model
        self.parameters = cells.uncontrolled().parameters
        self.guess = near[0] if near else search.guess_for(cells)
        magnitude = near[1] if near else np.abs(self.guess)
        largest = magnitude.max(axis=0)
        self.size = np.where(magnitude > 0, magnitude, np.where(largest > 0, largest, 1))
        self.on_circle = np.array([[length is not None] for length in engine.program.circles])
        for row, length in zip(self.size, engine.program.circles, strict=True):
            row[:] = length or row

    def demands(self) -> Iterator[tuple[Values, Values]]:
        """Which variables to keep positive, and in which cells to try that; strictest first."""
        declared: Values = np.zeros(self.guess.shape, bool)
        everywhere = np.ones(declared.shape[-1], bool)
        if not self.search.positive:
            yield declared, everywhere
            return
        apparent = declared.copy()
        for row, name in enumerate(self.model.variables):
            declared[row] = name in self.model.populations
            if not self.model.populations and not self.on_circle[row]:
                without = self.guess.copy()
                without[row] = 0
                image = self.engine.run(kernels.average, self.parameters, (without,), (1,))[0]
                apparent[row] = (image[row] == 0) & (self.guess[row] > 0)
        if apparent.any():
            yield apparent, np.logical_or.reduce(apparent)
        yield declared, everywhere

    def near_seeds(self, places: Values) -> Iterator[tuple[Values, Values]]:
        """The guess, its orbit and its surroundings, each for a free and a positive variable."""
        guess, size = pick(self.guess, places), pick(self.size, places)
        yield guess, size
        parameters = pick(self.parameters, places)
        for seed in self.engine.run(kernels.average, parameters, (guess,), (_ORBIT_STEPS,)):
            yield seed, seed
        for offsets in _scatter(len(guess), _NEAR_SEEDS, self.engine.dtype):
            yield guess + np.where(self.on_circle, 0.5, 4) * offsets * size, size * 30**offsets

    def far_seeds(self, places: Values) -> Iterator[tuple[Values, Values]]:
        guess, size = pick(self.guess, places), pick(self.size, places)
        for offsets in _scatter(len(guess), _FAR_SEEDS, self.engine.dtype):
            # Half of the seeds keep the guess's proportions, for a map of another scale.
            for power in (offsets, offsets[:1]):
                factor = 10 ** (_FAR_DECADES * power * np.abs(power))
                away = np.where(self.on_circle, offsets / 2, np.sign(offsets) * factor)
                yield np.where(power is offsets, guess + away * size, guess * factor), size * factor

    def roots(
        self, places: Values, seeds: Iterator[tuple[Values, Values]], positive: Values
    ) -> Iterator[Values]:
        parameters, size, positive = (
            pick(v, places) for v in (self.parameters, self.size, positive)
        )
        for free, above_zero in seeds:
            per_cell = (np.where(positive, above_zero, free), size, positive)
            yield self.engine.run(kernels.damped_newton, parameters, per_cell)

    def nearest(self, places: Values, roots: Iterator[Values]) -> Values:
        guess, size = pick(self.guess, places), pick(self.size, places)
        best, least = np.full_like(guess, np.nan), np.full(places.size, np.inf)
        named = self.search.guess or self.model.variables
        rows = [row for row, name in enumerate(self.model.variables) if name in named]
        for root in roots:
            distance = np.sqrt(sum((displacement(self.engine, root, guess) / size)[rows] ** 2))
            # Rounding must not choose between two roots at one distance, such as a mirror pair.
            is_tied = np.abs(distance - least) <= 1e-6 * distance
            closer = np.where(is_tied, sum((root - best) / size) > 1e-6, distance < least)
            best, least = np.where(closer, root, best), np.where(closer, distance, least)
        return best


def _scatter(dimension: int, count: int, dtype: np.dtype) -> Values:
    """Points spread evenly through [-1, 1]^dimension, in opposite pairs, as columns."""
    primes = [n for n in range(2, 730) if all(n % k for k in range(2, int(n**0.5) + 1))]
    points = 2 * (np.arange(1, count // 2 + 1)[:, None] * np.sqrt(primes[:dimension]) % 1) - 1
    points[0] = 1
    return np.stack([points, -points], axis=1).reshape(count, dimension, 1).astype(dtype)
