"""Critical curves, along which a map without an inverse folds the plane.

The map folds where its Jacobian's determinant changes sign, smoothly or at a border. The images of
that curve's part within a chaotic area bound the area (Mira, Gardini, Barugola and Cathala 1996,
doi:10.1142/2252).
"""

import numpy as np
from contourpy import LineType, contour_generator
from scipy.spatial import KDTree

from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.manifolds.inverse import determinants
from scanner.analysis.manifolds.lines import Move, image_of, is_known, joined, tidied
from scanner.analysis.manifolds.window import Window
from scanner.common.arrays import Values

_NODES, _HALVINGS = 400, 36
_NEAR = 0.01  # of the window, from the attractor


def fold_line(plain: PlainMap, window: Window) -> Values:
    """Returns the curve whose image is the first critical curve."""

    def signs(places: Values) -> Values:
        return np.sign(determinants(plain.linearised(window.states(places))[1]))

    if plain.is_invertible:
        return np.zeros((0, 2))
    low, spacing = window.corners[0], np.ptp(window.corners, axis=0) / _NODES
    grid = signs(low + (np.indices((_NODES, _NODES)).reshape(2, -1).T + 0.5) * spacing)
    grid = np.where(grid == 0, np.nan, grid).reshape(_NODES, -1)
    contours = contour_generator(z=grid.T, line_type=LineType.Separate, corner_mask=False)
    cells = joined(map(np.asarray, contours.lines(0)), 2)
    known = is_known(cells)
    if known.any():  # each point is halfway between two nodes
        one, other = (low + (end(cells[known]) + 0.5) * spacing for end in (np.floor, np.ceil))
        first = signs(one)
        for _ in range(_HALVINGS):
            middle = (one + other) / 2
            is_same = (signs(middle) == first)[:, None]
            one, other = np.where(is_same, middle, one), np.where(is_same, other, middle)
        cells[known] = one
    return cells


def within(line: Values, attractor: Values) -> Values:
    """Returns the part that a chaotic attractor spans, or all of a line that it does not meet."""
    known, is_near = is_known(line), np.zeros(len(line), bool)
    gaps = KDTree(attractor[is_known(attractor)]).query(line[known])[0]
    is_near[known] = gaps < _NEAR
    is_kept, pieces = np.zeros(len(line), bool), np.cumsum(~known)
    for piece in np.unique(pieces[is_near]):
        first, last = np.flatnonzero(is_near & (pieces == piece))[[0, -1]]
        is_kept[first : last + 1] = True
    return tidied(np.where(is_kept[:, None], line, np.nan)) if is_kept.sum() > 1 else line


def images(line: Values, move: Move, window: Window, count: int) -> list[Values]:
    found = [line]
    while len(found) <= count and len(found[-1]):
        found.append(image_of(found[-1], move, window))
    return found[1:]
