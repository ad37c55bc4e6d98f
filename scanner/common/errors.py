"""The errors that users are meant to read."""

import traceback
from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple


class ScannerError(Exception):
    """A failure whose message names the cause and the remedy. The command exits with 1."""


class InputError(ScannerError, ValueError):
    """A job, model, option or file that cannot be used. The command exits with 2."""


class Obstacle(NamedTuple):
    """Something that keeps a device or a back end from use. Neither part ends in a full stop."""

    what: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.what}. {self.remedy}."


def shorten(value: object, width: int = 60) -> str:
    """The value as it should appear inside a one-line message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, and lists the names if they are few."""
    names = list(dict.fromkeys(known))
    by_lower_case = {candidate.lower(): candidate for candidate in reversed(names)}
    nearest = get_close_matches(str(name)[:100].lower(), by_lower_case, n=1, cutoff=0.6)
    sentences = [f"Did you mean '{by_lower_case[nearest[0]]}'?"] if nearest else []
    if 0 < len(names) <= 30:
        sentences.append(f"Choose from: {', '.join(names)}.")
    return " ".join(sentences)


def unknown(kind: str, name: str, known: Iterable[str], where: str = "") -> InputError:
    place = f" in {where}" if where else ""
    return InputError(f"unknown {kind} {shorten(name)}{place}. {suggest(name, known)}".rstrip())


def describe_failure(error: BaseException, file: str) -> str:
    """One line on an exception from a user's code, with its last line number in `file`."""
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    place = f"line {lines[-1]}: " if lines else ""
    first_line = str(error).strip().partition("\n")[0]
    return f"{place}{type(error).__name__}: {first_line}"
