"""Reading NAME=VALUE options into the tables of a job."""

from collections.abc import Iterable
from typing import Any

from scanner.errors import InputError, shorten

_AXIS_FORMS = "NAME=FROM:TO:POINTS, NAME=FROM:TO:POINTS:log or NAME=V1,V2,..."


def split_assignments(given: Iterable[str], option: str, form: str) -> dict[str, str]:
    assignments = {}
    for text in given:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} {shorten(text)} must have the form {form}.")
        if name in assignments:
            raise InputError(f"{option} gives '{name}' twice. Keep one.")
        assignments[name] = value
    return assignments


def axis_tables(given: Iterable[str]) -> dict[str, Any]:
    axes: dict[str, Any] = {}
    for name, text in split_assignments(given, "--axis", _AXIS_FORMS).items():
        parts = [_typed(part) for part in text.split(":")]
        if len(parts) == 1:
            axes[name] = {"values": [_typed(value) for value in text.split(",")]}
        elif len(parts) in (3, 4):
            axes[name] = dict(zip(("from", "to", "points", "scale"), parts, strict=False))
        else:
            raise InputError(f"--axis {shorten(f'{name}={text}')} must have the form {_AXIS_FORMS}")
    return axes


def value_tables(given: Iterable[str]) -> dict[str, dict[str, Any]]:
    """NAME is a parameter or a state variable; TABLE.KEY is any other key of a job."""
    tables: dict[str, dict[str, Any]] = {}
    for name, text in split_assignments(given, "--set", "NAME=VALUE").items():
        table, _, key = name.rpartition(".")
        if table in ("model", "axes", "measure", "precision"):
            raise InputError(f"--set cannot change '{table}'. See 'scanner scan --help'.")
        tables.setdefault(table or "parameters", {})[key] = _typed(text)
    return tables


def _typed(text: str) -> Any:
    """A number or truth value if the text is one; otherwise the text, as an expression."""
    if text in ("true", "false"):
        return text == "true"
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()
