"""What `scan` needs of a way to compute tiles, and the report of its progress."""

import sys
import threading
import time
from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Protocol, Self

from scanner.common.tables import Table
from scanner.job.tiles import Tiling
from scanner.store.tiles import PackedTile, Tile

_SHARE_A_LINE = 0.1
_SECONDS_A_LINE, _SECONDS_A_NOTE = 60, 10
_BRIEF_COMPILE = 3  # seconds, of which a log is not told
Save = Callable[[int, Tile | PackedTile], None]


class Progress:
    """A bar on a terminal; in a log, plain lines at a readable pace."""

    def __init__(self, total: int, done: int, *, enabled: bool, unit: str = "cells") -> None:
        self._total, self._done, self._enabled, self._unit = total, done, enabled, unit
        self._began = self._reported = (time.monotonic(), done)
        self._lock = threading.Lock()
        self._bar = None
        self._compiling = self._compiling_told = 0.0  # seconds
        self._polled = self._noted = time.monotonic()
        if enabled and sys.stderr.isatty():
            from tqdm import tqdm  # slow to load, and a batch job has no use for it

            style: Table = {"unit": f" {unit}", "unit_scale": total > 999, "dynamic_ncols": True}
            self._bar = tqdm(total=total, initial=done, smoothing=0.1, **style)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def add(self, cells: int) -> None:
        with self._lock:
            self._done += cells
            if self._bar is not None:
                self._bar.update(cells)
            elif self._enabled:
                self._write_line_if_due()

    def show_compiling(self, kernels: list[str]) -> None:
        """Takes those that are being compiled now. It is called several times a second."""
        before, self._polled = self._polled, time.monotonic()
        self._compiling += self._polled - before if kernels else 0
        text = f"compiling {', '.join(kernels)}; {self._compiling:.0f} s so far" if kernels else ""
        if self._bar is not None:
            if text or self._bar.postfix:
                self._bar.set_postfix_str(text)
        elif (
            self._enabled and text and self._compiling >= 2 * self._compiling_told + _BRIEF_COMPILE
        ):
            self._compiling_told = self._compiling
            print(
                f"{text.capitalize()}. This is done once for a model.", file=sys.stderr, flush=True
            )

    def show_note(self, text: str) -> None:
        """For work whose units take long. It may be called often."""
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=text != self._bar.postfix)
        elif self._enabled and time.monotonic() > self._noted + _SECONDS_A_NOTE:
            self._noted = time.monotonic()
            print(
                f"{self._done} of {self._total} {self._unit}; {text}", file=sys.stderr, flush=True
            )

    def _write_line_if_due(self) -> None:
        now = time.monotonic()
        if (
            self._done < self._total
            and self._done - self._reported[1] < _SHARE_A_LINE * self._total
            and now - self._reported[0] < _SECONDS_A_LINE
        ):
            return
        self._reported = (now, self._done)
        rate = (self._done - self._began[1]) / max(now - self._began[0], 1e-9)
        left = timedelta(seconds=round((self._total - self._done) / rate))
        print(
            f"{100 * self._done // self._total:3d}%  {self._done:,} of {self._total:,}",
            f"{self._unit},",
            *([f"{rate:,.0f} {self._unit}/s,"] if rate >= 1 else []),
            f"{left} left",
            file=sys.stderr,
            flush=True,
        )


class Runner(Protocol):
    """What `scan` needs of a way to compute tiles."""

    place: str  # where it computes, for messages
    is_on_gpu: bool

    def run(
        self, tiling: Tiling, tiles: Iterable[int], cells: int, save: Save, progress: Progress
    ) -> None:
        """Compute and save the tiles, which hold `cells` in all. Few are in memory at a time."""
