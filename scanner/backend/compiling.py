"""Knowing what is being compiled, so that a scan can show it, and can stop in the middle of it."""

import threading
from collections.abc import Callable, Iterable
from typing import TypeVar
from weakref import WeakSet

Built = TypeVar("Built")

_active: dict[int, str] = {}  # by thread
_abandoned: WeakSet[threading.Thread] = WeakSet()
_is_fork = threading.Event()


class Abandoned(BaseException):
    """It is no `Exception`, so that it is never taken for a fault of the translator."""


class NeedsJaxError(BaseException):
    """JAX's threads are not copied by a fork, so the copy could wait for them for ever."""


def mark_as_fork() -> None:
    """From now on this process may run only native kernels that have been compiled before."""
    _is_fork.set()


def refuse_in_fork() -> None:
    if _is_fork.is_set():
        raise NeedsJaxError


def watched(kernel: str, build: Callable[[], Built]) -> Built:
    thread = threading.get_ident()
    stop_if_cancelled()
    _active[thread] = kernel
    try:
        return build()
    finally:
        _active.pop(thread, None)


# CPython keeps its frames in chunks of 16 kB, and asks the system for one at each call that crosses
# an end. In a deep trace that can take a sixth of the time. A large frame brings a large chunk.
watched.__code__ = watched.__code__.replace(co_stacksize=2**15)


def current() -> list[str]:
    """Names the kernels that are being compiled, in all threads."""
    return list(_active.copy().values())


def abandon(threads: Iterable[threading.Thread]) -> None:
    """Has these threads give up what they are compiling, and begin nothing more."""
    _abandoned.update(threads)


def stop_if_cancelled() -> None:
    if _abandoned and threading.current_thread() in _abandoned:
        raise Abandoned
