"""Any JAX function of a row of numbers, run as a kernel whose cells are the rows."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from scanner.backend.compiler.program import Clocks, Program
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.backend.kernels import Load
from scanner.common.arrays import Values


class _NoStep(Program):
    def prepare(self, parameters: Sequence[Array]) -> None:
        return None

    def step(self, state: Array, prepared: None, *, polynomials: bool) -> Array:
        return state


def compiled(function: Callable[[Array], Array], variables: int) -> Callable[[Values], Values]:
    """Takes float64 rows. `variables` counts those of the model, which says what to unroll."""
    # Being opaque, it is cached under its own code.
    engine = Engine(_NoStep((None,) * variables, np.dtype(float), "", True, Clocks()), Host())

    def rowwise(step: None, columns: Array) -> Array:
        return jax.vmap(function, in_axes=-1, out_axes=-1)(columns)

    def run(rows: Values) -> Values:
        found = engine.compute(rowwise, None, (engine.upload(rows.T),), load=Load.FEW)
        return np.moveaxis(engine.device.download(found), -1, 0)

    return run
