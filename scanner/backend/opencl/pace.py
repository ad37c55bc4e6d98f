"""Sizing a kernel's launches so that each lasts a fraction of a second. It changes no result."""

SECONDS = 0.2  # that a launch should last at most
# The instructions of one thread. At the 40 ns that one may take in float64 on a gaming card, the
# most last 0.17 s. With less than the least, saving and loading would be much of the work.
_MOST_BUDGET, LEAST_BUDGET = 2**22, 2**17
_MOST_GROWTH = 4
_THREADS_A_UNIT = 128  # fewer than fill the device would end no sooner
_CPU_BUDGET = 2**30  # a CPU's driver has no watchdog, but an interrupt should still be heard


class Pace:
    """Learns how many instructions a device can execute of one kernel in `SECONDS`.

    The threads of a launch and their budgets are chosen so that this holds even if every thread
    spends all of its budget.
    """

    def __init__(self, units: int, *, has_watchdog: bool) -> None:
        self._fewest, self._has_watchdog = units * _THREADS_A_UNIT, has_watchdog
        self._work: float = self._fewest * (_MOST_BUDGET if has_watchdog else _CPU_BUDGET)

    def threads(self, budget: int) -> int:
        """Says how many threads a launch can have, if each should get so many instructions."""
        return max(self._fewest, int(self._work / budget))

    def budget(self, threads: int) -> int:
        most = _MOST_BUDGET if self._has_watchdog else _CPU_BUDGET
        return min(most, int(self._work / max(threads, self._fewest)))

    def record(self, threads: int, mean_spent: float, seconds: float) -> None:
        """Learns from a launch whose threads executed so many instructions each."""
        if not self._has_watchdog:
            return
        if seconds > SECONDS:
            self._work *= SECONDS / seconds
        else:
            fitting = max(threads, self._fewest) * mean_spent * SECONDS / max(seconds, 1e-9)
            self._work = max(self._work, min(fitting, _MOST_GROWTH * self._work))
