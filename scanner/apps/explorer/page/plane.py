"""The parameter plane, with its key, its curves and the mark of the chosen point."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh.events import Tap
from bokeh.models import (
    BoxZoomTool,
    ColumnDataSource,
    CustomJSHover,
    HoverTool,
    PanTool,
    Range1d,
    RedoTool,
    ResetTool,
    UndoTool,
    WheelZoomTool,
    ZoomInTool,
    ZoomOutTool,
)

from scanner.apps.explorer.page.parts import block, chart, label_axes, letter, number, stack, tag
from scanner.apps.explorer.painting import Painting
from scanner.apps.explorer.probing import Place, Stroke
from scanner.apps.explorer.scene import Scene, Size
from scanner.common.arrays import Values
from scanner.common.tables import Table
from scanner.common.wording import unmarked
from scanner.graphics.overlays import KINDS, OF_CHAOS

LEFT_BORDER = 88  # wide enough that longer ticks do not resize the view
_LEAST_PIXELS, _MOST_PIXELS = 16, 2048
_NAMED = "return names.data.text[value] ?? 'not computed'"
_PERIOD = "return value > 0 ? String(value) : 'none'"
_ROUNDED = "return Number.isNaN(value) ? 'none' : String(Number(value.toPrecision(4)))"
_VALUE = "return names.data.text[value] ?? String(Number(value.toPrecision(5)))"
# To the digits that one pixel changes.
_COORDINATE = """const size = Math.max(Math.abs(range.start), Math.abs(range.end))
const digits = Math.ceil(Math.log10(size / (range.end - range.start))) + 3
return value.toPrecision(Math.min(Math.max(digits, 1), 17))"""


def image_data(pixels: Values, edges: list[tuple[float, float]]) -> Table:
    (left, right), (bottom, top) = edges
    return {
        "image": [pixels],
        "x": [left],
        "y": [bottom],
        "dw": [right - left],
        "dh": [top - bottom],
    }


NO_IMAGE: Table = {key: [] for key in ("image", "x", "y", "dw", "dh")}


class Plane:
    def __init__(self, on_move: Callable[[], None], on_click: Callable[[Place], None]) -> None:
        self._on_move, self._on_click = on_move, on_click
        self.frame, self.key = stack(sizing_mode="stretch_both", name="plane"), block(name="key")
        self._plot: Any = None
        self._keys = {"chart": "", "curves": ""}

    def open(self, scene: Scene) -> None:
        """A new plot, since its scales, its history and its home all belong to its axes."""
        self._names = [letter(name, scene.about, on_axis=True) for name in scene.names]
        self._ranges = [self._range(scene, place) for place in (0, 1)]
        kinds = ["log" if span.is_log else "linear" for span in scene.spans]
        wheel = WheelZoomTool(maintain_focus=False)
        tools = [PanTool(), BoxZoomTool(), wheel, ZoomInTool(factor=0.5), ZoomOutTool(factor=0.5)]
        plot = self._plot = chart(
            name="plot",
            x_range=self._ranges[0],
            y_range=self._ranges[1],
            x_axis_type=kinds[0],
            y_axis_type=kinds[1],
            tools=[*tools, UndoTool(), RedoTool(), ResetTool()],
            active_scroll=wheel,
            toolbar_location="above",
            sizing_mode="stretch_both",
            min_border_left=LEFT_BORDER,
            lod_threshold=None,
        )
        meanings = [scene.about.get("meanings", {}).get(name, "")[:60] for name in scene.names]
        pairs = zip(self._names, meanings, strict=True)
        label_axes(plot, *(" · ".join(filter(None, pair)) for pair in pairs))
        self._image = ColumnDataSource(dict(NO_IMAGE), name="image", syncable=False)
        self._regimes, self._classes = (ColumnDataSource({"text": []}) for _ in range(2))
        self._hover = HoverTool(
            renderers=[plot.image_rgba(*NO_IMAGE, source=self._image)], tooltips=None
        )
        self._hover.formatters = {
            "$x": CustomJSHover(code=_COORDINATE, args={"range": self._ranges[0]}),
            "$y": CustomJSHover(code=_COORDINATE, args={"range": self._ranges[1]}),
            "@regime": CustomJSHover(code=_NAMED, args={"names": self._regimes}),
            "@value": CustomJSHover(code=_VALUE, args={"names": self._classes}),
            "@period": CustomJSHover(code=_PERIOD),
            "@lyapunov": CustomJSHover(code=_ROUNDED),
        }
        plot.add_tools(self._hover)
        kinds = [kind for kind in KINDS if kind not in OF_CHAOS]
        self._curves = {kind: ColumnDataSource({"xs": [], "ys": []}, name=kind) for kind in kinds}
        self._legs = ColumnDataSource({"xs": [], "ys": []})
        plot.multi_line("xs", "ys", source=self._legs, color="black", alpha=0.22, line_width=0.6)
        for layer in range(2):
            for kind, source in self._curves.items():
                colour, width, dashes = _strokes(kind)[layer]
                style = {"color": colour, "line_width": width, "line_dash": {"value": dashes}}
                plot.multi_line("xs", "ys", source=source, **style)
        self._mark = ColumnDataSource({"x": [], "y": []})
        for colour, width in (("white", 4.5), ("black", 2)):
            plot.scatter(
                "x", "y", source=self._mark, size=13, fill_alpha=0, color=colour, line_width=width
            )
        plot.on_event(Tap, lambda event: self._on_click((event.x, event.y)))
        for name in ("inner_width", "inner_height"):
            plot.on_change(name, lambda attr, old, new: self._on_move())
        self.frame.children = [plot]
        self._set_keys(chart="", curves="")

    def _range(self, scene: Scene, place: int) -> Range1d:
        span = scene.spans[place]
        low, high = (end if math.isfinite(end) else None for end in scene.bounds(span.name))
        low = None if span.is_log and not (low and low > 0) else low
        bounds = None if low is None and high is None else (low, high)
        found = Range1d(span.low, span.high, bounds=bounds)
        for end in ("start", "end"):
            found.on_change(end, lambda attr, old, new: self._on_move())
        return found

    @property
    def ends(self) -> list[tuple[Any, Any]]:
        return [(own.start, own.end) for own in self._ranges]

    @property
    def pixels(self) -> Size | None:
        """None until the browser has laid the plot out."""
        try:
            sides = self._plot.inner_width, self._plot.inner_height
        except ValueError:
            return None
        width, height = (min(max(side, _LEAST_PIXELS), _MOST_PIXELS) for side in sides)
        return (width, height) if all(sides) else None

    def show(self, painting: Painting) -> None:
        self._regimes.data = {"text": [name.replace("_", " ") for name in painting.regimes]}
        self._classes.data = {"text": painting.classes if "value" in painting.hovered else []}
        columns = {name: [values] for name, values in painting.hovered.items()}
        self._image.data = image_data(painting.pixels, painting.edges) | columns
        title = painting.fields[painting.field]
        words = {"regime": "regime", "period": "period", "lyapunov": "exponent", "value": title}
        self._hover.tooltips = [
            *zip(self._names, ("$x{0}", "$y{0}"), strict=True),
            *((words[name], f"@{name}{{0}}") for name in painting.hovered),
        ]
        self._set_keys(chart=_key(painting))

    def clear(self) -> None:
        self._image.data = dict(NO_IMAGE)
        self._set_keys(chart="")

    def show_curves(self, strokes: list[Stroke]) -> None:
        keys = ""
        _set_lines(self._legs, [stroke.line for stroke in strokes])
        for kind, source in self._curves.items():
            own = [stroke for stroke in strokes if stroke.curve["kind"] == kind]
            _set_lines(source, [np.where(stroke.is_seen, stroke.line, np.nan) for stroke in own])
            line = "".join(
                f'<path d="M0 5H32" stroke="{colour}" stroke-width="{width}" '
                f'stroke-dasharray="{" ".join(map(str, dashes))}"/>'
                for colour, width, dashes in _strokes(kind)
            )
            sample = f'<svg width="32" height="10">{line}</svg>'
            if own:
                keys += f"<li>{sample}{tag('span', KINDS[kind][0])}</li>"
        self._set_keys(curves=keys)

    def mark(self, place: Place | None) -> None:
        self._mark.data = {"x": [place[0]], "y": [place[1]]} if place else {"x": [], "y": []}

    def _set_keys(self, **parts: str) -> None:
        self._keys |= parts
        self.key.text = f'<ul class="key">{"".join(self._keys.values())}</ul>'


def _set_lines(source: ColumnDataSource, lines: list[Values]) -> None:
    if lines or source.data["xs"]:
        source.data = {"xs": [line[0] for line in lines], "ys": [line[1] for line in lines]}


def _strokes(kind: str) -> list[tuple[str, float, list[int]]]:
    """Returns the colour, the width and the dashes of a curve's rim, and then of its line."""
    _, style, width = KINDS[kind]
    style = (0, (1, 3)) if kind == "border" else style  # a page has no ticks along a line
    dashes = [] if style == "solid" else [round(1.6 * length) for length in style[1]]
    rim, line = ("black", "white") if kind == "fold" else ("#ffffffb3", "black")
    return [(rim, width + 1.4, []), (line, width, dashes)]


def _key(painting: Painting) -> str:
    items = [tag("li", painting.fields[painting.field], "title")]
    if painting.bar:
        colours = f"background: linear-gradient(to right, {', '.join(painting.bar.colours)})"
        ticks = "".join(tag("span", number(tick, 3)) for tick in painting.bar.ticks)
        items.append(f'<li class="bar"><i style="{colours}"></i><div>{ticks}</div></li>')
    for swatch in (swatch for swatch in painting.swatches if swatch.legend):
        # The page does not write the letters of regimes on their regions.
        words = unmarked(
            swatch.legend.removeprefix(f"{swatch.mark}  " if len(swatch.mark) == 1 else "")
        )
        items.append(f'<li><i style="background: {swatch.colour}"></i>{tag("span", words)}</li>')
    return "".join(items)
