"""Timing the scanner on each device present.

The `bench` function.
"""

import json
from collections.abc import Sequence
from pathlib import Path

from scanner.apps.bench import report
from scanner.backend.hardware import BACKENDS
from scanner.common.errors import InputError
from scanner.common.files import PathLike, prepare_output, write_text
from scanner.common.tables import Table, as_choice, as_integer, as_text
from scanner.common.text import read_text
from scanner.common.wording import aligned
from scanner.graphics.saving import save_picture
from scanner.job.reading import JobSource, read_job

_FORMAT = 1
_REFERENCE_PLANE = {"model": "host-parasitoid", "axes": {"r": [1, 2], "b": [0.0025, 0.01]}}
_LARGEST_SIDE = 2**15


def bench(
    output: PathLike | None = None,
    *,
    job: JobSource = None,
    sizes: Sequence[int] | None = None,
    repeats: int = 2,
    label: str = "",
    combine: Sequence[PathLike] = (),
    backend: str = "auto",
) -> Table:
    """Time a plane's scan on the CPU and on any GPUs, with each back end, in float64 and float32.

    Args:
        output: A folder for bench.txt, bench.json and bench.png.
        job: A job with two axes, of which only the ends matter. By default the reference plane.
        sizes: Points along each axis; by default 64 to 512 on the CPU, and to 2048 on a GPU.
        repeats: Scans of each size. The fastest counts.
        label: A name for this machine; by default its processor's.
        combine: Earlier bench.json files, to report together. Nothing is timed.
        backend: Time only "native", "opencl" or "xla". By default, all that are present.

    Returns:
        What bench.json holds, and under `table` the text of bench.txt.
    """
    if combine:
        return _reported(_combined(combine), output)
    sides = sizes and sorted({as_integer(side, "a size", 2, _LARGEST_SIDE) for side in sizes})
    repeats = as_integer(repeats, "repeats", 1, 100)
    backend = as_choice(backend, "backend", BACKENDS)
    resolved = read_job(job or _REFERENCE_PLANE, {})
    if [len(axis) > 1 for axis in resolved.axes] != [True, True] or not resolved.has("orbit"):
        raise InputError("bench needs a job that measures orbits over two axes, each with a range.")
    if output is not None:
        prepare_output(Path(output) / "bench.json")

    from scanner.apps.bench.timing import time_devices

    runs = list(
        time_devices(
            resolved, job or _REFERENCE_PLANE, sides, repeats, as_text(label, "label"), backend
        )
    )
    report.add_agreement(runs)
    ends = {axis.name: [axis.at(0), axis.at(1)] for axis in resolved.axes}
    plane = resolved.describe() | {"axes": ends, "precision": None}
    found = {"format": _FORMAT, "model": resolved.model.name, "job": plane, "runs": runs}
    return _reported(found, output)


def _reported(found: Table, output: PathLike | None) -> Table:
    text = "\n".join(aligned(report.table(found["runs"])))
    text += f"\nAgreement is with {found['runs'][0]['agreement']['with']}.\n"
    text += "Launches, bytes and the host's share are those of the largest plane.\n"
    if output is not None:
        for name, content in (("bench.json", json.dumps(found)), ("bench.txt", text)):
            write_text(prepare_output(Path(output) / name), content)
        save_picture(report.draw(found["runs"], found["model"]), Path(output) / "bench.png", 200)
    return found | {"table": text}


def _combined(paths: Sequence[PathLike]) -> Table:
    whole: Table = {}
    for path in paths:
        text = read_text(Path(path))
        try:
            part = json.loads(text)
            is_known = part["format"] == _FORMAT and isinstance(part["model"], str)
            is_same_job = part["job"] == whole.get("job", part["job"])
            whole = part | {"runs": whole.get("runs", []) + part["runs"]}
            report.add_agreement(whole["runs"])
            report.table(whole["runs"])
        except (ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError):
            is_known = False
        if not is_known:
            raise InputError(f"{path} is not a bench.json that this scanner can read.")
        if not is_same_job:
            raise InputError(f"{path} timed another job than {paths[0]}. Combine runs of one job.")
    return whole
