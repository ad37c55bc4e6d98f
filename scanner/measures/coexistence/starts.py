"""Where the further starts of a cell lie."""

import numpy as np

from scanner.equations import Expression, as_expression
from scanner.errors import InputError
from scanner.measures.base import Context
from scanner.measures.cells import Cells
from scanner.measures.columns import Values
from scanner.measures.orbit.fates import Fates
from scanner.text.tables import as_named

Box = dict[str, list[Expression]]

_MARGIN = 1.5  # the default box reaches this many times as far as the cell's own orbit


def read_box(given: object, context: Context) -> Box:
    box, where = {}, "[coexistence] box"
    for name, ends in as_named(given, where).items():
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(f"{where} {name} must be [least, greatest], such as [0, 5].")
        box[context.variable(name, where)] = [as_expression(e, f"{where} {name}") for e in ends]
        for end in box[name]:
            end.require_names(context.names, "A box may use axes, parameters and starts.")
    return box


def scatter_starts(cells: Cells, own: Fates, box: Box, count: int, seed: int) -> Values:
    """With shape (variable, start, cell). Every cell has the same pattern within its own box."""
    model = cells.model
    reach = _MARGIN * np.fmax(np.abs(cells.start), np.fmax(-own.low, own.high))
    reach = np.where(reach > 0, reach, np.where(reach.max(axis=0) > 0, reach.max(axis=0), 1))
    low, high = -reach, reach.copy()
    for row, name in enumerate(model.variables):
        if name in box:
            low[row], high[row] = (end.evaluate(cells.values) for end in box[name])
        elif name in model._wrap:
            low[row], high[row] = 0, model._wrap[name]
        else:
            least, greatest = model._ranges.get(name, (None, None))
            floor = least.evaluate(cells.values) if least else -np.inf
            low[row] = np.maximum(0 if name in model.populations else low[row], floor)
            high[row] = np.minimum(
                high[row], greatest.evaluate(cells.values) if greatest else np.inf
            )
    shares = _pattern(len(low), count, seed)[..., None]
    return (low[:, None] + shares * (high - low)[:, None]).astype(cells.precision)


def _pattern(dimension: int, count: int, seed: int) -> Values:
    """A Latin hypercube: along each variable, one start in each of `count` equal parts."""
    # RandomState's streams never change, so a stored job gives the same starts on any NumPy.
    random = np.random.RandomState(seed)
    parts = np.array([random.permutation(count) for _ in range(dimension)])
    return (parts + random.uniform(0.01, 0.99, parts.shape)) / count
