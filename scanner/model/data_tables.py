"""A job's [tables]: arrays of numbers, from a list, a CSV file or a .npy file."""

import base64
import csv
import math
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scanner.common import limits
from scanner.common.arrays import Values
from scanner.common.errors import InputError, shorten
from scanner.common.tables import MINUS_SIGNS, Table, as_named
from scanner.common.text import missing_file, read_text
from scanner.model.sites import as_numbers

_MOST_LISTED = 4096  # entries; more are stored packed
_PACKED = "float64_zlib_base64"


def located(tables: object, folder: Path) -> Table:
    """Returns them with each file's path joined to the folder."""
    return {
        name: folder / Path(x.strip().replace("\\", "/")).expanduser() if isinstance(x, str) else x
        for name, x in as_named(tables, "[tables]").items()
    }


def read_table(given: object, where: str) -> Values:
    if isinstance(given, str | os.PathLike):
        path = Path(given)
        given, where = (_from_npy if path.suffix.lower() == ".npy" else _from_csv)(path), str(path)
    elif isinstance(given, Mapping) and given.keys() == {"shape", _PACKED}:
        given = _unpacked(given, where)
    elif hasattr(given, "toarray"):  # a sparse matrix of SciPy's
        _check_size(math.prod(given.shape), where)  # type: ignore[attr-defined]
        given = given.toarray()
    _check_size(getattr(given, "size", 0), where)
    return as_numbers(given, where)


def described(numbers: Values) -> Any:
    """Returns plain data that `read_table` reads back exactly."""
    if numbers.size <= _MOST_LISTED:
        return numbers.tolist()
    data = zlib.compress(numbers.astype("<f8").tobytes(), 1 if numbers.size > 2**20 else 6)
    return {"shape": list(numbers.shape), _PACKED: base64.b64encode(data).decode()}


def _check_size(size: int, where: str) -> None:
    if size > limits.TABLE_ENTRIES:
        raise InputError(
            f"{where} has {size:,} entries; the limit is {limits.TABLE_ENTRIES:,}. For a sparse "
            "network, give each site a row with the numbers of its neighbours."
        )


def _unpacked(given: Mapping[str, Any], where: str) -> Values:
    try:
        data = zlib.decompressobj().decompress(
            base64.b64decode(given[_PACKED]), 8 * limits.TABLE_ENTRIES
        )
        return np.frombuffer(data, "<f8").reshape(given["shape"])
    except (ValueError, TypeError, zlib.error):
        raise InputError(f"{where} is damaged. Give the table's file in its place.") from None


def _from_npy(path: Path) -> Values:
    try:
        return np.lib.format.open_memmap(path, "r")
    except FileNotFoundError:
        raise missing_file(path) from None
    except (OSError, ValueError, EOFError):
        raise InputError(
            f"cannot read {path} as an array of numbers. Save one with numpy.save."
        ) from None


def _from_csv(path: Path) -> Values:
    """Takes the separators and the decimal commas of spreadsheets. A first row of labels is left
    out, and so is a first column of them. One row, or one column, gives a list."""
    text = read_text(path, limits.TABLE_FILE_BYTES).translate(
        dict.fromkeys(map(ord, MINUS_SIGNS), "-")
    )
    numbered = [
        (i, x)
        for i, x in enumerate(text.split("\n"), 1)
        if x.strip(" \t,;") and not x.startswith(("#", "sep="))
    ]
    if not numbered:
        raise InputError(f"{path} holds no numbers. Give one row of the table in each line.")
    lines = [line for _, line in numbered]
    separator = next((x for x in ";\t," if x in lines[-1].strip()), None)
    rows = list(csv.reader(lines, delimiter=separator)) if separator else [x.split() for x in lines]
    if separator in (";", "\t"):
        rows = [[entry.replace(",", ".") for entry in row] for row in rows]
    while all(len(row) > 1 and not row[-1].strip() for row in rows):  # lines end with a separator
        rows = [row[:-1] for row in rows]
    has_corner = not rows[0][0].strip()  # as pandas and R leave it, where labels may be numbers
    top = int(has_corner or not any(map(_is_number, rows[0])))
    left = int(has_corner or not any(_is_number(row[0]) for row in rows[top:]))
    found = []
    for (number, _), row in zip(numbered[top:], rows[top:], strict=True):
        if len(row) != len(rows[top]):
            raise InputError(
                f"{path}, line {number} has {len(row)} entries, not {len(rows[top])}."
                " Give each row the same number."
            )
        try:
            found.append(np.array(row[left:], float))
        except ValueError:
            wrong = next((x for x in row[left:] if not _is_number(x)), row[0])
            raise InputError(
                f"{path}, line {number}: {shorten(wrong)} is no number. Write 0 for no link."
            ) from None
    numbers = np.array(found)
    return numbers.ravel() if 1 in numbers.shape else numbers


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
