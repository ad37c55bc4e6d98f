"""Checking the keys and values of a job's tables, with one wording for every mistake.

Each `as_` function returns its value in the wanted type, or raises an error that names `where` it
stood. A name has one spelling, whether it was typed as `theta1` or pasted as `θ₁`.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any

from scanner.common import limits
from scanner.common.errors import InputError, shorten, unknown

Table = dict[str, Any]  # as TOML or JSON would hold it
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
_LOWER_CASE = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
GREEK = _LOWER_CASE | {name.title(): letter.upper() for name, letter in _LOWER_CASE.items()}
_SPELLED_OUT = str.maketrans(
    {letter: name for name, letter in GREEK.items()} | {"ς": "sigma", "∆": "Delta"}
)

MINUS_SIGNS = "−–—‐‑‒﹣－"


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


def spell_out(text: str) -> str:
    """Undo mathematical typography (italics, subscripts, ligatures) and name Greek letters."""
    return unicodedata.normalize("NFKC", text).translate(_SPELLED_OUT)


def is_invisible(character: str) -> bool:
    """Zero-width spaces, soft hyphens and the like, which ride along with copied text."""
    return unicodedata.category(character) == "Cf"


def canonical_name(raw: object, where: str) -> str:
    text = raw if isinstance(raw, str) else ""
    name = spell_out("".join(c for c in text if not is_invisible(c))).strip()
    if not re.fullmatch(r"[^\W\d]\w*", name) or len(name) > limits.NAME_CHARACTERS:
        if re.fullmatch(r"\w+\[[\w ,]+\]", name):
            raise InputError(
                f"{shorten(raw)} in {where} is not a name. Leave the index out on the left, and "
                "use it only on the right."
            )
        raise InputError(
            f"{shorten(raw)} in {where} is not a name. Use up to {limits.NAME_CHARACTERS} "
            "letters, digits and underscores, starting with a letter."
        )
    return name
