"""The `plot` function."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanner.errors import InputError, shorten
from scanner.plots.classes import draw_classes
from scanner.plots.labels import plain
from scanner.plots.numbers import draw_numbers
from scanner.plots.view import View
from scanner.store.files import PathLike, prepare_output, replacing
from scanner.store.opening import open_result
from scanner.store.result import Result
from scanner.text.names import spell_out
from scanner.text.tables import as_integer

log = logging.getLogger(__name__)

_FORMATS = (".png", ".pdf", ".svg")
_INCHES = (7.2, 5.2)
_MOST_DPI = 1200
# Journals want embedded TrueType fonts, and editors want an SVG's text to be text.
_FILE_STYLE: Any = {"pdf.fonttype": 42, "svg.fonttype": "none"}


def plot(
    result: Result | PathLike,
    output: PathLike | None = None,
    *,
    field: str = "period",
    ax: Axes | None = None,
    at: Mapping[str, float | str] | None = None,
    limits: tuple[float, float] | None = None,
    title: str | None = None,
    legend: bool = True,
    dpi: int = 300,
) -> Axes:
    """Draw one field of a result, and return the Axes that holds it.

    Args:
        result: A `Result`, or the path of a scan's output.
        output: A .png, .pdf or .svg file to write.
        field: "period" gives the period chart, and "lyapunov" a scale split at zero.
        ax: The Axes to draw on. By default a new figure is made, outside pyplot.
        at: Axes to hold at their nearest values, to draw a slice.
        limits: The ends of a numeric field's scale.
        title: Shown as plain text. The default names the model and the slice.
        legend: Whether to add the legend or the colour bar.
        dpi: The resolution of the written file.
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
    described = result._header.field(spell_out(field))
    has_classes = bool(described.classes or described.bits) or described.name == "period"
    if has_classes and limits is not None:
        raise InputError(f"'{field}' holds classes, which have no scale. Leave out the limits.")
    view = View(result, at or {})
    path = None if output is None else prepare_output(output)
    if not result.complete:
        log.warning("the scan is unfinished; its missing tiles are drawn as not computed.")

    if ax is None:
        ax = Figure(figsize=_INCHES, layout="constrained").add_subplot()
    view.label_axes(ax)
    if has_classes:
        draw_classes(ax, view, described, legend)
    else:
        draw_numbers(ax, view, described, legend, limits)
    default_title = ", ".join([plain(view.job["model"]["name"]), *view.held])
    ax.set_title(default_title if title is None else plain(title), fontsize="medium")

    if path is not None:
        figure = ax.get_figure(root=True)
        assert figure is not None
        with replacing(path) as temporary, rc_context(_FILE_STYLE):
            figure.savefig(temporary, format=Path(output or path).suffix[1:].lower(), dpi=dpi)
    return ax
