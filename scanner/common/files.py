"""Writing files so that a kill at any moment leaves the old one or the new one."""

import csv
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from scanner.common.errors import InputError

PathLike = str | os.PathLike[str]

_IN_USE = (5, 32)  # Windows' errors for renaming an open file, or onto one, or a folder with one
_PATIENCE = 3  # seconds, for a reader or a virus scanner to let go
_LONGEST_WINDOWS_PATH = 247  # of a folder, unless long paths are switched on


def temporary_name(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.part"


@contextmanager
def replacing(path: Path, workspace: Path | None = None, *, syncs: bool = True) -> Iterator[Path]:
    """Yields a temporary path, which is renamed to `path` if the block succeeds. If it `syncs`, the
    file is whole even after a power cut."""
    temporary = temporary_name(workspace or path.parent)
    try:
        yield temporary
        if syncs:
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
        rename(temporary, path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    if syncs:
        _sync_folder(path.parent)


def rename(source: Path, target: Path) -> None:
    """Replaces `target`. Windows refuses while either is open, so it is asked for a while."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE or time.monotonic() > deadline:
                raise
        time.sleep(0.02)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def describe_os_error(error: OSError) -> str:
    return windows_cause(error) or (os.strerror(error.errno) if error.errno else str(error))


def windows_cause(error: OSError) -> str | None:
    """Explains the two refusals whose own words on Windows would mislead."""
    if getattr(error, "winerror", None) in _IN_USE:
        return "it is open in another program, or is protected"
    is_long = len(os.path.abspath(str(error.filename))) > _LONGEST_WINDOWS_PATH  # noqa: PTH100
    if sys.platform == "win32" and isinstance(error, FileNotFoundError) and is_long:
        return "its path is longer than Windows allows, so use a folder nearer the drive's root"
    return None


def _sync_folder(folder: Path) -> None:
    # Windows and some network mounts cannot sync a folder; the rename is atomic regardless.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def prepare_output(output: PathLike) -> Path:
    """The output's path, with its folder made and known to be writable."""
    path = Path(output).expanduser()
    try:
        if path.is_symlink():
            path = path.resolve()
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise InputError(f"the output {path} is {kind}. Give a file's name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        probe = temporary_name(path.parent)
        probe.touch()
        probe.unlink()
    except OSError as error:
        is_blocked = isinstance(error, FileExistsError | NotADirectoryError)
        reason = (
            "a file stands where its folder should be" if is_blocked else describe_os_error(error)
        )
        raise InputError(f"cannot write {path}: {reason}. Choose another output.") from None
    return path


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(folder).free


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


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
