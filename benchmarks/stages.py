"""Where one core's time goes in a scan: each kernel's share, and the cost of a step.

    python benchmarks/stages.py [WORKLOAD ...] [--side N] [--avx2]

The stages are launched one by one from Python here, which adds a little to "the rest".
"""

import argparse
import os
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest.mock import patch

from workloads import SAMPLES, WORKLOADS

import scanner
from scanner.backend import engine
from scanner.backend.llvm import machine
from scanner.common.wording import aligned

NAMES = {"advance": "transient", "sample": "samples", "search": "Newton's method"}
ROUNDS = 3


def stage_of(program, task):
    name = task.kernel.__name__
    if program.shallowest:
        return "underflowed cells again"
    return "retries" if name == "sample" and task.steps > SAMPLES else NAMES.get(name, "others")


def profile(job, output):
    """Returns the seconds of each stage, and its steps."""
    seconds, steps, launch = Counter(), Counter(), engine.Engine.launch

    def timed(self, task, operands, queues=None, chosen=None, repeats=None):
        began, stage = time.thread_time(), stage_of(self.program, task)
        found = launch(self, task, operands, queues, chosen, repeats)
        seconds[stage] += time.thread_time() - began
        steps[stage] += task.steps * (chosen.number if chosen else operands.count)
        return found

    output.unlink(missing_ok=True)
    began = time.process_time()
    with patch.object(engine.Engine, "launch", timed), patch.object(engine, "_MOST_DEFERRED", 0):
        scanner.scan(job, output)
    seconds["the rest: Python and the file"] = time.process_time() - began - seconds.total()
    return seconds, steps


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--avx2", action="store_true", help="keep off AVX-512")
    given = parser.parse_args()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    if given.avx2:
        narrow = machine.this_processor()._replace(name="haswell", features="")
        machine.this_processor = lambda: narrow
    for name in given.workloads:
        with tempfile.TemporaryDirectory() as folder:
            job, output = WORKLOADS[name].job(given.side), Path(folder, "plane.h5")
            rounds = [profile(job, output) for _ in range(ROUNDS)]
        seconds, steps = min(rounds, key=lambda found: found[0].total())
        rows = [[name, "share", "µs a cell", "steps a cell", "ns a step"]]
        for stage, spent in seconds.most_common():
            cells, taken = given.side**2, steps[stage]
            is_counted = stage in ("transient", "samples", "retries")
            pace = (
                [f"{taken / cells:.0f}", f"{spent / taken * 1e9:.2f}"] if is_counted else ["", ""]
            )
            rows.append(
                [stage, f"{spent / seconds.total():.0%}", f"{spent / cells * 1e6:.3f}", *pace]
            )
        print(*aligned(rows), "", sep="\n")


if __name__ == "__main__":
    main()
