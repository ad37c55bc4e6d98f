"""The window of a picture, and the coordinates in which curves are measured and interpolated.

The window is one unit wide in each. Near 0 a population's coordinate turns logarithmic, since
where an orbit goes next depends on whether it came down to 1e-5 or to 1e-10.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanner.common.arrays import Values, short_way

_KNEE = 0.05  # of the window's width, below which a population's coordinate is logarithmic
_DEEPEST = -100 * _KNEE  # a population of 1e-45
_SEEN = -4 * _KNEE  # one of 1e-3, which still shows
_LOOSENING = 0.03  # outside the window a gap may grow by this share of the distance


@dataclass(frozen=True)
class Window:
    """`gap` is the greatest between a curve's points within it."""

    low: Values
    high: Values
    circles: Values
    populations: Values
    gap: float

    @cached_property
    def _width(self) -> Values:
        return self.high - self.low

    @cached_property
    def turns(self) -> Values:
        """Each circle's length, or 0."""
        return self.circles / self._width

    @cached_property
    def corners(self) -> Values:
        scaled = np.array([self.low, self.high]) / self._width
        return np.where(self.populations, np.fmax(self.placed(scaled * self._width), _SEEN), scaled)

    def placed(self, states: Values) -> Values:
        """A population that is not positive has no place."""
        places = states / self._width
        for row in np.flatnonzero(self.populations):
            own = places[..., row] + _KNEE * np.log(-np.expm1(-places[..., row] / _KNEE))
            places[..., row] = np.where(own > _DEEPEST, own, np.nan)
        return places

    def states(self, places: Values) -> Values:
        states = places * self._width
        for row in np.flatnonzero(self.populations):
            states[..., row] = _KNEE * np.logaddexp(0, places[..., row] / _KNEE) * self._width[row]
        for row in np.flatnonzero(self.circles):
            states[..., row] %= self.circles[row]
        return states

    def slopes(self, states: Values) -> Values:
        """Of each state by its place."""
        soft = -np.expm1(-states / self._width / _KNEE)
        return self._width * np.where(self.populations, soft, 1)

    def offset(self, places: Values, origins: Values) -> Values:
        return short_way(places - origins, self.turns) if self.turns.any() else places - origins

    def beyond(self, places: Values) -> Values:
        """Returns the offset from the nearest place in the window."""
        return places - places.clip(*self.corners)

    def gaps(self, places: Values) -> Values:
        """Returns the greatest that is allowed at each."""
        return self.gap + _LOOSENING * size(self.beyond(places))

    def pixels(self, places: Values) -> Values:
        """Numbers the boxes of a plane that are one allowed gap wide."""
        beyond = self.beyond(places)
        further = np.sign(beyond) * np.log1p(_LOOSENING * np.abs(beyond) / self.gap) / _LOOSENING
        boxes = np.floor(np.nan_to_num((places - beyond) / self.gap + further)).astype(np.int64)
        return boxes[:, 0] * 2**31 + boxes[:, 1]

    def length(self, line: Values) -> float:
        """Of the part of a line that shows."""
        is_shown = size(self.beyond(line[1:])) == 0
        return float(np.nansum(size(self.offset(line[1:], line[:-1]))[is_shown]))


def size(offsets: Values) -> Values:
    return np.sqrt(np.einsum("...i,...i", offsets, offsets))
