"""The `attractors` function."""

from typing import Any

import numpy as np

from scanner.errors import InputError
from scanner.measures.basins.attractors import FIELD, OUTCOMES
from scanner.store.files import PathLike
from scanner.store.opening import as_result
from scanner.store.result import Result


def attractors(result: Result | PathLike) -> list[dict[str, Any]]:
    """List the attractors of a basin scan, in the order of their labels.

    Returns:
        For each, a dict of `label` (its value in the `attractor` field), `name`, `kind` (a
        regime), `period`, `pieces` (the bands or circles that it visits in turn), `lyapunov`,
        `cells`, `share` of the computed cells, `point` (one state on it) and `points` (an array
        of successive states for each variable).
    """
    result = as_result(result)
    if not result._header.has_basins:
        raise InputError(
            "this result has no basins. Scan with state variables as the only axes, as in "
            "--axis x=0:5:512 --axis y=0:5:512."
        )
    variables = result._header.variables
    return [
        {
            "label": label,
            "name": result.classes(FIELD)[label],
            "kind": found.kind,
            "period": found.period,
            "pieces": found.pieces,
            "lyapunov": found.lyapunov,
            "cells": found.cells,
            "share": found.cells / result._source.cells_done,
            "point": dict(zip(variables, found.points[:, 0].tolist(), strict=True)),
            "points": dict(zip(variables, np.array(found.points, float), strict=True)),
        }
        for label, found in enumerate(result._source.attractors, len(OUTCOMES))
    ]
