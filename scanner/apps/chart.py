"""The `plot` function: choose a chart, find any bifurcations to go on it, and have it drawn."""

import logging
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from scanner.analysis.bifurcation import bifurcations, edges_of, if_any
from scanner.analysis.bifurcation.request import periods_of, stored_job, whole_periods
from scanner.common.errors import InputError, shorten
from scanner.common.files import PathLike, prepare_output
from scanner.common.tables import Table, as_integer
from scanner.common.wording import plain
from scanner.graphics.overlays import Found, add_keys, only_edges, read_overlay
from scanner.graphics.panels import add_titles, draw_panels, new_panels
from scanner.graphics.saving import check_picture, save_picture
from scanner.graphics.solid import draw_solid, find_solid
from scanner.graphics.view import View, default_name, find_panels
from scanner.measures.chart import Classes, Density
from scanner.store.result import Result, source_of
from scanner.store.sources import Source

log = logging.getLogger(__name__)

_MOST_SLICES = 12


class _Outline(NamedTuple):
    edges: bool
    periods: list[int] | None
    all_curves: bool
    progress: bool

    @property
    def is_wanted(self) -> bool:
        return self.edges or self.all_curves or self.periods is not None

    def select(self, found: Found) -> Found:
        has_cycles = len({item.get("period", 1) for item in found}) > 1
        found = [x for x in found if self.periods is None or x.get("period", 1) in self.periods]
        return only_edges(found) if (self.edges or has_cycles) and not self.all_curves else found


def plot(
    result: Result | PathLike,
    output: PathLike | None = None,
    *,
    field: str | None = None,
    ax: Axes | None = None,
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
    progress: bool = False,
) -> Axes:
    """Draw one field of a result.

    >>> result = scan(model="logistic", axes={"r": [2.8, 3.2, 3.5]})
    >>> plot(result, "exponent.png", field="lyapunov").get_ylabel()
    'Largest Lyapunov exponent'

    Args:
        result: A `Result`, or the path of a scan's output.
        output: A .png, .pdf or .svg file to write.
        field: A field's name, "tongues" or "diagram". The default is the chart of the result's
            most particular measure. Along a line, the paradox is shown as the dose response.
        ax: The Axes to draw on. By default a new figure is made, outside pyplot.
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
        progress: Whether to show the search for edges on standard error.

    Returns:
        The Matplotlib Axes, or the first of several. It can be changed and saved again.
    """
    check_picture(output, dpi)
    if not (limits is None or (len(limits) == 2 and -math.inf < limits[0] < limits[1] < math.inf)):
        raise InputError(
            f"limits must be two finite numbers, low then high, not {shorten(limits)}."
        )
    source = source_of(result)
    if sum((lines, slices is not None, region is not None)) > 1:
        raise InputError("lines, slices and a region are different charts. Choose one.")
    views = _views(source, at or {}, lines, slices, region)
    name = field or default_name(views[0])
    charts, is_stacked = find_panels(views[0], name)
    if isinstance(charts[0], Classes) and (limits is not None or lines):
        raise InputError(f"'{name}' holds classes, which have no limits and no lines.")
    outline = _Outline(
        edges, None if periods is None else whole_periods(periods), all_curves, progress
    )
    if (overlay or outline.is_wanted) and (lines or region):
        raise InputError("an overlay goes on a flat chart. Leave out the lines or the region.")
    if ax is not None and (slices is not None or (region is not None) != (ax.name == "3d")):
        raise InputError("slices make their own figure, and only a region needs a 3-D Axes.")
    if len(charts) > 1 and (ax is not None or slices or region or lines):
        raise InputError(f"'{name}' has several panels. Choose one, such as {charts[0].field}.")
    if isinstance(charts[0], Density):
        if slices or region:
            raise InputError("a diagram runs along one axis. Hold the others with --at.")
        views = [View(source, at or {}, dimensions=1)]
    solid = None if region is None else find_solid(views[0], region)
    if output is not None:
        prepare_output(output)
    unasked = () if lines or region else charts[0].bifurcations
    overlays = [_overlay(source, view, overlay, unasked, outline) for view in views]
    if not source.is_complete:
        log.warning("the scan is unfinished; its missing tiles are drawn as not computed.")

    count, heading = len(views) * len(charts), plain(views[0].job["model"]["name"])
    panels = [ax] if ax else new_panels(count, is_stacked=is_stacked, is_solid=solid is not None)
    if solid is not None:
        draw_solid(panels[0], views[0], solid)
        heading += f": {plain(str(region))}"
    else:
        keys = []
        for i, chart in enumerate(charts):
            shown = None if is_stacked and chart is charts[-1] else limits
            own = panels[i :: len(charts)]
            keys += draw_panels(own, views, chart, overlays, limits=shown, legend=legend)
        if legend and keys:
            add_keys(panels, keys)
    add_titles(panels, views, heading, title, is_stacked=is_stacked)
    save_picture(panels[0], output, dpi)
    return panels[0]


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
