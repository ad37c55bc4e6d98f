"""The scanner against four other ways to scan, on one core; then its growth and its start-up.

    python benchmarks/speed.py [--rounds N] [--workload NAME] [--side N] [--no-native] [--no-growth]

The contenders take turns, so each round's ratios share the machine's state. Compile time is
given apart. The scanner's time includes confirming cycles and writing the result file.
"""

import argparse
import dataclasses
import os
import sys
import tempfile
import time
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0))
# Before JAX and Numba load, so that their threads inherit the one core.
os.sched_setaffinity(0, CORES[:1])
os.environ["JAX_PLATFORMS"] = "cpu"

import baselines
import growth
import numpy as np
from scanner.engine import devices
from workloads import WORKLOADS

import scanner
from scanner.benching.machine import describe_machine

# Each with the cells that it takes in a round, and the ratio wanted on the reference plane.
CONTENDERS = {
    "C in lockstep": (baselines.lockstep_c, 16384, 1),
    "Numba prange": (baselines.numba_loop, 2048, 5),
    "plain jit(vmap)": (baselines.plain_jax, 4096, 5),
    "pynamicalsys": (baselines.pynamicalsys, 256, 80),
}
# A recurrence test gets a tenth of the periodic cells wrong, and chaotic exponents are noisy.
LEAST_SAME_PERIOD, MOST_EXPONENT_GAP = 0.85, 0.02


def timed(function, *arguments):
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def in_batches(function, size):
    def run(*values):
        parts = [
            function(*(v[i : i + size] for v in values)) for i in range(0, values[0].size, size)
        ]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    return run


def fastest_batching(function, values):
    """The baseline gets whichever batch size suits it best on this machine."""
    seconds = {}
    for size in (64, 256, 1024, values[0].size):
        function(*(v[:size] for v in values))
        seconds[size] = timed(in_batches(function, size), *values)[0]
    return in_batches(function, min(seconds, key=seconds.get))


def compare(name, folder, rounds, side):
    """Prints the workload's table. Returns whether its answers agree and its targets are met."""
    workload = WORKLOADS[name]

    def scan():
        return scanner.scan(workload.job(side), folder / "plane.h5", overwrite=True)

    first_scan, result = timed(scan)
    places = np.random.default_rng(0).integers(0, side, (2, 16384))
    values = [result[axis][place] for axis, place in zip(workload.axes, places, strict=True)]
    period, exponent = (result[field][*places] for field in ("period", "lyapunov"))
    runs, compiling = {}, {}
    for label, (build, cells, _) in CONTENDERS.items():
        seconds, function = timed(build, workload)
        compiling[label] = seconds + timed(function, *(v[:32] for v in values))[0]
        taken = [v[:cells] for v in values]
        is_jax = build is baselines.plain_jax
        runs[label] = (fastest_batching(function, taken) if is_jax else function, taken)

    own, costs, answers = [], {label: [] for label in runs}, {}
    for _ in range(rounds):
        own.append(timed(scan)[0] / side**2)
        for label, (function, taken) in runs.items():
            seconds, answers[label] = timed(function, *taken)
            costs[label].append(seconds / taken[0].size)

    print(f"\n{name}: cells/s, µs a cell, compile s, scanner's speed over it, same period, |Δλ|")
    usual = np.median(own)
    print(f"  {'scanner':16}{1 / usual:9,.0f}{usual * 1e6:8.1f}{first_scan - usual * side**2:6.1f}")
    is_met = True
    for label, (periods, exponents) in answers.items():
        ratios, cost, target = (
            np.divide(costs[label], own),
            np.median(costs[label]),
            CONTENDERS[label][2],
        )
        same = np.mean(periods == period[: periods.size])
        with np.errstate(invalid="ignore"):
            gap = np.nanmedian(np.abs(exponents - exponent[: periods.size]))
        is_slow = name == "reference" and bool(np.median(ratios) < target)
        differs = not (same >= LEAST_SAME_PERIOD and gap <= MOST_EXPONENT_GAP)
        is_met &= not (is_slow or differs)
        print(
            f"  {label:16}{1 / cost:9,.0f}{cost * 1e6:8.1f}{compiling[label]:6.1f}"
            f"{np.median(ratios):7.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
            f"{same:7.1%}{gap:9.1e}"
            f"{f'  below the target of {target}' * is_slow}{'  ANSWERS DIFFER' * differs}"
        )
    return is_met


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--workload", choices=WORKLOADS, action="append")
    parser.add_argument("--side", type=int, default=256, help="of the plane that the scanner takes")
    parser.add_argument("--native", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--growth", action=argparse.BooleanOptionalAction, default=True)
    given = parser.parse_args()
    devices.CPU_PLAN = dataclasses.replace(devices.CPU_PLAN, is_native=given.native)
    print(", ".join(f"{key} {value}" for key, value in describe_machine().items()))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["SCANNER_CACHE_DIR"] = str(folder / "cache")
        met = [
            compare(workload, folder, given.rounds, given.side)
            for workload in given.workload or WORKLOADS
        ]
        if given.growth:
            met.append(growth.report(folder, CORES, given.rounds))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
