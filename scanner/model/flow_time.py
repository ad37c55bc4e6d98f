"""What time does in a typed flow: the period of its forcing, its stimuli that do not repeat, and
the variables that are only clocks. `settling.py` has the method."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from scanner.model.complex_numbers import Complex, parts
from scanner.model.forcing import common_period
from scanner.model.lowering import ARRAYS
from scanner.model.map import STEP
from scanner.model.settling import NEVER, Course, Settling

_WHOLE = 1e-9  # a number of turns that misses a whole one by less is whole
_MOST_PERIODS = 2.0**24  # before the limit; later, the forcing's phase would lose its digits


class Timing(NamedTuple):
    """What a job's values make of a flow's time."""

    circles: Mapping[str, float] = {}  # of the clocks that are angles
    clocks: tuple[str, ...] = ()  # the others, which are replaced by the time
    repeats: bool | None = None  # the forcing does; None if no more is known than that it reads t
    prelude: float = 0.0  # see `Settling`
    limit_from: float = 0.0


class Results(NamedTuple):
    """Of a flow's expressions."""

    rates: list[Any]
    crossings: list[Any]  # of the events
    others: list[Any]


class TimedFlow(NamedTuple):
    variables: tuple[str, ...]
    complex: tuple[str, ...]
    parameters: tuple[str, ...]
    results: Callable[[tuple[Any, ...], Mapping[str, Any]], Results]

    def _run(self, values: Mapping[str, Any], known: Mapping[str, Any], time: Any) -> Results:
        settling = time.settling

        def stand_in(name: str) -> Any:
            if name in self.complex:
                return Complex(Course.of_state(settling), Course.of_state(settling))
            return known[name] if name in known else Course.of_state(settling)

        given = {name: values[name] for name in self.parameters} | {STEP: time, ARRAYS: np}
        with np.errstate(all="ignore"):
            return self.results(tuple(map(stand_in, self.variables)), given)

    def constant_rates(self, values: Mapping[str, Any]) -> dict[str, Any]:
        rates = self._run(values, {}, Course.of_state(Settling())).rates
        pairs = zip(self.variables, rates, strict=True)
        return {n: x for n, x in pairs if not isinstance(x, Course | Complex) and np.any(x)}

    def follow(
        self, values: Mapping[str, Any], clocks: tuple[str, ...], *, alone: str = ""
    ) -> tuple[Settling, list[Any]]:
        """Returns when the stimuli have settled, and the turns in a unit of time of what repeats.

        With `alone`, that variable takes the place of time, and the turns are for a unit of it.
        """
        settling, rates = Settling(), self.constant_rates(values) if clocks else {}
        known = {
            name: Course.of_clock(settling, values[name], rates.get(name, 0.0)) for name in clocks
        }
        time = Course.of_clock(settling)
        if alone:
            known, time = {alone: time}, Course.of_state(settling)
        found, turns = self._run(values, known, time), []
        for value in (part for x in (*found.rates, *found.others) for part in parts(x)):
            turns += value.closed() if isinstance(value, Course) else []
        for level in (x for x in found.crossings if isinstance(x, Course)):
            if level.history is None:
                turns += level.closed()
            else:  # as for t - 5, which passes 0 once
                settling.note(level.history, is_transient=True)
        return settling, turns


def find_timing(
    flow: TimedFlow, values: Mapping[str, Any], candidates: tuple[str, ...], period: Any
) -> Timing:
    """`values` holds a sample of the job's cells, `candidates` are the variables that neither wrap
    nor jump, and `period` is that of the forcing if the job declares it."""
    rates = flow.constant_rates(values)
    constant = [name for name in candidates if name in rates and len(rates) < len(flow.variables)]
    circles = {name: length for name in constant if (length := _circle(flow, values, name))}
    clocks = tuple(name for name in constant if name not in circles)
    if clocks and (timing := _with_clocks(flow, values, clocks, period)):
        return timing._replace(circles=circles)
    return (_with_clocks(flow, values, (), period) or Timing())._replace(circles=circles)


def _circle(flow: TimedFlow, values: Mapping[str, Any], name: str) -> float:
    """Returns the length after which the equations repeat in a variable, if all cells share one."""
    settling, turns = flow.follow(values, (), alone=name)
    if settling.followed_until or not any(map(np.any, turns)):
        return 0.0
    lengths = common_period(turns)
    return float(lengths.flat[0]) if np.ptp(lengths) <= 1e-14 * lengths.max() else 0.0


def _with_clocks(
    flow: TimedFlow, values: Mapping[str, Any], clocks: tuple[str, ...], period: Any
) -> Timing | None:
    settling, turns = flow.follow(values, clocks)
    repeats, found = any(map(np.any, turns)), common_period(turns) if period is None else period
    if not np.all(found > 0) or settling.limit_from >= NEVER:
        return None
    if repeats and settling.limit_from > _MOST_PERIODS * np.min(found):
        return None
    if clocks and not all(np.all(np.abs(x * found - np.round(x * found)) < _WHOLE) for x in turns):
        return None
    if not (clocks or settling.followed_until):
        return Timing()
    return Timing({}, clocks, repeats, settling.followed_until, settling.limit_from)
