"""How an equilibrium responds to a nudge of the state or of a parameter."""

import numpy as np

from scanner.engine.engine import Engine
from scanner.measures.cells import Cells
from scanner.measures.columns import Values
from scanner.measures.equilibrium import kernels


def jacobians(engine: Engine, cells: Cells, point: Values) -> Values:
    found = engine.run(kernels.jacobian, cells.parameters, (point,))
    return np.where(np.isnan(point[0]), np.nan, found)


def parameter_slopes(engine: Engine, cells: Cells, point: Values, name: str) -> tuple[Values, ...]:
    """The uncontrolled step's derivative by a name of the job, and the equilibrium's.

    The second follows from the first by implicit differentiation. Parameters that are
    expressions of the name move with it.
    """
    cells = cells.uncontrolled()
    changing, followers = {name}, []
    for other, expression in cells.definitions.items():
        if other not in (name, *cells.model._neutral) and changing.intersection(expression.names):
            changing.add(other)
            followers.append((other, expression))
    used = (n for _, expression in followers for n in expression.names if n in cells.values)
    names = tuple(dict.fromkeys([name, *used]))
    values = cells.stack(cells.values[n] for n in names)
    push, shift = engine.run(
        kernels.parameter_slope,
        cells.parameters,
        (point, values),
        names=names,
        rows=cells.model.parameters,
        followers=tuple(followers),
    )
    # A parameter that only scales a term which vanishes at the equilibrium leaves rounding error.
    noise = 64 * np.finfo(engine.dtype).eps * np.abs(point)
    is_idle = (np.abs(push * values[0]) <= noise * _amplification(engine, cells, point)).all(axis=0)
    is_idle &= values[0] != 0
    return tuple(
        np.where(np.isnan(point[0]), np.nan, np.where(is_idle, 0, slope)) for slope in (push, shift)
    )


def _amplification(engine: Engine, cells: Cells, point: Values) -> Values:
    """How many times larger than the step's result its terms are, judged by its Jacobian."""
    terms = sum(np.swapaxes(np.abs(jacobians(engine, cells, point) * point), 0, 1))
    return 1 + np.where(point != 0, terms / np.abs(point), 0)


def ogy_rank(engine: Engine, cells: Cells, point: Values, name: str) -> Values:
    """The rank of [B, AB, A²B, ...], for Ott, Grebogi and Yorke's control through a parameter.

    It is the dimension of the space that those vectors span, found by Arnoldi's method, since
    the matrix itself is too ill-conditioned for a tolerance to judge.
    """
    unit = np.where(point != 0, np.abs(point), 1).astype(np.float64)
    matrix = jacobians(engine, cells.uncontrolled(), point) * unit / unit[:, None]
    columns = np.swapaxes(matrix, 0, 1)
    vector = parameter_slopes(engine, cells, point, name)[0] / unit
    is_defined = np.isfinite(vector).all(axis=0) & np.isfinite(matrix).all(axis=(0, 1))
    least, rank = np.zeros(cells.count), np.zeros(cells.count)
    spans = np.ones(cells.count, bool)
    basis: list[Values] = []
    for _ in point:
        for known in basis * 2:  # twice, which makes Gram-Schmidt accurate
            vector = vector - known * sum(known * vector)
        length = np.sqrt(sum(vector**2))
        spans &= length > least
        rank += spans
        basis.append(vector / length)
        vector = sum(columns * basis[-1][:, None], np.zeros_like(vector))
        least = np.finfo(engine.dtype).eps ** 0.6 * np.abs(matrix).max(axis=(0, 1))
    return np.where(is_defined, rank, np.nan)
