"""The chosen point of a tab: finding its orbit, and the diagram through it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from scanner.apps.explorer import probing
from scanner.apps.explorer.frames import Frame
from scanner.apps.explorer.page.orbit import DiagramPanel, OrbitPanel
from scanner.apps.explorer.probing import Place, Probe
from scanner.apps.explorer.scene import Scene
from scanner.apps.explorer.tasks import Deliver, Lane, Task, collecting_warnings
from scanner.apps.explorer.workshop import Workshop
from scanner.common.arrays import Values


class ChosenPoint:
    def __init__(self, workshop: Workshop, deliver: Deliver, on_basins: Callable[[], None]) -> None:
        self._workshop = workshop
        self.orbit = OrbitPanel(on_basins, self._cut, self._grow)
        self.diagram = DiagramPanel(self._uncut)
        failures = self.orbit.fail, self.diagram.fail, self.orbit.fail_manifolds
        self.lanes = [Lane(deliver, fail) for fail in failures]
        self.place: Place | None = None
        self.found: Probe | None = None
        self._scene: Scene | None = None
        self._along: int | None = None  # the axis of the diagram, if one is shown

    def clear(self) -> None:
        self.lanes[0].cancel()
        self.lanes[2].cancel()
        self.place = self.found = None
        self.orbit.clear()
        self._uncut()

    def choose(self, scene: Scene, frame: Frame | None, place: Place) -> None:
        """On a finished view it takes the nearest cell, and so the orbit that gave that colour."""
        lines: list[Values] = [np.array(span.listed) for span in scene.spans]
        if frame:
            lines = [axis.values for axis in frame.header.axes]
        x, y = (
            float(line[np.abs(line - value).argmin()]) if line.size else span.rounded(value)
            for span, line, value in zip(scene.spans, lines, place, strict=True)
        )
        self.place = x, y
        self.follow(scene)

    def follow(self, scene: Scene) -> None:
        """After a change of the map."""
        self.found = None
        self.lanes[2].cancel()
        if self.place:
            self.lanes[0].start(partial(self._probe, scene, self.place))
            self.orbit.wait()
        self.look_at(scene)

    def look_at(self, scene: Scene) -> None:
        """After a change of the view, which the diagram spans."""
        self._scene = scene
        if self._along is not None:
            self._cut(self._along)

    def _probe(self, scene: Scene, place: Place, task: Task) -> None:
        task.show(self._show, probing.probe(self._workshop, scene, place, task), scene)

    def _show(self, found: Probe, scene: Scene) -> None:
        self.found = found
        self.orbit.show(found, scene)

    def _grow(self) -> None:
        scene, place = self._scene, self.place
        if not (scene and place and self.found):
            return

        def work(task: Task) -> None:
            with collecting_warnings() as notes:
                found = probing.manifolds_at(self._workshop, scene, place, task)
            task.show(self.orbit.show_manifolds, found, notes)

        self.orbit.wait_for_manifolds()
        self.lanes[2].start(work)

    def _cut(self, along: int) -> None:
        scene, place = self._scene, self.place
        if not (scene and place):
            return

        def work(task: Task) -> None:
            for found in probing.diagrams(self._workshop, scene, place, along, task):
                task.show(self.diagram.show, found, scene, place)

        self._along = along
        self.diagram.wait()
        self.lanes[1].start(work)

    def _uncut(self) -> None:
        self.lanes[1].cancel()
        self._along = None
        self.diagram.clear()
