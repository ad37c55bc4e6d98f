"""Joining a scan's tiles into one self-contained file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from scanner.errors import ScannerError
from scanner.measures.basins.attractors import FIELD
from scanner.store import catalogue, chunks, result_file
from scanner.store.claiming import is_merged
from scanner.store.files import (
    PathLike,
    SurvivingFile,
    describe_os_error,
    format_bytes,
    free_bytes,
    replacing,
)
from scanner.store.header import Provenance, combine
from scanner.store.opening import open_result
from scanner.store.result import Result
from scanner.store.tile_folder import (
    MOST_NAMED,
    DamagedTileError,
    TileFolder,
    clear_removed,
    folder_for,
    is_tile_folder,
    remove_folder,
)
from scanner.store.tiles import PackedTile
from scanner.text.layout import as_ranges


class UnusableTilesError(ScannerError):
    def __init__(self, missing: NDArray[Any], total: int, problems: list[str]) -> None:
        named = problems[:MOST_NAMED]
        named += [f"and {len(problems) - MOST_NAMED} more"] * (len(problems) > MOST_NAMED)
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
    remove_folder(folder.path)


def _write_result(folder: TileFolder, output: Path) -> None:
    finished = folder.finished()
    if not finished.all():
        for _ in _sound_tiles(folder, finished, thorough=folder.is_small):
            pass  # it ends by naming everything that is wrong
    _require_space(folder)
    with (
        replacing(output, workspace=folder.path) as temporary,
        SurvivingFile(temporary) as target,
        h5py.File(target, "w", track_order=True) as file,
    ):
        _copy_tiles(folder, file, target)


def _require_space(folder: TileFolder) -> None:
    needed = sum(folder.tile_path(tile).stat().st_size for tile in range(len(folder.header.tiling)))
    if needed > free_bytes(folder.path):
        for leftover in folder.path.glob(".*.part"):  # of a merge that was killed
            leftover.unlink(missing_ok=True)
    if needed > free_bytes(folder.path):
        raise ScannerError(
            f"merging needs {format_bytes(needed)} of free disk space beside {folder.path}. "
            "The tiles are safe; make room and run 'scanner merge'."
        )


def _sound_tiles(
    folder: TileFolder, finished: NDArray[np.bool_], *, thorough: bool = True
) -> Iterator[tuple[int, PackedTile]]:
    """Raises at the end if any tile was missing or unfit."""
    problems = []
    for tile in np.flatnonzero(finished).tolist():
        try:
            yield tile, folder.read(tile, None if thorough else [])
        except DamagedTileError as error:
            problems.append(str(error))
            folder.set_aside(tile)
    if problems or not finished.all():
        raise UnusableTilesError(np.flatnonzero(~finished), finished.size, problems)


def _copy_tiles(folder: TileFolder, file: h5py.File, target: SurvivingFile) -> None:
    header, count = folder.header, len(folder.header.tiling)
    labels = folder.attractors(range(count)) if header.has_basins else None
    result_file.lay_out(file, labels.describe(header) if labels else header)
    if labels:
        catalogue.write_group(file, labels.attractors)
    datasets = {field.name: file[field.name] for field in header.fields}
    records: list[Provenance] = []
    for tile, stored in _sound_tiles(folder, np.ones(count, bool)):
        corner = tuple(part.start for part in header.tiling.region(tile))
        if labels:
            shape = header.tiling.tile_shape
            local = chunks.decode(stored.chunks[FIELD], header.field(FIELD), shape)
            stored.chunks[FIELD] = chunks.encode(labels.relabel(tile, local), shape)
        for name, dataset in datasets.items():
            chunks.write(dataset, corner, stored.chunks[name])
        target.check()
        if stored.provenance not in records:
            records.append(stored.provenance)
    result_file.write_provenance(file, combine(records))
