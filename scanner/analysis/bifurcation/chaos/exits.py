"""Plain iteration of many orbits, to see whether they keep to an attractor's bands.

Each band has a box, which an orbit must be in on its turn. Past a crisis, orbits leave the boxes
now and then. Past a band merging they enter them out of turn.
"""

from typing import NamedTuple, Self

import numpy as np

from scanner.analysis.bifurcation.chaos.changes import Change
from scanner.analysis.bifurcation.conditions import generic
from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.common.arrays import Values, short_way

BOUNDARY, INTERIOR, MERGING = "boundary", "interior", "merging"

_ORBITS, _STEPS, _LEAST_LAPS = 48, 1024, 128
_SETTLING = 32  # laps of the bands
_SLACK = 0.1  # of a box's width
_RETREATS, _OVERSHOOT, _FINEST = (0, 1, 3, 8, 20), 12, 2**-8  # in cells
_DYING = 0.01  # of the least value of a variable that is always positive
_BESIDE = np.geomspace(1e-5, 1e-3, 5)  # of a box, from a cycle
_TRIES = ((1, 1), (6, 1), (36, 1), (36, 12))  # multiples of the distance, and of the steps
FURTHEST = 4e-3  # of an axis, to which the distance is raised


class Boxes(NamedTuple):
    """Their sides are offsets from a point of each band, so that they can lie across a seam."""

    centres: Values
    low: Values
    high: Values
    least: Values  # extinction can lie within a box, and is yet outside the band
    circles: Values

    @classmethod
    def round(cls, orbits: Values, bands: int, circles: Values) -> Self:
        """They are those of the median orbit, and infinite if most orbits escape."""
        laps = orbits.reshape(-1, bands, *orbits.shape[1:])
        centres = laps[-1, :, np.isfinite(laps[-1, -1]).all(axis=1).argmax()]
        offsets = _short_way(laps - centres[:, None], circles)
        below, above = (_median(x.max(axis=0), 1) for x in (-offsets, offsets))
        widths, sizes = below + above, _median(np.abs(laps[-1]).max(axis=0), 0)
        # A band may be flat in one variable.
        widest = np.nan_to_num(widths / (sizes + widths)).max(axis=1, keepdims=True)
        slack = _SLACK * (widths + widest * sizes / 5)
        least = np.where((centres > below) & (circles == 0), _DYING * (centres - below), -np.inf)
        return cls(centres, -below - slack, above + slack, least - centres, circles)

    @property
    def widths(self) -> Values:
        return self.high - self.low

    def hold(self, orbits: Values) -> Values:
        """Says for each state whether it is in the box whose turn it is."""
        turns = np.arange(len(orbits)) % len(self.centres)
        offsets = _short_way(orbits - self.centres[turns, None], self.circles)
        inside = (offsets >= np.maximum(self.low, self.least)[turns, None]) & (
            offsets <= self.high[turns, None]
        )
        return (
            np.logical_and.reduce(list(np.moveaxis(inside, -1, 0))) & np.isfinite(self.widths).all()
        )

    @property
    def with_extinction(self) -> Self:
        return self._replace(least=self.low)

    def hold_out_of_turn(self, orbits: Values) -> Values:
        each = (
            Boxes(
                self.centres[band], self.low[band], self.high[band], self.least[band], self.circles
            )
            for band in np.arange(len(self.low))[:, None]
        )
        return np.logical_or.reduce([box.hold(orbits) for box in each])


def _short_way(offsets: Values, circles: Values) -> Values:
    return short_way(offsets, circles) if circles.any() else offsets


def _median(values: Values, axis: int) -> Values:
    """An orbit that has escaped counts as infinitely far."""
    return np.median(np.nan_to_num(values, nan=np.inf, posinf=np.inf), axis)


class Exits(NamedTuple):
    """Orbits just past a change, each up to its first state outside the boxes."""

    place: Values
    orbits: list[Values]
    before: PlainMap  # just before it, where the rest belongs
    boxes: Boxes
    quiet: Values  # orbits that stay

    def leads_out(self, point: Values) -> bool:
        """Says whether orbits from one side of a cycle's point leave at once. The other cycles lie
        within the attractor, and it meets them all the time."""
        bands, offset = len(self.boxes.centres), generic(len(point)) * self.boxes.widths.min(axis=0)
        starts = point + np.outer(
            np.outer([1, -1], _BESIDE), offset / np.abs(generic(len(point))).max()
        )
        orbits = self.before.orbits(starts, 2 * _SETTLING * bands)
        stay = (self.boxes.hold(orbits[turn:]).all(axis=0).reshape(2, -1) for turn in range(bands))
        return not any((sides.mean(axis=1) > 0.5).all() for sides in stay)


def _length(plain: PlainMap, bands: int) -> int:
    return bands * max(_STEPS // min(plain.thrift, 2) // bands, _LEAST_LAPS)


def approach(plain: PlainMap, change: Change) -> Exits | None:
    """Follows the attractor towards the change, in ever shorter steps, until its orbits leave."""
    bands, count = change.bands, _ORBITS // min(plain.thrift, 3)
    length = _length(plain, bands)
    for retreat in _RETREATS:  # a chart takes a long transient for chaos
        offset, here = -float(retreat), plain.at(change.place - retreat * change.step)
        quiet = here.orbits(
            here.attractor(5 * bands * count)[:: 5 * bands], length + _SETTLING * bands
        )
        quiet = quiet[_SETTLING * bands :]
        is_spread = np.ptp(quiet[-bands], axis=0).max() > 1e-6 * np.abs(quiet[0]).max()
        if is_spread and (boxes := Boxes.round(quiet, bands, plain.circles)).hold(quiet).all():
            break
    else:
        return None
    stride, starts, found = 1.0, quiet[0], list[tuple[Values, list[Values]]]()
    while stride >= _FINEST:
        if offset > _OVERSHOOT:
            return None
        place = change.place + (offset + stride) * change.step
        orbits = plain.at(place).orbits(starts, length)
        if (is_held := boxes.hold(orbits)).all():
            offset += stride
            renewed = Boxes.round(orbits, bands, plain.circles)
            if (renewed.widths > 0.8 * boxes.widths).all():  # or else it is in a periodic window
                boxes, quiet, starts = renewed, orbits, orbits[4 * bands]
            continue
        first, beyond = is_held.argmin(axis=0), boxes.with_extinction.hold(orbits).argmin(axis=0)
        first = np.maximum(first, beyond)  # on its way past 0 an orbit has yet to linger there
        late = [orbits[: first[i] + 1, i] for i in np.flatnonzero(first > _SETTLING * bands // 2)]
        found, stride = [*found, (place, late)], stride / 2
    # Newton's method wants several orbits, and those nearest to the crisis.
    nearest = [orbit for _, late in found[::-1] for orbit in late]
    before = plain.at(change.place + offset * change.step)
    return Exits(found[-1][0], nearest, before, boxes, quiet) if nearest else None


def verdict(
    plain: PlainMap, normal: Values, starts: Values, path: Values, bands: int
) -> str | None:
    """Says what plain iteration shows on the two sides of this place, if it shows a crisis.

    On one side no orbit may leave an attractor that reaches to the connecting `path`. On the other
    some must. The sides are `normal` away, or further if nothing is seen there.
    """
    settling, most = _SETTLING * bands, max(FURTHEST / np.abs(normal).max(), 1)
    is_reached = True
    for further, longer in _TRIES:
        if longer > 1 and (plain.thrift > 1 or not is_reached):
            break
        places = (plain.place + way * min(further, most) * normal for way in (1, -1))
        steps = settling + longer * _length(plain, bands)
        sides = [plain.at(place).orbits(starts, steps)[settling:] for place in places]
        is_quiet = is_reached = False
        for before, after in (sides, sides[::-1]):
            boxes = Boxes.round(before, bands, plain.circles)
            is_held = boxes.hold(before)
            is_on = is_held[0]  # a start can lie beside the attractor, and outside its basin
            if is_on.mean() < 0.5 or not is_held[:, is_on].all():
                continue
            is_quiet = True
            if boxes.with_extinction.hold(path[:, None]).all():  # not so in a periodic window
                is_reached = True
                if (has_left := is_on & ~boxes.with_extinction.hold(after).all(axis=0)).any():
                    return _nature(boxes.with_extinction, after[:, has_left])
                if (is_on & ~boxes.hold(after)[-settling:].any(axis=0)).any():
                    return BOUNDARY
        if not is_quiet:
            break
    return None


def _nature(boxes: Boxes, orbits: Values) -> str:
    is_within = boxes.hold_out_of_turn(orbits)
    if is_within.all():
        return MERGING
    has_left = np.logical_or.accumulate(~is_within)
    return INTERIOR if is_within[has_left].mean() > 0.1 else BOUNDARY
