"""Drawing one field on one or more flat panels, which share a legend."""

from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scanner.common.palette import Swatch
from scanner.graphics.classes import draw_classes, draw_point_sets
from scanner.graphics.fractions import draw_staircase, label_fractions
from scanner.graphics.legends import Key, add_legend
from scanner.graphics.numbers import Limits, colour_scale, draw_density, draw_lines, draw_numbers
from scanner.graphics.overlays import Found, draw_overlay, draw_zeros
from scanner.graphics.style import Size, inches, read_size, title_size
from scanner.graphics.view import View
from scanner.measures.chart import Chart, Classes, Density, Numbers, Staircase

_INCHES = (7.2, 5.2)


class Looks(NamedTuple):
    limits: Limits | None
    cmap: Colormap | None
    legend: bool


def new_panels(count: int, size: Size, *, is_stacked: bool, is_solid: bool) -> list[Axes]:
    width = read_size(size)[0] or _INCHES[0]
    if is_stacked:  # the last panel only accompanies the others, and is lower
        usual = (width, (2.2 * count + 0.6) * min(width / _INCHES[0], 1) ** 0.6)
        figure = Figure(figsize=inches(size, usual), layout="constrained")
        return list(figure.subplots(count, sharex=True, height_ratios=[*[3] * (count - 1), 2]))
    columns = min(count, 2 if count == 4 else 3, max(int(width / 2.2), 1))
    rows = -(-count // columns)
    usual = _INCHES if count == 1 else (2.7 * columns + 1.8, 2.6 * rows + 0.6)
    figure = Figure(figsize=inches(size, usual), layout="constrained")
    return [
        figure.add_subplot(rows, columns, i + 1, projection="3d" if is_solid else None)
        for i in range(count)
    ]


def draw_panels(
    panels: list[Axes], views: list[View], chart: Chart, overlays: list[Found], looks: Looks
) -> list[Key]:
    """One chart, with a panel for each view. Returns the keys of what is drawn on top."""
    (limits, cmap, legend), is_plane = looks, not views[0].as_lines
    norm = colour_scale(chart, views, limits) if is_plane and isinstance(chart, Numbers) else None
    swatches: dict[int, Swatch] = {}
    keys: list[Key] = []
    for ax, view, found in zip(panels, views, overlays, strict=True):
        view.label_axes(ax)
        match chart:
            case Classes():
                swatches |= draw_classes(ax, view, chart, cmap)
            case Numbers() if norm:
                beside = (
                    (panels if len(panels) > 1 else ax) if legend and ax is panels[-1] else None
                )
                keys += draw_numbers(ax, view, chart, (norm, cmap), beside)
            case Numbers():
                draw_lines(ax, view, chart, legend)
            case Staircase():
                draw_staircase(ax, view, chart)
            case Density():
                keys += draw_density(ax, view, chart, limits)
        if is_plane:
            keys += _decorate(ax, view, chart)
        elif limits:
            ax.set_ylim(limits)
        variable = chart.variable if isinstance(chart, Density) else None
        keys += draw_overlay(ax, view, found, variable)

    if legend and swatches and is_plane:
        add_legend(panels, [swatches[code] for code in sorted(swatches)], chart.label)
    return keys


def _decorate(ax: Axes, view: View, chart: Chart) -> list[Line2D]:
    if isinstance(chart, Classes | Numbers) and chart.fractions:
        label_fractions(ax, view, chart.fractions)
    if not isinstance(chart, Classes):
        return []
    keys = draw_zeros(ax, view, chart.curve) if chart.curve else []
    if chart.point_sets and set(view.names) <= set(view.variables):
        keys += draw_point_sets(ax, view, chart.point_sets(view))
    return keys


def add_titles(
    panels: list[Axes], views: list[View], heading: str, title: str | None, *, is_stacked: bool
) -> None:
    """Both texts are ready for Matplotlib."""
    if len(views) == 1:
        heading = ", ".join(filter(None, [heading, *views[0].held]))
    for panel, view in zip(panels, views if len(views) > 1 else [], strict=False):
        panel.set_title(view.held[0], fontsize=title_size())
    text = heading if title is None else title
    if len(panels) > 1 and not is_stacked:
        panels[0].figure.suptitle(text, fontsize=title_size())
        return
    panels[0].set_title(text, fontsize=title_size())
    if is_stacked:
        panels[0].figure.align_ylabels()
    for panel in panels[:-1]:
        panel.label_outer()
