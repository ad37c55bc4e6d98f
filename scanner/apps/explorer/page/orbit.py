"""The panels of the chosen point: its portrait, series and multipliers; and the diagram."""

from collections.abc import Callable
from functools import partial

import numpy as np
from bokeh.models import Button, ColumnDataSource, DataRange1d, Range1d, Select, Span

from scanner.apps.explorer.page.parts import (
    block,
    chart,
    heading,
    label_axes,
    letter,
    number,
    problem,
    side_by_side,
    stack,
    styled,
    tag,
)
from scanner.apps.explorer.page.plane import LEFT_BORDER, NO_IMAGE, image_data
from scanner.apps.explorer.probing import DIAGRAM_ROWS, Diagram, Place, Probe
from scanner.apps.explorer.scene import Scene
from scanner.common.arrays import Values
from scanner.common.palette import INK, LINE_COLOURS, MANIFOLD_COLOURS
from scanner.common.tables import Table

_ACCENT = LINE_COLOURS[1]
_MOST_LISTED = 4
_MANIFOLDS = {"stable manifold": "stable", "unstable manifold": "unstable"}
_INVITATION = tag("p", "Click the plane to see the orbit there.", "quiet")


class OrbitPanel:
    def __init__(
        self,
        on_basins: Callable[[], None],
        on_diagram: Callable[[int], None],
        on_manifolds: Callable[[], None],
    ) -> None:
        self._verdict, self._listed = block(_INVITATION, name="verdict"), block(name="multipliers")
        self._shown: tuple[Probe, Scene] | None = None
        self._choices = [styled(Select, name=f"drawn {i}", options=[]) for i in range(2)]
        for choice in self._choices:
            choice.on_change("value", lambda attr, old, new: self._draw())
        self._sources = {
            name: ColumnDataSource({"x": [], "y": []}, name=name, syncable=False)
            for name in ("path", "points", "series", "circle", "saddles", *_MANIFOLDS)
        }
        self._portrait = chart(height=240, x_range=_padded(), y_range=_padded())
        self._portrait.line("x", "y", source=self._sources["path"], color=INK, line_width=0.7)
        self._dots = self._portrait.scatter(
            "x", "y", source=self._sources["points"], line_color=None
        ).glyph
        # They may leave the window, and so must not decide its ranges.
        self._portrait.x_range.renderers = self._portrait.y_range.renderers = list(
            self._portrait.renderers
        )
        for name, colour in zip(_MANIFOLDS, MANIFOLD_COLOURS, strict=False):
            self._portrait.line("x", "y", source=self._sources[name], color=colour, line_width=0.9)
        saddles = self._portrait.scatter(
            "x",
            "y",
            source=self._sources["saddles"],
            marker="diamond",
            size=11,
            fill_color="white",
            line_color="black",
        )
        for own in (self._portrait.x_range, self._portrait.y_range):
            own.renderers = [*own.renderers, saddles]
        self._saddles: list[Table] = []
        self._of_saddles = block(name="of saddles", visible=False)
        grow = styled(Button, label="Saddles and manifolds", name="manifolds")
        grow.on_click(lambda: on_manifolds())
        self._series = chart(height=135, y_range=_padded())
        self._series.line(
            "x", "y", source=self._sources["series"], color=LINE_COLOURS[0], line_width=1.2
        )
        for axis in (*self._portrait.axis, *self._series.axis):
            axis.ticker.desired_num_ticks = 4
        self._circle = chart(
            width=96, height=96, sizing_mode="fixed", min_border=2, min_border_right=2
        )
        self._circle.update(x_range=Range1d(), y_range=Range1d(), outline_line_color=None)
        self._circle.axis.visible = False
        turn = np.linspace(0, 2 * np.pi, 97)
        self._circle.line(np.cos(turn), np.sin(turn), color="#7b8494")
        for direction in ("width", "height"):
            self._circle.add_layout(Span(location=0, dimension=direction, line_color="#d8dce3"))
        self._circle.scatter("x", "y", source=self._sources["circle"], size=6, color=_ACCENT)

        self._basins = styled(Button, label="Basins", name="basins", sizing_mode=None)
        self._basins.on_click(lambda: on_basins())
        self._along = [styled(Button, name=f"diagram {place}") for place in range(2)]
        for place, button in enumerate(self._along):
            button.on_click(partial(lambda place, _: on_diagram(place), place))
        self._details = stack(
            side_by_side(self._basins, *self._along),
            side_by_side(*self._choices, name="drawn"),
            self._portrait,
            grow,
            self._of_saddles,
            self._series,
            side_by_side(self._circle, self._listed, spacing=12),
            visible=False,
        )
        self.frame = stack(heading("Orbit"), self._verdict, self._details, name="orbit")

    def clear(self) -> None:
        self._verdict.text, self._details.visible = _INVITATION, False

    def wait(self) -> None:
        if not self._details.visible:
            self._verdict.text = tag("p", "Following the orbit…", "quiet")

    def fail(self, message: str) -> None:
        self._verdict.text, self._details.visible = problem(message), False

    def show(self, found: Probe, scene: Scene) -> None:
        names = [letter(name, scene.about, on_axis=True) for name in scene.names]
        where = (f"{name} = {number(x, 9)}" for name, x in zip(names, found.place, strict=True))
        self._verdict.text = tag("p", ", ".join(where), "quiet") + tag(
            "p", found.verdict, "verdict"
        )
        for button, name in zip(self._along, names, strict=True):
            button.label = f"Diagram in {name}"
        self._basins.disabled = set(scene.variables[:2]) <= set(scene.names)
        self._shown, variables = None, list(found.series)
        options = [(name, letter(name, scene.about)) for name in variables]
        for place, choice in enumerate(self._choices):
            if choice.options != options:
                choice.update(options=options, value=variables[min(place, len(variables) - 1)])
            choice.visible = len(variables) > 2
        self._shown, self._saddles, self._of_saddles.visible = (found, scene), [], False
        self._draw()
        self._show_multipliers(found)
        self._details.visible = True

    def wait_for_manifolds(self) -> None:
        self._of_saddles.update(text=tag("p", "Growing the manifolds…", "quiet"), visible=True)

    def fail_manifolds(self, message: str) -> None:
        self._of_saddles.text = problem(message)

    def show_manifolds(self, found: Table, notes: list[str]) -> None:
        self._saddles = [saddle for saddle in found["saddles"] if saddle["unstable"]]
        if self._saddles:
            blue = ", and stable ones blue" if self._saddles[0]["stable"] else ""
            period = self._saddles[0]["period"]
            notes = [f"Saddles of period {period}. Unstable manifolds are red{blue}.", *notes]
        self._of_saddles.text = "".join(tag("p", x[0].upper() + x[1:], "quiet") for x in notes)
        self._draw()

    def _draw(self) -> None:
        if not self._shown or any(x.value not in self._shown[0].series for x in self._choices):
            return
        (found, scene), (across, up) = self._shown, (choice.value for choice in self._choices)
        labels = [letter(name, scene.about) for name in (across, up)]
        # An orbit that escapes has no attractor, and shows its way out.
        states = found.attractor if found.attractor[across].size else found.series
        points = found.samples if found.is_flow else states
        x, y = points[across], points[up]
        if across == up and not found.is_flow:
            x, y, labels = x[:-1], x[1:], [f"{labels[0]} now", f"{labels[0]} next"]
        count, is_few = found.period or None, bool(found.period) or x.size < 200
        self._set("points", x[:count], y[:count])
        self._dots.update(size=6 if is_few else 1.6, fill_color=_ACCENT if is_few else INK)
        path = _broken(states, scene) if found.is_flow else dict.fromkeys(states, np.zeros(0))
        self._set("path", path[across], path[up])
        for source, part in (_MANIFOLDS | {"saddles": "points"}).items():
            curves = [saddle[part] for saddle in self._saddles if saddle[part]]
            self._set(
                source, *(np.concatenate([[], *(x[n] for x in curves)]) for n in (across, up))
            )
        self._set("series", found.times, found.series[across])
        label_axes(self._portrait, *labels)
        label_axes(self._series, "time" if found.is_flow else "step", letter(across, scene.about))

    def _show_multipliers(self, found: Probe) -> None:
        values = found.multipliers[np.isfinite(found.multipliers)]
        reach = 1.15 * float(np.abs(values).max(initial=1))
        for own in (self._circle.x_range, self._circle.y_range):
            own.update(start=-reach, end=reach)
        self._set("circle", values.real, values.imag)
        self._circle.visible = bool(values.size)
        upper = values[values.imag >= 0]
        lines = [tag("p", _multiplier(value)) for value in upper[:_MOST_LISTED]]
        if upper.size > _MOST_LISTED:
            lines.append(tag("p", "…"))
        title = f"Multipliers of {found.multipliers_of}"
        title = title if values.size else "No cycle was found here, so there are no multipliers."
        self._listed.text = tag("p", title, "quiet") + "".join(lines)

    def _set(self, name: str, x: Values, y: Values) -> None:
        self._sources[name].data = {"x": np.ascontiguousarray(x), "y": np.ascontiguousarray(y)}


class DiagramPanel:
    def __init__(self, on_close: Callable[[], None]) -> None:
        self._title = block(align="center")
        close = styled(Button, label="Close", name="close diagram", sizing_mode=None)
        close.on_click(lambda: on_close())
        self._top = side_by_side(self._title, close, margin=(4, 14, 2, 8))
        self.frame = stack(self._top, name="diagram", spacing=0, visible=False)

    def clear(self) -> None:
        self.frame.update(children=[self._top], visible=False)

    def wait(self) -> None:
        self._title.text, self.frame.visible = tag("p", "Computing the diagram…", "quiet"), True

    def fail(self, message: str) -> None:
        self._title.text, self.frame.children = problem(message), [self._top]

    def show(self, found: Diagram, scene: Scene, place: Place) -> None:
        along = scene.names.index(found.span.name)
        plot = chart(
            height=DIAGRAM_ROWS + 50,
            min_border_top=5,
            min_border_bottom=45,
            x_range=Range1d(found.span.low, found.span.high),
            y_range=Range1d(*found.edges[1]),
            x_axis_type="log" if found.span.is_log else "linear",
            min_border_left=LEFT_BORDER,
        )
        source = ColumnDataSource(image_data(found.pixels, found.edges), name="diagram image")
        plot.image_rgba(*NO_IMAGE, source=source)
        plot.add_layout(Span(location=place[along], dimension="height", line_color=_ACCENT))
        names = [letter(name, scene.about, on_axis=True) for name in scene.names]
        label_axes(plot, names[along], letter(found.variable, scene.about))
        title = f"Bifurcation diagram at {names[1 - along]} = {number(place[1 - along])}"
        self._title.text, self.frame.children = tag("p", title, "verdict"), [self._top, plot]


def _padded() -> DataRange1d:
    return DataRange1d(range_padding=0.15)


def _broken(path: dict[str, Values], scene: Scene) -> dict[str, Values]:
    """With a gap wherever an angle wraps."""
    jumps = np.zeros(len(next(iter(path.values()))), bool)
    for name, length in scene.about.get("wrap", {}).items():
        jumps[1:] |= np.abs(np.diff(path[name])) > length / 2
    return {name: np.where(jumps, np.nan, values) for name, values in path.items()}


def _multiplier(value: complex) -> str:
    if not value.imag:
        return number(value.real, 4)
    return f"{number(value.real, 4)} ± {number(value.imag, 4)}i, of modulus {number(abs(value), 4)}"
