"""The preimages of a planar map that has no inverse, or whose inverse is not known.

Critical curves part the plane into sheets, on each of which the map is usually one to one (Mira,
Gardini, Barugola and Cathala 1996, doi:10.1142/2252). A mesh finds the sheets, and any that is not
one to one is halved. On a sheet, Newton's method starts from the node with the nearest image.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from scanner.analysis.bifurcation.plain_map import PlainMap
from scanner.analysis.manifolds.lines import is_known
from scanner.analysis.manifolds.window import Window, size
from scanner.common.arrays import Values

_NODES = 160**2
_MOST_SHEETS, _MOST_HALVINGS = 8, 3
_TESTED, _MOST_LOST = 400, 0.01  # nodes of a sheet, and the share whose images do not lead back
_ITERATIONS, _LONGEST_STEP, _SOLVED = 24, 0.25, 1e-7
_STAGES = 12


def linearised(plain: PlainMap, window: Window, places: Values) -> tuple[Values, Values]:
    """Returns the images and the Jacobians, in the window's coordinates."""
    states = window.states(places)
    images, jacobians = plain.linearised(states)
    scales = window.slopes(states)[:, None] / window.slopes(images)[:, :, None]
    return window.placed(images), jacobians * scales


def determinants(jacobians: Values) -> Values:
    (a, b), (c, d) = jacobians.transpose(1, 2, 0)
    return a * d - b * c


class Inverse:
    """Within a box of places. `lost` is the share of it in which preimages may be missed.

    The places of the `saddles` are a last guess, since the map can be very steep there.
    """

    def __init__(self, plain: PlainMap, window: Window, box: Values, saddles: Values) -> None:
        self.plain, self.window, self.box = plain, window, box
        self.saddles = saddles[is_known(saddles)]
        self.of_saddles = KDTree(np.nan_to_num(linearised(plain, window, self.saddles)[0]))
        self.count = round((_NODES / min(plain.thrift, 2)) ** 0.5)
        self.spacing = (box[1] - box[0]) / self.count
        cells = np.indices((self.count, self.count)).reshape(2, -1).T
        self.nodes = box[0] + (cells + 0.5) * self.spacing
        self.images, jacobians = linearised(plain, window, self.nodes)
        self.reach = 2 * size(np.abs(jacobians) @ self.spacing)  # of a node's neighbours' images
        signs = np.where(is_known(self.images), np.sign(determinants(jacobians)), 0)
        whole = [sheet for sign in (1, -1) for sheet in self._connected(signs, sign)]
        whole.sort(key=lambda sheet: -len(sheet.nodes))
        halvings = 0 if plain.is_invertible else _MOST_HALVINGS
        self.sheets = [x for sheet in whole[:_MOST_SHEETS] for x in sheet.halved(halvings)]
        found = sum((1 - sheet.lost) * len(sheet.nodes) for sheet in self.sheets)
        self.lost = 1 - found / max(np.isin(signs, (1, -1)).sum(), 1)

    def _connected(self, signs: Values, sign: int) -> Iterator["Sheet"]:
        numbers, count = ndimage.label(signs.reshape(self.count, -1) == sign, np.ones((3, 3)))
        return (Sheet(self, np.flatnonzero(numbers == n + 1), sign) for n in range(count))


class Sheet:
    """Calling it is a `Move` to the preimages that lie on it."""

    def __init__(self, mesh: Inverse, nodes: Values, sign: int) -> None:
        self._mesh, self.nodes, self._sign = mesh, nodes, sign

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._mesh.images[self.nodes])

    @cached_property
    def _cells(self) -> Values:
        """Its own, and their neighbours, through which its edge runs."""
        is_own = np.isin(np.arange(len(self._mesh.nodes)), self.nodes)
        return ndimage.maximum_filter(is_own.reshape(self._mesh.count, -1), 3)

    @cached_property
    def lost(self) -> float:
        mesh = self._mesh
        count = _TESTED // mesh.plain.thrift
        tried = mesh.nodes[np.random.default_rng(0).choice(self.nodes, count)] + mesh.spacing / 3
        images, jacobians = linearised(mesh.plain, mesh.window, tried)
        is_own = is_known(images) & (np.sign(determinants(jacobians)) == self._sign)
        found = self(images[is_own], tried[is_own] * np.nan)
        is_back = size(mesh.window.offset(found, tried[is_own])) < mesh.window.gap
        return float((~is_back).sum() / count)

    def halved(self, times: int) -> list["Sheet"]:
        if not times or len(self.nodes) < 16 or self.lost <= _MOST_LOST:
            return [self]
        cells = np.array(np.divmod(self.nodes, self._mesh.count))
        along = cells[np.ptp(cells, axis=1).argmax()]
        halves = (self.nodes[(along < along.mean()) == side] for side in (True, False))
        return [x for own in halves for x in Sheet(self._mesh, own, self._sign).halved(times - 1)]

    def __call__(self, targets: Values, hints: Values) -> Values:
        found, mesh = self._solved(targets, hints), self._mesh
        missing = np.flatnonzero(~is_known(found))
        gaps, nearest = self._tree.query(targets[missing])
        nodes = self.nodes[nearest]
        guesses = np.where((gaps <= mesh.reach[nodes])[:, None], mesh.nodes[nodes], np.nan)
        found[missing] = self._solved(targets[missing], guesses)
        missing = np.flatnonzero(~is_known(found))
        gaps, nearest = mesh.of_saddles.query(targets[missing])
        missing, nearest = missing[gaps < mesh.window.gap], nearest[gaps < mesh.window.gap]
        found[missing] = self._solved(targets[missing], mesh.saddles[nearest])
        return found

    def _solved(self, targets: Values, guesses: Values) -> Values:
        """A flow contracts so much that only a close guess converges. Where one fails, the target
        is moved in stages from that guess's image, since every point between has a preimage."""
        mesh, found = self._mesh, self._newton(targets, guesses)
        if mesh.plain.is_invertible and (lost := is_known(guesses) & ~is_known(found)).any():
            places = guesses[lost]
            way = mesh.window.offset(linearised(mesh.plain, mesh.window, places)[0], targets[lost])
            for share in np.linspace(0, 1, _STAGES + 1)[1:]:
                places = self._newton(targets[lost] + (1 - share) * way, places)
            found[lost] = places
        return found

    def _newton(self, targets: Values, guesses: Values) -> Values:
        mesh, found = self._mesh, np.full(targets.shape, np.nan)
        going = np.flatnonzero(is_known(guesses))
        places, tolerance = guesses[going], _SOLVED * mesh.plain.thrift**2
        for _ in range(_ITERATIONS):
            if not len(going):
                break
            images, jacobians = linearised(mesh.plain, mesh.window, places)
            (a, b), (c, d) = jacobians.transpose(1, 2, 0)
            (x, y), determinant = mesh.window.offset(images, targets[going]).T, a * d - b * c
            change = np.column_stack([d * x - b * y, a * y - c * x]) / determinant[:, None]
            length, is_on = size(change), np.sign(determinant) == self._sign
            places = places - change / np.maximum(length / _LONGEST_STEP, 1)[:, None]
            is_solved, goes_on = is_on & (length < tolerance), is_on & (length >= tolerance)
            found[going[is_solved]] = places[is_solved]
            going, places = going[goes_on], places[goes_on]
        found = np.where(mesh.window.turns > 0, found % mesh.window.turns, found)
        cells = np.nan_to_num((found - mesh.box[0]) // mesh.spacing, nan=-1).clip(-1, mesh.count)
        is_own = np.pad(self._cells, 1)[*(cells.astype(int).T + 1)]
        return np.where(is_own[:, None], found, np.nan)
