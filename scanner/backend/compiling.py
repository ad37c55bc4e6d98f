"""Knowing what is being compiled, so that a scan can show it, and can stop in the middle of it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_active: dict[int, str] = {}  # by thread
_abandoned: set[int] = set()


class Abandoned(BaseException):
    """It is no `Exception`, so that it is never taken for a fault of the translator."""


@contextmanager
def working_on(kernel: str) -> Iterator[None]:
    thread = threading.get_ident()
    _abandoned.discard(thread)
    _active[thread] = kernel
    try:
        yield
    finally:
        _active.pop(thread, None)
        _abandoned.discard(thread)


def current() -> list[str]:
    """Names the kernels that are being compiled, in all threads."""
    return list(_active.copy().values())


def abandon(threads: set[int]) -> None:
    _abandoned.update(threads & _active.copy().keys())


def stop_if_cancelled() -> None:
    if _abandoned and threading.get_ident() in _abandoned:
        raise Abandoned
