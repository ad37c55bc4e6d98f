"""Timing one job on every device, in both precisions."""

import logging
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from scanner.benching.machine import describe_machine
from scanner.engine.building import compiling_anew
from scanner.engine.devices import device_kinds
from scanner.job.job import Job
from scanner.job.reading import JobSource
from scanner.job.resolving import PRECISIONS
from scanner.run.scan import scan
from scanner.store.result import Result

log = logging.getLogger(__name__)

_SAMPLE_SIDE = 64  # of the plane whose answers are kept, to compare devices
_USUAL_SIDES = {"cpu": (64, 128, 256, 512), "gpu": (64, 256, 1024, 2048)}


def time_devices(
    job: Job, tables: JobSource, sides: Sequence[int] | None, repeats: int, label: str
) -> Iterator[dict[str, Any]]:
    machine = describe_machine()
    with tempfile.TemporaryDirectory() as folder:

        def timed(side: int, **options: Any) -> tuple[float, Result]:
            axes = {
                axis.name: {"from": axis.at(0), "to": axis.at(1), "points": side}
                | {"scale": axis.table["scale"]}
                for axis in job.axes
            }
            began = time.perf_counter()
            result = scan(tables, Path(folder, "plane.h5"), overwrite=True, axes=axes, **options)
            return time.perf_counter() - began, result

        for kind, precision in [(k, p) for k in device_kinds() for p in PRECISIONS]:
            log.info("Timing %s in %s.", kind, precision)
            options = {"device": kind, "precision": precision}
            with compiling_anew(Path(folder, "kernels")):
                cold = timed(_SAMPLE_SIDE, **options)[0]
                warm, sample = timed(_SAMPLE_SIDE, **options)
                answers = {name: sample[name].ravel().tolist() for name in ("regime", "period")}
                cycles = sample["lyapunov"].ravel().clip(-100, 100).tolist()
                answers["lyapunov"] = [
                    value if period else 0
                    for value, period in zip(cycles, answers["period"], strict=True)
                ]
                device = sample.info()["device"]
                seconds = {
                    side: [timed(side, **options)[0] for _ in range(repeats)]
                    for side in sides or _USUAL_SIDES[kind]
                }
            yield {
                "label": label,
                "machine": machine,
                "device": f"{machine['cores']} cores" if kind == "cpu" else device,
                "kind": kind,
                "precision": precision,
                "compile_seconds": max(cold - warm, 0),
                "timings": [
                    {"cells": side**2, "seconds": taken} for side, taken in seconds.items()
                ],
                "answers": answers,
            }
