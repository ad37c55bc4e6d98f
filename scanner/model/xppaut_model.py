"""A model that came from one of XPPAUT's files."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from scanner.common.errors import InputError
from scanner.model.equations import EquationModel
from scanner.model.lowering import ARRAYS
from scanner.model.map import STEP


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

    plain_remainders = ""  # the file and the lines that take their divisors as positive

    def _check_values(self, values: Mapping[str, Any]) -> None:
        if not self.plain_remainders:
            return
        arrays = _WithoutNegativeDivisors(
            f"{self.plain_remainders}: a divisor of mod is negative in some cell, where XPPAUT's "
            "mod is no remainder. Keep it positive, or write a - b*flr(a/b)."
        )
        given = {n: np.atleast_1d(values[n]) for n in (*self.variables, *self.parameters)}
        state = tuple(given[name] for name in self.variables)
        with suppress(ArithmeticError):
            self._named(state, given | {STEP: np.zeros(1), ARRAYS: arrays})
