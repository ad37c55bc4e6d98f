"""The `plot` function."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanner.errors import InputError, shorten
from scanner.plots.classes import has_classes
from scanner.plots.labels import plain
from scanner.plots.overlays import find_overlay
from scanner.plots.panels import draw_panels
from scanner.plots.space import draw_region, find_region
from scanner.plots.view import View
from scanner.store.files import PathLike, prepare_output, replacing
from scanner.store.opening import open_result
from scanner.store.result import Result
from scanner.text.names import spell_out
from scanner.text.tables import as_integer

log = logging.getLogger(__name__)

_FORMATS = (".png", ".pdf", ".svg")
_INCHES = (7.2, 5.2)
_MOST_DPI, _MOST_SLICES = 1200, 12
# Journals want embedded TrueType fonts, and editors want an SVG's text to be text.
_FILE_STYLE: Any = {"pdf.fonttype": 42, "svg.fonttype": "none"}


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
    overlay: bool | PathLike | list[dict[str, Any]] = False,
    lines: bool = False,
    slices: int | None = None,
    region: str | None = None,
) -> Axes:
    """Draw one field of a result, and return the Axes that holds it.

    Args:
        result: A `Result`, or the path of a scan's output.
        output: A .png, .pdf or .svg file to write.
        field: By default the paradox chart, the period chart or the stability chart: the first
            that the result has. Along a line, the paradox is shown as the dose response.
        ax: The Axes to draw on. By default a new figure is made, outside pyplot.
        at: Axes to hold at their nearest values, to draw a slice.
        limits: The ends of a numeric field's scale.
        title: Shown as plain text. The default names the model and the slice.
        legend: Whether to add the legend or the colour bar.
        dpi: The resolution of the written file.
        overlay: Bifurcations to draw on top: True to find them now, what `bifurcations`
            returned, or the path of that as JSON.
        lines: Draw a numeric field as one line for each value of the second axis.
        slices: Draw this many panels across the last of three axes; the first is returned.
        region: Draw the class of this name, such as "sink", as a solid over three axes.
    """
    if output is not None and Path(output).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot tell the format of {output}. End it in {', '.join(_FORMATS)}.")
    dpi = as_integer(dpi, "dpi", 20, _MOST_DPI)
    if limits is not None and not (
        len(limits) == 2 and -math.inf < limits[0] < limits[1] < math.inf
    ):
        raise InputError(
            f"limits must be two finite numbers, low then high, not {shorten(limits)}."
        )
    if not isinstance(result, Result):
        result = open_result(result)
    if sum((lines, slices is not None, region is not None)) > 1:
        raise InputError("lines, slices and a region are different charts. Choose one.")
    views = _views(result, at or {}, slices, region)
    described = result._header.field(spell_out(field or _default_field(views[0], lines)))
    if has_classes(described) and (limits is not None or lines):
        raise InputError(f"'{described.name}' holds classes, which have no limits and no lines.")
    if overlay is not False and (lines or region):
        raise InputError("an overlay goes on a flat chart. Leave out the lines or the region.")
    if ax is not None and (slices is not None or (region is not None) != (ax.name == "3d")):
        raise InputError("slices make their own figure, and only a region needs a 3-D Axes.")
    inside = None if region is None else find_region(views[0], region)
    overlays = [[] if overlay is False else find_overlay(view, overlay) for view in views]
    path = None if output is None else prepare_output(output)
    if not result.complete:
        log.warning("the scan is unfinished; its missing tiles are drawn as not computed.")

    panels = [ax] if ax is not None else _new_panels(len(views), is_solid=region is not None)
    ax, name = panels[0], plain(result.job["model"]["name"])
    if region is not None and inside is not None:
        draw_region(ax, views[0], region, inside)
        name += f": {plain(region)}"
    else:
        draw_panels(panels, views, described, overlays, limits=limits, lines=lines, legend=legend)
    if slices is None:
        default_title = ", ".join([name, *views[0].held])
        ax.set_title(default_title if title is None else plain(title), fontsize="medium")
    else:
        for panel, view in zip(panels, views, strict=True):
            panel.set_title(view.held[0], fontsize="medium")
        ax.figure.suptitle(name if title is None else plain(title), fontsize="medium")

    if path is not None:
        figure = ax.get_figure(root=True)
        assert figure is not None
        with replacing(path) as temporary, rc_context(_FILE_STYLE):
            figure.savefig(temporary, format=Path(output or path).suffix[1:].lower(), dpi=dpi)
    return ax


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


def _default_field(view: View, lines: bool) -> str:
    if "paradox" in view.result and (lines or len(view.axes) == 1):
        return f"equilibrium_{view.job['paradox']['of']}"
    return next(name for name in ("paradox", "period", "stability") if name in view.result)


def _new_panels(count: int, *, is_solid: bool) -> list[Axes]:
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    size = _INCHES if count == 1 else (2.7 * columns + 1.8, 2.6 * rows + 0.6)
    figure = Figure(figsize=size, layout="constrained")
    return [
        figure.add_subplot(rows, columns, i + 1, projection="3d" if is_solid else None)
        for i in range(count)
    ]
