"""Checks on the values of a job's tables, with one wording for every mistake."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any

from scanner.common import limits
from scanner.common.errors import InputError, shorten, unknown
from scanner.common.names import canonical_name
from scanner.common.types import Table


def as_table(value: object, where: str, keys: Collection[str] | None = None) -> Table:
    if not isinstance(value, Mapping):
        raise InputError(f"{where} must be a table of key = value lines, not {shorten(value)}.")
    for key in value:
        if keys is not None and key not in keys:
            raise unknown("key", key, keys, where)
    return dict(value)


def as_named(value: object, where: str) -> Table:
    """A table whose keys are names of the user's choosing, in their canonical spelling."""
    table = as_table(value, where)
    if len(table) > limits.NAMED_VALUES:
        raise InputError(f"{where} has {len(table)} entries; the limit is {limits.NAMED_VALUES}.")
    named = {}
    for key, entry in table.items():
        name = canonical_name(key, where)
        if name in named:
            raise InputError(f"{where} gives '{name}' twice, once spelled '{key}'. Remove one.")
        named[name] = entry
    return named


def as_integer(value: Any, where: str, least: int, most: int) -> int:
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if is_whole and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise InputError(
        f"{where} must be a whole number from {least} to the limit of {most:,}, "
        f"not {shorten(value)}."
    )


def as_boolean(value: object, where: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{where} must be true or false, not {shorten(value)}.")
    return value


def as_text(value: object, where: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{where} must be text in quotes, not {shorten(value)}.")
    return value


def as_texts(value: object, where: str) -> list[str]:
    """A list of words, for which a single word may stand."""
    items = value if isinstance(value, list | tuple) else [value]
    return list(dict.fromkeys(as_text(item, where) for item in items))


def as_choice(value: object, kind: str, choices: Iterable[str]) -> str:
    names = list(choices)
    if as_text(value, kind) not in names:
        raise unknown(kind, str(value), names)
    return str(value)
