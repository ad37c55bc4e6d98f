"""Joining a scan's tiles into one self-contained file."""

from pathlib import Path

import h5py
import numpy as np

from scanner.errors import InputError, ScannerError
from scanner.measures.basins.attractors import FIELD
from scanner.store import catalogue, chunks, result_file
from scanner.store.claiming import file_identity
from scanner.store.files import PathLike, format_bytes, free_bytes, replacing
from scanner.store.header import Provenance, combine
from scanner.store.opening import open_result
from scanner.store.result import Result
from scanner.store.tile_folder import DamagedTileError, TileFolder, folder_for, remove_folder

_MOST_NAMED = 12


class UnusableTilesError(ScannerError):
    def __init__(self, problems: dict[int, str]) -> None:
        self.tiles = list(problems)
        named = list(problems.values())
        more = f"; and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
        super().__init__(
            f"cannot merge: {'; '.join(named[:_MOST_NAMED])}{more}. "
            "Run the scan again; it computes only those tiles."
        )


def merge(output: PathLike) -> Result:
    """Join the tiles of a scan into its output file. `scan` does this itself when it finishes.

    Raises:
        ScannerError: Tiles are missing or damaged. The message names them, and nothing is lost.
    """
    path = Path(output).expanduser().resolve()
    if path.name and folder_for(path).exists():
        merge_folder(TileFolder.open(folder_for(path)), path)
    return open_result(output)


def merge_folder(folder: TileFolder, output: Path) -> None:
    missing = np.flatnonzero(~folder.finished())
    if missing.size:
        raise ScannerError(
            f"cannot merge: {missing.size} of {len(folder.header.tiling)} tiles are missing "
            f"({_as_ranges(missing)}). Run the scan again; it computes only those."
        )
    if not _is_merged_already(folder, output):
        _require_space(folder)
        with (
            replacing(output, workspace=folder.path) as temporary,
            h5py.File(temporary, "w", locking=False, track_order=True) as file,
        ):
            _copy_tiles(folder, file)
    remove_folder(folder.path)


def _is_merged_already(folder: TileFolder, output: Path) -> bool:
    if file_identity(output) in ("", folder.replaces):
        return False
    if result_file.read_header(output)[0].fingerprint != folder.header.fingerprint:
        raise InputError(
            f"{output} holds a different job from the tiles in {folder.path}. "
            "Move it away, or run the scan again with --overwrite."
        )
    return True


def _require_space(folder: TileFolder) -> None:
    for leftover in folder.path.glob(".*.part"):  # of a merge that was killed
        leftover.unlink(missing_ok=True)
    needed = sum(folder.tile_path(tile).stat().st_size for tile in range(len(folder.header.tiling)))
    if needed > free_bytes(folder.path):
        raise ScannerError(
            f"merging needs {format_bytes(needed)} of free disk space beside {folder.path}. "
            "The tiles are safe; make room and run 'scanner merge'."
        )


def _copy_tiles(folder: TileFolder, file: h5py.File) -> None:
    header = folder.header
    tiles = range(len(header.tiling))
    labels = folder.attractors(tiles) if header.has_basins else None
    result_file.lay_out(file, labels.describe(header) if labels else header)
    if labels:
        catalogue.write_group(file, labels.attractors)
    datasets = {field.name: file[field.name] for field in header.fields}
    problems: dict[int, str] = {}
    records: list[Provenance] = []
    for tile in tiles:
        try:
            stored = folder.read(tile)
        except DamagedTileError as error:
            problems[tile] = str(error)
            continue
        corner = tuple(part.start for part in header.tiling.region(tile))
        if labels:
            shape = header.tiling.tile_shape
            local = chunks.decode(stored.chunks[FIELD], header.field(FIELD), shape)
            stored.chunks[FIELD] = chunks.encode(labels.relabel(tile, local), shape)
        for name, dataset in datasets.items():
            chunks.write(dataset, corner, stored.chunks[name])
        if stored.provenance not in records:
            records.append(stored.provenance)
    if problems:
        raise UnusableTilesError(problems)
    result_file.write_provenance(file, combine(records))


def _as_ranges(numbers: np.ndarray) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1)[:_MOST_NAMED] + 1)
    named = [f"{run[0]}-{run[-1]}" if run.size > 1 else str(run[0]) for run in runs[:_MOST_NAMED]]
    return ", ".join(named) + (", ..." if len(runs) > _MOST_NAMED else "")
