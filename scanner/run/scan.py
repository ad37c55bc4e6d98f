"""The `scan` function."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scanner.errors import InputError, ScannerError
from scanner.job.reading import JobSource, read_job
from scanner.run.progress import Progress
from scanner.store.claiming import claim
from scanner.store.files import PathLike, format_bytes, prepare_output
from scanner.store.header import Header
from scanner.store.merging import UnusableTilesError, merge_folder
from scanner.store.result import Result
from scanner.store.sources import FileSource, MemorySource
from scanner.store.tile_folder import TileFolder
from scanner.text.tables import as_choice

if TYPE_CHECKING:
    from scanner.run.local import LocalRunner

log = logging.getLogger(__name__)


def scan(
    job: JobSource = None,
    output: PathLike | None = None,
    *,
    device: str = "auto",
    tile: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **tables: Any,
) -> Result:
    """Scan a map over one to three axes.

    >>> result = scan(model="logistic", axes={"r": {"from": 2.8, "to": 4, "points": 500}})

    Args:
        job: A job file's path, or a dict of its tables.
        output: The HDF5 file to write. Calling again resumes an interrupted scan, and returns a
            finished one at once. With no output, the result is kept in memory.
        device: "auto", "cpu" or "gpu". "gpu" never falls back to the CPU.
        tile: Cells along a tile's side. It does not affect the results.
        overwrite: Allow replacing an output that holds something else, or a finished result.
        progress: Report progress on standard error.
        **tables: Any key of a job file (model, axes, parameters, start, orbit, measure,
            precision), merged over the job's own. `model` may also be a `Model`.

    Raises:
        InputError: The job, the device or the output cannot be used. Nothing was changed.
    """
    device = as_choice(device, "device", ("auto", "cpu", "gpu"))
    resolved = read_job(job, tables)
    header = Header.of(resolved, tile)
    if output is None:
        _require_memory(header)
    else:
        _require_not_input(Path(output))

    from scanner.run.local import LocalRunner  # JAX takes a second to load

    runner = LocalRunner(resolved, device)
    if output is None:
        return _scan_in_memory(runner, header, progress)
    path = prepare_output(output)
    try:
        folder = claim(path, header, overwrite)
        if folder is None:
            log.info("%s already holds this scan. Add --overwrite to compute it again.", path)
        else:
            if tile not in (None, folder.header.tile):
                log.warning("keeping the unfinished scan's tile side of %d.", folder.header.tile)
            _scan_to_file(runner, folder, path, progress)
    except OSError as error:
        raise ScannerError(
            f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}. "
            "Finished tiles are kept; mend the cause and run the scan again to resume."
        ) from error
    return Result(FileSource(path))


def _scan_in_memory(runner: "LocalRunner", header: Header, show_progress: bool) -> Result:
    source = MemorySource(header, runner.provenance)
    with Progress(header.cells, 0, enabled=show_progress) as progress:
        runner.run(header.tiling, range(len(header.tiling)), header.cells, source.write, progress)
    source.finish()
    return Result(source)


def _scan_to_file(
    runner: "LocalRunner", folder: TileFolder, output: Path, show_progress: bool
) -> None:
    _compute_missing(runner, folder, show_progress)
    try:
        merge_folder(folder, output)
    except UnusableTilesError as error:
        log.warning("computing %d damaged or foreign tile(s) again.", len(error.tiles))
        for tile in error.tiles:
            folder.tile_path(tile).unlink()
        _compute_missing(runner, folder, show_progress)
        merge_folder(folder, output)


def _compute_missing(runner: "LocalRunner", folder: TileFolder, show_progress: bool) -> None:
    header = folder.header
    finished = folder.finished()
    done = sum(map(header.tiling.cells, np.flatnonzero(finished).tolist()))
    log.info(
        "%s %s on %s: %s cells in %s tile(s)%s.",
        "Resuming" if done else "Scanning",
        header.job["model"]["name"],
        runner.provenance["device"],
        f"{header.cells:,}",
        f"{finished.size:,}",
        f", {finished.sum():,} of them done" if done else "",
    )
    with Progress(header.cells, done, enabled=show_progress) as progress:
        runner.run(
            header.tiling,
            np.flatnonzero(~finished),
            header.cells - done,
            lambda tile, values: folder.write(tile, values, runner.provenance),
            progress,
        )


def _require_not_input(output: Path) -> None:
    if output.suffix.lower() in (".toml", ".py"):
        raise InputError(f"the output {output} is named like a job or a model. End it in .h5.")


def _require_memory(header: Header) -> None:
    needed = header.cells * header.bytes_per_cell
    if (
        hasattr(os, "sysconf")
        and needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    ):
        raise InputError(
            f"this result takes {format_bytes(needed)}, over half of the machine's memory. "
            "Give an output file, which needs almost none."
        )
