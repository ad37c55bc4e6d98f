"""The orbit of a model with sites: a colour for each site at each step, and its last pattern."""

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from scanner.common.arrays import Values
from scanner.common.palette import INK
from scanner.common.tables import Table
from scanner.common.wording import is_flow, symbol
from scanner.graphics.style import Size, inches

_PARTS = {"series": "From the start", "attractor": "On the attractor"}


def new_figure(found: Table, job: Table, names: list[str], size: Size) -> Figure:
    """Has a row for each variable. A lattice is shown along its middle row, and then whole."""
    figure = Figure(figsize=inches(size, (9.6, 1.2 + 2.7 * len(names))), layout="constrained")
    rows = figure.subplots(len(names), 3, squeeze=False)
    for (*pictures, last), name in zip(rows, names, strict=True):
        parts = [found["sites"][part][name] for part in _PARTS]
        style, label = _style(np.concatenate(parts), name, job), symbol(name, job)
        for ax, values, title in zip(pictures, parts, _PARTS.values(), strict=True):
            image = _draw_steps(ax, values, job, style)
            ax.set_title(title if name == names[0] else "", fontsize="medium")
            ax.set_visible(len(values) > 0)
        _draw_pattern(last, parts[1] if len(parts[1]) else parts[0], label, style)
        last.set_title("At the last step" if name == names[0] else "", fontsize="medium")
        figure.colorbar(image, ax=last if parts[0].ndim > 2 else pictures, pad=0.02).ax.set_title(
            label, fontsize="medium"
        )
    return figure


def draw(ax: Axes, found: Table, job: Table, name: str, *, legend: bool) -> None:
    """Draws the attractor alone, or else the steps of an orbit that has none."""
    late, early = (found["sites"][part][name] for part in ("attractor", "series"))
    values = late if len(late) else early
    image = _draw_steps(ax, values, job, _style(values, name, job))
    if legend:
        ax.figure.colorbar(image, ax=ax, label=symbol(name, job))


def _style(values: Values, name: str, job: Table) -> Table:
    if length := job["model"].get("wrap", {}).get(name):
        return {"cmap": "twilight", "vmin": 0, "vmax": length, "interpolation": "nearest"}
    low, high = (float(values.min()), float(values.max())) if values.size else (0, 1)
    margin = 0.01 * (abs(high) or 1) if high - low <= 1e-9 * abs(high) else 0  # hides rounding
    return {
        "cmap": rcParams["image.cmap"],
        "vmin": low - margin,
        "vmax": high + margin,
        "interpolation": "nearest",
    }


def _draw_steps(ax: Axes, values: Values, job: Table, style: Table) -> AxesImage:
    middle = tuple(length // 2 for length in values.shape[1:-1])
    line = values[(slice(None), *middle)]
    extent = (0.5, line.shape[1] + 0.5, -0.5, max(len(line), 1) - 0.5)
    where = f" in row {', '.join(str(i + 1) for i in middle)}" if middle else ""
    ax.set(xlabel=f"Site{where}", ylabel="Sample" if is_flow(job["model"]) else "Step")
    _whole_ticks(ax)
    return ax.imshow(line, origin="lower", aspect="auto", extent=extent, **style)


def _draw_pattern(ax: Axes, values: Values, label: str, style: Table) -> None:
    last = values[-1] if len(values) else np.full(values.shape[1:], np.nan)
    if last.ndim == 1:
        ax.plot(
            np.arange(1, last.size + 1),
            last,
            "o-",
            color=INK,
            lw=0.5,
            ms=2.5 if last.size <= 200 else 0,
            mew=0,
        )
        margin = 0.04 * (style["vmax"] - style["vmin"])
        ax.set(xlabel="Site", ylabel=label, ylim=(style["vmin"] - margin, style["vmax"] + margin))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        return
    plane = last[tuple(length // 2 for length in last.shape[:-2])]
    extent = (0.5, plane.shape[1] + 0.5, 0.5, plane.shape[0] + 0.5)
    ax.imshow(plane, origin="lower", aspect="auto", extent=extent, **style)
    ax.set(xlabel="Site", ylabel="Row")
    _whole_ticks(ax)


def _whole_ticks(ax: Axes) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
