"""The condition that an orbit lands on an unstable cycle, and only just does.

With one variable, the orbit starts from a critical point or a border. Otherwise it starts on the
unstable manifold of a saddle, and meets the cycle's stable manifold at a tangency or a corner.
Every point of the orbit is an unknown, and its ends lie on the saddles' eigenspaces (Beyn and
Kleinkauf 1997, doi:10.1137/S0036142995281693). It makes so many laps round each that this costs no
digits.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from scanner.analysis.bifurcation.continuation import Condition, Equations, LostCurveError, Node
from scanner.analysis.bifurcation.stepper import PLACES, Local, Site
from scanner.common.arrays import Values, short_way

NO_SADDLE = "a cycle stops being a saddle"
TOO_SLOW = "its orbit nears a saddle too slowly"

_LEAST_LAPS = 4


def laps(multipliers: Values, error: float, *, is_leaving: bool) -> int:
    """Returns how many a connection needs round a saddle. Its end is off the manifold by the square
    of its distance, and that error then shrinks in every lap."""
    if len(multipliers) == 1:
        return 0
    growth, decay = np.log(np.abs(multipliers[:2]).clip(1e-30)) * [1, -1]
    rate = 2 * growth + decay if is_leaving else growth + 2 * decay
    return max(math.ceil(-math.log(error) / rate), _LEAST_LAPS)


def unstable_vector(jacobians: Values, *, is_left: bool = False) -> Values:
    """At a cycle's first point. The left one is normal to the stable manifold."""
    product = reduce(lambda before, step: step @ before, jacobians)
    if not np.isfinite(product).all():
        raise LostCurveError
    values, vectors = np.linalg.eig(product.T if is_left else product)
    return vectors[:, np.abs(values).argmax()].real


class Directions(NamedTuple):
    """Along an orbit: that of the unstable manifold before each step, and the stable one's normal
    after it. Both have length 1, and `weights` is the logarithm of their true lengths' product."""

    along: Values
    normals: Values
    weights: Values

    @classmethod
    def of(cls, jacobians: Values, first: Values, last: Values) -> "Directions":
        along, growth = _carried(jacobians, first)
        normals, backwards = _carried(jacobians[::-1].mT, last)
        return cls(along, normals[::-1], growth + backwards[::-1])

    @property
    def fold(self) -> int:
        """The step that does most to turn the one manifold along the other."""
        return int(self.weights.argmax())


def _carried(matrices: Values, vector: Values) -> tuple[Values, Values]:
    vectors, lengths = np.empty(matrices.shape[:2]), np.empty(len(matrices))
    for index, matrix in enumerate(matrices):
        lengths[index] = math.sqrt(vector @ vector) or 1e-300
        vectors[index] = vector / lengths[index]
        vector = matrix @ vectors[index]
    return vectors, np.log(lengths).cumsum()


@dataclass(frozen=True)
class Connection(Condition):
    """Its own unknowns are the points of the saddle that is left, and then those of the orbit."""

    source: int  # that saddle's period, or 0 with one variable
    tails: tuple[int, int]  # the laps round it, and round the cycle that is met
    sides: Values  # of each of those points; NaN but for the switch of a corner

    @cached_property
    def corner(self) -> tuple[int, ...] | None:
        """The point that is on a border, and that border's switch."""
        return next(map(tuple, np.argwhere(~np.isnan(self.sides)).tolist()), None)

    def held(self, point: Values) -> Values:
        return point[self.cycles.size + PLACES :].reshape(-1, self.cycles.stepper.dimension)

    def linearised(self, point: Values) -> tuple[Site, Local]:
        site = Site(self.held(point), self.cycles.places(point), self.cycles.alive, self.sides)
        return site, self.cycles.stepper.linearise(site, is_fixed=False)

    def directions(self, own: Local, met: Local) -> Directions:
        first = unstable_vector(own.jacobians[: self.source]) if self.source else np.ones(1)
        last = unstable_vector(met.jacobians, is_left=True)
        return Directions.of(own.jacobians[self.source :], first, last)

    def equations(self, point: Values, local: Local) -> Equations:
        """Each point leads to the next, and the last onto the stable eigenspace of the cycle."""
        cycles, (site, own) = self.cycles, self.linearised(point)
        (count, width), normal = site.held.shape, unstable_vector(local.jacobians, is_left=True)
        every, rows, columns = np.arange(count)[:, None], np.arange(width), self._columns(point)
        following = np.vstack([columns[1:], rows])
        if self.source:
            following[self.source - 1] = columns[0]
        links = np.zeros((count, width, point.size))
        links[every[..., None], rows[:, None], columns[:, None]] = own.slopes[..., :width]
        links[every, rows, following] -= 1
        links[..., cycles.size : cycles.size + PLACES] = own.slopes[..., width:]
        misses = short_way(own.images - point[following], cycles.stepper.is_circle)
        values, slopes = self._beginning(point, site, own, local)
        return Equations(
            np.concatenate([misses[:-1].ravel(), [normal @ misses[-1]], values]),
            np.vstack([links[:-1].reshape(-1, point.size), normal @ links[-1], slopes]),
            self,
            np.zeros((cycles.size, count * width)),
        )

    def _columns(self, point: Values) -> Values:
        return self.held(np.arange(point.size))

    def _beginning(
        self, point: Values, site: Site, own: Local, met: Local
    ) -> tuple[Values, Values]:
        """Returns the equations that single out the orbit, and their slopes. It starts on the
        saddle's unstable eigenspace, and it touches."""
        directions, columns, width = (
            self.directions(own, met),
            self._columns(point),
            site.held.shape[1],
        )
        value, by_point = self._touching(site, own, directions)
        slopes, across = np.zeros((width, point.size)), null_space(directions.along[:1]).T
        slopes[:-1, columns[self.source]], slopes[:-1, columns[0]] = across, -across
        slopes[-1, columns] = by_point[:, :width]
        self.cycles.places(slopes)[-1] = by_point[:, width:].sum(axis=0)
        offset = short_way(site.held[self.source] - site.held[0], self.cycles.stepper.is_circle)
        return np.append(across @ offset, value), slopes

    def _touching(self, site: Site, own: Local, directions: Directions) -> tuple[float, Values]:
        """Returns what is 0 at the corner or the tangency, and its slopes at each point."""
        slopes = np.zeros((len(site.held), site.held.shape[1] + PLACES))
        if self.corner:
            slopes[self.corner[0]] = own.margin_slopes[self.corner]
            return own.margins[self.corner], slopes
        (along, normals, weights), fold, source = directions, directions.fold, self.source
        orbit = site._replace(held=site.held[source:], sides=site.sides[source:])
        pushed = np.pad(along, ((0, 0), (0, PLACES)))
        bends = self.cycles.stepper.bend(orbit, pushed, is_fixed=False, of_images=True)
        slopes[source:] = np.einsum("k,ki,kij->kj", np.exp(weights - weights[fold]), normals, bends)
        return normals[fold] @ own.jacobians[source + fold] @ along[fold], slopes

    def source_multipliers(self, point: Values) -> Values:
        jacobians = self.linearised(point)[1].jacobians[None, : self.source]
        return self.cycles.spectra.of(jacobians)[0]

    def halt(self, node: Node) -> str:
        ends = [(node.multipliers, self.tails[1], False)]
        if self.source:
            ends.append((self.source_multipliers(node.point), self.tails[0], True))
        for multipliers, made, is_leaving in ends:
            if (np.abs(multipliers) > 1).sum() != 1:
                return NO_SADDLE
            if laps(multipliers, 1e-9, is_leaving=is_leaving) > made:
                return TOO_SLOW
        return super().halt(node)
