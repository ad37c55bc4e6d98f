"""Large models: the time and memory of a first scan, and a ring of maps against NumPy.

    python benchmarks/large.py [compiling] [ring] [opencl]

A first scan is a whole command with an empty cache and a few cells. Its CPU time includes the
processes that compile for it, and is the best of three rounds in which all the jobs take turns.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import scanner

ROUNDS, SITES, SIDE, STEPS, MAX_PERIOD = 3, 100, 64, 2000, 64
LEAST_OVER_NUMPY, LEAST_AGREEMENT = 10, 0.995


def span(first, last, points):
    return {"from": first, "to": last, "points": points}


def neuron(points):
    """An oscillator with six gates, which act back on it weakly."""
    feedback = "0.001 (g1 g2 open(u, 0.5)^3 - g3 g4 open(u, 0.7) + g5 g6 open(w, 0.1))"
    equations = {
        "du/dt": f"mu u - 2 w - u (u^2 + w^2) + {feedback}",
        "dw/dt": "mu w + 2 u - w (u^2 + w^2)",
    }
    for k, half in enumerate((-0.5, -0.3, -0.1, 0.1, 0.2, 0.3), 1):
        equations[f"dg{k}/dt"] = f"(open(u, {half}) - g{k})/wait(u, {k / 10})"
    let = {
        "open(x, c)": "1/(1 + exp((c - x)/0.4))",
        "wait(x, c)": "0.2 + 1/(exp((x - c)/0.7) + exp((c - x)/0.9))",
    }
    start = {"u": 0.5, "w": 0} | {f"g{k}": 0 for k in range(1, 7)}
    axes = {"mu": span(1, 2, points)}
    return {"model": {"equations": equations, "let": let}, "axes": axes, "start": start}


def lorenz_96(count):
    """Every equation is typed out."""
    x = [f"x{k}" for k in range(count)]
    rates = {
        f"d{x[k]}/dt": f"({x[(k + 1) % count]} - {x[k - 2]}) {x[k - 1]} - {x[k]} + r"
        for k in range(count)
    }
    start = {name: 0.3 + k / 1000 for k, name in enumerate(x)}
    return {"model": {"equations": rates}, "axes": {"r": span(0.5, 8, 8)}, "start": start}


def series(terms):
    text = " + ".join(f"sin({k} x + y)/{k * k}" for k in range(1, terms + 1))
    equations = {"x": f"r x (1 - x) + ({text})/1000", "y": "0.3 x"}
    start = {"x": 0.3, "y": 0.1}
    return {"model": {"equations": equations}, "axes": {"r": [3.2, 3.9]}, "start": start}


def typed_ring(count):
    near = "0.7 f(x{}) + 0.15 (f(x{}) + f(x{}))"
    equations = {f"x{k}": near.format(k, (k - 1) % count, (k + 1) % count) for k in range(count)}
    model = {"equations": equations, "let": {"f(u)": "r u (1 - u)"}}
    start = {f"x{k}": 0.3 + 0.01 * np.sin(k + 1) for k in range(count)}
    return {"model": model, "axes": {"r": [3.2, 3.9]}, "start": start}


def ring(count, axes=None):
    return {"model": "logistic-ring", "parameters": {"N": count}, "axes": axes or {"r": [3.2, 3.9]}}


FIRST_SCANS = {
    "Hénon": {"model": "henon", "axes": {"a": span(0, 1.4, 8), "b": span(0, 0.3, 8)}},
    "Rössler": {"model": "rossler", "axes": {"c": span(2, 6, 8)}},
    "neuron of 8": neuron(2),
    "Lorenz-96 of 20": lorenz_96(20),
    **{f"{count} terms": series(count) for count in (20, 200, 2000)},
    **{f"{count} typed sites": typed_ring(count) for count in (6, 60, 600)},
    **{f"{count} indexed sites": ring(count) for count in (40, 400, 4096)},
}
# The greatest ratio of each first scan's time to another's. The last leaves room for the 4,000
# steps themselves, which do grow with the sites.
GOALS = [
    ("Rössler", "Hénon", 2),
    ("neuron of 8", "Hénon", 4),
    ("Lorenz-96 of 20", "Hénon", 4),
    ("200 terms", "20 terms", 10),
    ("2000 terms", "200 terms", 10),
    ("60 typed sites", "6 typed sites", 10),
    ("600 typed sites", "60 typed sites", 10),
    ("400 indexed sites", "40 indexed sites", 1.2),
    ("4096 indexed sites", "40 indexed sites", 1.5),
]
_CHILD = """
import gc, json, sys
gc.set_threshold(1_000_000)  # as the command does
import scanner
sys.exit(scanner.scan(json.load(sys.stdin), device="cpu").info()["backend"] != "native")
"""


def first_scan(job):
    """Returns the seconds of CPU and of the clock, and the peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        began, environment = time.perf_counter(), os.environ | {"SCANNER_CACHE_DIR": folder}
        child = subprocess.Popen(
            [sys.executable, "-c", _CHILD], stdin=subprocess.PIPE, env=environment
        )
        with child.stdin:
            child.stdin.write(json.dumps(job).encode())
        _, status, usage = os.wait4(child.pid, 0)
    if child.returncode is None and status:
        sys.exit("A scan failed, or was not native.")
    return usage.ru_utime + usage.ru_stime, time.perf_counter() - began, usage.ru_maxrss / 1000


def compiling():
    rounds = [[first_scan(job) for job in FIRST_SCANS.values()] for _ in range(ROUNDS)]
    best = dict(zip(FIRST_SCANS, np.min(rounds, axis=0), strict=True))
    print(f"{'First scan':22}{'CPU, s':>8}{'clock, s':>10}{'MB':>7}")
    for name, (cpu, clock, memory) in best.items():
        print(f"{name:22}{cpu:8.1f}{clock:10.1f}{memory:7.0f}")
    is_met = True
    for name, other, most in GOALS:
        cpu, _, memory = best[name] / best[other]
        print(
            f"{name} over {other}: {cpu:.2f} times the CPU, {memory:.2f} the memory (goal {most})"
        )
        is_met &= max(cpu, memory) <= most
    return is_met


def ring_in_numpy(r, eps):
    """Returns the periods and the exponents. It is written for speed, within what NumPy allows."""
    x = np.repeat(0.3 + 0.01 * np.sin(np.arange(1.0, SITES + 1))[:, None], r.size, axis=1)
    own, shared, padded = 1 - eps, eps / 2, np.empty((SITES + 2, r.size))

    def mixed(values):
        padded[1:-1], padded[0], padded[-1] = values, values[-1], values[0]
        found = padded[:-2] + padded[2:]
        found *= shared
        values *= own
        found += values
        return found

    for _ in range(STEPS):
        x = mixed(r * x * (1 - x))
    tangent, growth = np.random.default_rng(0).normal(size=x.shape), np.zeros(r.size)
    total, low, high, period = np.zeros_like(x), x.copy(), x.copy(), np.zeros(r.size, int)
    for step in range(STEPS):
        x, tangent = mixed(r * x * (1 - x)), mixed(r * (1 - 2 * x) * tangent)
        total += x
        np.minimum(low, x, out=low)
        np.maximum(high, x, out=high)
        if step % 8 == 7:
            length = np.sqrt(np.einsum("ij,ij->j", tangent, tangent))
            tangent /= length
            growth += np.log(length)
    anchor = x
    for lag in range(1, MAX_PERIOD + 1):
        x = mixed(r * x * (1 - x))
        period[(period == 0) & (np.abs(x - anchor).max(axis=0) < 1e-7)] = lag
    return period, growth / STEPS


def ring_in_plain_numpy(r, eps):
    """Returns the exponents. It is vectorised as a researcher would first write it."""
    x, r, eps = (
        np.tile(0.3 + 0.01 * np.sin(np.arange(1.0, SITES + 1)), (r.size, 1)),
        r[:, None],
        eps[:, None],
    )

    def mixed(values):
        return (1 - eps) * values + eps / 2 * (np.roll(values, 1, 1) + np.roll(values, -1, 1))

    for _ in range(STEPS):
        x = mixed(r * x * (1 - x))
    tangent, growth = np.random.default_rng(0).normal(size=x.shape), 0
    for _ in range(STEPS):
        x, tangent = mixed(r * x * (1 - x)), mixed(r * (1 - 2 * x) * tangent)
        length = np.linalg.norm(tangent, axis=1, keepdims=True)
        tangent, growth = tangent / length, growth + np.log(length)
    return growth / STEPS


def timed(work):
    began = time.perf_counter()
    found = work()
    return time.perf_counter() - began, found


def against_numpy():
    """Tuned NumPy is timed on the whole plane at once, and in blocks that fit the cache."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    job = ring(SITES, {"r": span(3.4, 4, SIDE), "eps": span(0, 0.6, SIDE)})
    result = scanner.scan(job, device="cpu")
    r, eps = (x.ravel() for x in np.meshgrid(*result.axes.values(), indexing="ij"))

    def in_blocks(size):
        parts = [ring_in_numpy(r[i : i + size], eps[i : i + size]) for i in range(0, r.size, size)]
        return [np.concatenate(x) for x in zip(*parts, strict=True)]

    own = min(timed(lambda: scanner.scan(job, device="cpu"))[0] for _ in range(ROUNDS))
    (whole, (period, exponent)), (blocked, _) = (
        timed(lambda n=n: in_blocks(n)) for n in (r.size, 128)
    )
    plain = timed(lambda: ring_in_plain_numpy(r, eps))[0]
    os.sched_setaffinity(0, cores)
    print(f"A ring of {SITES} on {SIDE} x {SIDE} cells, on one core: {own:.2f} s")
    print(f"Plain NumPy takes {plain:.1f} s, {plain / own:.1f} times as long")
    print(f"Tuned, it takes {whole:.1f} s, {whole / own:.1f} times (goal {LEAST_OVER_NUMPY})")
    print(f"In blocks of 128 cells it takes {blocked:.1f} s, {blocked / own:.1f} times as long")
    found, is_chaotic = result["period"].ravel(), (result["regime"] == 4).ravel()
    gaps = np.abs(result["lyapunov"].ravel() - exponent)[is_chaotic]
    print(
        f"Of NumPy's {np.sum(period > 0)} periods, {np.sum((found == period) & (period > 0))} agree"
    )
    print(f"In chaos, the exponents differ by a median of {np.median(gaps):.1g}")
    return whole / own >= LEAST_OVER_NUMPY


def through_opencl():
    """With AVX-512 the native code has an exponential of its own, so a cell may differ."""
    is_met = True
    jobs = {
        "ring": ring(SITES, {"r": span(3.4, 4, 32), "eps": span(0, 0.6, 32)}),
        "neuron": neuron(32),
    }
    for name, job in jobs.items():
        native, other = (scanner.scan(job, device="cpu", backend=x) for x in ("native", "opencl"))
        same = np.mean(native["period"] == other["period"])
        print(
            f"The {name} through {other.info()['backend']}: {same:.1%} of the periods are the same"
        )
        is_met &= same >= LEAST_AGREEMENT and other.info()["backend"] == "opencl"
    return is_met


if __name__ == "__main__":
    parts = {"compiling": compiling, "ring": against_numpy, "opencl": through_opencl}
    sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))  # noqa: C419 - all must run
