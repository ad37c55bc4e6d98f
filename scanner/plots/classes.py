"""Charts of fields whose values are classes: the period chart above all."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from numpy.typing import NDArray

from scanner.measures.base import Field
from scanner.plots.labels import field_label, plain
from scanner.plots.palette import HIGH_PERIOD_COLOUR, MISSING, PERIOD_COLOURS, REGIMES, Swatch
from scanner.plots.regions import mark_regions
from scanner.plots.view import View

_LEGEND_ROWS = 20

# Each cell's place in a list of swatches.
Classified = tuple[NDArray[Any], list[Swatch]]


def draw_classes(ax: Axes, view: View, field: Field, legend: bool) -> None:
    values = view.read(field.name)
    is_period = field.name == "period"
    codes, swatches = _periods(view, values.data) if is_period else _named(view, field, values.data)
    codes = np.where(np.ma.getmaskarray(values), len(swatches), codes)
    present, classes = np.unique(codes, return_inverse=True)
    swatches = [[*swatches, MISSING][code] for code in present]
    title = "Period" if is_period else field_label(field.name, field.long_name, view.job)

    if len(view.axes) == 1:
        _draw_strip(ax, view, classes, swatches, title)
        return
    colours = ListedColormap([swatch.colour for swatch in swatches])
    view.paint(ax, classes, cmap=colours, vmin=-0.5, vmax=len(swatches) - 0.5)
    if legend:
        _add_legend(ax, swatches, title)
    mark_regions(ax, view, classes, swatches)


def _periods(view: View, period: NDArray[Any]) -> Classified:
    coloured, longest = len(PERIOD_COLOURS), view.job["orbit"]["max_period"]
    swatches = [Swatch(colour, str(p), str(p)) for p, colour in enumerate(PERIOD_COLOURS, 1)]
    swatches.append(Swatch(HIGH_PERIOD_COLOUR, f"{coloured + 1}–{longest}"))
    regimes, others = _regimes(view)
    others = [s._replace(legend=f"L  over {longest}") if s.mark == "L" else s for s in others]
    codes = np.where(period > 0, np.minimum(period - 1, coloured), len(swatches) + regimes)
    return codes, swatches + others


def _regimes(view: View) -> Classified:
    places = np.array([list(REGIMES).index(name) for name in view.result.classes("regime")])
    return places[view.read("regime").data], list(REGIMES.values())


def _named(view: View, field: Field, values: NDArray[Any]) -> Classified:
    if field.name == "regime":
        return _regimes(view)
    present, codes = np.unique(values, return_inverse=True)
    swatches = []
    for place, value in enumerate(present.tolist()):
        if field.classes:
            name, place = field.classes[value], value
        else:
            name = "+".join(n for bit, n in enumerate(field.bits) if value >> bit & 1) or "none"
        swatches.append(Swatch(PERIOD_COLOURS[place % len(PERIOD_COLOURS)], plain(name)))
    if field.name == "extinct":  # of a divergent orbit, nothing is known
        regimes, others = _regimes(view)
        divergent = others.index(REGIMES["divergent"])
        codes = np.where(regimes == divergent, len(swatches), codes)
        swatches.append(others[divergent])
    return codes, swatches


def _add_legend(ax: Axes, swatches: list[Swatch], title: str) -> None:
    ax.legend(
        [Patch(facecolor=swatch.colour, edgecolor="0.3", linewidth=0.4) for swatch in swatches],
        [swatch.legend for swatch in swatches],
        title=title,
        alignment="left",
        loc="upper left",
        bbox_to_anchor=(1.02, 1),
        borderaxespad=0,
        borderpad=0,
        ncols=-(-len(swatches) // _LEGEND_ROWS),
        frameon=False,
        fontsize="small",
        handlelength=1.2,
        handleheight=1.2,
        handletextpad=0.5,
        columnspacing=1.2,
        labelspacing=0.45,
    )


def _draw_strip(
    ax: Axes, view: View, classes: NDArray[Any], swatches: list[Swatch], title: str
) -> None:
    """One row for each class, with a tick wherever the axis is in it."""
    for row, swatch in enumerate(swatches):
        places = view.axes[0].values[classes == row]
        colour = "0.15" if swatch in (*REGIMES.values(), MISSING) else swatch.colour
        ax.plot(places, np.full(places.size, row), "|", color=colour, markersize=6, rasterized=True)
    ax.set_yticks(range(len(swatches)), [swatch.legend for swatch in swatches], fontsize="small")
    ax.set(ylabel=title, ylim=(-0.7, len(swatches) - 0.3))
    ax.grid(axis="y", linewidth=0.4, color="0.9")
