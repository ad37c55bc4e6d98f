"""Values that depend on indices, and the operations on them: picking sites, and sums over sites.

Indices and tables are known before a scan, so every neighbour is worked out here, in NumPy. What is
left for the compiler is arithmetic on whole arrays, and gathering by lists of places.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from scanner.common import limits
from scanner.common.arrays import Values, picked
from scanner.common.errors import InputError
from scanner.model.complex_numbers import Complex
from scanner.model.operations import Symbolic, apply

Axes = tuple[str, ...]
Grid = Mapping[str, Values]  # places along each axis, from 0, which broadcast together

BOUNDARIES = ("periodic", "reflecting")
SUMS = ("sum", "mean", "std")


def for_parts(function: Callable[[Any], Any], value: Any) -> Any:
    return (
        Complex(function(value.re), function(value.im))
        if isinstance(value, Complex)
        else function(value)
    )


@dataclass(frozen=True, eq=False)
class Lattice:
    sizes: Mapping[str, int]  # of each index
    boundary: Any  # one of BOUNDARIES, or else the value outside
    xp: ModuleType

    def shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in axes)

    def grid(self, axes: Axes) -> Grid:
        return dict(zip(axes, np.indices(self.shape(axes), sparse=True), strict=True))

    def index(self, name: str) -> "Sited":
        return self.sited(np.arange(1.0, self.sizes[name] + 1), (name,), is_fixed=True)

    def table(self, name: str, numbers: Values) -> "Sited":
        """Its axes have names that no index has, so only a pick can put it to use."""
        axes = tuple(f"{name} {axis}" for axis in range(numbers.ndim))
        return Sited(
            self, axes, True, numbers.ravel(), np.arange(numbers.size).reshape(numbers.shape)
        )

    def sited(self, array: Any, axes: Axes, *, is_fixed: bool = False) -> Any:
        """Takes an array that broadcasts to those axes."""
        if not axes:
            return float(array) if is_fixed else array
        xp, shape = np if is_fixed else self.xp, self.shape(axes)
        flat = for_parts(lambda x: xp.broadcast_to(x, shape).ravel(), array)
        return Sited(self, axes, is_fixed, flat, np.arange(math.prod(shape)).reshape(shape))

    def array(self, value: Any, axes: Axes, subject: str) -> Any:
        """Returns a value for every site of those axes, or one for all if it is the same."""
        if not isinstance(value, Sited):
            return value
        for axis in (axis for axis in value.axes if axis not in axes):
            if axis not in self.sizes:
                raise InputError(
                    f"{subject} uses a table as a whole. Give it indices, as in A[i, j]."
                )
            raise InputError(
                f"{subject} differs from one {axis} to the next, and must not. Sum over it, as in "
                f"sum({axis}, ...) or mean(x), or pick one site, as in x[1]."
            )
        xp, found = np if value.is_fixed else self.xp, value.on(self.grid(axes), {})
        return for_parts(lambda x: xp.broadcast_to(x, self.shape(axes)), found)


@dataclass(frozen=True, eq=False)
class Sited(Symbolic):
    """Its entries are base[places]. Or else it is an `operation` that has been put off, since a
    sum may need only a few of its entries."""

    lattice: Lattice
    axes: Axes
    is_fixed: bool  # it follows from indices, tables and numbers alone
    base: Any = None
    places: Any = None
    operation: str = ""
    operands: tuple[Any, ...] = ()
    rank = 3

    def operate(self, operation: str, arguments: list[Any], xp: ModuleType) -> Any:
        if operation == "at":
            return _pick(*arguments)
        if operation in SUMS:
            return _total(self.lattice, operation, *arguments[::-1])
        each = [x for x in arguments if isinstance(x, Sited)]
        axes = tuple(dict.fromkeys(axis for x in each for axis in x.axes))
        is_fixed = all(
            x.is_fixed if isinstance(x, Sited) else isinstance(x, float) for x in arguments
        )
        put_off = Sited(
            self.lattice, axes, is_fixed, operation=operation, operands=tuple(arguments)
        )
        is_sparse = any(x.is_fixed and x.axes[1:] for x in each)
        if not is_fixed and (is_sparse or any(x.operation or x.axes != axes for x in each)):
            return put_off
        if all(_picks_alike(self, x) for x in each):
            # So f(x[i-1]) and f(x[i+1]) become picks from one array of f.
            bases = [x.base if isinstance(x, Sited) else x for x in arguments]
            return replace(
                self, is_fixed=is_fixed, base=apply(operation, bases, np if is_fixed else xp)
            )
        return put_off.computed()

    def computed(self) -> "Sited":
        if not self.operation:
            return self
        if not self.lattice.sizes.keys() >= set(self.axes):
            raise InputError("a table is used as a whole. Give it indices, as in A[i, j].")
        _check_size(self.lattice.shape(self.axes))
        found = self.on(self.lattice.grid(self.axes), {})
        return self.lattice.sited(found, self.axes, is_fixed=self.is_fixed)

    def on(self, grid: Grid, known: dict["Sited", Any]) -> Any:
        """Returns its entries at the grid's places."""
        if self not in known and self.operation:
            given = [x.on(grid, known) if isinstance(x, Sited) else x for x in self.operands]
            known[self] = apply(self.operation, given, np if self.is_fixed else self.lattice.xp)
        elif self not in known:
            places = self.places[tuple(grid[axis] for axis in self.axes)]
            known[self] = for_parts(lambda x: _gathered(x, places), self.base)
        return known[self]

    def support(self, grid: Grid) -> Any:
        """Flags the places where it may be other than 0."""
        if self.is_fixed:
            return self.on(grid, {}) != 0
        each = [
            x.support(grid)
            if isinstance(x, Sited)
            else np.bool_(not (isinstance(x, float) and x == 0))
            for x in self.operands
        ]
        match self.operation:
            case "*":
                return each[0] & each[1]
            case "+" | "-":
                return each[0] | each[1]
            case "/" | "negate":
                return each[0]
            case "if" | "where":
                return (each[0] & each[1]) | each[2]
        return np.array(True)


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > limits.TABLE_ENTRIES:
        raise InputError(
            f"a term has {math.prod(shape):,} combinations of its indices; the limit is "
            f"{limits.TABLE_ENTRIES:,}. Use fewer sites, or list each site's neighbours in a table."
        )


def _length(base: Any) -> int:
    return max(np.size(x) for x in ((base.re, base.im) if isinstance(base, Complex) else [base]))


def _picks_alike(one: Sited, other: Sited) -> bool:
    """Also says no if they pick only a small part of their bases."""
    length = _length(one.base)
    is_alike = one.axes == other.axes and length == _length(other.base) <= 2 * one.places.size
    return is_alike and np.array_equal(one.places, other.places)


def _gathered(base: Any, places: Values) -> Any:
    if not np.ndim(base):  # as the imaginary part of a real number
        return base
    if not places.ndim:
        return base[int(places)]
    is_whole = places.size == len(base) and np.array_equal(places.ravel(), np.arange(len(base)))
    return base.reshape(places.shape) if is_whole else picked(base, places)


def _pick(array: Sited, *indices: Any) -> Any:
    array, lattice = array.computed(), array.lattice
    each = [x for x in indices if isinstance(x, Sited)]
    if not all(x.is_fixed if isinstance(x, Sited) else isinstance(x, float) for x in indices):
        raise InputError(
            "an index may hold only indices, tables, and parameters that are whole numbers. Such a "
            "parameter cannot be an axis."
        )
    axes = tuple(dict.fromkeys(axis for x in each for axis in x.axes))
    _check_size(lattice.shape(axes))
    grid, inside, is_outside = lattice.grid(axes), [], np.array(False)
    for index, own, length in zip(indices, array.axes, array.places.shape, strict=True):
        if own not in lattice.sizes and isinstance(index, Sited):
            _check_table(own.split()[0], length, index)
        wanted = np.asarray(index.on(grid, {}) if isinstance(index, Sited) else index)
        _check_index(wanted, length, is_one=not isinstance(index, Sited))
        place = wanted.astype(np.int64) - 1
        is_outside = is_outside | (place < 0) | (place >= length)
        if isinstance(lattice.boundary, str) and lattice.boundary == "reflecting":
            place = np.minimum(place % (2 * length), ~place % (2 * length))
        inside.append(place % length)
    places = np.broadcast_to(array.places[tuple(inside)], lattice.shape(axes))
    if is_outside.any() and not isinstance(lattice.boundary, str):
        array, places = _with_outside(array), np.where(is_outside, _length(array.base), places)
    if axes:
        return replace(array, axes=axes, places=places)
    found = for_parts(lambda x: _gathered(x, places), array.base)
    return float(found) if array.is_fixed else found


def _check_table(name: str, length: int, index: Sited) -> None:
    """The boundary would else fill in, or repeat, what a table of the wrong size lacks."""
    counts = index.lattice.shape(index.axes)
    is_plain = len(counts) == 1 and np.array_equal(
        index.computed().base, np.arange(1, counts[0] + 1)
    )
    if is_plain and counts[0] != length and np.array_equal(index.places, np.arange(counts[0])):
        raise InputError(
            f"{name} has {length} entries along {index.axes[0]}, which runs to {counts[0]}. "
            "Change the table, or the number of sites."
        )


def _check_index(wanted: Values, length: int, *, is_one: bool) -> None:
    if (is_wrong := ~(np.abs(wanted) < 2**53) | (wanted != np.round(wanted))).any():
        raise InputError(
            f"an index comes to {wanted[is_wrong].flat[0]:g}. It must be whole; use floor()."
        )
    if is_one and not 1 <= wanted <= length:
        raise InputError(f"there is no site {wanted:g}. They are numbered from 1 to {length}.")


def _with_outside(array: Sited) -> Sited:
    outside, length = array.lattice.boundary, _length(array.base)
    is_fixed = array.is_fixed and isinstance(outside, float)
    xp = np if is_fixed else array.lattice.xp

    def appended(base: Any, value: Any) -> Any:
        return xp.concatenate([xp.broadcast_to(base, (length,)), xp.reshape(value, (1,))])

    if isinstance(array.base, Complex):
        return replace(
            array, base=Complex(appended(array.base.re, outside), appended(array.base.im, 0.0))
        )
    return replace(array, is_fixed=is_fixed, base=appended(array.base, outside))


def _total(lattice: Lattice, operation: str, term: Any, index: Sited | None = None) -> Any:
    """Reduces over an index, or else over all that the term has."""
    xp, own = lattice.xp, term.axes if isinstance(term, Sited) else ()
    if operation == "std":
        over = [index] if index else []
        gap = apply("abs", [apply("-", [term, _total(lattice, "mean", term, *over)], xp)], xp)
        return apply("sqrt", [_total(lattice, "mean", apply("*", [gap, gap], xp), *over)], xp)
    if not lattice.sizes.keys() >= set(own):  # a whole table
        if index or not term.is_fixed:
            raise InputError("a table is used as a whole. Give it indices, as in A[i, j].")
        return float(getattr(np, operation)(term.base[term.places]))
    summed = index.axes if index else own
    count = float(math.prod(lattice.shape(summed)))
    if not set(summed) <= set(own):
        return term if operation == "mean" else apply("*", [count, term], xp)
    kept = tuple(axis for axis in own if axis not in summed)
    _check_size(lattice.shape(own))
    grid, shape = dict(lattice.grid(kept + summed)), lattice.shape(kept + summed)
    if kept and (support := term.support(grid)).ndim:
        # Each site keeps as many terms as the one with the most neighbours needs.
        is_idle = ~np.broadcast_to(support, shape)
        most = max(shape[-1] - int(is_idle.sum(axis=-1).min()), 1)
        if 2 * most <= shape[-1]:
            grid[summed[0]] = np.argsort(is_idle, axis=-1, kind="stable")[..., :most]
            shape = (*shape[:-1], most)
    module, axes = np if term.is_fixed else xp, tuple(range(len(kept), len(shape)))
    found = for_parts(lambda x: module.broadcast_to(x, shape).sum(axes), term.on(grid, {}))
    found = lattice.sited(found, kept, is_fixed=term.is_fixed)
    return found if operation == "sum" else apply("/", [found, count], xp)
