"""The mean turn of a step, and its error."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.compiler.polynomials import turns
from scanner.engine.block_map import BlockMap
from scanner.engine.engine import Engine
from scanner.engine.states import State, join, split
from scanner.measures.averaging import average
from scanner.measures.cells import Cells
from scanner.measures.columns import Values, pick
from scanner.measures.equilibrium.settings import Search
from scanner.measures.equilibrium.solving import find_equilibria
from scanner.measures.iterating import lift
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import TOLERANCES

_PROBES = 32  # places round a circle at which a map that is no lift is tried
_WIDEST_SPREAD = 0.95  # of a torus's steps, in turns; more, and it passes over its centre


def _near(turn: Array, middle: Array) -> Array:
    """The same angle, within half a turn of `middle`."""
    return turn - jnp.floor(turn - middle + 0.5)


@dataclass(frozen=True)
class _Lifted:
    """Memory: the step to count from, or NaN to take the equations' own."""

    row: int
    length: float
    count = 1

    def __call__(self, step: BlockMap, state: State, memory: Array) -> tuple[State, Array, Array]:
        image = step.unwrapped(state)
        turn = (join(image)[self.row] - join(state)[self.row])[None] / self.length
        return step.wrap(image), memory, jnp.where(jnp.isnan(memory), turn, _near(turn, memory))


@dataclass(frozen=True)
class _Angle:
    """Memory: the centre, the two variables' reciprocal widths, and the step to count from."""

    rows: tuple[int, ...]
    count = 1

    def __call__(self, step: BlockMap, state: State, memory: Array) -> tuple[State, Array, Array]:
        def offset(point: State) -> list[Array]:
            whole = join(step.displacement(point, split(memory[:-3])))
            return [whole[row] * memory[i - 3] for i, row in enumerate(self.rows)]

        image = step(state)
        (x, y), (u, v) = offset(state), offset(image)
        return image, memory, _near(turns(x * v - y * u, x * u + y * v), memory[-1])[None]


def along_circle(engine: Engine, fates: Fates, row: int, samples: int) -> tuple[Values, Values]:
    length = engine.program.circles[row]
    assert length is not None

    def image(shifted: int, by: float) -> Values:
        point = fates.point.copy()
        point[shifted] += by
        return engine.run(lift, fates.parameters, (point,))[row] / length

    # The equations give a lift unless they hold a mod, or lean on another wrapped variable.
    here, is_lift = image(row, 0), np.ones(len(fates), bool)
    for other, circle in enumerate(engine.program.circles):
        if circle is not None:
            is_lift &= np.abs(image(other, circle) - here - (other == row)) < 1e-3
    middle = np.full(len(fates), np.nan)
    has_degree_one = is_lift
    if not is_lift.all():
        shifts = np.arange(_PROBES + 1) / _PROBES
        steps = np.array([image(row, shift * length) - shift for shift in shifts])
        steps = np.unwrap(steps - fates.point[row] / length, period=1, axis=0)
        middle = np.where(is_lift, np.nan, (steps.min(axis=0) + steps.max(axis=0)) / 2)
        has_degree_one = is_lift | ((np.abs(steps[-1] - steps[0]) < 0.5) & (np.ptp(steps, 0) < 1))
    found = average(engine, _Lifted(row, length), fates, middle[None], samples)
    return np.where(has_degree_one, found.mean[0], np.nan), found.error[0]


def round_equilibrium(
    engine: Engine, cells: Cells, fates: Fates, rows: list[int], samples: int
) -> tuple[Values, Values]:
    """Anticlockwise, about the equilibrium nearest the attractor's mean."""
    mean, error = np.full((2, len(fates)), np.nan)
    width = (fates.high - fates.low)[rows]
    moves = (width > TOLERANCES[engine.dtype].solved * fates.size[rows]).all(axis=0)
    places = np.flatnonzero(moves)
    if not places.size:
        return mean, error
    fates = fates[places]
    near = (fates.mean.astype(engine.dtype), np.maximum(np.abs(fates.mean), fates.extent / 2))
    centre = find_equilibria(engine, cells.subset(places), Search({}, positive=True), near)
    memory = np.vstack([centre, 1 / pick(width, places), np.full(places.size, 0.5)])
    found = average(engine, _Angle(tuple(rows)), fates, memory, samples)

    # An orbit that also takes short steps backwards needs them counted as negative.
    both_ways = np.flatnonzero((found.low[0] < 0.25) & (found.high[0] > 0.75))
    if both_ways.size:
        memory[-1] = 0
        signed = average(
            engine, _Angle(tuple(rows)), fates[both_ways], pick(memory, both_ways), samples
        )
        is_better = np.where(
            fates.period[both_ways] > 0,
            np.maximum(-signed.low, signed.high)[0] < 0.25,
            (signed.high - signed.low)[0] < (found.high - found.low)[0, both_ways],
        )
        stays_aside = np.abs(signed.mean) <= 10 * signed.error + TOLERANCES[engine.dtype].solved
        signed.mean[stays_aside] = np.nan
        found[both_ways[is_better]] = signed[is_better]
    is_clear = (fates.period > 0) | ((found.high - found.low)[0] < _WIDEST_SPREAD)
    mean[places], error[places] = np.where(is_clear, found.mean[0], np.nan), found.error[0]
    return mean, error
