"""The `submit` function: freeze a copy of the job, and send the shards that have work left."""

import logging
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from scanner.backend.hardware import Hardware
from scanner.common import limits
from scanner.common.errors import InputError, ScannerError
from scanner.common.files import PathLike, prepare_output
from scanner.common.tables import Table, as_integer
from scanner.common.text import read_text
from scanner.common.wording import as_ranges
from scanner.job.job import Job
from scanner.job.loading import local_modules
from scanner.job.reading import JobSource, read_job
from scanner.job.tiles import owners
from scanner.run.slurm.scripts import (
    JOB_FILE,
    Options,
    array_script,
    command_line,
    merge_script,
    read_options,
    sets_cores,
)
from scanner.store.claiming import claim, finished_already, require_result_name, unfinished_work
from scanner.store.header import Header
from scanner.store.tile_folder import TileFolder

log = logging.getLogger(__name__)

_ARRAY_SIZE = 1000  # Slurm's default limit on an index
_CORES_A_GPU = 4  # three threads feed a card, and one compresses its tiles


def submit(
    job: JobSource,
    output: PathLike,
    *,
    shards: int,
    partition: str | None = None,
    time: str | int | None = None,
    memory: str | None = None,
    account: str | None = None,
    cpus: int | None = None,
    gpus: int | str | None = None,
    at_once: int | None = None,
    sbatch: Sequence[str] = (),
    merge_sbatch: Sequence[str] = (),
    device: str | None = None,
    backend: str = "auto",
    tile: int | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    **tables: Any,
) -> Table:
    """Send a scan to Slurm: an array of shards, and a merge that waits for it.

    Calling again sends only the shards that have work left.

    >>> job = {"model": "logistic", "axes": {"r": {"from": 2.8, "to": 4, "points": 10**6}}}
    >>> submit(job, "line.h5", shards=4, time="10:00", dry_run=True)["shards"]
    [0, 1, 2, 3]

    Args:
        job: A job file's path, or a dict of its tables. The scripts carry a copy.
        output: The HDF5 file to write, in a folder that every node sees.
        shards: The number of tasks to divide the tiles among.
        partition, time, memory, account: As for sbatch, for each task and for the merge.
        cpus: Cores for each task. With `gpus`, the default is four for each GPU.
        gpus: GPUs for each task: a count, or a kind and a count such as "a100:2".
        at_once: The most tasks that may run at a time.
        sbatch: Further options, such as "--qos=long". The merge gets those not about GPUs or cores.
        merge_sbatch: Options for the merge alone.
        device: "auto", "cpu" or "gpu". The default is "gpu" if `gpus` is given. Where GPUs come
            with whole nodes, give "gpu" and no `gpus`.
        backend: "auto", "native", "opencl" or "xla".
        tile: Cells along a tile's side.
        overwrite: Allow replacing an output that holds something else, or a finished result.
        dry_run: Only return the scripts; nothing is written or sent.
        **tables: Any key of a job file, merged over the job's own.

    Returns:
        A dict of `shards` (those sent), `scripts` (the arrays', then the merge's), `jobs` (Slurm's
        ids for them) and `logs` (their folder). The lists are empty if the scan is finished.
    """
    shards = as_integer(shards, "--shards", 1, limits.SHARDS)
    throttle = "" if at_once is None else f"%{as_integer(at_once, '--at-once', 1, limits.SHARDS)}"
    gres = None if gpus in (None, 0, "0") else f"gpu:{gpus}"
    device, backend = Hardware.read(device or ("gpu" if gres else "auto"), backend)
    named = {"--partition": partition, "--time": time, "--mem": memory, "--account": account}
    options = read_options(named | {"--cpus-per-task": cpus, "--gres": gres}, sbatch)
    if gres and not sets_cores(options):
        options.insert(0, ("--cpus-per-task", str(_CORES_A_GPU * int(gres.rpartition(":")[2]))))
    merge_options = read_options({}, merge_sbatch)
    resolved = read_job(job, tables)
    header, files = Header.of(resolved, tile, shards, for_gpu=device == "gpu"), _freeze(resolved)
    require_result_name(output)
    if not dry_run and not shutil.which("sbatch"):
        raise ScannerError(
            "sbatch is not on the PATH. Submit from a login node, print the script with "
            "--dry-run, or use 'scanner scan --shard I/N' with another batch system."
        )

    path = (Path(output).expanduser() if dry_run else prepare_output(output)).absolute()
    logs = path.with_name(f"{path.name}.slurm")
    sent: Table = {"shards": [], "scripts": [], "jobs": [], "logs": logs}
    folder = (unfinished_work if dry_run else claim)(path, header, overwrite)
    if finished_already(path, header, folder, overwrite) if dry_run else folder is None:
        log.info("%s already holds this scan. Add --overwrite to compute it again.", path)
        return sent
    header = folder.header if folder else header
    sent["shards"] = _unfinished_shards(header, folder, shards)

    ids: list[str] = [] if dry_run else sent["jobs"]

    def send(script: str, name: str) -> None:
        sent["scripts"].append(script)
        ids.append("ARRAY_JOB_ID" if dry_run else _sbatch(script, logs, name, ids))

    arguments = ["--output", str(path), "--tile", str(header.tile), "--device", device]
    if backend != "auto":
        arguments += ["--backend", backend]
    left = np.array(sent["shards"], int)
    for first in np.unique(left // _ARRAY_SIZE * _ARRAY_SIZE).tolist():
        array = as_ranges(left[(left >= first) & (left < first + _ARRAY_SIZE)] - first, ",")
        # Slurm limits each array by itself, so under a limit they take turns.
        turn: Options = [("--dependency", f"afterany:{last}") for last in ids[-1:] if throttle]
        script = array_script(files, arguments, array + throttle, first, shards, options + turn)
        send(script, "shard")
    send(merge_script(path, ids, options, merge_options), "merge")
    if dry_run and (overriding := [name for name in os.environ if name.startswith("SBATCH_")]):
        log.warning(
            "%s will override these scripts' options. Unset it first.", ", ".join(overriding)
        )
    return sent


def _unfinished_shards(header: Header, folder: TileFolder | None, shards: int) -> list[int]:
    owner = owners(header.tiling, shards)
    if folder is not None:
        owner = owner[~folder.sound(np.arange(owner.size), thorough=folder.is_small)]
    return np.unique(owner).tolist()


def _sbatch(script: str, folder: Path, name: str, earlier: list[str]) -> str:
    folder.mkdir(exist_ok=True)
    command = ["sbatch", "--parsable", *command_line(script, folder)]
    environment = {key: text for key, text in os.environ.items() if key != "SBATCH_ARRAY_INX"}
    done = subprocess.run(
        command, input=script.encode(), cwd=folder, env=environment, capture_output=True
    )
    printed = done.stdout.decode(errors="replace").strip()
    job = printed.rpartition("\n")[2].partition(";")[0]
    if done.returncode or not job.isdecimal():
        remedy = "Mend the options and submit again."
        if earlier:
            output = shlex.quote(str(folder.with_suffix("")))
            remedy = f"Job {', '.join(earlier)} was sent; when it ends, run: scanner merge {output}"
        reason = done.stderr.decode(errors="replace").strip() or printed
        raise ScannerError(f"Slurm refused the {name} job:\n{reason}\n{remedy}")
    (folder / f"{name}-{job}.sh").write_text(script, encoding="utf-8")
    return job


def _freeze(job: Job) -> dict[str, str]:
    """Each file's text by its relative path, checked to give the very same job."""
    tables, files = job.describe(), {}
    if "equations" not in tables["model"]:
        if job.model.origin is None:
            raise InputError(
                "a batch job cannot carry a Model that lives only in this program. "
                'Put it in a file, and pass model="mine.py:name".'
            )
        path = job.model.origin.file
        sources = {path, *(Path(str(module.__file__)) for module in local_modules(path))}
        files = {p.relative_to(path.parent).as_posix(): read_text(p) for p in sorted(sources)}
        tables["model"] = job.model.origin.reference(path.name)
    files[JOB_FILE] = tomli_w.dumps(tables)

    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_text(text, encoding="utf-8")
        try:
            is_same = read_job(Path(folder, JOB_FILE), {}).fingerprint == job.fingerprint
            reason = "it gives other equations on each run"
        except InputError as error:
            is_same, reason = False, str(error).rstrip(".")
    if not is_same:
        raise InputError(
            f"a copy of the job fails on its own: {reason}. A model's .py files are copied, "
            "but no data files; give those by absolute path."
        )
    return files
