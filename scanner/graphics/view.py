"""What a chart shows: a line or plane of a result, thinned to what a page can hold, and the
description that a measure offers for it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from scanner.analysis.formulas import Formula, split_rank
from scanner.common.arrays import Masked, Values
from scanner.common.errors import InputError
from scanner.common.palette import Swatch
from scanner.common.tables import Table, as_named, spell_out
from scanner.common.wording import axis_label, plain, symbol
from scanner.job.axes import Axis, held_positions
from scanner.measures import MEASURES
from scanner.measures.base import Field
from scanner.measures.chart import DIVERGENT, Chart, Classes, Classified, Numbers, Panels, Shown
from scanner.store.sources import Source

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

    def __init__(
        self, source: Source, at: Mapping[str, Any], dimensions: int = 2, *, lines: bool = False
    ) -> None:
        self._source, self.header, self.job = source, source.header, source.header.job
        self.variables, self.entries = self.header.variables, source.entries
        self.cells_done = source.cells_done
        self._fields: dict[str, Masked] = {}
        axes = self.header.axes
        held = _held_positions(axes, as_named(at, "--at"), dimensions)
        drawn = [axis for axis in axes if axis.name not in held]
        thinned = {axis.name: axis.thinned(_MOST_POINTS[len(drawn)]) for axis in drawn}
        self._picks = [np.atleast_1d((thinned | held)[axis.name]) for axis in axes]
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
        self.names, self.as_lines = [axis.name for axis in drawn], lines or len(drawn) == 1
        self.held_values = {name: float(picked[name][0]) for name in held}
        self.held = [f"{axis_label(n, self.job)} = {v:.6g}" for n, v in self.held_values.items()]

    def __contains__(self, field: str) -> bool:
        return any(known.name == field for known in self.header.fields)

    def field(self, name: str) -> Field:
        """Also takes NAME_2 for the second value in each cell, and an expression of fields."""
        if formula := self._formula(name):
            return Field(name, "float64", name, ("no", "yes") * formula.is_condition)
        whole, rank = split_rank(self.header, name)
        field = self.header.field(whole)
        if rank is None:
            return field
        long_name = f"{field.long_name}, number {rank}"
        return replace(field, name=name, long_name=long_name, index="", length=1)

    def _formula(self, name: str) -> Formula | None:
        if name in self or split_rank(self.header, name)[1]:
            return None
        try:
            return Formula(self._source, name, "the field")
        except InputError:
            if name.isidentifier():
                self.header.field(name)  # it lists the fields
            raise

    def read(self, field: str) -> Masked:
        """The field along the drawn axes, masked where it has not been computed."""
        if field not in self._fields:  # each read is a pass over the whole stored field
            whole, rank = split_rank(self.header, field)
            if rank is not None:
                return self.read(whole)[..., rank - 1]
            formula = self._formula(field)
            values = (
                formula.select(self._picks) if formula else self._source.select(field, self._picks)
            )
            shape = [*(order.size for order in self._orders), *values.shape[len(self._picks) :]]
            self._fields[field] = values.reshape(shape)[np.ix_(*self._orders)]
        return self._fields[field]

    def on_page(self, pixels: Values) -> tuple[list[Values], tuple[Values, ...]]:
        """So many evenly spaced places along each axis, and an index of the cells under them."""
        places, cells = [], []
        for axis, count in zip(self.axes, np.maximum(pixels.astype(int), 2), strict=True):
            edges = axis.to_page(axis.edges)
            even = edges[0] + (np.arange(count) + 0.5) / count * (edges[-1] - edges[0])
            places.append(axis.from_page(even))
            cells.append(np.searchsorted(edges, even) - 1)
        return places, np.ix_(*cells)

    def paint(self, ax: Axes, values: Values, **colouring: Any) -> Any:
        """Fill each cell of a plane with its colour."""
        x, y = self.axes
        if x.is_even and y.is_even:
            extent = (x.edges[0], x.edges[-1], y.edges[0], y.edges[-1])
            style: Table = {"origin": "lower", "aspect": "auto", "interpolation": "none"}
            return ax.imshow(values.T, extent=extent, **style, **colouring)
        return ax.pcolormesh(
            x.edges, y.edges, values.T, antialiased=False, rasterized=True, **colouring
        )

    def label_axes(self, ax: Axes) -> None:
        ax.set(xlabel=self.axes[0].label, xscale="log" if self.axes[0].is_log else "linear")
        if not self.as_lines:
            ax.set(ylabel=self.axes[1].label, yscale="log" if self.axes[1].is_log else "linear")


def _held_positions(axes: tuple[Axis, ...], at: Table, dimensions: int) -> dict[str, int]:
    """Where each axis that is not drawn stands. One too many is held at its middle."""
    held = held_positions(axes, at)
    free = [axis for axis in axes if axis.name not in held]
    if not free:
        raise InputError("--at holds every axis, which leaves nothing to draw. Leave one free.")
    drawn = [axis.name for axis in free if len(axis) > 1][:dimensions] or [free[0].name]
    return held | {axis.name: len(axis) // 2 for axis in free if axis.name not in drawn}


def default_name(view: View) -> str:
    offers = [offer for measure in view.header.measures if (offer := measure.default_chart(view))]
    return max(offers).name if offers else view.header.fields[0].name


def find_panels(view: View, name: str) -> Panels:
    """Where two measures describe one name, the later one builds on the earlier, and counts."""
    name = spell_out(name) if name.isidentifier() and name not in view else name
    offers = [measure.charts(view) for measure in view.header.measures]
    found = next((charts[name] for charts in reversed(offers) if name in charts), None)
    found = found or _plain_chart(view, name)
    panels = found if isinstance(found, Panels) else Panels([found])
    return panels._replace(charts=[replace(c, label=_label(view, c)) for c in panels.charts])


def _plain_chart(view: View, name: str) -> Chart:
    for measure in MEASURES.values():
        if name in measure.chart_names:
            raise InputError(f'this chart needs a scan with measure = "{measure.name}".')
    field = view.field(name)
    if field.index:
        raise InputError(f"'{name}' has {field.length} values a cell. Choose one, as in {name}_1.")
    if name not in view and field.classes:
        return Classes(name, plain(name), classify=partial(_truths, name))
    if name not in view and field.long_name == name:
        return Numbers(name, plain(name))
    return Classes(name) if field.classes or field.bits else Numbers(name)


def _truths(condition: str, view: Shown) -> Classified:
    values = view.read(condition).data
    swatches = [
        Swatch("#e8e2d4", "no"),
        Swatch("#0b5d8f", "yes"),
        DIVERGENT._replace(legend="undefined"),
    ]
    return Classified(np.where(np.isnan(values), 2, values != 0), swatches)


def _label(view: View, chart: Chart) -> str:
    """By default the field's long name. In "mean of x", the variable is set as a symbol."""
    if chart.label:
        return chart.label
    long_name = view.field(chart.field).long_name
    words, _, variable = long_name.rpartition(" of ")
    text = plain(long_name)
    if words and chart.field.endswith(f"_{variable}"):
        text = f"{plain(words)} of {symbol(variable, view.job)}"
    return text[:1].upper() + text[1:]
