"""Deciding whether a scan may write to an output, and what it can keep from earlier runs."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from scanner.common.errors import InputError, shorten
from scanner.common.files import PathLike, format_bytes, free_bytes
from scanner.store import result_file
from scanner.store.header import Header
from scanner.store.tile_folder import (
    TileFolder,
    clear_removed,
    folder_for,
    is_tile_folder,
    remove_folder,
)

log = logging.getLogger(__name__)

_REMEDY = "Choose another output, or add --overwrite to replace it."
_TILE_FILE_BYTES = 2**15  # HDF5's own structures, and the file system's rounding


def claim(output: Path, header: Header, overwrite: bool) -> TileFolder | None:
    """The folder for the scan's tiles, or None if the output already holds this job's result.

    Even with `overwrite`, an old result stays until the new one is whole, and this job's own
    unfinished tiles are kept, so that repeating an interrupted command always resumes it.
    """
    path = folder_for(output)
    clear_removed(path)
    folder = unfinished_work(output, header, overwrite)
    present = file_identity(output)
    if finished_already(output, header, folder, overwrite):
        if folder is not None:  # left by a kill just after the merge
            remove_folder(path)
        return None

    _require_space(output, folder.header if folder else header, folder)
    if folder is None:
        # Looked at again, since another shard may just have made this job's folder.
        if overwrite and is_tile_folder(path) and not unfinished_work(output, header, overwrite):
            remove_folder(path)
        folder = TileFolder.create(path, header, present)
        _require_same_job(folder.header, header, f"{path} holds unfinished work of")
    elif not folder.header.can_take(header):
        raise InputError(
            f"{path} was begun by an earlier release, whose fields for this map differ. It can "
            "still be opened. To finish the scan, move it away and start again."
        )
    elif (current := TileFolder(path, folder.header.with_classes(header), present)) != folder:
        folder = current
        folder.write_manifest()
    if short := folder.header.shorter_in(header):
        log.warning(
            "%s was begun by release 0.1.0, which took a step counter for a variable. Its tiles "
            "keep their answers, and the whole spectrum keeps an exponent of 0 for the counter. "
            "For today's answers throughout, scan to another output.",
            path,
        )
    return replace(folder, short_fields=short)


def finished_already(
    output: Path, header: Header, folder: TileFolder | None, overwrite: bool
) -> bool:
    """Raises if the output holds something else that may not be replaced."""
    present = file_identity(output)
    if not present or overwrite or (folder is not None and folder.replaces == present):
        return False
    try:
        stored = result_file.read_header(output)
    except InputError as error:
        raise InputError(f"{str(error).partition('. ')[0]}. {_REMEDY}") from None
    _require_same_job(stored, header, f"{output} holds")
    return True


def is_merged(folder: TileFolder, output: Path) -> bool:
    """Whether some process has made the output from these tiles."""
    if file_identity(output) in ("", folder.replaces):
        return False
    if result_file.read_fingerprint(output) != folder.header.fingerprint:
        raise InputError(
            f"{output} holds a different job from the tiles in {folder.path}. "
            "Move it away, or run the scan again with --overwrite."
        )
    return True


def require_result_name(output: PathLike) -> None:
    if Path(output).suffix.lower() in (".toml", ".py"):
        raise InputError(f"the output {output} is named like a job or a model. End it in .h5.")


def file_identity(path: Path) -> str:
    """Changes when the file does. Empty if there is no file, or nothing in it to lose."""
    if not path.exists() or not (status := path.stat()).st_size:
        return ""
    return f"{status.st_size} {status.st_mtime_ns}"


def unfinished_work(output: Path, header: Header, overwrite: bool) -> TileFolder | None:
    """This job's tiles so far. Raises if another job's are there and may not be replaced."""
    path = folder_for(output)
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    try:
        folder = TileFolder.open(path)
        _require_same_job(folder.header, header, f"{path} holds unfinished work of")
    except InputError:
        if (overwrite and is_tile_folder(path)) or not path.exists():
            return None
        raise
    return folder


def _require_same_job(stored: Header, wanted: Header, holder: str) -> None:
    if stored.fingerprint == wanted.former_fingerprint != wanted.fingerprint:
        log.warning(
            "%s this job, from a release that did not record custom derivative rules. If you have "
            "edited one since, use another output.",
            holder,
        )
    elif stored.fingerprint != wanted.fingerprint:
        is_reordered = list(stored.job["axes"]) != list(wanted.job["axes"])
        unseen = "the axes are in another order" if is_reordered else "the map has changed"
        difference = _first_difference(stored.job, wanted.job, "") or unseen
        raise InputError(f"{holder} a different job: {difference}. {_REMEDY}")


def _first_difference(stored: Any, wanted: Any, place: str) -> str:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        found = (
            _first_difference(stored.get(key), wanted.get(key), f"{place}.{key}".lstrip("."))
            for key in stored | wanted
        )
        return next(filter(None, found), "")
    if stored == wanted:
        return ""
    there, here = ("not set" if value is None else shorten(value) for value in (stored, wanted))
    return f"{place} is {there} there and {here} here"


def _require_space(output: Path, header: Header, folder: TileFolder | None) -> None:
    tiles = len(header.tiling)
    share_left = 1 - (folder.finished().mean() if folder else 0)
    result = header.cells * header.bytes_per_cell
    needed = result + share_left * (result + tiles * _TILE_FILE_BYTES)
    free = free_bytes(output.parent)
    if needed > free:
        raise InputError(
            f"this scan needs up to {format_bytes(needed)} of disk space for its tiles and result, "
            f"but {output.parent} has {format_bytes(free)} free. Choose another folder, use fewer "
            "points, or set statistics = false under [orbit]."
        )
