"""What all the tabs share, and where the frames of a view come from: the file, the cache or a
scan."""

import math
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
_LEAST_MARKS = 4  # pieces, before which their pace says little
_SECONDS_A_FRAME = 0.6  # from the last picture and to the final one; each takes time from the scan


class Snapshot(NamedTuple):
    """A picture of a view, or just news of the next."""

    frame: Frame | None
    origin: str  # "file", "cache" or "scan"
    share: float = 1.0  # of the work
    seconds_left: float | None = None
    is_coarse: bool = False  # it is final, with fewer cells than were asked for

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
        self, scene: Scene, size: Size, stored: Stored | None, task: Task, seconds: float = math.inf
    ) -> Iterator[Snapshot]:
        """A scan ends with the finest picture that takes about so many `seconds` at most."""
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
        yield from self.scanned(lambda: scene.job(scene.axes(size)), task, shown, seconds)

    def scanned(
        self, read: Callable[[], Job], task: Task, shown: int = 0, seconds: float = math.inf
    ) -> Iterator[Snapshot]:
        """Pictures with no more cells than are `shown` already are skipped."""
        with collecting_warnings() as warnings:
            job = read()
            if job.size * sum(field.length for field in job.fields) > _MOST_NUMBERS:
                raise InputError("this view has too many fields to hold. Choose less detail.")
            # The fingerprint leaves out the model's name and words, which the frame has.
            key = f"{job.fingerprint} {job.describe()['model']}"
            if frame := self.cache.find(key) or self.cache.find(f"{key} {seconds}"):
                yield Snapshot(frame, "cache", is_coarse=frame.header.cells < job.size)
                return
            refinement = Refinement(job, self.program(job), self.hardware, task)
            clock, due = _Clock(seconds), 0.0
            with closing(refinement.run()) as steps:
                for share, strides in steps:
                    frame, now, (goal, left) = None, time.monotonic(), clock.outlook(share)
                    is_last = share == 1 or bool(
                        strides and share > goal / 1.5 and share * job.size > shown
                    )
                    is_due = not due or (now >= due and (left is None or left > _SECONDS_A_FRAME))
                    if strides and (is_last or (is_due and share * job.size > shown)):
                        frame = refinement.frame(strides)
                        frame.warnings = list(warnings)
                        due = time.monotonic() + _SECONDS_A_FRAME
                    if frame and is_last:
                        self.cache.keep(key if share == 1 else f"{key} {seconds}", frame)
                        yield Snapshot(frame, "scan", is_coarse=share < 1)
                        return
                    yield Snapshot(frame, "scan", min(share / goal, 0.99), left)


class _Clock:
    """Times a scan from its first piece on, which leaves most of the compiling out."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._marks: list[tuple[float, float]] = []  # shares, each with its time

    def outlook(self, share: float) -> tuple[float, float | None]:
        """Returns the share of the cells at which to end, and the seconds until then. Each pass
        doubles the cells. The pace is that of the later three quarters of the work so far."""
        self._marks.append((share, now := time.monotonic()))
        done, then = max(
            (mark for mark in self._marks if mark[0] <= share / 4), default=self._marks[0]
        )
        if now - then < _SECONDS_A_FRAME or len(self._marks) < _LEAST_MARKS:
            return 1.0, None
        whole, goal = (now - then) / (share - done), 1.0
        while goal * whole > self._seconds and goal / 1.5 > share:
            goal /= 2
        return goal, max(goal - share, 0) * whole
