"""The line or plane of a result that a chart shows, thinned to what a page can hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from scanner.equations import as_number
from scanner.errors import InputError, unknown
from scanner.job.axes import Axis
from scanner.plots.fields import split_rank
from scanner.plots.labels import axis_label
from scanner.store.result import Result
from scanner.text.tables import as_named

_MOST_POINTS = {1: 2**15, 2: 2048, 3: 96}  # along an axis, by the number of axes drawn


@dataclass(frozen=True)
class DrawnAxis:
    name: str
    label: str
    values: NDArray[np.float64]  # ascending
    is_log: bool

    def to_page(self, values: Any) -> Any:
        return np.log(values) if self.is_log else values

    def from_page(self, positions: Any) -> Any:
        return np.exp(positions) if self.is_log else positions

    @property
    def edges(self) -> NDArray[np.float64]:
        """Cell boundaries, halfway between the values as the page shows them."""
        centres = self.to_page(self.values)
        middles = (centres[1:] + centres[:-1]) / 2
        ends = 2 * centres[[0, -1]] - middles[[0, -1]]
        return self.from_page(np.concatenate([ends[:1], middles, ends[1:]]))

    @property
    def is_even(self) -> bool:
        steps = np.diff(self.values)
        return not self.is_log and bool(np.ptp(steps) <= 1e-6 * steps.mean())


class View:
    """Thinning picks cells and never averages them, so classes are never blended."""

    def __init__(self, result: Result, at: Mapping[str, Any], dimensions: int = 2) -> None:
        self.result, self.job = result, result.job
        self._fields: dict[str, np.ma.MaskedArray[Any, Any]] = {}
        axes = result._header.axes
        held = _held_positions(axes, as_named(at, "--at"), dimensions)
        drawn = [axis for axis in axes if axis.name not in held]
        self._picks = [
            np.array([held[axis.name]])
            if axis.name in held
            else axis.thinned(_MOST_POINTS[len(drawn)])
            for axis in axes
        ]
        picked = {a.name: a.values[pick] for a, pick in zip(axes, self._picks, strict=True)}
        self._orders = [np.argsort(picked[axis.name]) for axis in drawn]
        self.axes = [
            DrawnAxis(
                axis.name,
                axis_label(axis.name, self.job),
                np.sort(picked[axis.name]),
                axis.table["scale"] == "log",
            )
            for axis in drawn
        ]
        self.held_values = {name: float(picked[name][0]) for name in held}
        self.held = [f"{axis_label(n, self.job)} = {v:.6g}" for n, v in self.held_values.items()]

    def read(self, field: str) -> np.ma.MaskedArray[Any, Any]:
        """The field along the drawn axes, masked where it has not been computed."""
        if field not in self._fields:  # each read is a pass over the whole stored field
            whole, rank = split_rank(self.result, field)
            if rank is not None:
                return self.read(whole)[..., rank - 1]
            values = self.result._select(field, self._picks)
            shape = [*(order.size for order in self._orders), *values.shape[len(self._picks) :]]
            self._fields[field] = values.reshape(shape)[np.ix_(*self._orders)]
        return self._fields[field]

    def paint(self, ax: Axes, values: NDArray[Any], **colouring: Any) -> Any:
        """Fill each cell of a plane with its colour."""
        x, y = self.axes
        if x.is_even and y.is_even:
            extent = (x.edges[0], x.edges[-1], y.edges[0], y.edges[-1])
            return ax.imshow(
                values.T,
                origin="lower",
                extent=extent,
                aspect="auto",
                interpolation="none",
                **colouring,
            )
        return ax.pcolormesh(
            x.edges, y.edges, values.T, antialiased=False, rasterized=True, **colouring
        )

    def label_axes(self, ax: Axes, *, as_plane: bool = True) -> None:
        ax.set(xlabel=self.axes[0].label, xscale="log" if self.axes[0].is_log else "linear")
        if len(self.axes) == 2 and as_plane:
            ax.set(ylabel=self.axes[1].label, yscale="log" if self.axes[1].is_log else "linear")


def _held_positions(axes: tuple[Axis, ...], at: dict[str, Any], dimensions: int) -> dict[str, int]:
    """Where each axis that is not drawn stands. One too many is held at its middle."""
    by_name = {axis.name: axis for axis in axes}
    held = {}
    for name, given in at.items():
        if name not in by_name:
            raise unknown("axis", name, by_name, "--at")
        values, value = by_name[name].values, as_number(given, f"--at {name}")
        if (
            not values.min() <= value <= values.max()
            and not np.isclose(values, value, atol=0).any()
        ):
            raise InputError(
                f"--at {name}={value:g} is outside the scan. "
                f"Choose a value from {values.min():g} to {values.max():g}."
            )
        held[name] = int(np.abs(values - value).argmin())
    free = [axis for axis in axes if axis.name not in held]
    if not free:
        raise InputError("--at holds every axis, which leaves nothing to draw. Leave one free.")
    drawn = [axis.name for axis in free if len(axis) > 1][:dimensions] or [free[0].name]
    return held | {axis.name: len(axis) // 2 for axis in free if axis.name not in drawn}
