"""The side panel. It turns what is typed into changes of the scene, and shows the scene back."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

from bokeh.models import Button, Checkbox, Select, Slider, TextAreaInput, TextInput

from scanner.apps.explorer import editing, opening
from scanner.apps.explorer.editing import EXAMPLE, OFFERED, Texts
from scanner.apps.explorer.opening import Opening, as_value
from scanner.apps.explorer.page.parts import (
    block,
    heading,
    letter,
    problem,
    side_by_side,
    stack,
    styled,
    tag,
)
from scanner.apps.explorer.scene import Scene, Span
from scanner.apps.explorer.tasks import explain
from scanner.common.wording import describe_value, equation_lines
from scanner.model import catalogue
from scanner.model.expression import as_number

_OPENED, _TYPED = "(opened)", "(typed)"  # no model's name has brackets
_BOXES = {"[model.equations]": "Equations", "[parameters]": "Parameters", "[start]": "Start"}
_TITLES = {"Equations": "Equations", "More": "Its let, section, events and so on, in TOML"}
_STEPS = {"transient": "Transient", "samples": "Samples"}
_MOST_SLIDERS, _SLIDER_STEPS = 24, 200
_MOST_LINES = 12


class Listener(Protocol):
    known: dict[str, Span]  # the range that each name had when it was last an axis

    def open(self, found: Opening) -> None: ...

    def change(self, edit: Callable[[Scene], Scene], *, moves: bool = False) -> None:
        """If it `moves`, the plane gets other axes or ends."""

    def snapped(self, name: str, value: float) -> float: ...


class Controls:
    def __init__(self, listener: Listener, first: Opening) -> None:
        self._listener, self._first, self._is_showing = listener, first, False
        options = [(name, name) for name in catalogue.names()] + [(_TYPED, "Edit the equations…")]
        if first.scene:
            options.insert(0, (_OPENED, f"{first.scene.about['name'][:40]} (as opened)"))
        else:
            options.insert(0, ("", "Choose…"))
        self._scene: Scene | None = None  # that is shown
        self._typed_in: Any = None
        self._model = self._widget(
            Select, self._choose, name="model", options=options, value=options[0][0]
        )
        self._about, self._error = block(name="about"), block(name="equation error")
        self._boxes = [
            styled(
                TextAreaInput,
                title=_TITLES.get(name, name),
                value=text,
                rows=rows,
                name=name,
                max_length=10**6,
            )
            for name, text, rows in zip(
                map(str.title, Texts._fields), EXAMPLE, (4, 3, 2, 1), strict=True
            )
        ]
        use = styled(Button, label="Scan these", button_type="primary", name="use equations")
        use.on_click(lambda: self._use_typed())
        self._editor = stack(self._boxes[0], self._error, *self._boxes[1:], use)
        self._editor.visible = not first.scene

        self._axes = [self._axis_widgets(place) for place in range(2)]
        self._values: dict[str, tuple[Any, Any]] = {}
        self._rows = {table: stack(block(), spacing=3) for table in ("parameters", "start")}
        self._steps = {key: self._step_box(key) for key in _STEPS}
        self._measures = {name: self._measure_box(name) for name in OFFERED}
        self._texts = {
            editing.quantities_of: self._text_box(
                "Quantities", "harvest = q x", editing.with_quantities
            ),
            editing.settings_of: self._text_box(
                "Settings", 'itinerary.of = "x > 0"', editing.with_settings
            ),
        }
        boxes = list(self._measures.values())
        self._rest = stack(
            heading("Axes"),
            *(side_by_side(*widgets, spacing=4) for widgets in self._axes),
            heading("Parameters"),
            self._rows["parameters"],
            heading("Start"),
            self._rows["start"],
            heading("Steps"),
            side_by_side(*self._steps.values()),
            heading("Also measure"),
            side_by_side(stack(*boxes[::2], spacing=2), stack(*boxes[1::2], spacing=2)),
            *self._texts.values(),
            visible=False,
        )
        self.frame = stack(heading("Model"), self._model, self._editor, self._about, self._rest)
        self.frame.name = "controls"

    def _widget(
        self, kind: Any, react: Callable[[Any], None], key: str = "value", **more: Any
    ) -> Any:
        widget = styled(kind, **more)
        widget.on_change(key, lambda attr, old, new: None if self._is_showing else react(new))
        return widget

    @contextmanager
    def _showing(self) -> Iterator[None]:
        """Bokeh calls back for the server's own changes too."""
        self._is_showing = True
        try:
            yield
        finally:
            self._is_showing = False

    def _choose(self, name: str) -> None:
        self._editor.visible = name in ("", _TYPED)
        if name == _OPENED:
            self._listener.open(self._first)
        elif name == _TYPED and self._scene:
            for box, text in zip(self._boxes, editing.texts_of(self._scene), strict=True):
                box.value = text
        elif not self._editor.visible:
            self._open(lambda: opening.built_in(name))

    def _use_typed(self) -> None:
        if self._open(
            lambda: editing.edited(Texts(*(box.value for box in self._boxes)), self._scene)
        ):
            with self._showing():
                self._model.value = _TYPED

    def _open(self, read: Callable[[], Opening]) -> bool:
        try:
            found = read()
        except Exception as error:
            # The page has boxes where a job file has tables.
            message = re.sub(r"\[model\.equations\](?= \w+,)", "the equation of", explain(error))
            for table, box in _BOXES.items():
                message = message.replace(table, box)
            self._error.text, self._editor.visible = problem(message), True
            return False
        self._error.text = ""
        self._listener.open(found)
        return True

    def _axis_widgets(self, place: int) -> tuple[Any, ...]:
        def choose(name: str) -> None:
            known = self._listener.known
            self._listener.change(lambda scene: scene.with_axis(place, name, known), moves=True)

        def with_ends(scene: Scene) -> Scene:
            spans, (_, *ends, log) = list(scene.spans), self._axes[place]
            name = spans[place].name
            low, high = (as_number(as_value(box.value), f"the end of {name}") for box in ends)
            exact = spans[place]._replace(low=low, high=high, is_log=log.active)
            spans[place] = exact.between(low, high, scene.bounds(name))
            return scene.with_spans(*spans)

        def move(_: object) -> None:
            self._listener.change(with_ends, moves=True)

        narrow: Any = {"sizing_mode": None}
        return (
            self._widget(Select, choose, name=f"axis {place}", options=[], width=62, **narrow),
            self._widget(TextInput, move, name=f"from {place}"),
            self._widget(TextInput, move, name=f"to {place}"),
            self._widget(Checkbox, move, "active", label="log", align="center", **narrow),
        )

    def _step_box(self, key: str) -> Any:
        def react(text: str) -> None:
            self._listener.change(
                lambda scene: scene.with_settings("orbit", **{key: as_value(text)})
            )

        return self._widget(TextInput, react, title=_STEPS[key], name=key)

    def _measure_box(self, name: str) -> Any:
        def edit(scene: Scene) -> Scene:
            others = [other for other in scene.tables["measure"] if other != name]
            measures = others + [name] * self._measures[name].active
            return replace(scene, tables=scene.tables | {"measure": measures})

        def react(_: bool) -> None:
            self._listener.change(edit)

        return self._widget(Checkbox, react, "active", label=OFFERED[name], name=name)

    def _text_box(self, title: str, example: str, edit: Callable[[Scene, str], Scene]) -> Any:
        def react(text: str) -> None:
            self._typed_in = box  # if its text is refused, it stays to be put right
            self._listener.change(lambda scene: edit(scene, text))
            self._typed_in = None

        box = self._widget(
            TextAreaInput,
            react,
            title=title,
            name=title,
            placeholder=example,
            rows=2,
            max_length=10**5,
        )
        return box

    def _value_row(self, name: str, scene: Scene, has_slider: bool) -> Any:
        def set_to(value: float | str) -> None:
            self._listener.change(lambda scene: scene.with_values({name: value}))

        span = self._listener.known.get(name) or scene.around(name)
        box = self._widget(TextInput, lambda text: set_to(as_value(text)), name=f"value {name}")
        slider = has_slider and self._widget(
            Slider,
            lambda value: set_to(self._listener.snapped(name, span.rounded(value))),
            name=f"slider {name}",
            start=span.low,
            end=span.high,
            value=span.low,
            step=(span.high - span.low) / _SLIDER_STEPS,
            show_value=False,
            align="center",
        )
        self._values[name] = box, slider
        label = block(tag("p", letter(name, scene.about), "name"), sizing_mode=None, width=42)
        label.html_attributes = {"title": scene.about.get("meanings", {}).get(name, name)}
        if not slider:
            return side_by_side(label, box)
        box.update(sizing_mode=None, width=96)
        return side_by_side(label, slider, box)

    def rebuild(self, scene: Scene) -> None:
        """For another model, or other axes."""
        self._values.clear()
        fixed = {*scene.names, *(scene.tables["parameters"].keys() - set(scene.choices))}
        for table, rows in self._rows.items():
            names = [name for name in scene.tables[table] if name not in fixed]
            has_sliders = table == "parameters" and len(names) <= _MOST_SLIDERS
            found = [self._value_row(name, scene, has_sliders) for name in names]
            rows.children = found or [block(tag("p", "None but the axes.", "quiet"))]
        lines = equation_lines(scene.about) or ["a Python function"]
        lines[_MOST_LINES:] = ["…"] if len(lines) > _MOST_LINES else []
        self._about.text = tag("pre", "\n".join(lines), "equations")
        self._rest.visible = True
        self.show(scene)

    def show(self, scene: Scene) -> None:
        options = [(name, letter(name, scene.about, on_axis=True)) for name in scene.choices]
        is_refused, self._scene = scene is self._scene, scene
        with self._showing():
            for text_of, box in self._texts.items():
                if not (is_refused and box is self._typed_in):
                    box.value = text_of(scene)
            for span, (choice, low, high, log) in zip(scene.spans, self._axes, strict=True):
                choice.update(options=options, value=span.name)
                low.value, high.value, log.active = (
                    f"{span.low:.15g}",
                    f"{span.high:.15g}",
                    span.is_log,
                )
            for name, (box, slider) in self._values.items():
                box.value = describe_value(scene.values[name])
                if slider and abs(slider.value - scene.number(name)) > slider.step / 2:
                    slider.value = min(max(scene.number(name), slider.start), slider.end)
            for key, box in self._steps.items():
                box.value = describe_value(scene.tables.get("orbit", {}).get(key, ""))
            for name, box in self._measures.items():
                box.active = name in scene.tables["measure"]
