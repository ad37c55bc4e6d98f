"""Computing and laying out a figure's panels, with letters and legends."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from string import ascii_lowercase

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from scanner.analysis.bifurcation import along_ranges, if_any
from scanner.apps.chart import plot
from scanner.apps.figures.curves import draw_curves
from scanner.apps.figures.reading import PLANNED, FigureFile, Panel
from scanner.apps.orbit import classification, orbit
from scanner.backend.hardware import Hardware
from scanner.common.files import prepare_output, write_text
from scanner.common.palette import INK
from scanner.common.tables import Table, as_texts
from scanner.common.wording import plain, rich, symbol
from scanner.graphics.fitting import fit
from scanner.graphics.legends import add_keys
from scanner.graphics.overlays import Found
from scanner.graphics.style import dots, inches, read_size, thickness, title_size, users_text
from scanner.job.reading import merge_tables, read_job
from scanner.run.scan import scan
from scanner.store.result import Result, open_result

STYLE: Table = {"font.size": 9, "legend.fontsize": 8, "axes.linewidth": 0.7}

_WIDTH = 7.2  # inches: a journal's full page
_LEAST_WIDTH, _LEAST_WITH_BAR = 1.5, 2.2  # of a panel, and of one with a colour bar or three axes
_RIM = [withStroke(linewidth=2.5, foreground="white")]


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
    count, (width, height) = len(file.panels), read_size(file.size)
    solids = [
        "region" in x.options or len(as_texts(x.options.get("variables", []), "variables")) == 3
        for x in file.panels
    ]
    has_bar = any("field" in panel.options for panel in file.panels)
    least = _LEAST_WITH_BAR if has_bar or any(solids) else _LEAST_WIDTH
    columns = file.columns if height else min(file.columns, max(int((width or _WIDTH) / least), 1))
    rows, page = -(-count // columns), width or _WIDTH
    usual = (
        (5.4, 4.0)
        if count == 1
        else (page, rows * max(min(2.7, 0.75 * page / columns), 1.55) + 0.2)
    )
    figure = Figure(figsize=inches(file.size, usual), layout="constrained")
    # The layout does not see a solid's axis labels.
    grid = figure.add_gridspec(rows, columns, wspace=0.16 if any(solids) else None)
    axes = []
    for index, (panel, is_solid) in enumerate(zip(file.panels, solids, strict=True)):
        ax = figure.add_subplot(grid[index], projection="3d" if is_solid else None)
        axes.append(ax)
        heading = _draw_panel(ax, panel, scans, math=file.math)
        letter = f"({ascii_lowercase[index]})  " if count > 1 else ""
        if columns > 1 and not is_solid and ax.get_xscale() == "linear":
            ax.locator_params(axis="x", nbins=5)
        ax.set_title("")
        ax.set_title((letter + heading).rstrip(), loc="left", fontsize=title_size())
    if file.stamp:
        figure.suptitle(plain(file.stamp), x=0.99, ha="right", fontsize="small", style="italic")
    if not any(solids):
        figure.align_ylabels(axes)
    fit(figure, axes, shares_legends=file.shares_legend, may_grow=height is None)
    return axes[0]


def _draw_panel(ax: Axes, panel: Panel, scans: Scans, *, math: bool) -> str:
    """Returns its title, ready for Matplotlib."""
    options, heading = panel.options, ""
    legend = options.get("legend", True)

    def chosen(*names: str) -> Table:
        return {name: options[name] for name in names if name in options}

    if panel.kind == "chart":
        overlay = scans.bifurcations(panel) or False
        settings: Table = chosen(*PLANNED, "edges", "mean", "label") | {"math": math}
        plot(scans.result(panel), ax=ax, overlay=overlay, legend=legend, **settings)
    elif panel.kind == "portrait":
        settings = chosen("variables", "steps", "nullclines")
        heading = classification(orbit(panel.tables, ax=ax, legend=legend, **settings), brief=True)
    elif panel.kind == "series":
        _draw_series(ax, panel)
    is_alone, crossings = panel.kind == "curves", options.get("crossings", False)
    keys = draw_curves(ax, panel.curves, is_alone=is_alone, crossings=crossings)
    if keys and legend:
        add_keys([ax], keys)
    _annotate(ax, options)
    as_text = partial(rich, escape=partial(users_text, math=math))
    ax.set(**{key: as_text(options[key]) for key in ("xlabel", "ylabel") if key in options})
    if "title" not in options:
        return heading
    return (
        as_text(options["title"]).replace("{}", heading) if heading else as_text(options["title"])
    )


def _draw_series(ax: Axes, panel: Panel) -> None:
    assert panel.job is not None
    name = panel.options.get("variable", panel.job.model.drawn[0])
    steps = panel.options.get("steps", 100)
    found = orbit(panel.tables, steps=steps)
    values = found["attractor" if panel.options.get("settled") else "series"][name][: steps + 1]
    joined: Table = dots(1.8) | {"lw": thickness(0.3)}
    ax.plot(values, color=INK, **joined)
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
