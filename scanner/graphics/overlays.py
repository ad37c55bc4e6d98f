"""Bifurcation points and curves, drawn over a chart."""

import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import Normal, TickedStroke, withStroke

from scanner.common.arrays import Values, stretches
from scanner.common.errors import InputError
from scanner.common.files import PathLike
from scanner.common.tables import Table
from scanner.graphics.fitting import MARK
from scanner.graphics.style import thickness
from scanner.graphics.view import View
from scanner.measures.chart import Zeros

Found = list[Table]

# Black lines with a white rim show on every colour, and differ without any.
_RIM = [withStroke(linewidth=2.6, foreground="white")]
_UNSTABLE: Table = {"color": "#c0218b"}  # unlike the attractor, the mean and the upright lines
_FAINT: Table = {"lw": 0.3, "alpha": 0.25, "zorder": 1.9}
_PAGE, _CLOSE = 400, 8  # pixels across a chart, and from a window to its outline
_DOT: Table = {"marker": "o", "color": "white", "mec": "black", "ms": 4.5, "lw": 0}
_WHITE_BOX = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}
_TAG: Table = {"textcoords": "offset points", "fontsize": "small", "bbox": _WHITE_BOX}
# Each has its name, its dashes, and its width. They differ in form, and so in grey too.
KINDS: dict[str, tuple[str, Any, float]] = {
    "neimark-sacker": ("Neimark–Sacker", "solid", 1.1),
    "hopf": ("Hopf", "solid", 2.3),
    "flip": ("flip", (0, (4, 2.5)), 1.1),
    "fold": ("fold", "solid", 1.1),  # white within black
    "branch": ("branch", (0, (1, 1.2)), 1.6),
    "turning": ("turning point", (0, (8, 1.5, 1, 1.5, 1, 1.5)), 1.1),
    "border": ("border collision", "solid", 0.8),  # with ticks along one side
    "unstable": ("unstable", (0, (4, 2.5)), 1.1),
    "crisis": ("crisis", (0, (7, 0.8)), 1.7),
    "band-merging": ("band merging", (0, (2.5, 1, 0.7, 1)), 1.5),
    "tangency": ("tangency", (0, (0.8, 2)), 0.9),
    "basin-edge": ("start changes basin", (0, (1.4, 1.4)), 2.2),
}
OF_CHAOS = ("crisis", "band-merging", "tangency", "basin-edge")
_RED: Table = {"color": "#b2001a"}
_MARKS = {
    "criticality": ("change of criticality", "D"),
    "cusp": ("cusp", "^"),
    "fold-flip": ("fold–flip", "s"),
    "fold-ns": ("fold–NS", "v"),
    "flip-ns": ("flip–NS", "P"),
    "ns-ns": ("double NS", "X"),
    "Bogdanov-Takens": ("Bogdanov–Takens", "h"),
    "Bautin": ("Bautin", "d"),
    "fold-Hopf": ("fold–Hopf", "<"),
    "Hopf-Hopf": ("double Hopf", ">"),
    **dict.fromkeys(("1:1", "1:2", "1:3", "1:4"), ("strong resonance", "o")),
}
_FEW_CURVES, _FEW_TAGS = 8, 6  # beyond these, cycles' curves are drawn finer and left unnamed


def read_overlay(view: View, given: Found | PathLike) -> Found:
    """`given` is a JSON file's path, or what `scanner.bifurcations` returned."""
    names = set(view.names)
    try:
        found = given if isinstance(given, list) else json.loads(Path(given).read_bytes())
        points = [p for x in found for p in (*x.get("points", [x]), *x.get("special", []))]
        is_sound = all(
            p["kind"] in KINDS and np.isfinite(list(p["parameters"].values())).all() for p in points
        )
        is_sound &= all(p["label"] in _MARKS for x in found for p in x.get("special", []))
        is_sound &= all(x["kind"] in KINDS and x.get("period", 1) >= 0 for x in found)
        theirs = {name for point in points for name in point["parameters"]}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        is_sound = False
    if not is_sound:
        raise InputError("the overlay cannot be read. Make it with 'scanner bifurcations --json'.")
    if found and theirs != names:
        raise InputError(
            f"the overlay is over {', '.join(sorted(theirs))}, but the chart is over "
            f"{', '.join(sorted(names))}. Find the bifurcations over the chart's axes."
        )
    return found


def only_edges(found: Found) -> Found:
    """The parts that bound a region in which a cycle is stable."""

    def is_edge(point: Table) -> bool:
        return bool(point.get("edge", True))

    parts = []
    for item in found:
        if "points" not in item:
            if is_edge(item):
                parts.append(item)
            continue
        special = list(filter(is_edge, item.get("special", [])))
        for part in stretches(np.array(list(map(is_edge, item["points"])))):
            parts.append(item | {"points": item["points"][part], "special": special})
            special = []
    return parts


def curve_style(kind: str, scale: float = 1, *, has_rim: bool = True) -> Table:
    _, dashes, width = KINDS[kind]
    width, effects = thickness(scale * width), list[Any]()
    style: Table = {"color": "black", "lw": width, "linestyle": dashes, "gid": kind}
    if kind == "fold":
        style["color"], effects = "white", [withStroke(linewidth=2.2 * width, foreground="black")]
    elif has_rim:
        effects = [withStroke(linewidth=width + 1.4 * scale**1.5, foreground=(1, 1, 1, scale**0.5))]
    if kind == "border":
        ticks = TickedStroke(spacing=4.5, angle=90, length=0.7 * scale)
        effects = [*(effects or [Normal()]), ticks]
    style |= _RED if kind in OF_CHAOS else {}
    return style | {"path_effects": effects} | (_UNSTABLE if kind == "unstable" else {})


def draw_overlay(ax: Axes, view: View, found: Found, variable: str | None) -> list[Line2D]:
    """Returns a key for each kind of line or marker that was drawn.

    If the chart's height is a state `variable`, each point's state is marked too.
    """
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    keys = []
    is_many = sum(item["kind"] not in OF_CHAOS for item in found) > _FEW_CURVES
    fine = [is_many and x.get("period", 1) > 1 and x["kind"] not in OF_CHAOS for x in found]
    windows = cache(partial(near_windows, view))
    for item, is_fine in zip(found, fine, strict=True):
        kind = item["kind"]
        keys.append(Line2D([], [], label=KINDS[kind][0], **curve_style(kind, has_rim=False)))
        if len(view.axes) == 1:
            scale = 0.45 if is_fine and "points" not in item else 0.7
            _draw_along_line(ax, view, item, variable, curve_style(kind, scale, has_rim=False))
            continue
        line = np.array(_places(view, item.get("points", [item])))
        if not is_fine:
            scale = 0.6 if kind in OF_CHAOS and item.get("period", 1) > 2 else 1
            ax.plot(*line, zorder=2.1, **curve_style(kind, scale))
            continue
        # Most windows have legs that are far thinner than a cell, and would hide the chart.
        ax.plot(*line, color="black", linestyle=KINDS[kind][1], gid=kind, **_FAINT)
        is_near = windows(item["period"])(line) if "period" in view else True
        ax.plot(*np.where(is_near, line, np.nan), **curve_style(kind, 0.5))
    keys += _mark_special_points(ax, view, found, fine)
    ax.set(**limits)
    return keys


def _places(view: View, points: Found) -> list[list[float]]:
    return [[point["parameters"][axis.name] for point in points] for axis in view.axes]


def near_windows(view: View, period: int) -> Callable[[Values], Values]:
    """A test of places: whether the chart has a patch of this period close by."""
    from scipy import ndimage

    places, cells = view.on_page(np.full(2, _PAGE))
    is_patch = ndimage.binary_opening(
        view.read("period").filled(0)[cells] == period, np.ones((2, 2))
    )
    is_near = ndimage.maximum_filter(is_patch, 2 * _CLOSE + 1)
    return lambda line: is_near[
        tuple(np.searchsorted(a[:-1], x) for a, x in zip(places, line, strict=True))
    ]


def _draw_along_line(ax: Axes, view: View, item: Table, variable: str | None, style: Table) -> None:
    if "points" not in item:
        ax.axvline(_places(view, [item])[0][0], **style)
        if variable in item.get("state", ()):
            ax.plot(*_places(view, [item]), item["state"][variable], **_DOT)
    elif variable in item["points"][0].get("state", ()):
        heights = np.array([point["state"][variable] for point in item["points"]])
        circle = view.job["model"].get("wrap", {}).get(variable, np.inf)
        wraps = np.flatnonzero(np.abs(np.diff(heights)) > circle / 2) + 1
        line = np.insert([*_places(view, item["points"]), heights], wraps, np.nan, axis=1)
        ax.plot(*line, **style)


def _mark_special_points(ax: Axes, view: View, found: Found, fine: list[bool]) -> list[Line2D]:
    """A point that is listed on two curves is marked once."""
    marks: dict[tuple[Any, ...], bool] = {
        (point["label"], *(float(f"{x:.7g}") for (x,) in _places(view, [point]))): is_fine
        for item, is_fine in zip(found, fine, strict=True)
        for point in item.get("special", [])
    }
    keys, resonances = [], sum(":" in label for label, *_ in marks)
    for (label, x, y), is_fine in marks.items():
        name, shape = _MARKS[label]
        marker: Table = _DOT | {"marker": shape}
        keys.append(Line2D([], [], label=name, **marker))
        marker |= {"ms": 2.6, "mew": 0.5} if is_fine else {}
        ax.plot(x, y, zorder=4, gid=label, **marker)
        if ":" in label and not (is_fine and resonances > _FEW_TAGS):
            ax.annotate(label, (x, y), (5, 7), parse_math=False, gid=MARK, **_TAG)
    return keys


def draw_zeros(ax: Axes, view: View, zeros: Zeros) -> list[Line2D]:
    grid, values = [axis.values for axis in view.axes], view.read(zeros.field).filled(np.nan)
    return zero_line(ax, grid, values, zeros.label, linestyle=KINDS["turning"][1], lw=1.1)


def zero_line(
    ax: Axes, grid: list[Values], values: Values, label: str, color: str = "black", **style: Any
) -> list[Line2D]:
    """Where values on a grid change sign. Returns the line's key, if there is a line."""
    known = np.ma.masked_invalid(values)
    if not (known.count() and known.min() < 0 < known.max()):
        return []
    line = ax.contour(*grid, known.T, [0], colors=color, linewidths=style["lw"])
    line.set(linestyle=[style["linestyle"]], path_effects=_RIM if color == "black" else [])
    return [Line2D([], [], color=color, label=label, **style)] * bool(len(line.get_paths()[0]))
