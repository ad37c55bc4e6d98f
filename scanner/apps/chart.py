"""The `plot` function: choose a chart, find any bifurcations to go on it, and have it drawn."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from scanner.analysis import formulas
from scanner.analysis.bifurcation import bifurcations, chaos_edges, edges_of, if_any
from scanner.analysis.bifurcation.request import periods_of, stored_job, whole_periods
from scanner.common.errors import InputError, shorten
from scanner.common.files import PathLike, prepare_output
from scanner.common.tables import Table, as_integer
from scanner.common.wording import plain
from scanner.graphics.annotations import (
    Annotations,
    draw_best,
    draw_condition,
    draw_contours,
    read_annotations,
)
from scanner.graphics.fitting import fit
from scanner.graphics.legends import add_keys
from scanner.graphics.numbers import colour_scale
from scanner.graphics.overlays import Found, only_edges, read_overlay
from scanner.graphics.panels import Looks, add_titles, draw_panels, new_panels
from scanner.graphics.saving import check_picture, save_picture
from scanner.graphics.solid import class_field, draw_solid, find_solid
from scanner.graphics.style import Size, Style, read_colours, read_size, styled, users_text
from scanner.graphics.view import View, default_name, find_panels
from scanner.measures.chart import Chart, Classes, Density, Numbers
from scanner.store.arrays import with_array
from scanner.store.result import Result, source_of
from scanner.store.sources import Source

log = logging.getLogger(__name__)

_MOST_SLICES = 12


class _Outline(NamedTuple):
    edges: bool
    periods: list[int] | None
    all_curves: bool
    chaos: bool
    progress: bool

    @property
    def is_wanted(self) -> bool:
        return self.edges or self.all_curves or self.chaos or self.periods is not None

    def select(self, found: Found) -> Found:
        has_cycles = len({item.get("period", 1) for item in found}) > 1
        found = [x for x in found if self.periods is None or x.get("period", 1) in self.periods]
        return only_edges(found) if (self.edges or has_cycles) and not self.all_curves else found


def plot(
    result: Result | PathLike | Any,
    output: PathLike | None = None,
    *,
    field: str | Any = None,
    ax: Axes | Sequence[Axes] | None = None,
    at: Mapping[str, float | str] | None = None,
    limits: tuple[float, float] | None = None,
    title: str | None = None,
    legend: bool = True,
    dpi: int = 300,
    overlay: bool | PathLike | list[Table] | None = None,
    lines: bool = False,
    slices: int | None = None,
    region: str | None = None,
    edges: bool = False,
    periods: Iterable[int] | None = None,
    all_curves: bool = False,
    chaos: bool = False,
    progress: bool = False,
    contours: bool | str = False,
    levels: int | Sequence[float] | None = None,
    where: str | None = None,
    best: str | None = None,
    label: str | None = None,
    mean: bool = True,
    cmap: str | Colormap | None = None,
    style: Style = None,
    size: Size = None,
    math: bool = False,
) -> Axes:
    """Draw one field of a result, or an expression of its fields.

    >>> result = scan(model="logistic", axes={"r": [2.8, 3.2, 3.5]})
    >>> plot(result, "exponent.png", field="lyapunov").get_ylabel()
    'Largest Lyapunov exponent'

    Args:
        result: A `Result`, the path of a scan's output, or an xarray Dataset or DataArray.
        output: A .png, .pdf or .svg file to write.
        field: A field's name, "tongues", "diagram", an expression of fields and axes, or an array
            with a value for each cell. The default is the chart of the result's most particular
            measure. Along a line, the paradox is shown as the dose response.
        ax: The Axes to draw on, or one for each panel. By default a new figure is made, outside
            pyplot.
        at: Axes to hold at their nearest values, to draw a slice.
        limits: The ends of a numeric field's scale.
        title: Shown as plain text. The default names the model and the slice.
        legend: Whether to add the legend or the colour bar.
        dpi: The resolution of the written file.
        overlay: Bifurcations to draw on top: True to find them now, what `bifurcations`
            returned, or the path of that as JSON. Tongues and diagrams have them unless False.
        lines: Draw a numeric field as one line for each value of the second axis.
        slices: Draw this many panels across the last of three axes.
        region: Draw the class of this name, such as "sink", as a solid over three axes.
        edges: Outline the windows of the result's cycles with their bifurcation curves. With an
            `overlay`, draw just its parts that bound a stable region, as is the default for one
            of several periods.
        periods: Outline these alone; see `bifurcations`.
        all_curves: Also draw the parts of those curves that bound no stable region.
        chaos: Also outline the chaos, with its crises and band mergings.
        progress: Whether to show the search for edges on standard error.
        contours: True for contours of the field, or another field or expression to take them of.
        levels: The contours' values, or roughly their number.
        where: A condition, such as "max_x < 2". The cells that fail it are drawn pale.
        best: "min" or "max", to mark the cell that `scanner.best` finds.
        label: Replaces the field's name on the colour bar, the legend or the upright axis.
        mean: Whether a diagram has the line of the mean.
        cmap: A Matplotlib colour map, or its name, for a plane.
        style: A Matplotlib style's name, a style file, a dict of settings, or a list of those.
        size: The width in inches, or the width and the height.
        math: Whether to typeset what stands between dollar signs in the title and the label.

    Returns:
        The Matplotlib Axes, or the first of several. It can be changed and saved again.
    """
    check_picture(output, dpi)
    source, heading = source_of(result), None if title is None else users_text(title, math=math)
    if not isinstance(field, str | None):
        source, field = with_array(source, field)
    marks: Table = {"contours": contours, "levels": levels, "where": where, "best": best}
    plan = plan_chart(
        source,
        field,
        at=at,
        limits=limits,
        lines=lines,
        slices=slices,
        region=region,
        cmap=cmap,
        **marks,
    )
    outline = _Outline(
        edges, None if periods is None else whole_periods(periods), all_curves, chaos, progress
    )
    if (overlay or outline.is_wanted) and (lines or region):
        raise InputError("an overlay goes on a flat chart. Leave out the lines or the region.")
    if label is not None:
        named = replace(plan.charts[0], label=users_text(label, math=math))
        plan = plan._replace(charts=[named, *plan.charts[1:]])
    views, charts, count = plan.views, plan.charts, len(plan.views) * len(plan.charts)
    given = _given_axes(ax, count, charts[0].field, is_solid=region is not None)
    solid = None if region is None else find_solid(views[0], region)
    with styled(style, size):
        if output is not None:
            prepare_output(output)
        unasked = () if lines or region else charts[0].bifurcations
        overlays = [_overlay(source, view, overlay, unasked, outline) for view in views]
        if not source.is_complete:
            log.warning("the scan is unfinished; its missing tiles are drawn as not computed.")
        usual = plain(views[0].job["model"]["name"])
        panels = given or new_panels(count, size, is_stacked=plan.is_stacked, is_solid=bool(solid))
        if solid is not None:
            draw_solid(panels[0], views[0], solid)
            usual += f": {plain(str(region))}"
        else:
            looks = Looks(limits, read_colours(cmap), legend)
            _draw(panels, plan if mean else plan.without_means(), overlays, looks, Result(source))
        add_titles(panels, views, usual, heading, is_stacked=plan.is_stacked)
        if not given:
            fit(cast(Figure, panels[0].figure), panels, may_grow=read_size(size)[1] is None)
        save_picture(panels[0], output, dpi)
    return panels[0]


class Plan(NamedTuple):
    """There is a panel for each view of each chart."""

    views: list[View]
    charts: list[Chart]
    is_stacked: bool
    annotations: Annotations

    def without_means(self) -> "Plan":
        each = [replace(x, mean=None) if isinstance(x, Density) else x for x in self.charts]
        return self._replace(charts=each)


def plan_chart(
    source: Source,
    field: str | None = None,
    *,
    at: Mapping[str, float | str] | None = None,
    limits: tuple[float, float] | None = None,
    lines: bool = False,
    slices: int | None = None,
    region: str | None = None,
    cmap: str | Colormap | None = None,
    **marks: Any,
) -> Plan:
    """Checks all that needs no computed cell. The arguments are those of `plot`."""
    if not (limits is None or (len(limits) == 2 and -np.inf < limits[0] < limits[1] < np.inf)):
        raise InputError(
            f"limits must be two finite numbers, low then high, not {shorten(limits)}."
        )
    if sum((lines, slices is not None, region is not None)) > 1:
        raise InputError("lines, slices and a region are different charts. Choose one.")
    views = _views(source, at or {}, lines, slices, region)
    name = field or default_name(views[0])
    charts, is_stacked = find_panels(views[0], name)
    if isinstance(charts[0], Classes) and (limits is not None or lines):
        raise InputError(f"'{name}' holds classes, which have no limits and no lines.")
    if len(charts) > 1 and (slices or region or lines):
        raise InputError(f"'{name}' has several panels. Choose one, such as {charts[0].field}.")
    if isinstance(charts[0], Density):
        if slices or region:
            raise InputError("a diagram runs along one axis. Hold the others with --at.")
        views = [View(source, at or {}, dimensions=1)]
    if region is not None:
        class_field(views[0], region)
    if read_colours(cmap) and (
        region or (views[0].as_lines and not isinstance(charts[0], Classes))
    ):
        raise InputError("a colour map is for a flat chart of a plane. Leave it out.")
    if isinstance(charts[0], Numbers) and limits and not views[0].as_lines:
        colour_scale(charts[0], views, limits)
    annotations = read_annotations(views[0], charts, is_flat=not (lines or region), **marks)
    return Plan(views, charts, is_stacked, annotations)


def _given_axes(given: Any, count: int, field: str, *, is_solid: bool) -> list[Axes]:
    panels = [] if given is None else list(np.ravel(given))
    if any(not isinstance(ax, Axes) or (ax.name == "3d") != is_solid for ax in panels):
        raise InputError("ax must be a Matplotlib Axes, which is 3-D for a region and else flat.")
    if panels and len(panels) != count:
        raise InputError(
            f"this chart has {count} panel(s), and ax has {len(panels)}. Give an Axes for each, "
            f"or draw several panels one at a time, as with the field {field}."
        )
    return panels


def _draw(
    panels: list[Axes], plan: Plan, overlays: list[Found], looks: Looks, result: Result
) -> None:
    keys, (contours, levels, where, goal) = [], plan.annotations
    for place, chart in enumerate(plan.charts):
        own = panels[place :: len(plan.charts)]
        is_exponent = plan.is_stacked and chart is plan.charts[-1]
        keys += draw_panels(
            own, plan.views, chart, overlays, looks._replace(limits=None) if is_exponent else looks
        )
        for ax, view in zip(own, plan.views, strict=True):
            keys += draw_condition(ax, view, where) if where else []
            keys += draw_contours(ax, view, contours, levels) if contours else []
            if goal:
                found = formulas.best(result, chart.field, goal, where=where, at=view.held_values)
                keys += draw_best(ax, view, found, goal)
    if looks.legend and keys:
        add_keys(panels, keys)


def _views(
    source: Source,
    at: Mapping[str, float | str],
    lines: bool,
    slices: int | None,
    region: str | None,
) -> list[View]:
    if slices is None and region is None:
        return [View(source, at, lines=lines)]
    solid = View(source, at, dimensions=3)
    if len(solid.axes) < 3:
        raise InputError("slices and regions need three free axes. Leave that option out.")
    if slices is None:
        return [solid]
    last = source.header.axes[-1]
    picks = last.thinned(as_integer(slices, "slices", 1, _MOST_SLICES))
    return [View(source, {last.name: value}) for value in np.sort(last.values)[picks]]


def _overlay(
    source: Source,
    view: View,
    given: bool | PathLike | Found | None,
    unasked: tuple[str, ...],
    outline: _Outline,
) -> Found:
    if not (given is None or isinstance(given, bool)):
        return outline.select(read_overlay(view, given))
    if outline.chaos:
        held = {"parameters": view.held_values}
        found = chaos_edges(Result(source), held, progress=outline.progress)
        cycles = _overlay(source, view, given, unasked, outline._replace(chaos=False))
        return cycles + (found if outline.all_curves else only_edges(found))
    if outline.is_wanted and not outline.all_curves:
        found = edges_of(
            Result(source), view.held_values, outline.periods, progress=outline.progress
        )
        return outline._replace(edges=True).select(found)
    if outline.is_wanted:
        asked: Table = {"periods": outline.periods, "progress": outline.progress}
        found = bifurcations(Result(source), parameters=view.held_values, **asked)
        return outline.select(found)
    if given is None and unasked and not set(view.names) & set(view.variables):
        return [
            item for item in if_any(lambda: _of_equilibria(source, view)) if item["kind"] in unasked
        ]
    return _of_equilibria(source, view) if given else []


def _of_equilibria(source: Source, view: View) -> Found:
    return bifurcations(stored_job(source, {}, view.held_values), periods=periods_of(source))
