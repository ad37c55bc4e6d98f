"""The share of a scan's CPU time that more cores or a faster device could not shorten.

    python benchmarks/serial.py [--side N]

A profiling timer samples whether the running thread holds the interpreter's lock, or is the main
thread, which sets the scan up and ends it. The kernels are compiled first, and the file is written.
The last row has helper processes, as a long scan on many cores would, and a plane eight times as
wide. Each helper has a lock of its own, so its time counts as shared.
"""

import argparse
import ctypes
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

from workloads import WORKLOADS

import scanner
from scanner.run import node

MOST_ON_THREADS, MOST_WITH_HELPERS = 0.02, 0.01  # on the reference plane, and on Hénon's
LEAST_TICKS = 6000  # which gives a share of 2% to about a tenth of itself


def serial_share(sampler, job, output):
    ticks, locked, serial = (
        ctypes.c_long.in_dll(sampler, n) for n in ("ticks", "locked", "serial")
    )
    scanner.scan(job, output, overwrite=True)
    ticks.value = locked.value = serial.value = own = whole = 0
    while ticks.value < LEAST_TICKS * own / (whole or 1) or not own:
        output.unlink()
        before = os.times()
        sampler.sample_every(ctypes.c_long(1000))
        scanner.scan(job, output)
        sampler.sample_every(ctypes.c_long(0))
        spent = [after - then for then, after in zip(before, os.times(), strict=True)]
        own, whole = own + sum(spent[:2]), whole + sum(spent[:4])
    return (locked.value + serial.value) / ticks.value * own / whole


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=1024)
    side, shares = parser.parse_args().side, {}
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("lock_sampler.c"), f"{folder}/sampler.so"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", built], check=True)
        sampler, output = ctypes.CDLL(built), Path(folder, "plane.h5")
        for name in ("reference", "budmoth", "henon"):
            shares[name] = serial_share(sampler, WORKLOADS[name].job(side), output)
            print(f"{name}, on threads: {shares[name]:.1%}", flush=True)
        with patch.multiple(node, FEWEST_CORES=1, CROWDED_RATE=0, LEAST_SECONDS_LEFT=0):
            helped = serial_share(sampler, WORKLOADS["henon"].job(8 * side), output)
    print(f"henon, with helpers: {helped:.1%}")
    print(f"targets: {MOST_ON_THREADS:.0%} for the first, and {MOST_WITH_HELPERS:.0%} with helpers")
    return 0 if shares["reference"] < MOST_ON_THREADS and helped < MOST_WITH_HELPERS else 1


if __name__ == "__main__":
    sys.exit(main())
