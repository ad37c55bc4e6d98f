"""Finding the number of steps after which a map's forcing repeats, in each cell.

The equations are run on stand-ins that know only how fast they grow with the step. A sine of such a
value repeats after a whole number of steps if its turns a step are a fraction, and `mod` likewise.
The forcing's period is the common denominator of all those fractions. If a growing value meets any
other operation, it never repeats. Unlike a trial of the map at a few states, this misses no branch.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from scanner.common import limits
from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.model.expression import Expression
from scanner.model.operations import Symbolic

_EXACT = 1e-14  # a rate is a fraction if it is one to this share: some tens of roundings
_TERMS = 20  # of a continued fraction, by which its denominator is past the limit on periods


@dataclass(frozen=True, eq=False)
class Trend(Symbolic):
    """A value that depends on the state or the step. Apart from what repeats, it gains `rate` in
    every step. A sine's `wave` is its turns a step, which double if it is then squared."""

    turns: list[Any]  # a step, of all that must repeat. Every value of one run shares this list.
    rate: Any = 0.0
    wave: Any = 0.0
    rank = 1

    def operate(self, operation: str, arguments: list[Any], xp: ModuleType) -> "Trend":
        first, last = arguments[0], arguments[-1]
        is_even = operation in ("abs", "cos") or (operation == "*" and first is last)
        is_even |= operation == "pow" and isinstance(last, float) and last % 2 == 0
        self.turns.extend(x.wave * (1 + is_even) for x in arguments if isinstance(x, Trend))
        rates = [x.rate if isinstance(x, Trend) else 0.0 for x in arguments]
        by_parameter = not isinstance(last, Trend)
        match operation:
            case "+" | "-" | "negate":
                return Trend(
                    self.turns, sum(rates) if operation == "+" else sum(rates[:-1]) - rates[-1]
                )
            case "*" if by_parameter or not isinstance(first, Trend):
                return Trend(self.turns, sum(rates) * (last if by_parameter else first))
            case "/" if by_parameter:
                return Trend(self.turns, np.where(rates[0] == 0, 0, np.divide(rates[0], last)))
            case "sin" | "cos":
                return Trend(self.turns, wave=rates[0] / (2 * math.pi))
            case "floor" | "ceil" | "round":
                # Halves round to even, so that repeats only after twice as long.
                self.turns.append(rates[0] / (2 if operation == "round" else 1))
                return Trend(self.turns, rates[0])
            case "mod" if by_parameter:
                self.close(rates[0], last)
            case "tan" | "cot" | "frac":
                self.close(rates[0], 1 if operation == "frac" else math.pi)
            case "pow" if isinstance(first, float) and first == -1:
                self.close(rates[1], 2)
            case _:
                for rate in rates:
                    self.close(rate, None)
        return Trend(self.turns)

    def close(self, rate: Any, length: Any) -> None:
        """A value of this rate goes round a circle of that length, or else must not grow."""
        self.turns.append(
            np.where(rate == 0, 0, np.nan if length is None else np.divide(rate, length))
        )


@dataclass(frozen=True)
class Period(Expression):
    """Of the forcing, as a definition like any other: a whole number, or 0 if it never repeats."""

    inputs: tuple[str, ...]
    turns: Callable[[Mapping[str, Any]], list[Any]]

    @property
    def names(self) -> tuple[str, ...]:
        return self.inputs

    def evaluate(self, values: Mapping[str, Any], xp: ModuleType = np) -> Values:
        period = np.ones((), np.int64)
        with np.errstate(all="ignore"):
            for turns in filter(np.any, self.turns(values)):
                period = np.lcm(period, _denominator(np.abs(np.asarray(turns, float))))
                period = np.where(period <= limits.PERIOD, period, 0)
        return period.astype(float)


@dataclass(frozen=True)
class Duration(Period):
    """The period of a flow's forcing, as a time; 0 if it never repeats."""

    def evaluate(self, values: Mapping[str, Any], xp: ModuleType = np) -> Values:
        if xp is not np:
            raise InputError("a slope by a parameter needs the flow's forcing_period. Give it.")
        return common_period(self.turns(values))


def common_period(turns: list[Any]) -> Values:
    """Returns the time in which all those turns in a unit of time are whole; 0 if there is none."""
    with np.errstate(all="ignore"):
        rates = np.abs(np.broadcast_arrays(0.0, *turns))
        slowest = np.where(rates > 0, rates, np.inf).min(axis=0)
        waves = np.lcm.reduce(_denominator(rates / slowest), axis=0)
        # Forcing that stands still has any period.
        period = np.where(slowest < np.inf, waves / slowest, waves)
    return np.where(waves <= limits.PERIOD, period, 0)


def _denominator(rate: Values) -> Values:
    """Of the first convergent of its continued fraction that equals it; 0 if there is none."""
    found, rest = np.zeros(rate.shape, np.int64), rate % 1
    before, whole = np.zeros_like(rate), np.ones_like(rate)
    for _ in range(_TERMS):
        turns = whole * rate
        fits = (np.abs(turns - turns.round()) <= _EXACT * turns) & (whole <= limits.PERIOD)
        found = np.where(fits & (found == 0), whole, found).astype(np.int64)
        term, rest = np.divmod(1 / rest, 1)
        before, whole = whole, term * whole + before
    return found
