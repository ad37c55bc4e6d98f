"""The `plot` function."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanner.errors import InputError, shorten
from scanner.plots.classes import has_classes
from scanner.plots.fields import default_name, find_fields, is_diagram
from scanner.plots.labels import plain
from scanner.plots.overlays import add_keys, find_overlay, usual_overlay
from scanner.plots.panels import draw_panels
from scanner.plots.saving import check_picture, save_picture
from scanner.plots.space import draw_region, find_region
from scanner.plots.view import View
from scanner.store.files import PathLike, prepare_output
from scanner.store.opening import as_result
from scanner.store.result import Result
from scanner.text.tables import as_integer

log = logging.getLogger(__name__)

_INCHES = (7.2, 5.2)
_MOST_SLICES = 12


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
    overlay: bool | PathLike | list[dict[str, Any]] | None = None,
    lines: bool = False,
    slices: int | None = None,
    region: str | None = None,
) -> Axes:
    """Draw one field of a result, and return the Axes that holds it.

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
        slices: Draw this many panels across the last of three axes; the first is returned.
        region: Draw the class of this name, such as "sink", as a solid over three axes.
    """
    check_picture(output, dpi)
    if limits is not None and not (
        len(limits) == 2 and -math.inf < limits[0] < limits[1] < math.inf
    ):
        raise InputError(
            f"limits must be two finite numbers, low then high, not {shorten(limits)}."
        )
    result = as_result(result)
    if sum((lines, slices is not None, region is not None)) > 1:
        raise InputError("lines, slices and a region are different charts. Choose one.")
    views = _views(result, at or {}, slices, region)
    is_line = len(views[0].axes) == 1
    name = field or default_name(result, is_line=is_line, lines=lines)
    if is_diagram(name) and not is_line:
        views, is_line = [View(result, at or {}, dimensions=1)], True
    fields = find_fields(result, name, is_line=is_line)
    if has_classes(fields[0]) and (limits is not None or lines):
        raise InputError(f"'{fields[0].name}' holds classes, which have no limits and no lines.")
    if overlay and (lines or region):
        raise InputError("an overlay goes on a flat chart. Leave out the lines or the region.")
    if ax is not None and (slices is not None or (region is not None) != (ax.name == "3d")):
        raise InputError("slices make their own figure, and only a region needs a 3-D Axes.")
    if len(fields) > 1 and (ax is not None or slices or region or lines):
        raise InputError(f"'{name}' has several panels. Choose one, such as {fields[0].name}.")
    if is_diagram(name) and (slices or region):
        raise InputError("a diagram runs along one axis. Hold the others with --at.")
    inside = None if region is None else find_region(views[0], region)
    if output is not None:
        prepare_output(output)
    if overlay is None:
        overlays = [[] if lines or region else usual_overlay(view, name) for view in views]
    else:
        overlays = [[] if overlay is False else find_overlay(view, overlay) for view in views]
    if not result.complete:
        log.warning("the scan is unfinished; its missing tiles are drawn as not computed.")

    count = len(views) * len(fields)
    if ax is None:
        panels = _stack(count) if name == "diagram" else _grid(count, is_solid=region is not None)
    else:
        panels = [ax]
    heading = plain(result.job["model"]["name"])
    if region is not None and inside is not None:
        draw_region(panels[0], views[0], region, inside)
        heading += f": {plain(region)}"
    else:
        keys = []
        for i, described in enumerate(fields):
            own = panels[i :: len(fields)]
            shown = limits if is_diagram(described.name) or name != "diagram" else None
            keys += draw_panels(
                own, views, described, overlays, limits=shown, lines=lines, legend=legend
            )
        if legend and keys:
            add_keys(panels, keys)
    _add_titles(panels, views, heading, title, is_stacked=name == "diagram")
    save_picture(panels[0], output, dpi)
    return panels[0]


def _add_titles(
    panels: list[Axes], views: list[View], heading: str, title: str | None, *, is_stacked: bool
) -> None:
    if len(views) == 1:
        heading = ", ".join([heading, *views[0].held])
    for panel, view in zip(panels, views if len(views) > 1 else [], strict=False):
        panel.set_title(view.held[0], fontsize="medium")
    text = heading if title is None else plain(title)
    if len(panels) > 1 and not is_stacked:
        panels[0].figure.suptitle(text, fontsize="medium")
        return
    panels[0].set_title(text, fontsize="medium")
    if is_stacked:
        panels[-1].set_ylabel("Lyapunov exponent")
        panels[0].figure.align_ylabels()
    for panel in panels[:-1]:
        panel.label_outer()


def _views(
    result: Result, at: Mapping[str, Any], slices: int | None, region: str | None
) -> list[View]:
    if slices is None and region is None:
        return [View(result, at)]
    solid = View(result, at, dimensions=3)
    if len(solid.axes) < 3:
        raise InputError("slices and regions need three free axes. Leave that option out.")
    if slices is None:
        return [solid]
    last = solid.axes[-1]
    count = min(as_integer(slices, "slices", 1, _MOST_SLICES), last.values.size)
    values = np.sort(result[last.name])
    chosen = values[np.linspace(0, values.size - 1, count).round().astype(int)]
    return [View(result, {last.name: value}) for value in chosen]


def _stack(count: int) -> list[Axes]:
    """The last panel, which holds the exponent, is lower than the others."""
    figure = Figure(figsize=(_INCHES[0], 2.2 * count + 0.6), layout="constrained")
    return list(figure.subplots(count, sharex=True, height_ratios=[*[3] * (count - 1), 2]))


def _grid(count: int, *, is_solid: bool) -> list[Axes]:
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    size = _INCHES if count == 1 else (2.7 * columns + 1.8, 2.6 * rows + 0.6)
    figure = Figure(figsize=size, layout="constrained")
    return [
        figure.add_subplot(rows, columns, i + 1, projection="3d" if is_solid else None)
        for i in range(count)
    ]
