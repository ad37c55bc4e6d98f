"""A flow's continuous path between its samples, for a picture.

Each point of it is a cell of its own, which the scan's integrator takes from the sample before. So
the path stays on the samples even in chaos, and has every switch and event that the scan had. The
points are spread over the integrator's own steps, which are short where much happens.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from scanner.backend.blocks import BlockMap
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.stepping import OF_FLOWS
from scanner.backend.engine import Engine
from scanner.common.arrays import Values

_MOST_PIECES = 400  # of one stretch; a longer one has several steps in each
_MOST_AT_THE_END = 1000  # steps of a stretch that finds no sample, and can be far longer
# Within a piece. Its ends are just inside it, so that both sides of a jump are drawn.
_SHARES = np.linspace(1e-4, 1 - 1e-4, 9)


class Path(NamedTuple):
    times: Values
    states: Values  # with shape (variable, time)
    samples: Values  # the places of the samples among the times


def part_way(step: BlockMap, state: Array, trials: Array, until: Array) -> tuple[Array, ...]:
    return step.of_flow(FlowProgram.part_way, state, trials, until)


class PathTracer:
    def __init__(self, engine: Engine, parameters: Values) -> None:
        assert engine.program.flow
        self._engine, self._parameters = engine, parameters[:, None]
        self._max_steps = engine.program.flow.max_steps
        self._circles = np.array([[length or 0] for length in engine.program.circles[:-1]])

    def through(self, states: Values) -> Path:
        """Follows successive states of an orbit, up to the first that has no next sample."""
        times, points, places, now = [np.zeros(0)], [np.zeros((len(states) - 1, 0))], [], 0.0
        goes_on = OF_FLOWS.is_sample(states[:, 1:])
        count = len(goes_on) if goes_on.all() else goes_on.argmin() + 1
        stretches = self._stretches(states[:, :count], goes_on[:count])
        for index, state in enumerate(states.T[: 1 + goes_on[:count].sum()]):
            if OF_FLOWS.is_sample(state):
                places.append(sum(map(len, times)))
            times.append(np.array([now]))
            points.append(state[:-1, None])
            if index < count:
                own_times, own_points = stretches[index]
                began = own_times.min(initial=0)  # before 0 if there is a prelude
                times.append(now + own_times - began)
                points.append(own_points)
                now += float(OF_FLOWS.elapsed(states[:, index + 1])) - began
        whole = np.hstack(points).astype(float)
        wrapped = np.mod(whole, self._circles, out=whole, where=self._circles > 0)
        return Path(np.concatenate(times), wrapped, np.array(places, int))

    def _stretches(self, starts: Values, arrives: Values) -> list[tuple[Values, Values]]:
        """Returns the times and the points that follow each start."""
        if not starts.size:
            return []
        limits = np.where(arrives, self._max_steps, min(self._max_steps, _MOST_AT_THE_END))
        totals = self._run(starts, [[limit] for limit in limits], [[np.inf]] * len(limits))
        trials = [self._spread(float(total[2][0])) for total in totals]
        ends = self._run(starts, trials, [np.full_like(own, np.inf) for own in trials])
        knots = [np.unique(np.append(x[1], x[1].min(initial=0))) for x in ends]
        wanted = [(x[:-1, None] + np.diff(x)[:, None] * _SHARES).ravel() for x in knots]
        found = self._run(starts, [np.full_like(own, self._max_steps) for own in wanted], wanted)
        return [
            (time[kept], point[:, kept])
            for point, time, _ in found
            for kept in [np.isfinite(point).all(axis=0)]
        ]

    def _spread(self, total: float) -> Values:
        """The steps of a prelude count as fractions, and the first piece is as short as can be."""
        is_whole = total.is_integer() and total <= _MOST_PIECES
        return np.linspace(1e-3, total, int(total) + 1 if is_whole else _MOST_PIECES)

    def _run(self, starts: Values, trials: list, untils: list) -> list[tuple[Values, ...]]:
        counts = list(map(len, trials))
        per_cell = (np.repeat(starts, counts, axis=1), *map(np.concatenate, (trials, untils)))
        parameters = np.repeat(self._parameters, sum(counts), axis=1)
        found = self._engine.run(part_way, parameters, [x.astype(float) for x in per_cell])
        return list(zip(*(np.split(x, np.cumsum(counts)[:-1], -1) for x in found), strict=True))
