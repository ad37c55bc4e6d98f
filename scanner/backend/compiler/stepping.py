"""What a state says of the step that led to it: how long that took, and why an orbit ended.

Maps and flows answer the same questions here. A state is a NumPy or JAX array with a row for each
variable. No other module knows how the answers are held in it.
"""

from enum import IntEnum
from typing import Any

State = Any


class Outcome(IntEnum):
    """An orbit that has ended stays where it is, and its further steps cost nothing."""

    GOING = 0
    UNDEFINED = 1  # it overflowed, or left the domain of its equations
    AT_REST = 2  # it was put on the equilibrium that it tends to
    OUT_OF_STEPS = 3  # the integrator found no next sample
    CHATTER = 4  # its events came ever faster
    OUT_OF_STEPS_EARLY = 5  # the integrator did not get past a stimulus that does not repeat


class Stepping:
    """A map's step takes one unit of time, and its orbit ends only by becoming undefined."""

    def elapsed(self, state: State) -> State:
        """Returns the time since the state before. Of a mean of states, it is the mean time."""
        return state.__array_namespace__().ones_like(state[0])

    def outcome(self, state: State) -> State:
        xp = state.__array_namespace__()
        return xp.where(xp.isfinite(state).all(axis=0), self._reason(state), Outcome.UNDEFINED)

    def has_stopped(self, state: State) -> State:
        """Says whether the orbit has ended at a finite point."""
        return False

    def is_sample(self, state: State) -> State:
        """Says whether a step led here, and the next can follow. A flow's start is no sample."""
        return self.outcome(state) == Outcome.GOING

    def resumed(self, state: State) -> State:
        """Returns a state from which an orbit that has stopped goes on."""
        return state

    def _reason(self, state: State) -> State:
        return Outcome.GOING.value


class FlowStepping(Stepping):
    """A flow's state is a point and one more row. That holds the time since the last sample, or 0
    at the start, or minus the `Outcome` of an orbit that has stopped."""

    def elapsed(self, state: State) -> State:
        return state[-1]

    def has_stopped(self, state: State) -> State:
        return state[-1] < 0

    def is_sample(self, state: State) -> State:
        return state[-1] > 0

    def resumed(self, state: State) -> State:
        xp = state.__array_namespace__()
        return self.sampled(state[:-1], xp.where(self.has_stopped(state), 1, state[-1]))

    def sampled(self, point: State, elapsed: State) -> State:
        xp = point.__array_namespace__()
        return xp.concatenate([point, (xp.zeros_like(point[0]) + elapsed)[None]])

    def stopped(self, point: State, outcome: State) -> State:
        return self.sampled(point, -outcome)

    def _reason(self, state: State) -> State:
        return state.__array_namespace__().where(self.has_stopped(state), -state[-1], 0)


OF_MAPS, OF_FLOWS = Stepping(), FlowStepping()
