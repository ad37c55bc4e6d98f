"""The share of a scan's CPU time that more cores or a faster device could not shorten.

    python benchmarks/serial.py [--side N]

A profiling timer samples whether the running thread holds the interpreter's lock, or is the main
thread, which sets the scan up and ends it. The kernels are compiled first, and the file is written.
"""

import argparse
import ctypes
import subprocess
import sys
import tempfile
from pathlib import Path

from workloads import WORKLOADS

import scanner

MOST_SHARE = 0.02  # on the reference plane
LEAST_TICKS = 12_000  # which gives a share of 2% to about a fifteenth of itself


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=1024)
    side, shares = parser.parse_args().side, {}
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("lock_sampler.c"), f"{folder}/sampler.so"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", built], check=True)
        sampler = ctypes.CDLL(built)
        ticks, locked, serial = (
            ctypes.c_long.in_dll(sampler, n) for n in ("ticks", "locked", "serial")
        )
        for name in ("reference", "budmoth", "henon"):
            scanner.scan(WORKLOADS[name].job(side), f"{folder}/plane.h5", overwrite=True)
            ticks.value = locked.value = serial.value = 0
            while ticks.value < LEAST_TICKS:
                Path(folder, "plane.h5").unlink()
                sampler.sample_every(ctypes.c_long(1000))
                scanner.scan(WORKLOADS[name].job(side), f"{folder}/plane.h5")
                sampler.sample_every(ctypes.c_long(0))
            shares[name] = (locked.value + serial.value) / ticks.value
            print(
                f"{name}: {shares[name]:.1%} of {ticks.value:,} samples "
                f"({locked.value} under the lock, {serial.value} in serial steps)"
            )
    print(f"target on the reference plane: under {MOST_SHARE:.0%}")
    return 0 if shares["reference"] < MOST_SHARE else 1


if __name__ == "__main__":
    sys.exit(main())
