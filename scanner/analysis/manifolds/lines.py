"""Lines of places, in which a row of NaN parts two pieces: their images, and their crossings."""

from collections.abc import Callable, Iterable
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from scanner.analysis.manifolds.window import Window, size
from scanner.common.arrays import Values

# Takes places, and for each a place near its image or NaN. It gives NaN where there is no image.
Move = Callable[[Values, Values], Values]

_SAG = 1 / 200  # of a chord from its arc, as a share of the allowed gap
_END = 0.05  # of the allowed gap: a line has come so near to where its image ends
_SHORTEST = 1e-9  # a segment this short whose image is still long lies across a jump
_MOST_RETRIES = 64
_MOST_WAITING = 2**20  # segments


def is_known(line: Values) -> Values:
    return np.isfinite(line.sum(axis=-1))


def joined(lines: Iterable[Values], dimension: int) -> Values:
    none = np.full((1, dimension), np.nan)
    return tidied(np.concatenate([none, *(part for line in lines for part in (line, none))]))


def tidied(line: Values) -> Values:
    """Leaves out lone points, and all but one row between two pieces."""
    known = np.pad(is_known(line), 1)
    known = known[1:-1] & (known[:-2] | known[2:])
    return np.where(known[:, None], line, np.nan)[known | np.pad(known, (1, 0))[:-1]]


def image_of(line: Values, move: Move, window: Window) -> Values:
    """Halves each segment until its image is short and straight (Hobson 1993,
    doi:10.1006/jcph.1993.1002). One with an image at just one end is halved to where that ends."""
    images, known = _moved(line, move), is_known(line)
    order, found = [np.arange(len(line), dtype=float)], [images]
    has_image = is_known(images)
    first = np.flatnonzero(known[:-1] & known[1:] & (has_image[:-1] | has_image[1:]))
    at, share = first.astype(float), 0.5
    starts, halves = line[first], window.offset(line[first + 1], line[first]) / 2
    left, right = images[first], images[first + 1]
    while len(at):
        chords = window.offset(right, left)
        hints = np.where(is_known(chords)[:, None], left + chords / 2, np.fmax(left, right))
        middle = move(starts + halves, hints)
        allowed = np.fmin(np.fmin(window.gaps(left), window.gaps(right)), window.gaps(middle))
        is_short = size(chords) <= allowed
        is_fine = is_short & (_sag(window.offset(middle, left), chords) <= _SAG * allowed)
        is_last = (size(halves) < _SHORTEST) | (len(at) > _MOST_WAITING)
        middle[is_last & ~is_short] = np.nan
        is_last |= ~is_known(chords) & (size(window.offset(middle, hints)) < _END * allowed)
        order.append(at[~is_fine] + share)
        found.append(middle[~is_fine])
        split = np.flatnonzero(~is_fine & ~is_last)
        at = np.append(at[split], at[split] + share)
        starts = np.concatenate([starts[split], starts[split] + halves[split]])
        halves, share = np.tile(halves[split] / 2, (2, 1)), share / 2
        left, right = (
            np.concatenate([a[split], b[split]]) for a, b in ((left, middle), (middle, right))
        )
        some = is_known(left) | is_known(right)
        at, starts, halves, left, right = (x[some] for x in (at, starts, halves, left, right))
    whole = np.concatenate(found)[np.argsort(np.concatenate(order), kind="stable")]
    return _thinned(_thinned(tidied(whole), window), window)


def _moved(line: Values, move: Move) -> Values:
    """A point whose image is not found is tried again, with its neighbour's as the hint."""
    images, waits = np.full(line.shape, np.nan), is_known(line)
    images[waits] = move(line[waits], images[waits])
    waits &= ~is_known(images)
    for _ in range(_MOST_RETRIES):
        hints = (
            np.fmax(np.roll(images, 1, axis=0), np.roll(images, -1, axis=0))
            if waits.any()
            else images
        )
        if not (beside := np.flatnonzero(waits & is_known(hints))).size:
            break
        images[beside], waits[beside] = move(line[beside], hints[beside]), False
    return images


def bridged(lines: list[Values], window: Window) -> Values:
    """Joins the preimages on several sheets, which meet where the map folds. A hole left there
    would lengthen with each further preimage."""
    ends = [line[np.convolve(is_known(line), (1, 3, 1))[1:-1] == 4] for line in lines if len(line)]
    bridges = []
    for one, other in combinations(ends, 2):
        gaps, nearest = KDTree(other).query(one)
        pairs = np.stack([one, other[nearest], one * np.nan], axis=1)
        is_mutual = KDTree(one).query(other)[1][nearest] == np.arange(len(one))
        bridges.append(pairs[is_mutual & (gaps < window.gaps(one) / 2)].reshape(-1, one.shape[1]))
    return joined([*lines, *bridges], len(window.low))


def _sag(offsets: Values, chords: Values) -> Values:
    """Returns the distance of each offset from its chord."""
    shares = np.einsum("ij,ij->i", offsets, chords) / np.maximum(size(chords) ** 2, 1e-300)
    return size(offsets - shares.clip(0, 1)[:, None] * chords)


def _thinned(line: Values, window: Window) -> Values:
    """Drops every other point where the map has crowded them."""
    before, own, after = line[:-2:2], line[1:-1:2], line[2::2]
    chords, allowed = window.offset(after, before), window.gaps(own)
    sags = _sag(window.offset(own, before), chords)
    is_kept = np.ones(len(line), bool)
    is_kept[1:-1:2] = ~((size(chords) < allowed / 2) & (sags < _SAG / 16 * allowed))
    return line[is_kept]


def crossings(one: Values, other: Values, window: Window) -> Values:
    """Returns where two lines of a plane cross within the window."""
    parts = []
    for line in (one, other):
        chords = window.offset(line[1:], line[:-1])
        is_shown = is_known(chords) & (size(window.beyond(line[:-1])) == 0)
        parts.append((line[:-1][is_shown], chords[is_shown]))
    trees = [KDTree(starts + chords / 2) for starts, chords in parts]
    pairs = trees[0].sparse_distance_matrix(trees[1], window.gap, output_type="ndarray")
    (a, u), (b, v) = ([x[pairs[key]] for x in part] for part, key in zip(parts, "ij", strict=True))
    s, t = (_cross(b - a, x) / _cross(u, v) for x in (v, u))
    return (a + s[:, None] * u)[(s >= 0) & (s < 1) & (t >= 0) & (t < 1)]


def _cross(a: Values, b: Values) -> Values:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
