"""The scanner against four other ways to scan, on one core; then its growth and its start-up.

    python benchmarks/speed.py [--rounds N] [--workload NAME] [--side N] [--backend NAME]
                               [--avx2] [--no-growth]

The contenders take turns, and each counts with its best round, since a busy neighbour can halve
the speed of any. Compile time is given apart. The scanner's time includes confirming cycles and
writing the result file.
"""

import argparse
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
from workloads import WORKLOADS

import scanner
from scanner.apps.bench.timing import describe_machine
from scanner.backend.llvm import machine

# Each with the cells that it takes in a round.
CONTENDERS = {
    "C in lockstep": (baselines.lockstep_c, 65536),
    "Numba prange": (baselines.numba_loop, 2048),
    "plain jit(vmap)": (baselines.plain_jax, 4096),
    "pynamicalsys": (baselines.pynamicalsys, 256),
}
TARGETS = {
    "reference": {"C in lockstep": 2, "Numba prange": 5, "plain jit(vmap)": 5, "pynamicalsys": 65},
    "wide": {"C in lockstep": 1.3},
    "henon": {"C in lockstep": 3.5},
}
LIGHT_ORBIT = {"transient": 32, "samples": 32, "max_period": 8, "retries": 0}
LIGHT_SIDE, LIGHT_TARGET = 1024, 20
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


def compare(name, folder, rounds, side, backend):
    """Prints the workload's table. Returns whether its answers agree and its targets are met."""
    workload = WORKLOADS[name]

    def scan(side=side):
        return scanner.scan(
            workload.job(side), folder / "plane.h5", overwrite=True, backend=backend
        )

    own_compile = timed(scan, 32)[0] - timed(scan, 32)[0]
    result = scan()
    places = np.random.default_rng(0).integers(0, side, (2, 65536))
    values = [result[axis][place] for axis, place in zip(workload.axes, places, strict=True)]
    period, exponent = (result[field][*places] for field in ("period", "lyapunov"))
    runs, compiling = {}, {}
    for label, (build, cells) in CONTENDERS.items():
        seconds, function = timed(build, workload)
        compiling[label] = seconds + timed(function, *(v[:32] for v in values))[0]
        taken = [v[:cells] for v in values]
        is_jax = build is baselines.plain_jax
        runs[label] = (fastest_batching(function, taken) if is_jax else function, taken)

    own, costs, answers = [], {label: [] for label in runs}, {}
    for _ in range(rounds):
        (folder / "plane.h5").unlink()
        own.append(timed(scan)[0] / side**2)
        for label, (function, taken) in runs.items():
            seconds, answers[label] = timed(function, *taken)
            costs[label].append(seconds / taken[0].size)

    print(f"\n{name}: cells/s, µs a cell, compile s, scanner's speed over it, same period, |Δλ|")
    best = min(own)
    print(f"  {'scanner':16}{1 / best:9,.0f}{best * 1e6:8.2f}{own_compile:6.1f}")
    is_met = True
    for label, (periods, exponents) in answers.items():
        cost, target = min(costs[label]), TARGETS.get(name, {}).get(label, 0)
        same = np.mean(periods == period[: periods.size])
        with np.errstate(invalid="ignore"):
            gap = np.nanmedian(np.abs(exponents - exponent[: periods.size]))
        is_slow = cost / best < target
        differs = not (same >= LEAST_SAME_PERIOD and gap <= MOST_EXPONENT_GAP)
        is_met &= not (is_slow or differs)
        print(
            f"  {label:16}{1 / cost:9,.0f}{cost * 1e6:8.2f}{compiling[label]:6.1f}"
            f"{cost / best:8.2f}{same:7.1%}{gap:9.1e}"
            f"{f'  below the target of {target}' * is_slow}{'  ANSWERS DIFFER' * differs}"
        )
    return is_met


def compare_light_cell(folder, rounds, backend):
    """A cell of so few steps shows what the scanner costs beside its steps."""
    job = WORKLOADS["henon"].job(LIGHT_SIDE) | {"orbit": LIGHT_ORBIT}
    in_c, output = baselines.lockstep_c(WORKLOADS["reference"]), folder / "light.h5"
    random = np.random.default_rng(0)
    values = [random.uniform(*ends, 32768) for ends in WORKLOADS["reference"].axes.values()]
    own, theirs = [], []
    for _ in range(rounds + 1):  # the first compiles
        output.unlink(missing_ok=True)
        own.append(timed(lambda: scanner.scan(job, output, backend=backend))[0] / LIGHT_SIDE**2)
        theirs.append(timed(in_c, *values)[0] / values[0].size)
    ratio = min(theirs) / min(own)
    print(
        f"\na Hénon cell of 32 + 32 steps: {min(own) * 1e6:.2f} µs, "
        f"{ratio:.1f} times as fast as C's reference cell; target {LIGHT_TARGET}"
    )
    return ratio >= LIGHT_TARGET


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--workload", choices=WORKLOADS, action="append")
    parser.add_argument(
        "--side", type=int, default=1024, help="of the plane that the scanner takes"
    )
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--avx2", action="store_true", help="keep the scanner and C off AVX-512")
    parser.add_argument("--growth", action=argparse.BooleanOptionalAction, default=True)
    given = parser.parse_args()
    if given.avx2:
        narrow = machine.this_processor()._replace(name="haswell", features="")
        machine.this_processor = lambda: narrow
        baselines.C_FLAGS = baselines.C_FLAGS.replace("native", "haswell")
    print(", ".join(f"{key} {value}" for key, value in describe_machine().items()))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["SCANNER_CACHE_DIR"] = str(folder / "cache")
        met = [
            compare(workload, folder, given.rounds, given.side, given.backend)
            for workload in given.workload or WORKLOADS
        ]
        if "reference" in (given.workload or WORKLOADS):
            met.append(compare_light_cell(folder, given.rounds, given.backend))
        if given.growth:
            met.append(growth.report(folder, CORES, given.rounds))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
