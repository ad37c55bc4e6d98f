"""Checking a job's values against its model's valid ranges."""

import numpy as np
from numpy.typing import NDArray

from scanner.errors import InputError
from scanner.job.axes import Axis
from scanner.job.job import Job
from scanner.models.model import format_range

_SAMPLES_PER_AXIS = 17
_ROUNDING = 1e-12  # "1 - 0.3 - 0.7" means 0


def check_values(job: Job) -> None:
    """Exact for axes and constants. Expressions of axes are tried on a coarse grid."""
    values = job.evaluate(np.meshgrid(*map(_samples, job.axes), indexing="ij", sparse=True))
    for name, expression in job.definitions.items():
        if not np.isfinite(values[name]).any():
            raise InputError(
                f"{expression.where} = {expression.source!r} never gives a finite number. "
                "Look for a division by zero, or a logarithm or root of a negative number."
            )
    for name, (least, greatest) in job.model._ranges.items():
        value, low, high = np.broadcast_arrays(
            values[name],
            least.evaluate(values) if least else -np.inf,
            greatest.evaluate(values) if greatest else np.inf,
        )
        definition = job.definitions.get(name)
        slack = _ROUNDING if definition and definition.names else 0
        outside = np.isfinite(value) & ((value < low - slack) | (value > high + slack))
        if outside.any():
            bounds = format_range(job.model.describe()["model"]["ranges"][name])
            raise InputError(
                f"{name} reaches {value[outside][0]:g}, outside its valid range {bounds} in "
                f"model '{job.model.name}'. Keep it in range, or widen [model.ranges] in a copy "
                "of the model ('scanner models NAME --toml' prints a built-in one)."
            )


def _samples(axis: Axis) -> NDArray[np.float64]:
    picks = np.linspace(0, len(axis) - 1, _SAMPLES_PER_AXIS).round().astype(int)
    return np.sort(axis.values)[np.unique(picks)]
