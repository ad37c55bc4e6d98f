"""The normal form of a cycle's return map on its centre manifold, to any order.

At each point k of the cycle, a polynomial H[k](w) lays out the manifold. The map must take H[k](w)
to H[k+1](w), and the last of them to H[0](G(w)), where G is the normal form. Degree by degree, that
is one cyclic linear system for each monomial. It is singular for the resonant monomials, and those
stay in G (Kuznetsov and Meijer 2005, doi:10.1137/030601508). For a steady state, the rates at H(w)
must be the slope of H along G(w), and sums of eigenvalues replace products of multipliers.

No tensor of derivatives is formed. The map's Taylor series is taken along a few curves, and the
monomials' coefficients are interpolated from those (Griewank, Utke and Walther 2000,
doi:10.1090/S0025-5718-00-01120-0). Every array has a first axis of cycles.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from scanner.analysis.bifurcation.conditions import generic
from scanner.analysis.bifurcation.cycles import Cycles
from scanner.analysis.bifurcation.cyclic import Bordered
from scanner.common.arrays import Values

Monomial = tuple[int, ...]  # its factors, as indices of coordinates: (0, 0, 1) is w0² w1


class Centre(NamedTuple):
    """The critical multipliers. A complex one is followed by its conjugate."""

    pattern: tuple[complex, ...]  # typical values, which decide what is resonant
    multipliers: Values
    is_steady: bool

    @property
    def is_jordan(self) -> bool:
        return self.pattern in ((1, 1), (-1, -1), (0, 0))

    def of(self, factors: Values) -> Values:
        """Returns a monomial's own multiplier or eigenvalue, from those of its factors."""
        return factors.sum(axis=-1) if self.is_steady else factors.prod(axis=-1)

    def resonant(self, monomial: Monomial) -> list[int]:
        """The coordinates in whose equations it cannot be removed."""
        product = self.of(np.take(self.pattern, monomial))
        return [i for i, value in enumerate(self.pattern) if abs(product - value) < 1e-9]


def eigenvectors(
    cycles: Cycles,
    points: Values,
    jacobians: Values,
    multipliers: Values,
    source: Values | None = None,
) -> Values:
    """At each point of the cycle, in held units. At the first, the plain vector has length 1 and
    its largest component is positive. With a `source`, the next vector of its Jordan chain."""
    border = generic(2, cycles.size + 1)
    corner = multipliers[:, None, None] * cycles.identity
    matrix = Bordered(jacobians, corner, border[0, :-1, None], border[1:])
    sides = np.zeros((len(points), cycles.size + 1), complex)
    if source is None:
        sides[:, -1] = 1
    else:
        sides[:, -1 - cycles.stepper.dimension : -1] = source[:, 0]
    vectors = cycles.held(matrix.solve_each(sides))
    unit = cycles.stepper.unit(cycles.held(points)[:, 0])
    plain = vectors[:, 0] * unit
    if source is not None:
        return vectors - (plain * source[:, 0] * unit).sum(axis=1)[:, None, None] * source
    largest = plain[np.arange(len(plain)), np.abs(plain).argmax(axis=1)]
    return vectors * (np.abs(largest) / largest / np.linalg.norm(plain, axis=1))[:, None, None]


class Reduction:
    """`manifold` and `form` hold H and G, by degree, with an axis of monomials."""

    def __init__(self, cycles: Cycles, points: Values, centre: Centre, order: int) -> None:
        self._cycles, self._points, self._centre = cycles, points, centre
        self._jacobians, self._size = cycles.evaluate(points).jacobians, len(centre.pattern)
        linear = centre.multipliers[:, None] * np.eye(self._size, dtype=complex)
        if centre.is_jordan:
            linear[:, 1, 0] = 1
        self._manifold, self._form = {1: self._basis()}, {1: linear}
        for degree in range(2, order + 1):
            shape = len(points), len(_monomials(self._size, degree))
            self._manifold[degree] = np.zeros(shape + self._manifold[1].shape[2:], complex)
            self._form[degree] = np.zeros((*shape, self._size), complex)
            # A Jordan block passes each monomial's correction to the next, which takes rounds.
            for _ in range(degree + 1 if centre.is_jordan else 1):
                self._correct(degree, is_last=degree == order and not centre.is_jordan)

    def term(self, row: int, *monomial: int) -> Values:
        """Its coefficient in one coordinate's equation."""
        degree = len(monomial)
        return self._form[degree][:, _monomials(self._size, degree).index(monomial), row]

    def relative(self, row: int, *monomial: int) -> Values:
        """The same, over that coordinate's multiplier if it has one."""
        term, centre = self.term(row, *monomial), self._centre
        return term if centre.is_steady else term / centre.multipliers[:, row]

    @property
    def frequency(self) -> Values:
        """Of a steady state's first critical pair."""
        return self._centre.multipliers[:, 0].imag

    @property
    def curvature(self) -> Values:
        """Of the manifold's layout. Its square is the size of the parts of a cubic term."""
        first, second = (np.abs(self._manifold[n]).max(axis=(1, 3)) for n in (1, 2))
        return second.max(axis=1) / first.max(axis=1)

    def _basis(self) -> Values:
        centre, given = self._centre, (self._cycles, self._points, self._jacobians)
        vectors: list[Values] = []
        for typical, values in zip(centre.pattern, centre.multipliers.T, strict=True):
            if typical.imag < 0:
                vectors.append(vectors[-1].conj())
            else:
                source = vectors[0] if vectors and centre.is_jordan else None
                vectors.append(eigenvectors(*given, values, source))
        return np.stack(vectors, axis=1)

    def _correct(self, degree: int, *, is_last: bool) -> None:
        cycles, count = self._cycles, len(self._points)
        defects, width = self._defects(degree), cycles.stepper.dimension
        for index, monomial in enumerate(_monomials(self._size, degree)):
            kept = self._centre.resonant(monomial)
            if is_last and not kept:
                continue
            basis = self._manifold[1][:, kept, 0]
            columns = np.zeros((count, cycles.size, len(kept)), complex)
            rows = np.zeros((count, len(kept), cycles.size + len(kept)), complex)
            columns[:, -width:], rows[..., :width] = -basis.mT, basis.conj()
            corner = self._centre.of(self._centre.multipliers[:, monomial])[:, None, None]
            matrix = Bordered(self._jacobians, corner * cycles.identity, columns, rows)
            sides = np.pad(-defects[:, index].reshape(count, -1), [(0, 0), (0, len(kept))])
            solution = matrix.solve_each(sides)
            self._manifold[degree][:, index] += cycles.held(solution)
            self._form[degree][:, index, kept] += solution[:, cycles.size :]

    def _defects(self, degree: int) -> Values:
        """The terms of this degree by which the image of each H[k] misses the next."""
        cycles, degrees = self._cycles, range(1, degree + 1)
        values = {n: _sampled(self._centre.pattern, degree, n) for n in degrees}
        curves = np.stack(
            [np.einsum("sm,cmki->cski", values[n], self._manifold[n]).real for n in degrees],
            axis=-2,
        )
        site = cycles.site(self._points[:, None])._replace(sides=cycles.sides[..., None, :, :])
        unit = cycles.stepper.unit(site.held)
        # Each order is compiled anew, so there are just two.
        padding = [(0, 0)] * 3 + [(0, (3 if degree <= 3 else 5) - degree), (0, 0)]
        series = cycles.stepper.series(site, np.pad(curves * unit[..., None, :], padding))
        images = series[..., degree - 1, :] / np.roll(unit, -1, axis=-2)

        wanted = np.roll(curves[..., -1, :], -1, axis=-2)
        moved = np.stack([values[n] @ self._form[n] for n in degrees], axis=-1)
        if self._centre.is_steady:
            terms = [_slopes(values[1], moved[..., degree - n], n) for n in degrees]
        else:
            terms = [_top_terms(moved, n) for n in degrees]
        wanted[:, :, -1] = sum(x @ self._manifold[n][:, :, 0] for n, x in enumerate(terms, 1)).real
        return np.einsum("ms,cski->cmki", np.linalg.pinv(values[degree]), images - wanted)


@cache
def _monomials(size: int, degree: int) -> list[Monomial]:
    return list(combinations_with_replacement(range(size), degree))


@cache
def _sampled(pattern: tuple[complex, ...], degree: int, own_degree: int) -> Values:
    """The monomials of `own_degree`, along enough real directions to tell those of `degree`
    apart."""
    size = len(pattern)
    directions = generic(2 * len(_monomials(size, degree)) - 1, size) + 0j
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for i in (i for i, value in enumerate(pattern) if value.imag > 0):
        directions[:, i] += 1j * directions[:, i + 1]
        directions[:, i + 1] = directions[:, i].conj()
    return directions[:, _monomials(size, own_degree)].prod(axis=-1)


def _top_terms(series: Values, degree: int) -> Values:
    """Each monomial's coefficient of the highest power of t. The last two axes of `series` are the
    coordinates and the powers of t from the first."""
    size, length = series.shape[-2:]
    factors = series[..., _monomials(size, degree), :]
    product = factors[..., 0, :]
    for i in range(1, degree):
        earlier, product = product, np.zeros_like(product)
        for power in range(1, length):
            product[..., power:] += factors[..., i, power - 1, None] * earlier[..., :-power]
    return product[..., -1]


def _slopes(points: Values, directions: Values, degree: int) -> Values:
    """Each monomial's slope at these points, along these directions."""
    monomials = np.array(_monomials(points.shape[-1], degree))
    terms = [
        directions[..., monomials[:, i]] * points[:, np.delete(monomials, i, axis=1)].prod(axis=-1)
        for i in range(degree)
    ]
    return np.sum(terms, axis=0)
