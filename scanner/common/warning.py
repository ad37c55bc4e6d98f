"""Warnings that every batch of a scan could give, and that its user should read once."""

from collections.abc import Callable
from functools import cache

_forgetters: list[Callable[[], None]] = []


def once_a_scan(warn: Callable[..., None]) -> Callable[..., None]:
    """The function then runs once for each set of arguments, until `warn_anew`."""
    remembering = cache(warn)
    _forgetters.append(remembering.cache_clear)
    return remembering


def warn_anew() -> None:
    for forget in _forgetters:
        forget()
