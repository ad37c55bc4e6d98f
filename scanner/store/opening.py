"""Opening a stored scan, finished or not."""

import logging
from pathlib import Path

from scanner.store.files import PathLike
from scanner.store.result import Result
from scanner.store.sources import FileSource, TileSource
from scanner.store.tile_folder import TileFolder, folder_for, is_tile_folder
from scanner.text.decoding import missing_file

log = logging.getLogger(__name__)


def open_result(path: PathLike) -> Result:
    """Open the output of a scan, or what it has finished so far. This never runs a model."""
    path = Path(path).expanduser()
    if is_tile_folder(path):
        return Result(TileSource(TileFolder.open(path)))
    tiles = folder_for(path.resolve() if path.is_symlink() or not path.name else path)
    if path.exists():
        if is_tile_folder(tiles):
            log.warning("this is the finished %s; a newer scan is unfinished in %s.", path, tiles)
        return Result(FileSource(path))
    if tiles.exists():
        return Result(TileSource(TileFolder.open(tiles)))
    raise missing_file(path)


def as_result(result: Result | PathLike) -> Result:
    return result if isinstance(result, Result) else open_result(result)
