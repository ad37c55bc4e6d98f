"""The bound on a search. A conservative map, or a large one, has cycles beyond counting.

It counts points and not seconds, so that the answer does not depend on the machine.
"""

import logging
from collections import Counter

from scanner.analysis.bifurcation.continuation import Path
from scanner.common.wording import in_words

log = logging.getLogger(__name__)

_IN_ALL, _LEAST = 60_000, 5000  # points, shared among the periods
_FOR_ENDS, _FOR_BIFURCATION = (
    30,
    8,
)  # what a path's ends cost, in points, and what locating one does
_FIRST = 3  # period 1 is sought on many lines, and gets so many shares
_LINE = 0.03  # of a period's share, for one line across a plane


class Budget:
    def __init__(self, share: float = _LINE * _IN_ALL / 3) -> None:
        self._share, self.spent = share, Counter[int]()
        self.cut_short: set[int] = set()  # the periods of which something was left out

    @classmethod
    def among(cls, periods: int) -> "Budget":
        return cls(max(_IN_ALL / max(periods, 3), _LEAST))

    def spend(self, path: Path, bifurcations: int) -> None:
        """A point of a large map costs more."""
        points = len(path.nodes) + _FOR_ENDS + _FOR_BIFURCATION * bifurcations
        self.spent[path.cycles.period] += points * (1 + path.cycles.stepper.dimension // 4)

    def is_spent(self, period: int) -> bool:
        """Is asked before more work is begun."""
        if is_spent := self.spent[period] > self._share * (_FIRST if period == 1 else 1):
            self.cut_short.add(period)
        return is_spent

    def add(self, other: "Budget") -> None:
        self.spent += other.spent
        self.cut_short |= other.cut_short

    def warn(self, steps: int) -> None:
        if periods := [str(period * steps) for period in sorted(self.cut_short)]:
            log.warning(
                "there are too many branches of period %s to follow them all, so some "
                "bifurcations are missing. Narrow the axes, or ask for fewer periods.",
                in_words(periods),
            )
