"""Models in XPPAUT's .ode format (Ermentrout 2002, doi:10.1137/1.9780898718195).

Where its manual is silent, they mean what XPPAUT 6.11 does with them.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.model.equations import EquationModel
from scanner.model.lowering import ARRAYS
from scanner.model.map import STEP
from scanner.model.xppaut.expression import names_in
from scanner.model.xppaut.meaning import as_tables
from scanner.model.xppaut.statements import read_statements


def read_ode(text: str, where: str, job_names: Iterable[str]) -> tuple[Table, str]:
    """Returns the tables of a model file, and `XppautModel.remainders`."""
    model = read_statements(text, where, job_names)
    lines = (*model.equations.values(), *model.terms.values())
    numbers = sorted({line.number for line in lines if "mod" in names_in(line.text)})
    remainders = f"{where}, line {' or '.join(map(str, numbers))}" if numbers else ""
    return as_tables(model, where), remainders


class _WithoutNegativeDivisors:
    """Stands in for NumPy."""

    def __init__(self, message: str) -> None:
        self._message = message

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def mod(self, value: Any, divisor: Any) -> Any:
        if np.any(divisor < 0):
            raise InputError(self._message)
        return np.mod(value, divisor)


class XppautModel(EquationModel):
    """XPPAUT's `mod` is the scanner's only for a positive divisor, and a job can change that."""

    remainders = ""  # names the lines that use it

    def _check_values(self, values: Mapping[str, Any]) -> None:
        if not self.remainders:
            return
        arrays = _WithoutNegativeDivisors(
            f"{self.remainders}: a divisor of mod is negative in some cell, where XPPAUT's "
            "mod is no remainder. Keep it positive, or write a - b*flr(a/b)."
        )
        given = {n: np.atleast_1d(values[n]) for n in (*self.variables, *self.parameters)}
        state = tuple(given[name] for name in self.variables)
        self._named(state, given | {STEP: np.zeros(1), ARRAYS: arrays})
