"""Equilibria against a parameter: solid where stable, with the turning dose marked."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from scanner.errors import InputError
from scanner.measures.base import Field
from scanner.plots.labels import field_label, turning_label
from scanner.plots.palette import LINE_COLOURS
from scanner.plots.view import View


def draw_lines(ax: Axes, view: View, field: Field, legend: bool) -> None:
    """One line for each value of the second axis, if there is one."""
    x = view.axes[0].values
    names = [f"{axis.label} = {value:.6g}" for axis in view.axes[1:] for value in axis.values]
    if field.index:  # the spectrum: a line for each exponent
        names = [
            rf"$\lambda_{{{rank + 1}}}$" for rank in range(min(field.length, len(LINE_COLOURS)))
        ]
    if len(names) > len(LINE_COLOURS):
        raise InputError(
            f"lines need a second axis of at most {len(LINE_COLOURS)} values, and this one has "
            f"{len(names)}. Pick one with --at, or scan a list of values."
        )

    def lines(name: str) -> NDArray[Any]:
        return view.read(name).astype(float).filled(np.nan).reshape(x.size, -1).T  # type: ignore[attr-defined]

    heights = lines(field.name)[: len(LINE_COLOURS)]
    is_equilibrium = field.name.startswith("equilibrium_") or field.name == "hormesis"
    is_stable = np.ones(heights.shape, bool)
    if is_equilibrium:
        is_stable = lines("stability") == view.result.classes("stability").index("sink")
    paradox = view.job.get("paradox", {})
    is_response = paradox.get("dose") == view.axes[0].name and field.name in (
        f"equilibrium_{paradox['of']}",
        "hormesis",
    )
    slopes = lines("sensitivity") if is_response else np.full(heights.shape, np.nan)

    keys, has_turn = [], False
    # Lines added to the same Axes by later calls go on to the next colours.
    used = sum(line.get_gid() == "response" for line in ax.lines)
    for i, (height, stable, slope) in enumerate(zip(heights, is_stable, slopes, strict=True)):
        colour = LINE_COLOURS[(used + i) % len(LINE_COLOURS)]
        style = ".-" if x.size <= 50 else "-"
        width = 1.5 if is_equilibrium else 0.8
        ax.plot(x, np.where(stable, height, np.nan), style, color=colour, lw=width, gid="response")
        joins = np.convolve(~stable, [1, 1, 1])[1:-1] > 0
        ax.plot(x, np.where(joins, height, np.nan), "--", color=colour, lw=1)
        for place, level in _turning_points(x, height, slope):
            has_turn = True
            ax.plot(
                place, level, "o", color=colour, markeredgecolor="black", gid="turning", zorder=3
            )
            if not names:
                text = f"{turning_label(view.job)} = {place:.4g}"
                ax.annotate(text, (place, level), (0, 7), textcoords="offset points", ha="center")
        keys += [Line2D([], [], color=colour, label=name) for name in names[i : i + 1]]

    if (~is_stable & np.isfinite(heights)).any():
        keys.append(Line2D([], [], color="0.2", label="stable"))
        keys.append(Line2D([], [], color="0.2", lw=1, linestyle="--", label="unstable"))
    if has_turn and names:
        keys.append(Line2D([], [], color="0.2", marker="o", lw=0, label=turning_label(view.job)))
    if field.name == "lyapunov" or field.name.startswith("spectrum"):
        ax.axhline(0, color="0.3", linewidth=0.6)
    ax.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)
    ax.margins(x=0.01 if x.size <= 50 else 0, y=0.08)
    ax.set_ylabel(field_label(field.name, field.long_name, view.job))
    if legend and keys:
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(keys) > 3 else {}
        ax.legend(handles=keys, frameon=False, fontsize="small", **beside)


def _turning_points(
    x: NDArray[Any], height: NDArray[Any], slope: NDArray[Any]
) -> list[tuple[float, float]]:
    """Where the slope passes through 0, by linear interpolation."""
    before = np.flatnonzero(
        ((slope[:-1] > 0) & (slope[1:] <= 0)) | ((slope[:-1] < 0) & (slope[1:] >= 0))
    )
    share = slope[before] / (slope[before] - slope[before + 1])
    places = x[before] + share * (x[before + 1] - x[before])
    return list(zip(places, np.interp(places, x, height), strict=True))
