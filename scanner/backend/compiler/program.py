"""What kernels need of a system: a step from one state to the next, and a few facts about it.

graph_program.py   a map as it was traced, and each part of a flow's equations
deep.py            the same map, with a state that cannot underflow
flow               a flow's return map
period.py          a forced map over one period
field.py           a flow's rates
fractional.py      a map with the memory of a fractional order
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from scanner.backend.compiler.stepping import OF_MAPS, Stepping
from scanner.common.arrays import Values
from scanner.model.kinds import MAP, Kind
from scanner.model.map import Flowing

SUBROUTINE = "subroutine"  # the name by which the translator knows one


class Clocks(NamedTuple):
    """Of a map that counts its steps; see `model/lowering.py`."""

    rows: tuple[int, ...] = ()  # of the state
    period: int = 0  # the row of the parameters that holds the forcing's; 0 there means none
    starts: tuple[int, ...] = ()  # the rows of the parameters that say where they start


class Program(ABC):
    """One cell's map. Its state is a vector, and `circles` holds each row's circle, or None."""

    flow: Flowing | None = None  # of which it is the return map
    stepping: Stepping = OF_MAPS
    kind: Kind = MAP
    sites: tuple[range, ...] = ()  # the rows of each variable that is an array
    operations = 0  # roughly, in one step
    can_jump = False  # a step may be discontinuous in the state
    is_field = False  # its step gives a flow's rates, which are 0 at an equilibrium
    can_slide = False  # along a flow's switching surface
    can_turn_implicit = False  # it is a flow's, and its stiff cells are to get another solver
    observed = 0  # the values that it gives beside the next state; see `model/observing.py`
    has_subroutine = False  # its step is long enough to be compiled once, and called

    def __init__(
        self,
        circles: tuple[float | None, ...],
        dtype: np.dtype[Any],
        digest: str,
        is_opaque: bool,
        clocks: Clocks,
    ) -> None:
        self.circles, self.dtype, self.digest, self.clocks = circles, dtype, digest, clocks
        self.is_opaque = is_opaque  # it holds functions, which the digest does not see into

    @abstractmethod
    def prepare(self, parameters: Sequence[Array]) -> Any:
        """Returns all that `step` needs and that the state does not affect."""

    @abstractmethod
    def step(self, state: Array, prepared: Any, *, polynomials: bool) -> Array:
        """Returns the next state, before any wrapping. Without `polynomials`, it is left to XLA to
        compute functions, and to choose which values to keep."""

    @property
    def shallowest(self) -> float:
        """A state below this is held in a wider range; see `deep.py`."""
        return 0.0

    @property
    def noise(self) -> float:
        """The relative error of a step."""
        return float(np.finfo(self.dtype).eps)

    @property
    def directions(self) -> int:
        """Counts those that a tangent can have. A clock has none, and a section takes one away."""
        free = len(self.circles) - len(self.clocks.rows)
        return free - bool(self.flow and self.flow.has_section)

    def encode(self, states: Values) -> Values:
        """Turns plain numbers into this program's states."""
        return states

    def decode(self, states: Values) -> Values:
        return states


def traced_once(function: Callable[..., Any], is_subroutine: bool, **options: Any) -> Any:
    """Applies `jax.jit`. A subroutine is also printed and compiled once, however often it is used,
    and so is its derivative."""

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = SUBROUTINE if is_subroutine else "in_place"
    return jax.jit(named, **options)
