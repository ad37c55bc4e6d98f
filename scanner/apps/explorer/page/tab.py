"""One browser tab: its scene, and the work that follows from each change of it.

Methods run on the server's thread, and hand anything slow to a lane. A lane's work changes the page
only through `Task.show`.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import le
from typing import Any

from bokeh.document import Document

from scanner.apps.explorer import downloads, probing
from scanner.apps.explorer.frames import Frame
from scanner.apps.explorer.opening import Opening
from scanner.apps.explorer.page.bar import Bar
from scanner.apps.explorer.page.controls import Controls
from scanner.apps.explorer.page.parts import asset, block, tag
from scanner.apps.explorer.page.plane import Plane
from scanner.apps.explorer.page.point import ChosenPoint
from scanner.apps.explorer.painting import Painting, paint
from scanner.apps.explorer.probing import Place, Stroke
from scanner.apps.explorer.scene import Scene, Size, Span
from scanner.apps.explorer.stored import Stored
from scanner.apps.explorer.tasks import Lane, Task, collecting_warnings, explain
from scanner.apps.explorer.workshop import Snapshot, Workshop
from scanner.common.tables import Table

_SETTLING_MILLISECONDS = 30  # a zoom changes four ends, and a drag changes them many times
_SECONDS_A_REPORT = 0.5
_ORIGINS = {"file": "from the file", "cache": "from the cache"}
_COARSE = "This model is slow, so the view ends here. For more, choose another detail above."
_WELCOME = "Choose a built-in model, or type your own equations."


def _duration(seconds: float) -> str:
    return f"about {seconds / 60:.0f} min" if seconds > 90 else f"about {max(seconds, 1):.0f} s"


class Tab:
    def __init__(self, document: Document, workshop: Workshop, first: Opening) -> None:
        self._document, self._workshop = document, workshop
        self.known: dict[str, Span] = {}
        self._scene: Scene | None = None
        self._stored: Stored | None = None
        self._earlier: list[tuple[Scene, str | None]] = []  # that basins were opened from
        self._field: str | None = None
        self._frame: Frame | None = None  # if the view is finished
        self._latest: Frame | None = None  # the one that is shown, which may be coarse
        self._curves: list[Table] = []
        self._traced: tuple[str, Frame | None, list[Stroke]] = ("", None, [])  # the latest curves
        self._asked: tuple[object, Size] | None = None  # what the plane is working on, or shows
        self._timer: Any = None

        self._plane, self._bar = Plane(self._settle, self._click), Bar(self._download)
        self._point = ChosenPoint(workshop, self._deliver, self._open_basins)
        self._controls, self._title = Controls(self, first), block(name="title")
        self._lanes = {"plane": Lane(self._deliver, self._fail_view)} | {
            name: Lane(self._deliver, partial(self._bar.fail, name))
            for name in ("paint", "curves", "download")
        }
        bar = self._bar
        bar.field.on_change("value", lambda attr, old, new: self._choose_field(new))
        bar.detail.on_change("value", lambda attr, old, new: self._look())
        bar.browses.on_change("active", lambda attr, old, new: self._look())
        bar.curves.on_change("active", lambda attr, old, new: self._outline())
        bar.back.on_click(lambda: self._go_back())

        document.title, document.template = "scanner", asset("page.html")
        document.template_variables["relay"] = asset("relay.js")
        sides = (self._title, self._controls.frame, self._point.orbit.frame, bar.downloads)
        middle = (bar.frame, self._plane.key, self._point.diagram.frame, bar.status)
        for root in (*sides, *middle, self._plane.frame):  # the plane takes the room that is left
            document.add_root(root)
        document.on_session_destroyed(lambda context: self.close())
        self._plane.frame.children = [block(tag("p", _WELCOME, "welcome"))]
        if first.scene:
            self.open(first)

    def close(self) -> None:
        for lane in (*self._lanes.values(), *self._point.lanes):
            lane.close()

    def _deliver(self, change: Callable[[], None]) -> None:
        # Bokeh leaves a finished callback in a cycle, where it would keep the view's arrays alive.
        held = [change]
        with suppress(AttributeError, RuntimeError):  # the tab, or the server, has gone
            self._document.add_next_tick_callback(lambda: held.pop()())

    # Changes of the scene.

    def open(self, found: Opening) -> None:
        assert found.scene
        self._stored, self.known = found.stored, {span.name: span for span in found.spans}
        self._earlier, self._field, about = [], None, found.scene.about
        self._title.text = tag("h1", about["name"]) + tag(
            "p", about.get("description", ""), "about"
        )
        self._bar.browses.visible, self._bar.frame.visible = bool(found.stored), True
        self._move(found.scene)

    def change(self, edit: Callable[[Scene], Scene], *, moves: bool = False) -> None:
        """A change that no job would accept is refused, and the page goes back."""
        if not self._scene:
            return
        try:
            scene = edit(self._scene)
            if not (self._stored and self._stored.cut(scene, (2, 2))):
                with collecting_warnings():  # the scan will give them
                    scene.job(scene.axes((2, 2)))
        except Exception as error:
            self._bar.fail("change", explain(error))
            self._controls.show(self._scene)
            return
        self._bar.say("change")
        if moves:
            self.known |= {span.name: span for span in self._scene.spans}
            self._move(scene)
            return
        self._scene = scene
        self._controls.show(scene)
        self._look()
        self._point.follow(scene)

    def snapped(self, name: str, value: float) -> float:
        return stored.nearest(name, value) if (stored := self._browsed) else value

    @property
    def _browsed(self) -> Stored | None:
        return self._stored if self._bar.browses.active else None

    def _move(self, scene: Scene) -> None:
        """The view is scanned once the browser has measured the new plot."""
        for name, lane in self._lanes.items():
            lane.cancel()
            self._bar.say(name)
        self._bar.say("change")
        self._scene, self._asked, self._frame, self._latest = scene, None, None, None
        self._bar.back.visible = bool(self._earlier)
        self._bar.allow_downloads(has_cells=False)
        self._bar.report("Starting…", 0)
        self._plane.open(scene)
        self._point.clear()
        self._controls.rebuild(scene)

    def _settle(self) -> None:
        if self._timer:
            self._document.remove_timeout_callback(self._timer)
        self._timer = self._document.add_timeout_callback(self._zoom, _SETTLING_MILLISECONDS)

    def _zoom(self) -> None:
        self._timer, scene = None, self._scene
        assert scene
        try:
            pairs = zip(scene.spans, self._plane.ends, strict=True)
            spans = [span.between(*ends, scene.bounds(span.name)) for span, ends in pairs]
        except Exception as error:
            self._lanes["plane"].cancel()
            self._fail_view(explain(error))
            return
        self._scene = scene.with_spans(*spans)
        self._look()
        if self._scene != scene:
            self._controls.show(self._scene)
            self._point.look_at(self._scene)

    # The plane.

    @property
    def _size(self) -> Size | None:
        pixels, stride = self._plane.pixels if self._scene else None, self._bar.stride
        return (pixels[0] // stride, pixels[1] // stride) if pixels else None

    def _look(self) -> None:
        scene, size, stored = self._scene, self._size, self._browsed
        if not (scene and size):
            return
        wanted = (scene, stored, self._bar.detail.value)
        if self._asked and self._asked[0] == wanted and all(map(le, size, self._asked[1])):
            return  # at most the plot has shrunk
        self._asked, self._frame, self._latest = (wanted, size), None, None
        self._lanes["paint"].cancel()
        self._lanes["plane"].start(partial(self._scan, scene, size, stored, self._bar.seconds))
        self._outline()
        self._bar.allow_downloads(has_cells=False)
        self._bar.report("Starting… A model's first scan compiles it.", 0)

    def _scan(
        self, scene: Scene, size: Size, stored: Stored | None, seconds: float, task: Task
    ) -> None:
        began, due = time.monotonic(), 0.0
        for stage in self._workshop.stages(scene, size, stored, task, seconds):
            task.pause()
            if stage.frame or time.monotonic() > due:
                painting = stage.frame and paint(stage.frame, self._field)
                due = time.monotonic() + _SECONDS_A_REPORT
                task.show(self._show, stage, painting, time.monotonic() - began)

    def _show(self, stage: Snapshot, painting: Painting | None, seconds: float) -> None:
        if stage.frame and painting:
            self._show_painting(painting)
            self._bar.say("plane", *stage.frame.warnings, _COARSE * stage.is_coarse)
            self._latest = stage.frame
            self._lanes["paint"].cancel()  # it would show an earlier picture
            self._bar.allow_downloads(has_cells=True)
            if self._field in painting.fields and self._field != painting.field:
                self._repaint()
        if not (stage.frame and stage.is_final):
            left = "" if stage.seconds_left is None else f", {_duration(stage.seconds_left)} left"
            self._bar.report(f"Refining… {int(100 * stage.share)}%{left}", stage.share)
            return
        self._frame, cells = stage.frame, " × ".join(map(str, stage.frame.header.tiling.shape))
        self._bar.report(f"{cells} cells {_ORIGINS.get(stage.origin, f'in {seconds:.1f} s')}")
        self._outline()
        assert self._scene
        if self._point.place is None and self._scene.can_compute:
            self._click(self._usual_place(self._scene))

    def _show_painting(self, painting: Painting) -> None:
        self._plane.show(painting)
        wanted = self._field
        shown = wanted if wanted in painting.fields else painting.field
        self._field = shown  # so that the callback takes this for no choice
        self._bar.field.update(
            options=[(name, x.removesuffix(" of")) for name, x in painting.fields.items()],
            value=shown,
        )
        self._field = wanted

    def _fail_view(self, message: str) -> None:
        self._asked = self._frame = self._latest = None
        self._plane.clear()
        self._bar.allow_downloads(has_cells=False)
        self._bar.report("")
        self._bar.fail("plane", message)

    def _choose_field(self, name: str) -> None:
        if name != self._field:
            self._field = name
            self._repaint()

    def _repaint(self) -> None:
        if frame := self._latest:
            field = self._field
            self._lanes["paint"].start(
                lambda task: task.show(self._show_painting, paint(frame, field))
            )

    def _outline(self) -> None:
        scene, frame = self._scene, self._frame
        self._lanes["curves"].cancel()
        if not scene:
            return
        # While only the view moves, the curves that were traced stay true.
        system = repr(scene.job_tables({name: {} for name in scene.names}))
        traced_system, traced_frame, known = self._traced
        known = known if self._bar.curves.active and system == traced_system else []
        self._show_curves(known)
        if not (frame and self._bar.curves.active) or (known and frame is traced_frame):
            return

        def remember(found: list[Stroke], *warnings: str) -> None:
            self._traced = system, frame, found
            self._show_curves(found, *warnings)

        def work(task: Task) -> None:
            def show(found: list[Stroke]) -> None:
                task.show(self._show_curves, known or found, "Following the bifurcation curves…")

            show([])
            with collecting_warnings() as warnings:
                found = probing.find_curves(scene, frame, task, show)
            warnings += ["No bifurcation curve was found in this view."] * (not found)
            task.show(remember, found, *warnings)

        self._lanes["curves"].start(work)

    def _show_curves(self, strokes: list[Stroke], *notes: str) -> None:
        self._curves = [stroke.curve for stroke in strokes]
        self._plane.show_curves(strokes)
        self._bar.say("curves", *notes)

    # The point.

    @staticmethod
    def _usual_place(scene: Scene) -> Place:
        values = ((span, scene.number(span.name)) for span in scene.spans)
        x, y = (value if span.low < value < span.high else span.middle for span, value in values)
        return x, y

    def _click(self, place: Place) -> None:
        scene = self._scene
        if scene and all(s.low <= x <= s.high for s, x in zip(scene.spans, place, strict=True)):
            self._point.choose(scene, self._frame, place)
            self._plane.mark(self._point.place)

    def _open_basins(self) -> None:
        scene, found = self._scene, self._point.found
        if scene and found:
            self._earlier.append((scene, self._field))
            self._field = None
            self.change(lambda scene: probing.basins_at(scene, found), moves=True)

    def _go_back(self) -> None:
        if self._earlier:
            scene, self._field = self._earlier.pop()
            self._move(scene)

    # Files.

    def _download(self, kind: str) -> None:
        scene, size, frame = (
            self._scene,
            self._size,
            self._frame if kind == "toml" else self._latest,
        )
        if not (scene and size and (frame or kind == "toml")):
            return
        field, curves = self._bar.field.value, self._curves

        def work(task: Task) -> None:
            if frame and kind != "toml":
                is_data = kind == "h5"
                content = (
                    downloads.as_hdf5(frame)
                    if is_data
                    else downloads.as_picture(frame, kind, field, curves)
                )
            else:
                content = downloads.as_job(
                    scene, frame.header.job["axes"] if frame else scene.axes(size)
                )
            task.show(self._bar.send, downloads.file_name(scene, kind), content)

        self._bar.say("download", "Preparing the file…")
        self._lanes["download"].start(work)
