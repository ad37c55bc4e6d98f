"""Basins with their attractors on top, and which attractors coexist across a plane."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.lines import Line2D

from scanner.listings.attractors import attractors
from scanner.plots.palette import PERIOD_COLOURS, REGIMES, Classified, Swatch
from scanner.plots.view import View

_MOST_NAMED, _MOST_KEYS = 16, 6
_MARKERS = "osD^vPX"
_OTHERS = "#565656"


def attractor_name(kind: str, period: int, pieces: int) -> str:
    if period:
        return "fixed point" if period == 1 else f"period {period}"
    if kind == "long_period":
        return "long period"
    parts = "bands" if kind == "chaotic" else "circles"
    return kind + (f", {pieces} {parts}" if pieces > 1 else "")


def _named_attractors(view: View) -> list[dict[str, Any]]:
    """Those with the largest basins. A cycle takes its period's colour if that is free."""
    found = sorted(attractors(view.result), key=lambda item: -item["cells"])[:_MOST_NAMED]
    found.sort(key=lambda item: item["label"])
    free = list(PERIOD_COLOURS)
    for item in found:
        own = PERIOD_COLOURS[item["period"] - 1] if 0 < item["period"] <= 7 else None
        if own in free:
            item["colour"] = free.pop(free.index(own))
    free.sort(key=lambda colour: colour != PERIOD_COLOURS[5])  # it stands out, even in specks
    return [item if "colour" in item else item | {"colour": free.pop(0)} for item in found]


def basin_classes(view: View) -> Classified:
    named = _named_attractors(view)
    swatches = [
        Swatch(
            to_hex(tuple(0.3 + 0.7 * part for part in to_rgb(item["colour"]))),  # type: ignore[arg-type]
            f"{attractor_name(item['kind'], item['period'], item['pieces'])} ({item['share']:.1%})",
        )
        for item in named
    ]
    swatches += [
        Swatch(_OTHERS, "other attractors"),
        Swatch("#f0f0f0", "escape"),
        Swatch(REGIMES["undecided"].colour, "undecided"),
    ]
    places = np.full(len(view.result.classes("attractor")), len(named))
    places[:2] = len(named) + 2, len(named) + 1
    places[[item["label"] for item in named]] = range(len(named))
    return places[view.read("attractor").data], swatches


def draw_attractors(ax: Axes, view: View) -> list[Line2D]:
    """Projected onto the chart's axes, if those are state variables. Returns their keys."""
    if not all(axis.name in view.result._header.variables for axis in view.axes):
        return []
    keys = []
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    for item, marker in zip(_named_attractors(view), cycle(_MARKERS)):
        places = [item["points"][axis.name] for axis in view.axes]
        style: Any = {"lw": 0, "gid": item["name"], "zorder": 3}
        name = attractor_name(item["kind"], item["period"], item["pieces"])
        if item["period"]:
            ax.plot(*places, marker=marker, ms=7.5, color="white", mew=0, **style)
            keys += ax.plot(
                *places,
                marker=marker,
                ms=5.5,
                color=item["colour"],
                mec="black",
                label=name,
                **style,
            )
            continue
        for size, colour in ((3.6, "white"), (1.6, "black")):
            ax.plot(*places, marker="o", ms=size, mew=0, color=colour, rasterized=True, **style)
        keys.append(Line2D([], [], marker="o", ms=2, lw=0, color="black", label=name))
    ax.set(**limits)
    return keys[:_MOST_KEYS]


def count_classes(view: View) -> Classified:
    most = 6
    colours = ("#000000", "#ececec", "#56b4e9", "#e69f00", "#c51029", "#332288", "#009e73")
    swatches = [Swatch(colour, str(count)) for count, colour in enumerate(colours)]
    swatches[most] = Swatch(colours[most], f"{most} or more")
    return np.minimum(view.read("coexisting").data, most), swatches


def combination_classes(view: View) -> Classified:
    """The commonest sets of coexisting attractors, such as 5+12 or 7+C."""
    period, regime = (view.read(f"coexisting_{part}").data for part in ("period", "regime"))
    count = view.read("coexisting").data
    kinds = view.result.classes("coexisting_regime")
    several = count > 1
    members = np.where(period > 0, period, -regime)[several]
    sets, which, cells = np.unique(members, axis=0, return_inverse=True, return_counts=True)
    common = np.sort(np.argsort(-cells, kind="stable")[:_MOST_NAMED])
    names = [
        "+".join(str(m) if m > 0 else REGIMES[kinds[-m]].mark for m in row if m)
        for row in sets[common].tolist()
    ]
    swatches = [Swatch(c, name, name) for c, name in zip(PERIOD_COLOURS, names, strict=False)]
    swatches += [Swatch(_OTHERS, "other sets"), Swatch("#ececec", "one attractor")]
    swatches.append(Swatch("#000000", "none"))
    places = np.full(len(sets), len(names))
    places[common] = range(len(names))
    codes = np.where(count == 1, len(names) + 1, len(names) + 2)
    codes[several] = places[which.ravel()]
    return codes, swatches
