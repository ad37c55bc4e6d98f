"""Classifying the orbits of a fractional map, by what they tend to.

The start keeps a pull on the orbit, which is its offset from the orbit's mean times
n^-ν/Γ(1 - ν). At ν = 0.3 a million steps leave 1% of it. So the transient is the true orbit's, and
the pull is then let go by stages. In each, the modes lose their mean, as if the orbit had always
been about where it is. That changes no limit, and brings the orbit to one geometrically.

A periodic limit is then confirmed by `limits.py`. Other orbits are judged by their largest exponent
and by their range, in the rounds that an ordinary map has.
"""

import logging
from typing import Any

import jax
import numpy as np

from scanner.backend.compiler.fractional import FractionalProgram
from scanner.backend.engine import Engine
from scanner.backend.kernels import Kernel
from scanner.common import limits as bounds
from scanner.common.arrays import Values
from scanner.common.warning import once_a_scan
from scanner.measures import averaging
from scanner.measures.orbit.fates import Fates, as_bits
from scanner.measures.orbit.fractional import limits, running
from scanner.measures.orbit.fractional.running import State, Window
from scanner.measures.orbit.sampling import STRIDE, pieces
from scanner.measures.orbit.settings import Regime, Settings
from scanner.measures.orbit.verdicts import E_FOLDS, Round, rounds

log = logging.getLogger(__name__)

_LONGEST_LAUNCH = 2**14  # steps
_SHARES = (0.3, 0.4, 0.5, 0.7, 1, 1, 1, 1)  # of the pull; a sudden loss could throw an orbit off
_STAGES_A_WINDOW, _SHORTEST_STAGE = 32, 64
_BORROWED_SIZE = 1e-2  # of its past peak, by a variable that tends to 0
_SAME_RANGE = 0.02  # in the two halves of a window on a torus
_CLEAR_ERRORS = 4
_LEAST_WIDTH = 1e-2  # of a torus, in units of size


def classify(engine: Engine, parameters: Values, start: Values, settings: Settings) -> Fates:
    """Takes and returns NumPy arrays."""
    with np.errstate(all="ignore"):
        return _Orbits(engine, parameters, start, settings).classified()


@once_a_scan
def _warn_of_negative(digest: str) -> None:
    log.warning(
        "a population is negative on some attractors. A fractional difference does not keep it "
        "above 0, even if the ordinary map does. The fields min_NAME show where."
    )


def _picked(record: Any, places: Values) -> Any:
    return jax.tree.map(lambda x: x[..., places], record)


class _Orbits:
    """`_open` lists the cells that have no verdict yet. `_window` holds just those."""

    def __init__(
        self, engine: Engine, parameters: Values, start: Values, settings: Settings
    ) -> None:
        assert isinstance(engine.program, FractionalProgram)
        self._engine, self._orders = engine.over_period, engine.program.orders
        self._parameters, self._settings = parameters, settings
        count, cells = len(self._orders), start.shape[-1]
        self._longest = min(settings.max_period, 2 * bounds.DENSE_DIMENSION // count)
        state = State(start[:count], start[count:].reshape(count, -1, cells))
        # The tangent leaves the start alone, so it dies away fast wherever there is a cycle.
        kick = np.cos(np.arange(count))[:, None] * np.ones(cells)
        tangent = State(kick, kick[:, None] * np.eye(state.modes.shape[1], 1))
        self._open, self._peak = np.arange(cells), np.abs(start[:count])
        self._window = self._begun(state, tangent, np.zeros(cells))
        exponent, error = np.full((2, cells), np.nan)
        self._fates = Fates(
            np.full(cells, Regime.DIVERGENT, np.int8),
            np.zeros(cells, np.int16),
            exponent,
            error,
            as_bits(np.zeros((count, cells), bool), settings.populations),
            np.zeros(cells, np.int8),
            np.zeros(cells, bool),
            parameters,
            *np.full((5, *start.shape), np.nan),
        )

    def classified(self) -> Fates:
        transient, usual = self._settings.transient, 0
        for first in range(0, transient, _LONGEST_LAUNCH):
            self._move(running.advance, min(transient - first, _LONGEST_LAUNCH))
        for this in rounds(self._settings, self._engine.program.kind):
            steps = int(this.steps)
            stage = max(steps // _STAGES_A_WINDOW, _SHORTEST_STAGE)
            for share in (1.0,) * 4 if usual else _SHARES:
                self._move(running.forget, min(stage, _LONGEST_LAUNCH), float(share))
            usual = usual if this.is_late and usual else steps
            self._look_for_limits()
            self._sample(steps, usual)
            self._judge(this, self._look_for_limits())
            if not self._open.size:
                break
        rows = [row for own in self._settings.populations for row in own]
        if (self._fates.low[rows] < -_BORROWED_SIZE * self._fates.size[rows]).any():
            _warn_of_negative(self._engine.program.digest)
        return self._fates

    def _run(self, kernel: Kernel, record: Any, steps: int, *shared: Any) -> Any:
        engine = self._engine
        parameters, record = jax.tree.map(engine.upload, (self._parameters[:, self._open], record))
        return engine.fetch(
            engine.compute(kernel, parameters, (record,), shared, steps=steps, orders=self._orders)
        )

    def _move(self, kernel: Kernel, steps: int, *shared: Any) -> None:
        if self._open.size:
            state = self._run(kernel, self._window.state, steps, steps, *shared)
            self._window = self._window._replace(state=state)
            self._keep((np.abs(state.variables) <= self._settings.escape).all(axis=0))

    def _keep(self, is_open: Values) -> None:
        if not is_open.all():
            self._open, self._window, self._peak = _picked(
                (self._open, self._window, self._peak), is_open
            )

    @staticmethod
    def _begun(state: State, tangent: State, growth: Values) -> Window:
        ends = (np.full((2, *state.variables.shape), end) for end in (np.inf, -np.inf))
        sums = np.zeros((averaging.SUMS, len(growth))), np.zeros_like(state.variables)
        return Window(state, tangent, growth, *sums, *ends)

    def _sample(self, steps: int, usual: int) -> None:
        self._window = self._begun(*self._window[:3])
        for piece in pieces(steps // STRIDE, usual // STRIDE) if self._open.size else ():
            self._window = self._run(running.sample, self._window, piece.ends[2] * STRIDE, piece)

    def _size(self, magnitude: Values) -> Values:
        self._peak = np.fmax(self._peak, magnitude)
        return np.maximum(np.maximum(magnitude, _BORROWED_SIZE * self._peak), 1e-100)

    def _look_for_limits(self) -> Values:
        """Returns the gap of each closest return, for the cells that stay open."""
        if not self._open.size:
            return np.zeros(0)
        state, parts = self._window.state, []
        for _ in range(0, 2 * self._longest, running.RECORDED):
            state, part = self._run(running.record, state, running.RECORDED)
            parts.append(part)
        recent, parameters = np.concatenate(parts), self._parameters[:, self._open].T
        size = self._size(np.abs(recent).max(axis=0))
        lags, gaps = limits.closest_returns(recent, size, self._longest)
        is_open = (np.abs(recent) <= self._settings.escape).all(axis=(0, 1))
        for lag in np.unique(lags[lags > 0]):
            some = np.flatnonzero(lags == lag)
            given = parameters[some], parameters[some][:, self._orders]
            lap = np.moveaxis(recent[-lag:, :, some], -1, 0)
            period, points, whole, exponent = limits.confirm(
                self._engine, *given, lap, size.T[some]
            )
            ranges = (summary(points, axis=1).T for summary in (np.mean, np.min, np.max))
            found = _picked((period, exponent, whole.T, size[:, some], *ranges), period > 0)
            self._write(some[period > 0], Regime.PERIODIC, *found[:2], 0, *found[2:])
            is_open[some] &= period == 0
        self._keep(is_open)
        return gaps[is_open]

    def _judge(self, this: Round, gaps: Values) -> None:
        (state, _, growth, growths, mean, low, high), steps = self._window, this.steps
        if not self._open.size:
            return
        exponent, error = averaging.estimate(growths)
        size, (earlier, later) = self._size(np.maximum(-low, high).max(axis=0)), high - low
        is_steady = (np.abs(later - earlier) <= _SAME_RANGE * later + 1e-6 * size).all(axis=0)
        is_steady &= (later > _LEAST_WIDTH * size).any(axis=0)
        spreading = (
            np.log(np.fmax(later / np.fmax(earlier, 1e-6 * size), 1)).max(axis=0) * 2 / steps
        )
        least = np.maximum(np.maximum(_CLEAR_ERRORS * error, E_FOLDS / steps), 2 * spreading)
        is_flat = (np.abs(exponent) < this.zero) & (error < 5 * this.zero)
        # An orbit that creeps towards a cycle has a tiny exponent too. But that has a clear sign,
        # or the returns are so close that the window could not take them round a torus.
        is_flat &= np.abs(exponent) < np.maximum(_CLEAR_ERRORS * error, this.zero / 10)
        is_flat &= gaps * steps > (later / size).max(axis=0)
        cases = {
            Regime.CHAOTIC: exponent > least,
            Regime.LONG_PERIOD: is_steady & ~(growth > -E_FOLDS) & this.is_late,
            Regime.QUASIPERIODIC: is_steady & is_flat & (growth > -E_FOLDS / 2),
        }
        regime = np.select(list(cases.values()), list(cases), Regime.UNDECIDED)
        is_done = (regime > 0) | this.is_last
        whole = np.vstack([state.variables, state.modes.reshape(-1, len(regime))])
        found = (regime, 0 * regime, exponent, error, whole, size, mean, low.min(0), high.max(0))
        self._fates.is_slow[self._open[is_done]] = this.is_late
        self._write(np.flatnonzero(is_done), *_picked(found, is_done))
        self._keep(~is_done)

    def _write(self, places: Values, *found: Any) -> None:
        fates, cells, count = self._fates, self._open[places], len(self._orders)
        for name, value in zip(("regime", "period", "exponent", "error"), found, strict=False):
            getattr(fates, name)[cells] = value
        point, size, mean, low, high = found[4:]
        # A mode has the size of its variable, and its range is of no interest.
        fates.point[:, cells] = point
        fates.size[:, cells] = np.vstack([size, np.repeat(size, len(point) // count - 1, axis=0)])
        for rows, own in ((fates.mean, mean.clip(low, high)), (fates.low, low), (fates.high, high)):
            rows[:, cells] = np.vstack([own, point[count:]])
        is_gone = np.maximum(-low, high) <= 1e-4 * size
        fates.extinct[:, cells] = as_bits(is_gone, self._settings.populations)
