"""The `bench` function, and its report: each device's speed, and its agreement with the first."""

import json
import logging
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanner.backend.hardware import BACKENDS
from scanner.common.errors import InputError, ScannerError
from scanner.common.files import PathLike, prepare_output, write_text
from scanner.common.palette import LINE_COLOURS
from scanner.common.tables import Table, as_choice, as_integer, as_text
from scanner.common.text import read_text
from scanner.common.wording import aligned, plain
from scanner.graphics.saving import save_picture
from scanner.job.reading import JobSource, read_job

log = logging.getLogger(__name__)

_FORMAT = 1
_REFERENCE_PLANE = {"model": "host-parasitoid", "axes": {"r": [1, 2], "b": [0.0025, 0.01]}}
_LARGEST_SIDE = 2**15
_LISTS = ("runs", "obstacles")
Run = Table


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

    >>> "cells/s" in bench("timings", sizes=[32], backend="native")["table"]
    True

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
    job = job or _REFERENCE_PLANE
    resolved = read_job(job, {})
    if [len(axis) > 1 for axis in resolved.axes] != [True, True] or not resolved.has("orbit"):
        raise InputError("bench needs a job that measures orbits over two axes, each with a range.")
    if output is not None:
        prepare_output(Path(output) / "bench.json")

    from scanner.apps.bench.timing import time_devices
    from scanner.backend.choosing.inventory import take_inventory

    devices, obstacles = take_inventory()
    for obstacle in obstacles:
        log.warning("%s", obstacle)
    if not (devices := [device for device in devices if backend in ("auto", device.backend)]):
        raise InputError(f"no device here has the back end '{backend}'. Leave out --backend.")
    runs = list(time_devices(devices, resolved, job, sides, repeats, as_text(label, "label")))
    if not runs:
        raise ScannerError("no device could be timed. The warnings above say why.")
    add_agreement(runs)
    ends = {axis.name: [axis.at(0), axis.at(1)] for axis in resolved.axes}
    plane = resolved.describe() | {"axes": ends, "precision": None}
    found = {"format": _FORMAT, "model": resolved.model.name, "job": plane, "runs": runs}
    found["obstacles"] = [obstacle._asdict() for obstacle in obstacles]
    return _reported(found, output)


def _reported(found: Table, output: PathLike | None) -> Table:
    text = "\n".join(aligned(timing_table(found["runs"])))
    text += f"\nAgreement is with {found['runs'][0]['agreement']['with']}.\n"
    text += "Launches, bytes and the host's share are those of the largest plane.\n"
    if output is not None:
        for name, content in (("bench.json", json.dumps(found)), ("bench.txt", text)):
            write_text(prepare_output(Path(output) / name), content)
        save_picture(draw_timings(found["runs"], found["model"]), Path(output) / "bench.png", 200)
    return found | {"table": text}


def _combined(paths: Sequence[PathLike]) -> Table:
    whole: Table = {}
    for path in paths:
        text = read_text(Path(path))
        try:
            part = json.loads(text)
            is_known = part["format"] == _FORMAT and isinstance(part["model"], str)
            is_same_job = part["job"] == whole.get("job", part["job"])
            whole = part | {key: whole.get(key, []) + part.get(key, []) for key in _LISTS}
            add_agreement(whole["runs"])
            timing_table(whole["runs"])
        except (ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError):
            is_known = False
        if not is_known:
            raise InputError(f"{path} is not a bench.json that this scanner can read.")
        if not is_same_job:
            raise InputError(f"{path} timed another job than {paths[0]}. Combine runs of one job.")
    return whole


def _place(run: Run) -> str:
    parts = (run["label"] or run["machine"]["processor"], run["device"], run.get("backend"))
    return ", ".join(filter(None, parts))


def _counts(run: Run) -> list[str]:
    """An older bench.json has none."""
    last = run["timings"][-1]
    if "launches" not in last:
        return ["-"] * 3
    return [
        f"{last['launches'] / last['tiles']:,.0f}",
        f"{last['bytes_moved'] / last['cells']:,.0f}",
        f"{last['host_share']:.0%}",
    ]


def _rates(run: Run) -> dict[int, float]:
    """Cells a second in the fastest repeat, which leaves out any late compile."""
    return {timing["cells"]: timing["cells"] / min(timing["seconds"]) for timing in run["timings"]}


def add_agreement(runs: list[Run]) -> None:
    """With the first run in float64 on a CPU, or else the first run."""
    reference = min(runs, key=lambda run: (run["precision"] != "float64", run["kind"] != "cpu"))
    for run in runs:
        own, theirs = ({k: np.array(v) for k, v in r["answers"].items()} for r in (run, reference))
        shared = (own["period"] == theirs["period"]) & (own["period"] > 0)
        gaps = np.abs(own["lyapunov"] - theirs["lyapunov"])[shared]
        run["agreement"] = {
            "with": f"{_place(reference)}, {reference['precision']}",
            **{name: float((own[name] == theirs[name]).mean()) for name in ("regime", "period")},
            "cycle_exponent": float(np.median(gaps)) if gaps.size else None,
        }


def timing_table(runs: list[Run]) -> list[list[str]]:
    sizes = sorted({cells for run in runs for cells in _rates(run)})
    rows = [
        [
            *("device", "precision", "compile s"),
            *(f"cells/s at {round(cells**0.5)}^2" for cells in sizes),
            *("launches a tile", "bytes moved a cell", "host's share"),
            *("same regime", "same period", "exponent gap"),
        ]
    ]
    for run in runs:
        rates, agreement = _rates(run), run["agreement"]
        gap = agreement["cycle_exponent"]
        rows.append(
            [
                *(_place(run), run["precision"], f"{run['compile_seconds']:.1f}"),
                *(f"{rates[cells]:,.0f}" if cells in rates else "-" for cells in sizes),
                *_counts(run),
                *(f"{agreement[name]:.2%}" for name in ("regime", "period")),
                "-" if gap is None else f"{gap:.0e}",
            ]
        )
    return rows


def draw_timings(runs: list[Run], model: str) -> Axes:
    ax = Figure(figsize=(6.4, 4.8), layout="constrained").add_subplot()
    colours = dict(zip(dict.fromkeys(map(_place, runs)), cycle(LINE_COLOURS)))
    for run in runs:
        style = "o-" if run["precision"] == "float64" else "s--"
        label = plain(f" {_place(run)}, {run['precision']}")
        cells, rates = zip(*sorted(_rates(run).items()), strict=True)
        ax.plot(cells, rates, style, color=colours[_place(run)], label=label)
    ax.set(xscale="log", yscale="log", xlabel="Cells in the plane", ylabel="Cells a second")
    ax.set_title(f"{plain(model)}, compile time left out", fontsize="medium")
    ax.grid(which="both", linewidth=0.4, color="0.9")
    ax.figure.legend(loc="outside lower center", frameon=False, fontsize="small")
    return ax
