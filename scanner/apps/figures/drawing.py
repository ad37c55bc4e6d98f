"""Computing and laying out a figure's panels, with letters and legends."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.patches import Patch, Rectangle
from matplotlib.patheffects import withStroke

from scanner.analysis.bifurcation import along_ranges, if_any
from scanner.apps.chart import plot
from scanner.apps.figures.curves import draw_curves
from scanner.apps.figures.reading import FigureFile, Panel
from scanner.apps.orbit import classification, orbit
from scanner.backend.hardware import Hardware
from scanner.common.errors import unknown
from scanner.common.files import prepare_output, write_text
from scanner.common.palette import INK
from scanner.common.tables import Table
from scanner.common.wording import plain, rich, symbol
from scanner.graphics.classes import legend_columns
from scanner.graphics.overlays import Found, add_keys
from scanner.job.reading import merge_tables, read_job
from scanner.run.scan import scan
from scanner.store.result import Result, open_result

STYLE: Any = {"font.size": 9, "axes.titlesize": 9, "legend.fontsize": 8, "axes.linewidth": 0.7}

_WIDTH = 7.2  # inches: a journal's full page
_RIM = [withStroke(linewidth=2.5, foreground="white")]
_LEGEND_ROWS = 40


@dataclass(frozen=True)
class Scans:
    """Panels' scans and bifurcations, kept by fingerprint so that nothing is computed twice."""

    folder: Path
    hardware: Hardware
    progress: bool

    def result(self, panel: Panel) -> Result:
        assert panel.job is not None
        path = self.folder / f"{panel.job.fingerprint[:16]}.h5"
        if path.is_file():
            return open_result(path)
        return scan(panel.tables, path, progress=self.progress, **self.hardware._asdict())

    def bifurcations(self, panel: Panel) -> Found:
        """Of the kinds that the panel asks for, over the axes that it draws."""
        wanted = panel.options.get("overlay", False)
        if not wanted or panel.job is None:
            return []
        held = panel.options.get("at", {})
        ends: Table = {
            axis.name: {"values": axis.values[[0, -1]].tolist(), "scale": axis.table["scale"]}
            for axis in panel.job.axes
            if len(axis) > 1 and axis.name not in held
        }
        changes = {"measure": "equilibrium", "axes": ends, "parameters": held}
        tables = merge_tables(panel.tables, changes)
        path = self.folder / f"{read_job(tables, {}).fingerprint[:16]}-bifurcations.json"
        if not path.is_file():
            found = if_any(lambda: along_ranges(tables, {}))
            write_text(prepare_output(path), json.dumps(found))
        found = json.loads(path.read_text(encoding="utf-8"))
        return [item for item in found if wanted is True or item["kind"] in wanted]


def draw_figure(file: FigureFile, scans: Scans) -> Axes:
    """Returns the first panel."""
    count = len(file.panels)
    rows = -(-count // file.columns)
    usual = (5.4, 4.0) if count == 1 else (_WIDTH, rows * min(2.7, 5.4 / file.columns) + 0.4)
    figure = Figure(figsize=file.size or usual, layout="constrained")
    # The layout does not see a solid's axis labels.
    has_solid = any("region" in panel.options for panel in file.panels)
    grid = figure.add_gridspec(rows, file.columns, wspace=0.16 if has_solid else None)
    axes = []
    for index, panel in enumerate(file.panels):
        ax = figure.add_subplot(grid[index], projection="3d" if "region" in panel.options else None)
        axes.append(ax)
        heading = _draw_panel(ax, panel, scans)
        letter = f"({ascii_lowercase[index]})  " if count > 1 else ""
        if file.columns > 1 and ax.name != "3d" and ax.get_xscale() == "linear":
            ax.locator_params(axis="x", nbins=5)
        ax.set_title("")
        ax.set_title(letter + heading, loc="left")
    if file.stamp:
        figure.suptitle(plain(file.stamp), x=0.99, ha="right", fontsize="small", style="italic")
    if file.shares_legend:
        _share_legends(figure, axes)
    if not has_solid:
        figure.align_ylabels(axes)
    return axes[0]


def _draw_panel(ax: Axes, panel: Panel, scans: Scans) -> str:
    """Returns its title, ready for Matplotlib."""
    options, heading = panel.options, ""
    legend = options.get("legend", True)

    def chosen(*names: str) -> Table:
        return {name: options[name] for name in names if name in options}

    if panel.kind == "chart":
        overlay = scans.bifurcations(panel) or False
        settings = chosen("field", "at", "limits", "lines", "region", "edges")
        plot(scans.result(panel), ax=ax, overlay=overlay, legend=legend, **settings)
    elif panel.kind == "portrait":
        settings = chosen("variables", "steps", "nullclines")
        heading = classification(orbit(panel.tables, ax=ax, legend=legend, **settings), brief=True)
    elif panel.kind == "series":
        _draw_series(ax, panel)
    is_alone, crossings = panel.kind == "curves", options.get("crossings", False)
    keys = draw_curves(ax, panel.curves, is_alone=is_alone, crossings=crossings)
    if keys and legend:
        earlier = [found for found in ax.artists if isinstance(found, Legend)]
        for found in earlier:
            keys = [*_entries(found).values(), *keys]
            found.remove()
        add_keys([ax], keys)
    _annotate(ax, options)
    return rich(options["title"]).replace("{}", heading) if "title" in options else heading


def _draw_series(ax: Axes, panel: Panel) -> None:
    assert panel.job is not None
    variables, steps = panel.job.model.variables, panel.options.get("steps", 100)
    name = panel.options.get("variable", variables[0])
    if name not in variables:
        raise unknown("state variable", name, variables, "[[panel]] variable")
    found = orbit(panel.tables, steps=steps)
    values = found["attractor" if panel.options.get("settled") else "series"][name][: steps + 1]
    ax.plot(values, "o-", color=INK, lw=0.3, ms=1.8, mew=0)
    ax.set(xlabel="Step", ylabel=symbol(name, panel.job.describe()), xlim=(0, steps))


def _annotate(ax: Axes, options: Table) -> None:
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    for text, point in options.get("marks", {}).items():
        ax.plot(*point, "o", color="white", mec="black", ms=4.5, zorder=6)
        ax.annotate(
            rich(text), point, (5, -9), textcoords="offset points", path_effects=_RIM, zorder=6
        )
    if "box" in options:
        (left, right), (bottom, top) = options["box"]
        corner, size = (left, bottom), (right - left, top - bottom)
        ax.add_patch(Rectangle(corner, *size, fill=False, lw=1, path_effects=_RIM, zorder=5))
    ax.set(**{key: options.get(key, usual) for key, usual in limits.items()})
    ax.set(**{key: rich(options[key]) for key in ("xlabel", "ylabel") if key in options})


def _entries(legend: Legend) -> Table:
    texts = (text.get_text() for text in legend.get_texts())
    entries: Table = dict(zip(texts, legend.legend_handles, strict=True))
    for text, handle in entries.items():
        handle.set_label(text)
    return entries


def _share_legends(figure: Figure, axes: list[Axes]) -> None:
    """One legend of colours beside the panels, and one of lines and markers beneath."""
    order: list[str] = []
    entries: Table = {}
    title = ""
    for legend in [c for ax in axes for c in ax.get_children() if isinstance(c, Legend)]:
        found, place = _entries(legend), len(order)
        for text in reversed(found):  # a new entry goes before the one that followed it
            if text in order:
                place = order.index(text)
            else:
                order.insert(place, text)
        entries |= found
        title = title or legend.get_title().get_text()
        legend.remove()
    colours = [entries[text] for text in order if isinstance(entries[text], Patch)]
    lines = [entries[text] for text in order if not isinstance(entries[text], Patch)]
    style: Table = {"frameon": False, "alignment": "left"}
    if len(colours) > 8:
        columns = legend_columns(len(colours), figure, STYLE["legend.fontsize"], _LEGEND_ROWS)
        style |= {"handlelength": 1.2, "handleheight": 1.2, "labelspacing": 0.4, "ncols": columns}
        figure.legend(handles=colours, title=title, loc="outside right center", **style)
        colours = []
    if below := colours + lines:
        widest = max(len(re.sub(r"[$^_{}]", "", entry.get_label())) for entry in below)
        fitting = int(figure.get_figwidth() / (0.55 + 0.05 * widest))
        rows = -(-len(below) // max(fitting, 1))
        columns = -(-len(below) // rows)
        figure.legend(handles=below, loc="outside lower center", ncols=columns, frameon=False)
