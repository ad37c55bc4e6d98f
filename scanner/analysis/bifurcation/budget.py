"""The bound on a search. A conservative map, or a large one, has cycles beyond counting.

It counts points and not seconds, so that the answer does not depend on the machine.
"""

import logging
from collections import Counter

from scanner.analysis.bifurcation.continuation import Path

log = logging.getLogger(__name__)

_IN_ALL, _LEAST = 60_000, 5000  # points, shared among the periods
_FOR_ENDS = 30  # a path's ends cost as much as so many points
_FIRST = 3  # period 1 is sought on many lines, and gets so many shares


class Budget:
    def __init__(self, periods: int = 12) -> None:
        self._share, self.spent = max(_IN_ALL // max(periods, 3), _LEAST), Counter[int]()
        self.exhausted: set[int] = set()  # the periods of which something was left out

    def spend(self, path: Path) -> None:
        self.spent[path.cycles.period] += len(path.nodes) + _FOR_ENDS

    def is_spent(self, period: int) -> bool:
        """Is asked before more work is begun."""
        if self.spent[period] > self._share * (_FIRST if period == 1 else 1):
            self.exhausted.add(period)
        return period in self.exhausted

    def add(self, other: "Budget") -> None:
        self.spent += other.spent
        self.exhausted |= other.exhausted

    def warn(self, steps: int) -> None:
        if self.exhausted:
            log.warning(
                "period %s has too many branches to follow them all, so some bifurcations are "
                "missing. Narrow the axes, or ask for fewer periods.",
                " and ".join(
                    ", ".join(str(p * steps) for p in sorted(self.exhausted)).rsplit(", ", 1)
                ),
            )
