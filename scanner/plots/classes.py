"""Charts of fields whose values are classes: the period chart above all."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from numpy.typing import NDArray

from scanner.measures.base import Field
from scanner.plots.attractors import basin_classes, combination_classes, count_classes
from scanner.plots.labels import field_label, plain
from scanner.plots.palette import (
    CLASSES,
    HIGH_PERIOD_COLOUR,
    INSTABILITIES,
    MISSING,
    PERIOD_COLOURS,
    REGIMES,
    Classified,
    Swatch,
)
from scanner.plots.regions import mark_regions
from scanner.plots.view import View

_LEGEND_ROWS = 20
_TITLES = {
    "paradox": "Equilibrium",
    "period": "Period",
    "tongues": "Denominator",
    "attractor": "Basin of",
    "coexisting": "Attractors",
    "coexisting_period": "Coexisting",
    "hyperchaos": "Orbit",
}


def has_classes(field: Field) -> bool:
    return bool(field.classes or field.bits) or field.name in _TITLES


def class_title(view: View, field: Field) -> str:
    return _TITLES.get(field.name) or field_label(field.name, field.long_name, view.job)


def draw_classes(ax: Axes, view: View, field: Field) -> dict[int, Swatch]:
    """Returns the classes that occur, keyed by their order in a legend."""
    special = {
        "period": _periods,
        "tongues": _tongues,
        "attractor": basin_classes,
        "coexisting": count_classes,
        "coexisting_period": combination_classes,
    }
    if field.name in special:
        (codes, palette), values = special[field.name](view), view.read("period")
    else:
        values = view.read(field.name)
        codes, palette = _named(view, field, values.data)
    codes = np.where(np.ma.getmaskarray(values), len(palette), codes)
    present, classes = np.unique(codes, return_inverse=True)
    swatches = [[*palette, MISSING][code] for code in present]

    if len(view.axes) == 1:
        _draw_strip(ax, view, classes, swatches, class_title(view, field))
    else:
        colours = ListedColormap([swatch.colour for swatch in swatches])
        view.paint(ax, classes, cmap=colours, vmin=-0.5, vmax=len(swatches) - 0.5)
        mark_regions(ax, view, classes, swatches)
    return dict(zip(present.tolist(), swatches, strict=True))


def _tongues(view: View) -> Classified:
    codes, swatches = _periods(view, "rotation_q")
    swatches = [s._replace(mark="") if s.mark.isdigit() else s for s in swatches]
    unlocked = np.where(view.read("rotation_q").data > 0, 0, view.read("period").data)
    codes = np.where(unlocked > 0, len(swatches) + (unlocked > 1), codes)
    return codes, [*swatches, Swatch("#dceef9", "fixed point"), Swatch("#b8c7d1", "other cycle")]


def _periods(view: View, name: str = "period") -> Classified:
    period = view.read(name).data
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
    if field.name in ("stability", "paradox", "hyperchaos"):
        swatches = [CLASSES[name] for name in field.classes]
        if field.name != "paradox" or "regime" not in view.result:
            return values, swatches
        kinds = list(dict.fromkeys(INSTABILITIES.values()))
        places = np.array([kinds.index(INSTABILITIES[n]) for n in view.result.classes("regime")])
        split = len(swatches) + places[view.read("regime").data]
        return np.where(values == field.classes.index("unstable"), split, values), swatches + kinds

    codes, names = values, list(field.classes)
    if field.bits:
        present, codes = np.unique(values, return_inverse=True)
        names = [
            "+".join(name for bit, name in enumerate(field.bits) if value >> bit & 1) or "none"
            for value in present.tolist()
        ]
    swatches = [Swatch(colour, plain(name)) for name, colour in zip(names, cycle(PERIOD_COLOURS))]
    if field.name == "extinct":  # of a divergent orbit, nothing is known
        regimes, others = _regimes(view)
        divergent = others.index(REGIMES["divergent"])
        codes = np.where(regimes == divergent, len(swatches), codes)
        swatches.append(others[divergent])
    return codes, swatches


def add_legend(panels: list[Axes], swatches: list[Swatch], title: str) -> None:
    owner: Any = panels[0] if len(panels) == 1 else panels[0].figure
    beside = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
    owner.legend(
        [Patch(facecolor=swatch.colour, edgecolor="0.3", linewidth=0.4) for swatch in swatches],
        [swatch.legend for swatch in swatches],
        title=title,
        alignment="left",
        borderpad=0,
        ncols=-(-len(swatches) // _LEGEND_ROWS),
        frameon=False,
        fontsize="small",
        handlelength=1.2,
        handleheight=1.2,
        handletextpad=0.5,
        columnspacing=1.2,
        labelspacing=0.45,
        **(beside if len(panels) == 1 else {"loc": "outside right center"}),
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
