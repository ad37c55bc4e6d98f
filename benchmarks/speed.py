"""The scanner against plain jit(vmap) and pynamicalsys, on one core, on the reference plane.

    python benchmarks/speed.py [--rounds N]

The contenders take turns, so each round's ratios share the machine's state. Compile time is
left out for all. The scanner's time includes confirming cycles and writing the result file.
"""

import argparse
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Before JAX loads, so that its threads inherit the one core.
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import baselines
import jax
import numpy as np

import scanner

JOB = Path(__file__).parents[1] / "jobs" / "reference-plane.toml"
SIDE = 256
AXES = {
    "r": {"from": 1, "to": 2, "points": SIDE},
    "b": {"from": 0.0025, "to": 0.01, "points": SIDE},
}
TARGETS = {"plain jit(vmap)": 3, "pynamicalsys": 40}
MOST_MEMORY_MB = 1000


def timed(function, *arguments):
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def in_batches(function, size):
    def run(r, b):
        parts = [function(r[i : i + size], b[i : i + size]) for i in range(0, r.size, size)]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    return run


def fastest_batching(function, r, b):
    """The baseline gets whichever batch size suits it best on this machine."""
    seconds = {}
    for size in (256, 1024, 4096, r.size):
        function(r[:size], b[:size])
        seconds[size] = min(timed(in_batches(function, size), r, b)[0] for _ in range(2))
    return in_batches(function, min(seconds, key=seconds.get))


def peak_memory_mb(folder):
    """Of the whole command on the full plane, with its kernels compiled from nothing."""
    command = [sys.executable, "-m", "scanner", "scan", JOB, "-q", "--device", "cpu"]
    environment = os.environ | {"SCANNER_CACHE_DIR": str(folder / "cache")}
    subprocess.run([*command, "-o", folder / "full.h5"], check=True, env=environment)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6


def processor():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def compare(folder, rounds):
    """Microseconds a cell for each contender in each round, and each baseline's agreement."""

    def scan():
        return scanner.scan(JOB, folder / "plane.h5", axes=AXES, overwrite=True, device="cpu")

    result = scan()
    i, j = np.random.default_rng(0).integers(0, SIDE, (2, 16384))
    r, b = result["r"][i], result["b"][j]
    period, exponent = result["period"][i, j], result["lyapunov"][i, j]
    contenders = {
        "plain jit(vmap)": (fastest_batching(baselines.plain_jax(), r, b), r.size),
        "pynamicalsys": (baselines.pynamicalsys(), 1024),
    }
    contenders["pynamicalsys"][0](r[:2], b[:2])

    costs = {name: [] for name in ("scanner", *contenders)}
    agreement = {}
    for _ in range(rounds):
        costs["scanner"].append(timed(scan)[0] / SIDE**2 * 1e6)
        for name, (function, cells) in contenders.items():
            seconds, (periods, exponents) = timed(function, r[:cells], b[:cells])
            costs[name].append(seconds / cells * 1e6)
            agreement[name] = (
                np.mean(periods == period[:cells]),
                np.median(np.abs(exponents - exponent[:cells])),
            )
    return costs, agreement


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    jax.config.update("jax_platforms", "cpu")
    with tempfile.TemporaryDirectory() as name:
        memory = peak_memory_mb(Path(name))
        costs, agreement = compare(Path(name), rounds)

    print(f"{processor()}, one core; Python {platform.python_version()}, JAX {jax.__version__}")
    print(f"scanner: {statistics.median(costs['scanner']):.1f} µs a cell")
    is_met = memory < MOST_MEMORY_MB
    for name, target in TARGETS.items():
        ratios = np.divide(costs[name], costs["scanner"])
        is_met &= np.median(ratios) >= target
        print(
            f"{name}: {statistics.median(costs[name]):.1f} µs a cell; the scanner is "
            f"{np.median(ratios):.1f} times as fast ({ratios.min():.1f} to {ratios.max():.1f}; "
            f"target {target}). Same period in {agreement[name][0]:.1%} of cells; "
            f"median exponent difference {agreement[name][1]:.1e}"
        )
    print(f"peak memory at 1024 x 1024: {memory:.0f} MB (target: under {MOST_MEMORY_MB})")
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
