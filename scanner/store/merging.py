"""Joining a scan's tiles into one self-contained file."""

import logging
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from scanner.backend.hardware import usable_cores
from scanner.common.arrays import Values
from scanner.common.errors import ScannerError
from scanner.common.files import PathLike, describe_os_error, format_bytes, free_bytes, replacing
from scanner.common.wording import as_ranges
from scanner.store import chunks, result_file
from scanner.store.claiming import is_merged
from scanner.store.header import Provenance, combine
from scanner.store.result import Result, open_result
from scanner.store.result_file import HollowFile
from scanner.store.tile_folder import (
    MOST_NAMED,
    DamagedTileError,
    TileFolder,
    clear_removed,
    folder_for,
    is_tile_folder,
    remove_folder,
)
from scanner.store.tiles import PackedTile, Tile, packed

log = logging.getLogger(__name__)

_DRAFTS = "draft"  # a folder beside the tiles
_MOST_THREADS = 8  # more would only queue for the disk
_TILES_A_ROUND = 256


class UnusableTilesError(ScannerError):
    def __init__(self, missing: Values, total: int, problems: list[str]) -> None:
        named = problems[:MOST_NAMED]
        if len(problems) > MOST_NAMED:
            named.append(f"and {len(problems) - MOST_NAMED} more")
        if missing.size:
            listed = as_ranges(missing, most=MOST_NAMED)
            named.insert(0, f"{missing.size} of {total} tiles are missing ({listed})")
        self.problems = "; ".join(named)
        super().__init__(
            f"cannot merge: {self.problems}. Run the scan, its shards or its submit again; "
            "that computes only those tiles."
        )


def merge(output: PathLike) -> Result:
    """Join the tiles of a scan into its output file. `scan` does this itself when it finishes.

    >>> job = {"model": "logistic", "axes": {"r": [2.8, 3.2, 3.5]}}
    >>> shards = [scan(job, "line.h5", tile=2, shard=(i, 2)) for i in range(2)]
    >>> merge("line.h5").complete
    True

    Args:
        output: The path that the scan was given, or its folder of tiles.

    Returns:
        The finished `Result`.

    Raises:
        ScannerError: Tiles are missing or damaged. The message names them, and nothing is lost.
    """
    path = Path(output).expanduser().resolve()
    if is_tile_folder(path) and path.suffix == ".tiles":
        output = path = path.with_suffix("")
    if path.name:
        clear_removed(folder_for(path))
        if folder_for(path).exists():
            merge_folder(TileFolder.open(folder_for(path)), path)
    return open_result(output)


def merge_folder(folder: TileFolder, output: Path) -> None:
    try:
        if not is_merged(folder, output):
            _write_result(folder, output)
    except (ScannerError, OSError) as error:
        if not is_merged(folder, output):  # or else another process was quicker
            if isinstance(error, ScannerError):
                raise
            raise ScannerError(
                f"cannot write {output}: {describe_os_error(error)}. "
                "The tiles are safe; mend the cause and run 'scanner merge'."
            ) from error
    try:
        remove_folder(folder.path)
    except PermissionError as error:
        cause = describe_os_error(error)
        log.warning("%s is complete, but %s is left behind: %s.", output, folder.path, cause)


def _write_result(folder: TileFolder, output: Path) -> None:
    finished = folder.finished()
    if not finished.all():
        # This ends by naming everything that is wrong.
        _use_tiles(folder, finished, lambda *_: None, thorough=folder.is_small)
    _require_space(folder)
    with _writing(folder, output, folder.path) as copy:
        _use_tiles(folder, finished, copy)


@contextmanager
def merging_meanwhile(
    folder: TileFolder, output: Path
) -> Iterator[Callable[[int, Tile | PackedTile], None]]:
    """Yields a function that saves a tile. If every tile of the scan comes that way, the result is
    written along with them, which spares reading them back and waiting for the disk at the end.

    Should that fail, it is dropped. `merge_folder` must follow in any case.
    """
    header, drafts, draft, copy = folder.header, folder.path / _DRAFTS, ExitStack(), None
    shutil.rmtree(drafts, ignore_errors=True)  # of a scan that was killed
    has_room = free_bytes(folder.path) > 2 * header.cells * header.bytes_per_cell
    if has_room and not header.catalogues and not folder.finished().any():
        with suppress(OSError):
            drafts.mkdir()
            copy = draft.enter_context(_writing(folder, output, drafts))

    is_copied = np.zeros(len(header.tiling), bool)  # another process may compute some tiles

    def save(tile: int, computed: Tile | PackedTile) -> None:
        nonlocal copy
        stored, copy_now = packed(computed, header.tiling.tile_shape), copy
        folder.write(tile, stored)
        try:
            if copy_now:
                copy_now(tile, stored)
                is_copied[tile] = True
        except OSError:
            copy = None

    try:
        yield save
    finally:
        with suppress(OSError), draft:
            if not is_copied.all() or is_merged(folder, output):
                raise OSError  # so that the draft does not get the result's name


def _require_space(folder: TileFolder) -> None:
    needed = sum(folder.tile_path(tile).stat().st_size for tile in range(len(folder.header.tiling)))
    if needed > free_bytes(folder.path):
        for leftover in folder.path.glob(".*.part"):  # of a merge that was killed
            leftover.unlink(missing_ok=True)
        shutil.rmtree(folder.path / _DRAFTS, ignore_errors=True)
    if needed > free_bytes(folder.path):
        raise ScannerError(
            f"merging needs {format_bytes(needed)} of free disk space beside {folder.path}. "
            "The tiles are safe; make room and run 'scanner merge'."
        )


def _use_tiles(
    folder: TileFolder,
    finished: NDArray[np.bool_],
    use: Callable[[int, PackedTile], None],
    *,
    thorough: bool = True,
) -> None:
    """Read and use the tiles, several at once. Raises at the end if any was missing or unfit."""

    def take(tile: int) -> str | None:
        try:
            stored = folder.read(tile, None if thorough else [])
        except DamagedTileError as error:
            folder.set_aside(tile)
            return str(error)
        use(tile, stored)
        return None

    problems: list[str] = []
    tiles = np.flatnonzero(finished)
    # At least two, so that one can work while another waits for the disk.
    with ThreadPoolExecutor(min(max(usable_cores(), 2), _MOST_THREADS)) as pool:
        for first in range(0, tiles.size, _TILES_A_ROUND):
            problems += filter(None, pool.map(take, tiles[first : first + _TILES_A_ROUND].tolist()))
    if problems or not finished.all():
        raise UnusableTilesError(np.flatnonzero(~finished), finished.size, problems)


@contextmanager
def _writing(
    folder: TileFolder, output: Path, workspace: Path
) -> Iterator[Callable[[int, PackedTile], None]]:
    """Yields a function by which any thread copies a tile into the result."""
    header, records = folder.header, list[Provenance]()
    labels = folder.labels(range(len(header.tiling)))
    with (
        replacing(output, workspace) as temporary,
        HollowFile(temporary) as target,
        h5py.File(target, "w", track_order=True) as file,
    ):
        fields = result_file.lay_out(file, labels.header)
        result_file.write_entries(file, labels.header, labels.entries)
        datasets = {name: dataset.id for name, dataset in fields.items()}

        def copy(tile: int, stored: PackedTile) -> None:
            corner = tuple(part.start for part in header.tiling.region(tile))
            for name in labels.merged:
                shape = header.tiling.tile_shape
                own = chunks.decode(stored.chunks[name], header.field(name), shape)
                (stored.chunks[name],) = chunks.encode([labels.relabel(name, tile, own)], shape)
            target.store([(found, corner, stored.chunks[name]) for name, found in datasets.items()])
            if stored.provenance not in records:
                records.append(stored.provenance)

        yield copy
        result_file.write_provenance(file, combine(sorted(records, key=str)))
