"""What an integrator asks of a solver: one step, with its error."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from scanner.backend.compiler.flow.ranges import Motion

Rates = Callable[[Array, Array], Array]  # of the values and the time


class Problem(NamedTuple):
    """Its values are the state, and then what `augmented.py` adds."""

    rates: Rates
    jacobian: Callable[[Array, Array], Array]  # by the state, from the values and the time
    # From the values at the step's end, the reciprocals of the errors that the first may have.
    per_unit: Callable[[Array], Array]
    tolerance: float
    peaking: slice  # the rows whose rates are watched for a maximum


class Step(NamedTuple):
    values: Array
    rates: Array
    squared_error: Array  # in units of what is allowed
    is_stiff: Array | bool = False  # stability kept it short, more than accuracy did
    # At its two ends. In a stiff flow the equations would magnify the state's error in these.
    motions: tuple[Motion, Motion] | None = None


class Solver(NamedTuple):
    # It takes the values, their rates, the time and the step's length.
    step: Callable[[Problem, Array, Array, Array, Array], Step]
    order: int  # of its estimate of the error
    is_implicit: bool = False
