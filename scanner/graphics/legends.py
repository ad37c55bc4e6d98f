"""The legends of a figure: a chart's classes, the keys of its lines, and sharing them.

Panels share a legend only if it reads the same for each: the same title, no name with two looks,
and no look with two names. Otherwise each legend says which panels it is for.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import offset_copy

from scanner.common.palette import Swatch
from scanner.common.tables import Table
from scanner.graphics.style import is_chosen

Key = Any  # a line or a patch, with its label

_MOST_ROWS = 20
_ROW_HEIGHT = 1.65  # in font sizes
_MOST_BESIDE, _MOST_BELOW = 0.3, 0.35  # of a figure's width, and of its height
_MANY = 8  # classes, from which a legend is better beside the panels
_GAP = 8  # points
_LEAST_POINTS = 5.0
_TIGHT: Table = {"frameon": False, "alignment": "left", "borderpad": 0, "borderaxespad": 0}
_TIGHT |= {"handletextpad": 0.5, "columnspacing": 1.2, "labelspacing": 0.45}
_SQUARES: Table = {"handlelength": 1.2, "handleheight": 1.2}


def font_points() -> float:
    size = rcParams["legend.fontsize"] if is_chosen("legend.fontsize") else "small"
    return FontProperties(size=size).get_size_in_points()


def _columns(entries: int, owner: Axes | Figure, most_rows: int) -> int:
    """Returns so many that the legend, with its title, is no taller than its owner."""
    fitting = int(owner.bbox.height * 72 / owner.figure.dpi / (_ROW_HEIGHT * font_points())) - 1
    return -(-entries // max(min(fitting, most_rows), 1))


def add_legend(panels: list[Axes], swatches: list[Swatch], title: str) -> None:
    """A swatch with no words is left out."""
    owner: Any = panels[0] if len(panels) == 1 else panels[0].figure
    named = [swatch for swatch in swatches if swatch.legend]
    beside = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)}
    owner.legend(
        [Patch(facecolor=swatch.colour, edgecolor="0.3", linewidth=0.4) for swatch in named],
        [swatch.legend for swatch in named],
        title=title,
        ncols=_columns(len(named), owner, _MOST_ROWS),
        fontsize=font_points(),
        **_TIGHT
        | _SQUARES
        | (beside if len(panels) == 1 else {"loc": "outside right center", "borderaxespad": 0.5}),
    )


def add_keys(panels: list[Axes], keys: Sequence[Key]) -> None:
    """They go beneath the chart, and join any that are there."""
    ax = panels[0]
    for earlier in [x for x in legends_of(ax) if x.get_gid() == "keys" and len(panels) == 1]:
        keys = [*_entries(earlier).values(), *keys]
        earlier.remove()
    keys = list({(key.get_label(), _look(key)[:2]): key for key in keys}.values())
    labels = [str(key.get_label()) for key in keys]
    style: Table = {"frameon": False, "fontsize": font_points(), "handlelength": _length(keys)}
    if len(panels) > 1:
        ax.figure.legend(keys, labels, loc="outside lower center", ncols=min(len(keys), 5), **style)
        return
    axis = ax.xaxis.get_tightbbox() if ax.name != "3d" else None
    depth = (ax.bbox.y0 - axis.y0) * 72 / ax.figure.dpi if axis else 2 * font_points()
    below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-depth, units="points")
    style |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    if ax.get_legend() is None and any(isinstance(key, Patch) for key in keys):
        legend = ax.legend(keys, labels, ncols=min(len(keys), 3), **style)
    else:
        legend = Legend(ax, keys, labels, ncols=min(len(keys), 3), **style)
        ax.add_artist(legend).set_clip_on(False)
    legend.set_gid("keys")


def _length(keys: Sequence[Key]) -> float:
    """Dashes need a long key to be told apart."""
    has_line = any(isinstance(key, Line2D) and key.get_linewidth() for key in keys)
    return 3 if has_line else 1.2


def legends_of(owner: Artist) -> list[Legend]:
    return [child for child in owner.get_children() if isinstance(child, Legend)]


def legends_fit(figure: Figure, panels: list[Axes]) -> bool:
    """Says whether each can stay where its chart put it, and leave that chart enough room."""
    for owner in (figure, *panels):
        share = 1 if owner is figure else owner.get_subplotspec().get_gridspec().ncols  # type: ignore[attr-defined]
        for legend in legends_of(owner):
            box, is_below = legend.get_window_extent(), not legend.get_title().get_text()
            most = figure.bbox.width / share * (0.75 if is_below else _MOST_BESIDE)
            if box.width > most or box.height > 0.85 * owner.bbox.height:  # type: ignore[attr-defined]
                return False
    return True


def _entries(legend: Legend) -> dict[str, Key]:
    texts = (text.get_text() for text in legend.get_texts())
    entries: dict[str, Key] = dict(zip(texts, legend.legend_handles, strict=True))
    for text, handle in entries.items():
        handle.set_label(text)
    return entries


def _look(key: Key) -> tuple[Hashable, ...]:
    if isinstance(key, Patch):
        return "patch", key.get_hatch(), to_hex(key.get_facecolor())
    line = (
        (key.get_linestyle(), key.get_gid() == "hopf") if key.get_linewidth() else ()
    )  # it is thick
    return (
        "line",
        key.get_marker(),
        to_hex(key.get_color()),
        to_hex(key.get_markerfacecolor()),
        line,
    )


@dataclass
class _Group:
    title: str
    entries: dict[str, Key]
    panels: list[int]

    def can_take(self, other: "_Group") -> bool:
        ours, theirs = (
            {(text, _look(key)) for text, key in x.entries.items()} for x in (self, other)
        )
        is_clear = all(a != c and b != d for a, b in ours - theirs for c, d in theirs - ours)
        return self.title == other.title and is_clear

    def take(self, other: "_Group") -> None:
        order, place = list(self.entries), len(self.entries)
        for text in reversed(other.entries):  # a new entry goes before the one that followed it
            if text in order:
                place = order.index(text)
            else:
                order.insert(place, text)
        self.entries = {text: (other.entries | self.entries)[text] for text in order}
        self.panels += other.panels


def _groups(figure: Figure, panels: list[Axes]) -> list[_Group]:
    """Takes all legends off the figure."""
    groups: list[_Group] = []
    owners: list[tuple[Artist, list[int]]] = [(figure, list(range(len(panels))))]
    for owner, places in [*owners, *((ax, [place]) for place, ax in enumerate(panels))]:
        for legend in legends_of(owner):
            own = _Group(legend.get_title().get_text(), _entries(legend), list(places))
            legend.remove()
            if group := next((group for group in groups if group.can_take(own)), None):
                group.take(own)
            else:
                groups.append(own)
    return sorted(groups, key=lambda group: not group.title)


def _letters(places: list[int]) -> str:
    letters = [ascii_lowercase[place] for place in sorted(set(places))]
    is_run = len(letters) > 2 and "".join(letters) in ascii_lowercase
    return f"({letters[0]}–{letters[-1]})" if is_run else f"({', '.join(letters)})"


def gather_legends(figure: Figure, panels: list[Axes], *, may_grow: bool) -> None:
    """Puts them in a band beneath the panels. One with many classes goes beside them if it fits."""
    groups = _groups(figure, panels)
    is_lettered = any(ax.get_title("left").startswith("(") for ax in panels)
    titled = [group for group in groups if group.title]
    for group in groups if is_lettered else ():
        rivals = len(titled) if group.title else len(groups) - len(titled)
        users = len(set(group.panels))
        if users < len(panels) and (rivals > 1 or 2 * users < len(panels)):
            group.title = f"{_letters(group.panels)}  {group.title}".rstrip()
    width, (right, bottom), gap = figure.bbox.width, (0.0, 0.0), _GAP * figure.dpi / 72
    is_for_most = len(titled) == 1 and 2 * len(set(titled[0].panels)) > len(panels)
    if is_for_most and len(groups[0].entries) > _MANY:
        columns = _columns(len(groups[0].entries), figure, 2 * _MOST_ROWS)
        legend = _legend(figure, groups[0], columns, font_points())
        if (right := legend.get_window_extent().width + gap / 2) <= _MOST_BESIDE * width:
            legend.set_loc("center right")
            legend.set_bbox_to_anchor((1 - gap / 2 / width, 0.5))
            groups = groups[1:]
        else:
            right = 0
            legend.remove()
    points = font_points()
    while groups:
        placed, bottom = _band(figure, groups, width - right - 2 * gap, points)
        if may_grow or bottom <= _MOST_BELOW * figure.bbox.height or points <= _LEAST_POINTS:
            break
        points = max(0.85 * points, _LEAST_POINTS)
        for legend, *_ in placed:
            legend.remove()
    if may_grow or bottom > 0.6 * figure.bbox.height:
        figure.set_figheight(figure.get_figheight() + bottom / figure.dpi)
    height = figure.bbox.height
    for legend, x, y in placed if groups else ():
        legend.set_bbox_to_anchor(((x + gap) / width, (bottom - y) / height))
    engine: Any = figure.get_layout_engine()
    engine.set(rect=(0, bottom / height, 1 - right / width, 1 - bottom / height))


def _legend(figure: Figure, group: _Group, columns: int, points: float) -> Legend:
    keys = list(group.entries.values())
    style = _TIGHT | _SQUARES | {"handlelength": _length(keys), "ncols": columns}
    sizes: Table = {"fontsize": points, "title_fontsize": points}
    return figure.legend(
        keys, list(group.entries), title=group.title, loc="upper left", **style, **sizes
    )


def _band(
    figure: Figure, groups: list[_Group], width: float, points: float
) -> tuple[list[tuple[Legend, float, float]], float]:
    """Packs them in centred rows. Returns each with its offset, and the height of all."""
    gap, rows = _GAP * figure.dpi / 72, list[list[Legend]]()

    def length(row: list[Legend]) -> float:
        return sum(legend.get_window_extent().width + 2 * gap for legend in row) - 2 * gap

    for group in groups:
        for lines in range(1, len(group.entries) + 1):
            legend = _legend(figure, group, -(-len(group.entries) // lines), points)
            if length([legend]) <= width or lines == len(group.entries):
                break
            legend.remove()
        rows += [[]]
        next((row for row in rows if length([*row, legend]) <= width), rows[-1]).append(legend)
    placed, top = [], gap / 2
    for row in filter(None, rows):
        left = (width - length(row)) / 2
        for place, legend in enumerate(row):
            placed.append((legend, left + length(row[:place]) + 2 * gap, top))
        top += max(legend.get_window_extent().height for legend in row) + 0.7 * gap
    return placed, top
