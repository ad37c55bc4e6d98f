"""What all the tabs share, and where the frames of a view come from: the file, the cache or a
scan."""

import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import closing
from threading import Lock
from typing import NamedTuple

from scanner.apps.explorer.frames import Frame, FrameCache
from scanner.apps.explorer.refining import Refinement
from scanner.apps.explorer.scene import Scene, Size
from scanner.apps.explorer.stored import Stored
from scanner.apps.explorer.tasks import Task, collecting_warnings
from scanner.backend.compiler import Program, trace
from scanner.backend.hardware import Hardware
from scanner.common.errors import InputError
from scanner.job.job import Job

_MOST_PROGRAMS, _MOST_NUMBERS = 16, 2**28
_PREVIEW, _SLOW_READ = (24, 24), 2**25  # cells. From so many in view, a few are shown first.
_SECONDS_A_FRAME = 0.6  # from the last picture and to the final one; each takes time from the scan


class Snapshot(NamedTuple):
    """A picture of a view, or just news of the next."""

    frame: Frame | None
    origin: str  # "file", "cache" or "scan"
    share: float = 1.0  # of the work

    @property
    def is_final(self) -> bool:
        return self.share == 1


class Workshop:
    def __init__(self, hardware: Hardware) -> None:
        self.hardware, self.cache = hardware, FrameCache()
        self._programs: OrderedDict[tuple[str, object], Program] = OrderedDict()
        self._lock = Lock()

    def program(self, job: Job) -> Program:
        """The same object for the same map, since some kernels are kept under it."""
        program = trace(job.model, job.precision)
        key = (program.digest, job.model.given if program.is_opaque else None)
        with self._lock:
            program = self._programs[key] = self._programs.pop(key, program)
            if len(self._programs) > _MOST_PROGRAMS:
                self._programs.popitem(last=False)
        return program

    def stages(
        self, scene: Scene, size: Size, stored: Stored | None, task: Task
    ) -> Iterator[Snapshot]:
        shown = 0
        if stored and (cut := stored.cut(scene, size)):
            if cut.spanned > _SLOW_READ and (few := stored.cut(scene, _PREVIEW)):
                yield Snapshot(stored.frame(scene, few, task.pause), "file", 0.0)
            # A finished frame may be read again after its task has ended.
            is_reading = True
            frame = stored.frame(scene, cut, lambda: task.pause() if is_reading else None)
            is_final = (cut.is_fine and cut.is_covering) or not scene.can_compute
            try:
                yield Snapshot(frame, "file", float(is_final))
            finally:
                is_reading = False
            if is_final:
                return
            shown = frame.header.cells * cut.is_covering
        yield from self.scanned(lambda: scene.job(scene.axes(size)), task, shown)

    def scanned(self, read: Callable[[], Job], task: Task, shown: int = 0) -> Iterator[Snapshot]:
        """Pictures with no more cells than are `shown` already are skipped."""
        with collecting_warnings() as warnings:
            job = read()
            if job.size * sum(field.length for field in job.fields) > _MOST_NUMBERS:
                raise InputError("this view has too many fields to hold. Choose less detail.")
            # The fingerprint leaves out the model's name and words, which the frame has.
            key = f"{job.fingerprint} {job.describe()['model']}"
            if frame := self.cache.find(key):
                yield Snapshot(frame, "cache")
                return
            refinement = Refinement(job, self.program(job), self.hardware, task)
            began, due = time.monotonic(), 0.0
            with closing(refinement.run()) as steps:
                for share, strides in steps:
                    frame, now = None, time.monotonic()
                    left = (now - began) * (1 - share) / share
                    is_due = not due or (now >= due and left > _SECONDS_A_FRAME)
                    if strides and (share == 1 or (is_due and share * job.size > shown)):
                        frame = refinement.frame(strides)
                        frame.warnings = list(warnings)
                        due = time.monotonic() + _SECONDS_A_FRAME
                    if frame and share == 1:
                        self.cache.keep(key, frame)
                    yield Snapshot(frame, "scan", share)
