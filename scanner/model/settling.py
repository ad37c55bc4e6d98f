"""Finding when a flow's dependence on time has died away, and what still repeats after that.

The equations are run on stand-ins, as in `forcing.py`. A term of the time alone that does not
repeat, such as heav(t - 5) or exp(-t), is also computed at times that double. If it has a limit,
that takes its place. A brief pulse could fall between two of those times, but the term t - c from
which it is built changes sign there. So every term's last change of sign counts as well.
"""

from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from scanner.model.forcing import Trend
from scanner.model.operations import Symbolic, apply

_TIMES = 2.0 ** np.arange(-20, 51)
NEVER = _TIMES[-6]  # what settles later than this cannot be told from what goes on for ever
_SETTLED, _NEARLY_SETTLED = 1e-12, 1e-3  # shares of a term's greatest size
# An exponential has settled by this multiple of the time when it nearly has. A power of t has not.
_PATIENCE = 8


@dataclass
class Settling:
    """The times are the latest in any cell, and 0 if nothing needs to die away."""

    followed_until: float = 0.0  # the equations are integrated as they stand for so long
    limit_from: float = 0.0  # from here on they no longer change
    _last_sign_change: float = field(default=0.0, repr=False)
    _has_transient: bool = field(default=False, repr=False)

    def note(self, history: Any, *, is_transient: bool) -> bool:
        """Takes in a term's values at the doubling times, and returns whether it has a limit."""
        last, size = history[..., -1:], np.abs(history).max(axis=-1, keepdims=True)
        changes = np.abs(history - last)
        has_limit = bool(np.isfinite(size).all() and _after(changes > _SETTLED * size) < NEVER)
        self._last_sign_change = max(self._last_sign_change, 2 * _after(history * last < 0))
        self._has_transient |= is_transient
        if has_limit:
            settled, nearly = (_after(changes > x * size) for x in (_SETTLED, _NEARLY_SETTLED))
            self.followed_until = max(self.followed_until, min(settled, _PATIENCE * nearly))
            self.limit_from = max(self.limit_from, settled)
        if self._has_transient:
            self.followed_until = max(self.followed_until, self._last_sign_change)
            self.limit_from = max(self.limit_from, self.followed_until)
        return has_limit


def _after(flags: Any) -> float:
    """Returns the first time after the last that is flagged in any cell."""
    places = np.flatnonzero(flags.reshape(-1, len(_TIMES)).any(axis=0))
    return 2 * float(_TIMES[places[-1]]) if places.size else 0.0


@dataclass(frozen=True, eq=False)
class Course(Symbolic):
    """A value that depends on the state or the time."""

    settling: Settling  # every value of one run shares it
    late: Any  # what it is in the end: a `Trend`, or else numbers
    history: Any = None  # at the doubling times, on a last axis, if it has no state and no period
    turns: tuple[Any, ...] = ()  # of all that must repeat in it
    rank = 1

    @classmethod
    def of_state(cls, settling: Settling) -> "Course":
        return cls(settling, Trend([]))

    @classmethod
    def of_clock(cls, settling: Settling, start: Any = 0.0, rate: Any = 1.0) -> "Course":
        return cls(settling, Trend([], rate), _over_time(start) + _over_time(rate) * _TIMES)

    def operate(self, operation: str, arguments: list[Any], xp: ModuleType) -> "Course":
        added: list[Any] = []
        lates = {id(x): _late(x, added) for x in arguments}  # a square must be known as one
        late = apply(operation, [lates[id(x)] for x in arguments], xp)
        turns = _surviving_turns(operation, arguments)
        histories = [x.history if isinstance(x, Course) else _over_time(x) for x in arguments]
        new = [x for x in added if np.any(x)]
        repeats = any(np.isfinite(x).all() for x in new) or np.any(
            np.nan_to_num(getattr(late, "wave", 0))
        )
        if repeats or any(history is None for history in histories):
            if operation == "*" and any(_vanishes(x).all() for x in arguments):
                return Course(self.settling, 0.0)
            return Course(self.settling, late, None, (*turns, *new))
        history = _without_overflow(apply(operation, histories, np))
        is_straight = (
            isinstance(late, Trend) and not new and np.isfinite(late.rate + late.wave).all()
        )
        if self.settling.note(history, is_transient=not is_straight):
            return Course(self.settling, history[..., -1], history)
        return Course(self.settling, late if is_straight else Trend([], np.nan), history)

    def closed(self, length: Any = None) -> list[Any]:
        """Lists the turns of a result, which may grow only round a circle of that length."""
        turns = list(self.turns)
        if isinstance(self.late, Trend):
            turns.append(self.late.wave)
            Trend(turns).close(self.late.rate, length)
        return turns


def _over_time(value: Any) -> Any:
    return value if isinstance(value, float) else np.asarray(value, float)[..., None]


def _late(value: Any, turns: list[Any]) -> Any:
    late = value.late if isinstance(value, Course) else value
    return Trend(turns, late.rate, late.wave) if isinstance(late, Trend) else late


def _vanishes(value: Any) -> Any:
    """Says, for each cell, whether a term has died away."""
    if not isinstance(value, Course) or isinstance(value.late, Trend):
        return np.False_
    size = 0 if value.history is None else np.abs(value.history).max(axis=-1)
    return np.asarray(np.abs(value.late) <= _SETTLED * size)


def _surviving_turns(operation: str, arguments: list[Any]) -> tuple[Any, ...]:
    """A factor that dies away silences the other, and a test that settles picks one branch."""
    silenced = [np.False_] * len(arguments)
    if operation == "*":
        silenced = [_vanishes(x) for x in reversed(arguments)]
    elif operation in ("if", "where", "else"):
        then, test = (0, 1) if operation == "else" else (1, 0)
        if isinstance(arguments[test], Course) and not isinstance(arguments[test].late, Trend):
            silenced[then], silenced[2] = _vanishes(arguments[test]), ~_vanishes(arguments[test])
    pairs = ((x, off) for x, off in zip(arguments, silenced, strict=True) if isinstance(x, Course))
    found = (np.where(off, 0, turn) if off.any() else turn for x, off in pairs for turn in x.turns)
    return tuple({id(turn): turn for turn in found}.values())


def _without_overflow(history: Any) -> Any:
    """Carries the last number on through inf/inf and inf*0, which the kernels avoid."""
    places = np.where(np.isnan(history), 0, np.arange(len(_TIMES)))
    return np.take_along_axis(history, np.maximum.accumulate(places, axis=-1), axis=-1)
