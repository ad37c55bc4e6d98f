"""The saddles of a map at one point of its parameters, their manifolds, and its critical curves.

Curves are `lines` of places in a `window`. `growing` maps them forwards, or backwards through the
`inverse`. `critical` finds where the map folds, and `choosing` the saddles that are worth drawing.
"""

import logging
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.bifurcation.saddles import Cycle
from scanner.analysis.bifurcation.sharing import arithmetic
from scanner.analysis.manifolds import choosing, critical, growing
from scanner.analysis.manifolds.choosing import Basins, states_of
from scanner.analysis.manifolds.inverse import Inverse
from scanner.analysis.manifolds.lines import crossings, is_known
from scanner.analysis.manifolds.window import Window, size
from scanner.common.arrays import Values
from scanner.common.tables import Table

log = logging.getLogger(__name__)

_USUAL_LENGTH = 12  # widths of the window
_FURTHEST = 4  # times the size of all that matters, beyond which a curve is not followed
_MOST_LOST = 0.02
_CLOUD, _CLOUD_STEPS, _FORESIGHT = 48**2, 24, 4


class Request(NamedTuple):
    """Its parts are described in `scanner.manifolds`."""

    periods: list[int] | None = None
    length: float | None = None
    gap: float = 2e-3
    images: int = 4
    window: dict[int, tuple[float, float]] | None = None  # by the variable's row
    basins: Basins | None = None


def find_manifolds(plain: PlainMap, request: Request) -> Table:
    with arithmetic():
        return _Search(plain, request).run()


class _Search:
    def __init__(self, plain: PlainMap, request: Request) -> None:
        self._plain, self._request = plain, request
        self._attractor = choosing.bounded(
            plain, plain.attractor(plain.job.model.kind.portrait_points)
        )
        given = request.window or {}
        self._saddles = choosing.saddles(
            plain, self._attractor, given, request.periods, request.basins
        )
        self._chosen = choosing.chosen(plain, self._saddles, request.periods, request.basins)
        held = np.vstack([self._attractor, *map(states_of, self._chosen)])
        low, high = choosing.window_round(plain, held, given)
        is_positive = plain.populations & (held >= 0).all(axis=0) & (high > 0)
        self._window = Window(low, high, plain.circles, is_positive, request.gap)
        self._held = self._window.placed(held)
        extent = np.nanmax(size(self._window.beyond(self._held)), initial=0)
        self._furthest = _FURTHEST * (1 + extent)
        self._forwards = growing.forwards(plain, self._window, self._furthest)
        self._is_plane = len(low) == 2

    def run(self) -> Table:
        window, request = self._window, self._request
        grown = self._manifolds()
        return {
            "window": self._named(np.array([window.low, window.high])),
            "attractor": self._named(self._attractor),
            "saddles": [self._described(x) | grown.get(x, {}) for x in self._saddles],
            "critical_curves": list(map(self._curve, self._critical())) if request.images else [],
        }

    def _manifolds(self) -> dict[Cycle, Table]:
        plain, window, length = self._plain, self._window, self._request.length
        usual = _USUAL_LENGTH / max(len(self._chosen), 1) ** 0.5
        forwards = growing.Growth(window, self._forwards, length or usual, plain.thrift)
        longest = length or (np.inf if self._request.basins else usual)
        backwards = growing.Growth(window, self._forwards, longest, plain.thrift)
        inverse = self._inverse() if self._is_plane and self._chosen else None
        found = {}
        for saddle in self._chosen:
            states = states_of(saddle)
            first = growing.segments(plain, window, states, is_stable=False)
            unstable = forwards.unstable(first)
            own = {"unstable": self._curve(unstable.line), "ends": {"unstable": unstable.end}}
            if inverse:
                first = growing.segments(plain, window, states, is_stable=True)
                stable = backwards.stable(first, inverse.sheets)
                met = crossings(unstable.line, stable.line, window)
                apart = size(window.offset(met[:, None], window.placed(states)))
                met = met[~(apart < window.gap / 10).any(axis=1)]
                own |= {"stable": self._curve(stable.line), "homoclinic": self._curve(met)}
                own["ends"]["stable"] = stable.end
            found[saddle] = own
        return found

    def _inverse(self) -> Inverse:
        """A stable manifold in the window may pass outside it, on its way to the saddle."""
        plain, window = self._plain, self._window
        low, high = window.corners
        starts = np.random.default_rng(0).uniform(low, high, (_CLOUD // plain.thrift, 2))
        places = window.placed(plain.orbits(window.states(starts), _CLOUD_STEPS))
        is_near = np.logical_and.accumulate(size(window.beyond(places)) < self._furthest)
        visited = np.vstack(
            [places[:-_FORESIGHT][is_near[_FORESIGHT:]], window.corners, self._held]
        )
        low, high = np.nanmin(visited, axis=0), np.nanmax(visited, axis=0)
        box = np.array([low, high]) + np.array([[-0.1], [0.1]]) * (high - low)
        box = np.where(window.turns > 0, [[0], [1]] * window.turns, box)
        inverse = Inverse(plain, window, box, self._held[len(self._attractor) :])
        if inverse.lost > _MOST_LOST:
            log.warning(
                "preimages cannot be found in about %.0f%% of the plane, where the map is nearly "
                "flat or folds very often. The stable manifolds may lack pieces.",
                100 * inverse.lost,
            )
        return inverse

    def _critical(self) -> list[Values]:
        if not self._is_plane:
            return []
        line, attractor = critical.fold_line(self._plain, self._window), self._attractor
        if len(line) and len(np.unique(attractor.round(8), axis=0)) > len(attractor) // 2:
            line = critical.within(line, self._window.placed(attractor))
        return critical.images(line, self._forwards, self._window, self._request.images)

    def _described(self, saddle: Cycle) -> Table:
        return {
            "period": saddle.period * self._plain.steps,
            "points": self._named(states_of(saddle)),
            "multipliers": [[x.real, x.imag] for x in saddle.multipliers.tolist()],
            **dict.fromkeys(("unstable", "stable", "homoclinic")),
            "ends": {},
        }

    def _curve(self, line: Values) -> Table:
        """It is broken where it passes round a circle."""
        states, circles = self._window.states(line), self._plain.circles
        wraps = (np.abs(np.diff(states, axis=0)) > circles / 2)[:, circles > 0].any(axis=1)
        is_line = not is_known(line).all()
        return self._named(np.insert(states, np.flatnonzero(wraps & is_line) + 1, np.nan, axis=0))

    def _named(self, states: Values) -> Table:
        return dict(zip(self._plain.job.model.labels, states.T, strict=True))
