"""The charts of performance.md, drawn from its own tables so that the two cannot differ."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from docs.tools.examples import DOCS
from scanner.common.palette import LINE_COLOURS

Rows = dict[str, dict[str, str]]


def table_under(heading: str) -> Rows:
    """The first one, by its rows' first cells and then by its columns' heads."""
    text = (DOCS / "performance.md").read_text("utf-8").partition(f"# {heading}\n")[2]
    lines = re.search(r"(^\|.*\n)+", text, re.MULTILINE)[0].splitlines()
    heads, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {row[0]: dict(zip(heads[1:], row[1:], strict=True)) for row in rows}


def ratios(rows: Rows, columns: list[str], path: str) -> None:
    figure = Figure(figsize=(7, 1 + 0.2 * len(rows) * (len(columns) + 1)), layout="constrained")
    ax, height = figure.subplots(), 0.8 / len(columns)
    for place, (column, colour) in enumerate(zip(columns, LINE_COLOURS, strict=False)):
        texts = [row[column] for row in rows.values()]
        values, levels = np.array(texts, float), np.arange(len(rows)) + place * height
        bars = ax.barh(levels, values - 1, height, left=1, color=colour, label=column)
        ax.bar_label(bars, texts, padding=3, fontsize="small")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="The scanner's speed over the other's, on one core with AVX-512")
    ax.set_xlim(0.4, 1.6 * ax.get_xlim()[1])
    ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    _label_rows(ax, list(rows), 0.4 - height / 2)
    figure.legend(loc="outside upper center", ncols=len(columns), frameon=False, fontsize="small")
    figure.savefig(path, dpi=130)


def shares(rows: Rows, columns: list[str], path: str) -> None:
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots(1, len(columns), sharex=True, sharey=True)
    for ax, column, colour in zip(axes, columns, LINE_COLOURS, strict=False):
        values = [_percent(row[column]) for row in rows.values()]
        labels = ["no cycles" if np.isnan(x) else f"{x:.1f}" for x in values]
        bars = ax.barh(range(len(rows)), np.nan_to_num(values), color=colour)
        ax.bar_label(bars, labels, padding=3, fontsize="small")
        ax.set_xlabel(f"{column}, %")
        ax.margins(x=0.2)
        ax.spines[["top", "right"]].set_visible(False)
    _label_rows(axes[0], list(rows), 0)
    figure.savefig(path, dpi=130)


def _percent(cell: str) -> float:
    if counted := re.fullmatch(r"(\d+) of (\d+)", cell):
        return 100 * int(counted[1]) / int(counted[2])
    return float(cell[:-1]) if cell.endswith("%") else np.nan


def _label_rows(ax: Axes, names: list[str], offset: float) -> None:
    ax.set_yticks(np.arange(len(names)) + offset, names)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)


def draw() -> None:
    others = ["Vectorised C", "Plain JAX", "Numba", "pynamicalsys"]
    ratios(table_under("How fast is a scan of a map?"), others, "speed.png")
    ratios(table_under("How fast is a scan of a flow?"), ["heyoka", "diffrax"], "flow-speed.png")
    errors = ["Undecided", "Periods missed", "Beyond three errors"]
    shares(table_under("On twelve other maps"), errors, "accuracy.png")
