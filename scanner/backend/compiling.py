"""Knowing what is being compiled, so that a scan can show it, and can stop in the middle of it."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from weakref import WeakSet

_active: dict[int, str] = {}  # by thread
_abandoned: WeakSet[threading.Thread] = WeakSet()


class Abandoned(BaseException):
    """It is no `Exception`, so that it is never taken for a fault of the translator."""


@contextmanager
def working_on(kernel: str) -> Iterator[None]:
    thread = threading.get_ident()
    stop_if_cancelled()
    _active[thread] = kernel
    try:
        yield
    finally:
        _active.pop(thread, None)


def current() -> list[str]:
    """Names the kernels that are being compiled, in all threads."""
    return list(_active.copy().values())


def abandon(threads: Iterable[threading.Thread]) -> None:
    """Has these threads give up what they are compiling, and begin nothing more."""
    _abandoned.update(threads)


def stop_if_cancelled() -> None:
    if _abandoned and threading.current_thread() in _abandoned:
        raise Abandoned
