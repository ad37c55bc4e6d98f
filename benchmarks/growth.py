"""The reference plane's growth with cells and cores, and start-up. Run by speed.py."""

import os
import subprocess
import sys
import time

import numpy as np
from workloads import WORKLOADS

LEAST_ON_TWO_CORES, MOST_START_UP = 1.8, 2.0
FULL_SIDE = 1024  # as in jobs/reference-plane.toml
# Scans once for each side that it reads, and prints the seconds and its peak memory in MB.
WORKER = """
import os, re, sys, time
os.sched_setaffinity(0, {cores})
import scanner
from workloads import WORKLOADS
for line in sys.stdin:
    began = time.perf_counter()
    scanner.scan(WORKLOADS["reference"].job(int(line)), {output!r}, overwrite=True)
    memory = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e6
    print(time.perf_counter() - began, memory, flush=True)
"""


class Worker:
    def __init__(self, folder, cores):
        script = WORKER.format(cores=cores, output=str(folder / "growth.h5"))
        script = f"import sys; sys.path.append({sys.path[0]!r})" + script
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([sys.executable, "-c", script], env=_unlimited(), **pipes)
        self.scan(64)

    def scan(self, side):
        print(side, file=self.process.stdin, flush=True)
        return tuple(map(float, self.process.stdout.readline().split()))


def _unlimited():
    """The environment, without this process's own limit on threads, and with Python's caching."""
    return {
        k: v for k, v in os.environ.items() if k not in ("PJRT_NPROC", "PYTHONDONTWRITEBYTECODE")
    }


def whole_command(folder, side):
    axes = WORKLOADS["reference"].axes.items()
    command = [sys.executable, "-m", "scanner", "scan", "--model", "host-parasitoid", "--overwrite"]
    command += [f"--axis={name}={low}:{high}:{side}" for name, (low, high) in axes]
    began = time.perf_counter()
    subprocess.run(
        [*command, "-o", folder / "whole.h5"], env=_unlimited(), check=True, capture_output=True
    )
    return time.perf_counter() - began


def _spread(values):
    return f"{np.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def report(folder, cores, rounds):
    """Returns whether the targets are met."""
    counts = [n for n in (1, 2, 4, 8, 16, 32, 64) if n <= len(cores)]
    workers = {count: Worker(folder, cores[:count]) for count in counts}
    whole_command(folder, 16)
    start_up = [whole_command(folder, 256) - workers[1].scan(256)[0] for _ in range(rounds)]
    print(f"\n256 x 256 as a command, beyond its compute: {_spread(start_up)} s")
    is_met = np.median(start_up) < MOST_START_UP

    for side in (512, FULL_SIDE):
        seconds = np.array([[w.scan(side)[0] for w in workers.values()] for _ in range(rounds)])
        for count, ratios in zip(counts[1:], (seconds[:, :1] / seconds[:, 1:]).T, strict=True):
            print(f"{count} cores over one, at {side} x {side}: {_spread(ratios)}")
            is_met &= (count, side) != (2, FULL_SIDE) or np.median(ratios) >= LEAST_ON_TWO_CORES
    workers[0] = Worker(folder, cores)
    for side in (64, 256, FULL_SIDE):
        taken, memory = workers[0].scan(side)
        print(f"{side} x {side} on all cores: {side**2 / taken:,.0f} cells/s, {memory:.0f} MB")
    for worker in workers.values():
        worker.process.communicate()
    return is_met
