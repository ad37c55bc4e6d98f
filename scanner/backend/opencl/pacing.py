"""Keeping launches short. A card that drives a display is reset if one lasts about two seconds."""

from scanner.compiler import Program

SECONDS = 0.2  # that a launch should last
# One thread's work in a launch, in the map's operations. At the 100 ns that one may take with its
# tangents in float64 on a gaming card, this is 0.4 s.
_THREAD_OPERATIONS = 2**22
_FIRST_OPERATIONS = 2**30  # in a kernel's first launch: a tenth of a second for the slowest GPU
_LEAST_OPERATIONS = 32  # a stage's own arithmetic counts too
_MOST_GROWTH = 4
_THREADS_A_UNIT = 128  # fewer than fill the device would end no sooner
_UNLIMITED = 2**42  # a CPU's driver has no watchdog, but an interrupt should still be heard


class Pace:
    """Learns how many cells one kernel can take in a launch. The split changes no result."""

    def __init__(self, program: Program, units: int, *, has_watchdog: bool) -> None:
        self._operations = max(program.operations, _LEAST_OPERATIONS)
        self._fewest, self._has_watchdog = units * _THREADS_A_UNIT, has_watchdog
        self._steps = (_FIRST_OPERATIONS if has_watchdog else _UNLIMITED) / self._operations

    def turns(self, steps: int) -> int:
        """How often a thread may repeat a stage of so many steps."""
        return max(1, _THREAD_OPERATIONS // (self._operations * max(steps, 1)))

    def cells(self, steps: int) -> int:
        return max(self._fewest, int(self._steps / max(steps, 1)))

    def record(self, steps: int, seconds: float) -> None:
        """A launch of so many steps in all took so long."""
        fitting = steps * min(SECONDS / max(seconds, 1e-9), _MOST_GROWTH)
        if self._has_watchdog:
            self._steps = fitting if seconds > SECONDS else max(self._steps, fitting)
