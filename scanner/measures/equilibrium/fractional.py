"""The limits of a fractional map: the equations that they obey, and their stability.

A Caputo difference of order ν multiplies a wave z^n by s(z) = z (1 - 1/z)^ν, once the start is
forgotten. So each harmonic of a limit of period p obeys s X = G, where G is that of the right side.
A small offset that grows like z^n exists where det(s - J) = 0, with J the Jacobian along the limit.
The roots outside the unit circle are counted by the argument principle. For one order and period 1
this is the criterion of Čermák, Győri and Nechvátal (2015, doi:10.1515/fca-2015-0040).

Arrays here are NumPy's, and have the cells first.
"""

from typing import NamedTuple

import numpy as np

from scanner.backend.engine import Engine
from scanner.common.arrays import Values
from scanner.measures.equilibrium import Stability
from scanner.measures.equilibrium.responses import with_jacobian

_WIDEST_TURN, _MOST_HALVINGS = 0.8, 44  # of log det between two angles; and of an interval
_MOST_ENTRIES = 2**21  # of the matrices that are held at once
_SMALL_ANGLES = 6


def changes(ordinary: Engine, parameters: Values, points: Values) -> tuple[Values, Values]:
    """Returns the right side and its Jacobian, at points of shape (cell, step, variable)."""
    _, period, count = points.shape
    given = np.repeat(parameters.T, period, axis=1), (points.reshape(-1, count).T,)
    images, slopes = ordinary.run(with_jacobian, *given)
    slopes = np.moveaxis(slopes, -1, 0).reshape(*points.shape, count)
    return images.T.reshape(points.shape) - points, slopes - np.eye(count)


def symbols(orders: Values, period: int, log_angles: Values) -> Values:
    """Returns s for each harmonic and variable, on the unit circle. The first harmonic's angle is
    given by its logarithm, since a small order makes even the least of them count."""
    angles = np.exp(log_angles)[:, None] + 2 * np.pi / period * np.arange(period)
    first = log_angles + np.log(np.sinc(angles[:, 0] / (2 * np.pi)))
    lengths = np.column_stack([first, np.log(2 * np.sin(angles[:, 1:] / 2))])[..., None]
    turns = angles[..., None] + orders[:, None] * (np.pi - angles[..., None]) / 2
    return np.exp(orders[:, None] * lengths + 1j * turns)


def harmonics(values: Values) -> Values:
    return np.fft.fft(values, axis=1, norm="forward")


def characteristic(own: Values, slopes: Values) -> Values:
    """Returns s - J, from the `symbols` and the Jacobian's `harmonics`."""
    cells, period, count = own.shape
    shifts = np.subtract.outer(range(period), range(period)) % period
    matrix = -np.swapaxes(slopes[:, shifts], 2, 3).reshape(cells, period * count, period * count)
    np.einsum("cii->ci", matrix)[...] += own.reshape(cells, period * count)
    return matrix


def in_parts(cells: int, size: int) -> list[slice]:
    """Splits cells that each need a matrix of this size."""
    most = max(_MOST_ENTRIES // size**2, 1)
    return [slice(first, first + most) for first in range(0, max(cells, 1), most)]


class Roots(NamedTuple):
    unstable: Values  # their number
    is_critical: Values  # one lies on the unit circle, as far as can be told


def count_roots(orders: Values, jacobians: Values) -> Roots:
    """Takes a finite Jacobian for each cell and step. The determinant is a function of z^p that
    grows as that to the power of the dimension. Half a turn of it is followed, in intervals that
    are halved until it changes little across each."""
    cells, period, count, _ = jacobians.shape
    slopes, least = harmonics(jacobians), orders.min(axis=1)

    def logarithms(owners: Values, log_angles: Values) -> Values:
        found = []
        for part in in_parts(len(owners), period * count):
            own = symbols(orders[owners[part]], period, log_angles[part])
            sign, size = np.linalg.slogdet(characteristic(own, slopes[owners[part]]))
            found.append(size + 1j * np.angle(sign))
        return np.concatenate(found)

    even = np.log(np.linspace(0, np.pi / period, 3 + 3 * count)[1:])
    small = even[0] - np.append(np.inf, np.arange(_SMALL_ANGLES, 0, -1)) / least[:, None]
    angles = np.hstack([small, np.tile(even, (cells, 1))])
    owners = np.indices(angles.shape)[0]
    values = logarithms(owners.ravel(), angles.ravel()).reshape(angles.shape)
    ends = np.array([[x[:, :-1].ravel(), x[:, 1:].ravel()] for x in (angles, values)])
    owners, total = owners[:, 1:].ravel(), np.zeros(cells)
    for _ in range(_MOST_HALVINGS):
        with np.errstate(invalid="ignore"):
            change = ends[1, 1] - ends[1, 0]
            turn = (change.imag + np.pi) % (2 * np.pi) - np.pi
            is_fine = np.hypot(change.real, turn) < _WIDEST_TURN
        total += np.bincount(owners[is_fine], turn[is_fine], cells)
        is_open = ~is_fine & ~np.isnan(change)
        owners, ends = owners[is_open], ends[..., is_open]
        if not len(owners):
            break
        first, last = ends[0].real
        middle = np.where(first > -np.inf, (first + last) / 2, last - 1 / least[owners])
        inner = np.array([middle, logarithms(owners, middle)])
        halves = np.stack([ends[:, 0], inner], axis=1), np.stack([inner, ends[:, 1]], axis=1)
        owners, ends = np.tile(owners, 2), np.concatenate(halves, axis=-1)
    is_critical = np.isin(range(cells), owners) | ~np.isfinite(values).all(axis=1)
    return Roots(count - np.rint(total / np.pi).astype(int), is_critical)


class Linearised(NamedTuple):
    """Of equilibria."""

    stability: Values
    unstable: Values  # the number of such roots
    eigenvalues: Values  # of the right side's Jacobian, the largest first


def linearise(ordinary: Engine, parameters: Values, orders: Values, points: Values) -> Linearised:
    jacobians = changes(ordinary, parameters, points[:, None])[1]
    is_known = np.asarray(np.isfinite(jacobians).all(axis=(1, 2, 3)))
    jacobians = np.where(is_known[:, None, None, None], jacobians, -np.eye(points.shape[1]))
    unstable, is_critical = count_roots(orders, jacobians)
    cases = {
        Stability.NONE: ~is_known,
        Stability.NONHYPERBOLIC: is_critical,
        Stability.SINK: unstable == 0,
        Stability.SOURCE: unstable >= points.shape[1],
    }
    stability = np.select(list(cases.values()), list(cases), Stability.SADDLE).astype(np.int8)
    values = np.linalg.eigvals(jacobians[:, 0]).astype(complex)
    values = np.take_along_axis(values, np.lexsort((-values.imag, -np.abs(values))), axis=1)
    return Linearised(stability, unstable, np.where(is_known[:, None], values, np.nan * (1 + 1j)))
