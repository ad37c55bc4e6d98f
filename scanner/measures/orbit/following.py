"""Carrying an attractor along an axis, so that hysteresis shows."""

import math
from collections.abc import Callable

import numpy as np

from scanner.backend.engine import Engine
from scanner.backend.kernels import Load
from scanner.common.arrays import Values
from scanner.common.tables import Table
from scanner.measures.base import TileCells
from scanner.measures.cells import Cells
from scanner.measures.equilibrium import Search, aimed
from scanner.measures.equilibrium.solving import find_equilibria
from scanner.measures.iterating import later
from scanner.measures.orbit.settings import tolerances_of
from scanner.measures.stiffness import is_stiff


def followed_starts(
    engine: Engine, tile: TileCells, settings: Table, search: Search | None
) -> Values:
    """Each cell's start: where the cell before it on the followed axis stood after its transient.

    The tile's lines along that axis advance side by side. `search` is for a model that has aims.
    """
    axis = tile.axes.index(settings["follow"])
    lines = np.moveaxis(np.arange(math.prod(tile.shape)).reshape(tile.shape), axis, 0)
    lines = lines.reshape(len(lines), -1)[:: 1 if settings["direction"] == "forwards" else -1]
    return starts_along(engine, lines, tile.cells, settings, search)


def starts_along(
    engine: Engine,
    lines: Values,
    cells_of: Callable[[Values], Cells],
    settings: Table,
    search: Search | None,
) -> Values:
    """`lines` numbers the cells, with a column for each orbit to follow."""
    nudge = tolerances_of(engine.program).near
    starts, state = np.empty((len(engine.program.circles), lines.size), engine.dtype), None
    is_free = np.isin(range(len(starts)), engine.program.clocks.rows, invert=True)[:, None]
    for piece in np.array_split(lines, min(len(lines), -(-lines.size // engine.batch))):
        cells = cells_of(piece.ravel())
        equilibria = find_equilibria(engine, cells, search) if search else None
        parameters, own_starts = (
            rows.reshape(len(rows), *piece.shape).swapaxes(0, 1)
            for rows in (engine.fetch(aimed(engine, cells, equilibria)), cells.start)
        )
        stiff = is_stiff(engine, cells).reshape(piece.shape)
        for numbers, values, own, flags in zip(piece, parameters, own_starts, stiff, strict=True):
            state = own if state is None else state
            with np.errstate(all="ignore"):
                # Unmoved, the orbit would stay on a cycle or an axis that has just become unstable.
                moved = state + nudge * (own - state) * is_free
                is_bounded = np.abs(state * is_free).max(axis=0) <= settings["escape"]
            starts[:, numbers] = engine.program.stepping.resumed(np.where(is_bounded, moved, own))
            state = starts[:, numbers]
            for flag in np.unique(flags):
                some, solver = flags == flag, engine.implicit if flag else engine
                given = (values[:, some], state[:, some], settings["transient"] or 1, Load.FEW)
                state[:, some] = later(solver, *given)
    return starts
