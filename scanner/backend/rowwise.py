"""Any JAX function of a row of numbers, run as a kernel whose cells are the rows."""

import threading
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from scanner.backend.compiler.program import Clocks, Program
from scanner.backend.device import Bundle, Chosen, Executable, Launch
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.backend.kernels import Load
from scanner.common.arrays import Values

_FEW = 128  # rows


class _Launches(threading.local):
    def __init__(self) -> None:
        self.by_count: dict[int, tuple[Executable, Launch, Values, Values]] = {}


class _NoStep(Program):
    def prepare(self, parameters: Sequence[Array]) -> None:
        return None

    def step(self, state: Array, prepared: None, *, polynomials: bool) -> Array:
        return state


class Rowwise:
    """Takes float64 rows. `variables` counts those of the model, which says what to unroll.

    An `identity` must tell the function from all others. Without one it is traced in every run.
    """

    def __init__(
        self, function: Callable[[Array], Array], variables: int, identity: str | None
    ) -> None:
        program = _NoStep(
            (None,) * variables, np.dtype(float), identity or "", not identity, Clocks()
        )
        self._engine, self._launches = Engine(program, Host()), _Launches()

        def rowwise(step: None, columns: Array) -> Array:
            return jax.vmap(function, in_axes=-1, out_axes=-1)(columns)

        self._kernel = rowwise

    def __call__(self, rows: Values) -> Values:
        """A few rows take less time than a launch's set-up, so that is done once for each count."""
        if known := self._launches.by_count.get(len(rows)):
            executable, launch, given, found = known
            given[:] = rows
            executable(launch)
            return found.copy()
        engine, given = self._engine, rows.T.copy()
        column = engine.upload(given)
        result = engine.compute(self._kernel, None, (column,), load=Load.FEW)
        found = np.moveaxis(engine.device.download(result), -1, 0)
        if 0 < len(rows) <= _FEW:
            (executable,) = engine.executables.values()
            launch = Launch(
                Bundle([column]), (), Bundle([result]), Chosen(len(rows)), 1, engine.cancelled
            )
            self._launches.by_count[len(rows)] = executable, launch, given.T, found
        return found.copy()
