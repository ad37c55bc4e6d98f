"""Drawing one field on one or more flat panels, which share a legend."""

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from scanner.measures.base import Field
from scanner.plots.attractors import draw_attractors
from scanner.plots.classes import add_legend, class_title, draw_classes, has_classes
from scanner.plots.density import draw_density
from scanner.plots.fields import is_diagram
from scanner.plots.numbers import Limits, colour_scale, draw_numbers
from scanner.plots.overlays import Found, draw_overlay, draw_turning_curve
from scanner.plots.palette import Swatch
from scanner.plots.responses import draw_lines
from scanner.plots.tongues import draw_staircase, label_tongues
from scanner.plots.view import View


def draw_panels(
    panels: list[Axes],
    views: list[View],
    field: Field,
    overlays: list[Found],
    *,
    limits: Limits | None,
    lines: bool,
    legend: bool,
) -> list[Line2D]:
    """Returns the keys of the lines drawn on top."""
    is_plane = len(views[0].axes) == 2 and not lines
    norm = colour_scale(field, views, limits) if is_plane and not has_classes(field) else None
    swatches: dict[int, Swatch] = {}
    keys: list[Line2D] = []
    for ax, view, found in zip(panels, views, overlays, strict=True):
        view.label_axes(ax, as_plane=is_plane)
        if has_classes(field):
            swatches |= draw_classes(ax, view, field)
        elif norm is not None:
            beside = panels if len(panels) > 1 else ax
            draw_numbers(ax, view, field, norm, beside if legend and ax is panels[-1] else None)
        elif is_diagram(field.name):
            keys += draw_density(ax, view, field, limits)
        else:
            if field.name == "rotation" and len(view.axes) == 1:
                draw_staircase(ax, view)
            else:
                draw_lines(ax, view, field, legend)
            if limits:
                ax.set_ylim(limits)
        if is_plane and field.name in ("rotation", "tongues"):
            label_tongues(ax, view)
        if is_plane and field.name == "attractor":
            keys += draw_attractors(ax, view)
        if is_plane and field.name == "paradox":
            keys += draw_turning_curve(ax, view)
        keys += draw_overlay(ax, view, found, field.name.removeprefix("trajectory_"))

    if legend and swatches and is_plane:
        listed = [swatches[code] for code in sorted(swatches)]
        add_legend(panels, listed, class_title(views[0], field))
    return keys
