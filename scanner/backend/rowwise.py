"""Any JAX function of a row of numbers, as native code that takes a few rows at a time.

XLA spends longer on each operation within a loop than a flow's whole step needs.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from scanner.backend.compiler.program import Clocks, Program
from scanner.backend.device import Executable
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.backend.ir.form import UntranslatableError
from scanner.backend.kernels import Call, Load
from scanner.backend.llvm.executable import compile_natively
from scanner.common.arrays import Values


class _NativeOnly(Host):
    def executable(self, program: Program, call: Call) -> Executable:
        found = self._processor and compile_natively(program, call, self._processor, False)
        if not found or isinstance(found, str):
            raise UntranslatableError(found)
        return found


class _NoStep(Program):
    def prepare(self, parameters: Sequence[Array]) -> None:
        return None

    def step(self, state: Array, prepared: None, *, polynomials: bool) -> Array:
        return state


def natively(function: Callable[[Array], Array], rows: Values) -> Callable[[Values], Values] | None:
    """For float64 rows like these. None if native code cannot do it."""
    # Being opaque, it is cached under its own code.
    engine = Engine(_NoStep((None,), np.dtype(float), "", True, Clocks()), _NativeOnly())

    def rowwise(step: None, columns: Array) -> Array:
        return jax.vmap(function, in_axes=-1, out_axes=-1)(columns)

    def run(rows: Values) -> Values:
        found = engine.compute(rowwise, None, (engine.upload(rows.T),), load=Load.FEW)
        return np.moveaxis(engine.fetch(found), -1, 0)

    try:
        run(rows[:0])
    except UntranslatableError:
        return None
    return run
