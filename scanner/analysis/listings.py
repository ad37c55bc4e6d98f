"""Lists of what a result holds: its Arnold tongues and its attractors."""

from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from scanner.common import limits
from scanner.common.arrays import Values
from scanner.common.errors import InputError
from scanner.common.files import PathLike
from scanner.common.tables import Table
from scanner.job.axes import Axis
from scanner.measures.basins.attractors import FIELD, GROUP, listing
from scanner.store.result import Result, source_of
from scanner.store.sources import Source

_BASE = limits.PERIOD + 1
_MOST_CELLS = 2**22  # searched for interior points


@dataclass
class _Tally:
    inside: tuple[int, ...]
    cells: int = 0
    area: float = 0
    periods: set[int] = field(default_factory=set)


def tongues(result: Result | PathLike) -> list[Table]:
    """List the Arnold tongues of a scan that measured rotation, by ascending rotation number.

    >>> axes = {"omega": {"from": 0.4, "to": 0.6, "points": 21}}
    >>> result = scan(model="circle", measure="rotation", axes=axes, parameters={"K": 1})
    >>> widest = max(tongues(result), key=lambda tongue: tongue["area"])
    >>> widest["p"], widest["q"]
    (1, 2)

    Args:
        result: A `Result`, or the path of a scan's output.

    Returns:
        For each, a dict of `p`, `q`, `rotation`, `periods` (q, and its multiples that occur),
        `cells`, `share` of the computed cells, `area` in the axes' units (a length along one
        axis), `interior` (the axes' values at its deepest cell) and `parents` (the two Farey
        neighbours whose mediant it is, as [p, q]; none for 0/1).
    """
    source = source_of(result)
    if "rotation" not in source.header.job["measure"]:
        raise InputError('this result has no rotation numbers. Scan with measure = "rotation".')
    axes, tallies = source.header.axes, _tally(source)
    per_axis = int(_MOST_CELLS ** (1 / max(1, sum(len(axis) > 1 for axis in axes))))
    picks = [axis.thinned(per_axis) for axis in axes]
    codes = tongue_codes(*(source.select(f"rotation_{part}", picks).filled(0) for part in "pq"))
    for code, (place, _) in deepest_cells(codes).items():
        tallies[code].inside = tuple(pick[i] for pick, i in zip(picks, place, strict=True))

    listed = []
    for code in sorted(tallies, key=as_fraction):
        tally, (p, q) = tallies[code], as_fraction(code).as_integer_ratio()
        places = zip(axes, tally.inside, strict=True)
        listed.append(
            {
                "p": p,
                "q": q,
                "rotation": p / q,
                "periods": sorted(tally.periods),
                "cells": tally.cells,
                "share": tally.cells / source.cells_done,
                "area": tally.area,
                "interior": {axis.name: float(axis.values[i]) for axis, i in places},
                "parents": farey_parents(p, q),
            }
        )
    return listed


def tongue_codes(p: Values, q: Values) -> NDArray[np.int32]:
    """One number for each p/q; 0 where nothing is locked."""
    return q.astype(np.int32) * _BASE + p


def as_fraction(code: int) -> Fraction:
    return Fraction(code % _BASE, code // _BASE)


def farey_parents(p: int, q: int) -> list[list[int]]:
    if q == 1:
        return []
    below = pow(p, -1, q)  # the lower parent a/b has p b - q a = 1
    lower = [(p * below - 1) // q, below]
    return [lower, [p - lower[0], q - below]]


def deepest_cells(codes: Values) -> dict[int, tuple[tuple[int, ...], float]]:
    """For each code but 0, the cell furthest from any other code or the edge, and that distance."""
    flat = np.atleast_1d(codes.squeeze())
    least = ndimage.minimum_filter(flat, 3, mode="constant", cval=-1)
    is_inner = least == ndimage.maximum_filter(flat, 3)
    # Along a tongue too thin to have an inside, the smoothing prefers its densest part.
    depth = ndimage.distance_transform_edt(is_inner) + ndimage.uniform_filter((flat > 0) * 1.0, 3)
    cells = np.flatnonzero(flat)
    cells = cells[np.lexsort((-depth.ravel()[cells], flat.ravel()[cells]))]
    found, first = np.unique(flat.ravel()[cells], return_index=True)
    return {
        int(code): (tuple(map(int, np.unravel_index(cell, codes.shape))), depth.ravel()[cell])
        for code, cell in zip(found, cells[first], strict=True)
    }


def _tally(source: Source) -> dict[int, _Tally]:
    """Of every cell, a block at a time."""
    widths = [_widths(axis) for axis in source.header.axes]
    tallies: dict[int, _Tally] = {}
    blocks = [source.blocks(name) for name in ("rotation_p", "rotation_q", "period")]
    for (region, p), (_, q), (_, period) in zip(*blocks, strict=True):
        area = reduce(np.multiply.outer, [w[part] for w, part in zip(widths, region, strict=True)])
        cells = np.flatnonzero(q)
        keys = tongue_codes(p, q).ravel()[cells].astype(np.int64) * _BASE + period.ravel()[cells]
        found, first, which = np.unique(keys, return_index=True, return_inverse=True)
        counts, areas = np.bincount(which), np.bincount(which, area.ravel()[cells])
        for key, cell, count, size in zip(found.tolist(), cells[first], counts, areas, strict=True):
            inside = np.add(np.unravel_index(cell, q.shape), [part.start for part in region])
            tally = tallies.setdefault(key // _BASE, _Tally(tuple(inside)))
            tally.cells += int(count)
            tally.area += float(size)
            tally.periods.add(key % _BASE)
    return tallies


def _widths(axis: Axis) -> NDArray[np.float64]:
    """The trapezoid rule's weights, which sum to the axis's range."""
    if len(axis) == 1:
        return np.ones(1)
    order, widths = np.argsort(axis.values), np.empty(len(axis))
    widths[order] = np.convolve(np.diff(axis.values[order]), [0.5, 0.5])
    return widths


def attractors(result: Result | PathLike) -> list[Table]:
    """List the attractors of a basin scan, in the order of their labels.

    >>> result = scan(model="logistic", axes={"x": [0.1, 0.4, 0.7]}, parameters={"r": 3.2})
    >>> [(found["period"], found["share"]) for found in attractors(result)]
    [(2, 1.0)]

    Args:
        result: A `Result`, or the path of a scan's output.

    Returns:
        For each, a dict of `label` (its value in the `attractor` field), `name`, `kind` (a
        regime), `period`, `pieces` (the bands or circles that it visits in turn), `lyapunov`,
        `lyapunov_error` (NaN in a result of 0.2.0 or before), `cells`, `share` of the computed
        cells, `point` (one state on it) and `points` (an array of successive states for each
        variable).
    """
    source = source_of(result)
    if GROUP not in source.entries:
        raise InputError(
            "this result has no basins. Scan with state variables as the only axes, as in "
            "--axis x=0:5:512 --axis y=0:5:512."
        )
    header = source.header
    return listing(source.entries[GROUP], header.field(FIELD), header.job, source.cells_done)
