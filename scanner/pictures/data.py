"""Saving the numbers behind a picture."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from scanner.errors import InputError
from scanner.store.files import PathLike, prepare_output, replacing


def check_data(data: PathLike | None, suffixes: Sequence[str]) -> str:
    """The suffix, or nothing if no data is wanted."""
    if data is None:
        return ""
    if (suffix := Path(data).suffix.lower()) not in suffixes:
        raise InputError(f"cannot tell the format of {data}. End it in {' or '.join(suffixes)}.")
    prepare_output(data)
    return suffix


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with (
        replacing(prepare_output(path)) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
