"""The `scan` function: claim the output, compute the missing tiles, and merge them."""

import logging
import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from scanner.backend.hardware import Hardware
from scanner.common.arrays import Values
from scanner.common.errors import InputError, ScannerError
from scanner.common.files import PathLike, describe_os_error, format_bytes, prepare_output
from scanner.common.warning import warn_anew
from scanner.job.job import Job
from scanner.job.reading import JobSource, read_job
from scanner.job.tiles import Shard
from scanner.run.runner import Progress, Runner, Save
from scanner.store.claiming import claim, is_merged, require_result_name
from scanner.store.header import Header
from scanner.store.merging import UnusableTilesError, merge_folder, merging_meanwhile
from scanner.store.result import Result
from scanner.store.sources import FileSource, MemorySource, Source, TileSource
from scanner.store.tile_folder import TileFolder
from scanner.store.tiles import PackedTile, Tile, with_zero_exponents

log = logging.getLogger(__name__)

_DASK_SHARES = 8  # the default tiles are small enough to keep this many workers busy


def scan(
    job: JobSource = None,
    output: PathLike | None = None,
    *,
    device: str = "auto",
    backend: str = "auto",
    tile: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    shard: str | tuple[int, int] | None = None,
    scheduler: Any = None,
    **tables: Any,
) -> Result:
    """Scan a map over one to three axes.

    >>> result = scan(model="logistic", axes={"r": [2.8, 3.2, 3.5]})
    >>> result["period"].tolist()
    [1, 2, 4]

    Args:
        job: A job file's path, or a dict of its tables.
        output: The HDF5 file to write. Calling again resumes an interrupted scan, and returns a
            finished one at once. With no output, the result is kept in memory.
        device: "auto", "cpu" or "gpu". "gpu" never falls back to the CPU.
        backend: How to compute there: "auto", "native", "opencl" or "xla".
        tile: Cells along a tile's side. It does not affect the results.
        overwrite: Allow replacing an output that holds something else, or a finished result.
        progress: Report progress on standard error.
        shard: "I/N" or (I, N), from 0: compute that share of the tiles and leave them for `merge`.
            The result then holds this shard's tiles alone.
        scheduler: A Dask scheduler's address or file, or a `distributed.Client`, to compute on.
        **tables: Any key of a job file, merged over the job's own. `model` may be a `Model`, or
            a function for SciPy's `solve_ivp` or `odeint`.

    Returns:
        The `Result`, which holds each field as an array over the axes.

    Raises:
        InputError: The job, the device or the output cannot be used. Nothing was changed.
    """
    warn_anew()
    hardware = Hardware.read(device, backend)
    part = None if shard is None else Shard.read(shard)
    resolved = read_job(job, tables)
    shares = (part.total if part else 1) * (1 if scheduler is None else _DASK_SHARES)
    header = Header.of(resolved, tile, shares)
    if output is not None:
        require_result_name(output)
    elif part:
        raise InputError("a shard leaves its tiles beside an output. Give one.")
    else:
        _require_memory(header)

    def result_of(source: Source) -> Result:
        source.model = None if resolved.model.equations else resolved.model.given
        return Result(source)

    with _runner(resolved, hardware, scheduler) as runner:
        if runner.is_on_gpu:
            header = Header.of(resolved, tile, shares, for_gpu=True)
        if output is None:
            return result_of(_scan_in_memory(runner, header, progress))
        path, folder = prepare_output(output), None
        try:
            folder = claim(path, header, overwrite)
            if folder is None:
                log.info("%s already holds this scan. Add --overwrite to compute it again.", path)
            else:
                if tile not in (None, folder.header.tile):
                    log.warning("keeping the unfinished scan's tile side, %d.", folder.header.tile)
                if part:
                    return result_of(_scan_shard(runner, folder, part, progress))
                _scan_to_file(runner, folder, path, progress)
        except OSError as error:
            # Another process may have finished the scan, and removed the folder.
            if folder is None or not is_merged(folder, path):
                raise ScannerError(
                    f"cannot write {path}: {describe_os_error(error)}. "
                    "Finished tiles are kept; mend the cause and run the scan again to resume."
                ) from error
    return result_of(FileSource(path, folder.header if folder and not header.catalogues else None))


def _runner(job: Job, hardware: Hardware, scheduler: Any) -> AbstractContextManager[Runner]:
    # JAX and Dask each take a second to load.
    if scheduler is not None:
        from scanner.run.dask import connect

        return connect(scheduler, job, hardware)
    from scanner.run.node import NodeRunner

    return nullcontext(NodeRunner(job, hardware))


def _scan_in_memory(runner: Runner, header: Header, show_progress: bool) -> Source:
    source = MemorySource(header)
    with Progress(header.cells, 0, enabled=show_progress) as progress:
        runner.run(header.tiling, range(len(header.tiling)), header.cells, source.write, progress)
    source.finish()
    return source


def _scan_to_file(runner: Runner, folder: TileFolder, output: Path, show_progress: bool) -> None:
    """The merge checks every tile, so those found finished are taken on trust until then."""
    tiles = np.arange(len(folder.header.tiling))
    with merging_meanwhile(folder, output) as save:
        _compute(runner, folder, tiles, folder.finished(), "", show_progress, save)
    try:
        merge_folder(folder, output)
    except UnusableTilesError as error:
        log.warning("computing some tiles again: %s.", error.problems)
        _compute(runner, folder, tiles, folder.finished(), "", show_progress)
        merge_folder(folder, output)


def _scan_shard(runner: Runner, folder: TileFolder, shard: Shard, show_progress: bool) -> Source:
    tiles = shard.tiles(folder.header.tiling)
    _compute(runner, folder, tiles, folder.sound(tiles), f"shard {shard} of ", show_progress)
    return TileSource(folder, tiles.tolist())


def _compute(
    runner: Runner,
    folder: TileFolder,
    tiles: Values,
    is_done: Values,
    part: str,
    show_progress: bool,
    save: Save | None = None,
) -> None:
    tiling = folder.header.tiling
    cells, done = (sum(map(tiling.cells, which.tolist())) for which in (tiles, tiles[is_done]))
    log.info(
        "%s %s on %s: %s cells in %s tile(s)%s.",
        "Resuming" if done else "Scanning",
        part + folder.header.job["model"]["name"],
        runner.place,
        f"{cells:,}",
        f"{tiles.size:,}",
        f", {is_done.sum():,} of them done" if done else "",
    )

    def fit_and_save(index: int, tile: Tile | PackedTile) -> None:
        for short in folder.short_fields:
            tile = with_zero_exponents(tile, short, folder.header)
        (save or folder.write)(index, tile)

    with Progress(cells, done, enabled=show_progress) as progress:
        runner.run(tiling, tiles[~is_done], cells - done, fit_and_save, progress)


def _require_memory(header: Header) -> None:
    needed = header.cells * header.bytes_per_cell
    can_tell = hasattr(os, "sysconf")
    if can_tell and needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2:
        raise InputError(
            f"this result takes {format_bytes(needed)}, over half of the machine's memory. "
            "Give an output file, which needs almost none."
        )
