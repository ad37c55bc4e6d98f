"""What a kernel is compiled for, and what comes of compiling it."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from scanner.engine.devices import Plan
from scanner.engine.packing import Layout

Kernel = Callable[..., Any]
Arrays = Sequence[NDArray[Any]]
# Takes the per-cell arrays, the shared ones, and a signal to give up between calls.
Executable = Callable[[Arrays, Arrays, threading.Event], Any]


class Call(NamedTuple):
    """All that an executable depends on, but for the map and the device."""

    kernel: Kernel
    static: tuple[tuple[str, Hashable], ...]
    plan: Plan
    block: int
    capacity: int  # cells in a call
    per_cell: Layout
    shared: Layout

    def identity(self, digest: str) -> str:
        return f"{digest} {self.kernel.__module__}.{self.kernel.__name__} {self[1:]}"
