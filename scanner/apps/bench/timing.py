"""Timing one job on every device and back end, in both precisions."""

import logging
import platform
import tempfile
import time
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from scanner.backend.cache import cache_in
from scanner.backend.choosing.inventory import Entry, processor_name
from scanner.backend.device import forget_executables
from scanner.backend.hardware import Hardware, usable_cores
from scanner.backend.meter import metering
from scanner.common.errors import InputError, ScannerError
from scanner.common.tables import Table
from scanner.job.job import Job
from scanner.job.reading import JobSource
from scanner.run.scan import scan
from scanner.store.result import Result
from scanner.version import __version__

log = logging.getLogger(__name__)

_SAMPLE_SIDE = 64  # of the plane whose answers are kept, to compare devices
_USUAL_SIDES = {"cpu": (64, 128, 256, 512), "gpu": (64, 256, 1024, 2048)}


def time_devices(
    devices: Sequence[Entry],
    job: Job,
    tables: JobSource,
    sides: Sequence[int] | None,
    repeats: int,
    label: str,
) -> Iterator[Table]:
    machine = describe_machine()
    pairs = ((Hardware(x.kind, x.backend), p) for x in devices for p in x.precisions)
    chosen = list(dict.fromkeys(pairs))
    for hardware, precision in sorted(chosen, key=lambda pair: pair[0]):
        log.info("Timing %s with %s in %s.", *hardware, precision)
        with tempfile.TemporaryDirectory() as folder, cache_in(Path(folder, "kernels")):
            forget_executables()
            plane = _Plane(job, tables, Path(folder), precision=precision, **hardware._asdict())
            try:
                found = plane.measure(sides or _USUAL_SIDES[hardware.device], repeats)
            except ScannerError as error:  # one unfit device must not cost the others' timings
                if isinstance(error, InputError) and hardware.device == "cpu":
                    raise
                log.warning("%s", error)
                continue
        if hardware.device == "cpu":
            found["device"] = f"{machine['cores']} cores"
        # Each device's usual back end is the first, and only its runs have the plain kind.
        is_usual = hardware == next(h for h, _ in chosen if h.device == hardware.device)
        about: Table = {"label": label, "machine": machine}
        about["kind"] = hardware.device if is_usual else " ".join(hardware)
        yield about | {"precision": precision} | found


class _Plane:
    """The job's plane at any size, on one device and back end."""

    def __init__(self, job: Job, tables: JobSource, folder: Path, **options: Any) -> None:
        self._job, self._tables, self._options = job, tables, options
        self._output = folder / "plane.h5"

    def measure(self, sides: Sequence[int], repeats: int) -> Table:
        cold = self._scan(_SAMPLE_SIDE)[0]["seconds"]
        warm, sample = self._scan(_SAMPLE_SIDE)
        answers = {name: sample[name].ravel().tolist() for name in ("regime", "period")}
        exponents = np.where(sample["period"] > 0, sample["lyapunov"].clip(-100, 100), 0)
        info, timings = sample.info(), []
        for side in sides:
            scans = [self._scan(side)[0] for _ in range(repeats)]
            fastest = min(scans, key=lambda counts: counts["seconds"])
            timings.append(fastest | {"seconds": [counts["seconds"] for counts in scans]})
        return {
            "device": info["device"],
            "backend": info["backend"],
            "compile_seconds": max(cold - warm["seconds"], 0),
            "timings": timings,
            "answers": answers | {"lyapunov": exponents.ravel().tolist()},
        }

    def _scan(self, side: int) -> tuple[Table, Result]:
        axes = {
            axis.name: {"from": axis.at(0), "to": axis.at(1), "points": side}
            | {"scale": axis.table["scale"]}
            for axis in self._job.axes
        }
        began = time.perf_counter()
        with metering() as meter:
            result = scan(self._tables, self._output, overwrite=True, axes=axes, **self._options)
            seconds, host_share = time.perf_counter() - began, meter.host_share()
        counts = {
            "cells": side**2,
            "tiles": result.info()["progress"]["tiles"],
            "seconds": seconds,
            "launches": meter.launches,
            "bytes_moved": meter.bytes_moved,
            "host_share": host_share,
        }
        return counts, result


def describe_machine() -> dict[str, str]:
    return {
        "processor": processor_name(),
        "cores": str(usable_cores()),
        "python": platform.python_version(),
        "jax": version("jax"),
        "scanner": __version__,
    }
