"""OpenCL, and XLA's path for a GPU, against the CPU: on every built-in map, with every measure.

    python benchmarks/agreement.py [--side N] [--backend opencl|xla] [--model NAME]

Both run on the CPU here. A cell whose period differs counts as explained if rounding decides it:
the CPU itself finds another period from a start that is moved by a few parts in 1e14.
"""

import argparse
import sys

import numpy as np
from lockstep import on_gpu_path

import scanner
from scanner.backend.xla import device as xla
from scanner.model.model import as_map

LEAST_SAME, NUDGES = 0.995, 512
PLANES = {
    "logistic": {"r": (2.5, 4), "x": (0.05, 0.95)},
    "henon": {"a": (0, 2), "b": (-0.5, 0.5)},
    "circle": {"omega": (0, 1), "K": (0, 2)},
    "host-parasitoid": {"r": (1, 2), "b": (0.0025, 0.01)},
    "budmoth-spray": {"q": (0, 1), "theta": (0, 1)},
    "budmoth-multispray": {"r": (1, 6), "c": (0.05, 0.8)},
    "budmoth-holling": {"r": (140, 340), "b": (0.3, 0.7)},
    "budmoth-ivlev": {"r": (140, 380), "b": (0.3, 0.7)},
    "spruce-aphid": {"h": (0.1, 0.6), "delta": (0.8, 1.2)},
}
CLASSES = ("regime", "rotation_q", "hyperchaos", "stability", "paradox", "coexisting")


def is_small_map(model):
    """`large.py` compares the back ends on a model with sites."""
    return not as_map(model).flow and "indices" not in model.describe()["model"]


def job_for(name, side):
    model, (dose, _) = scanner.list_models()[name], PLANES[name]
    measures = ["spectrum", "paradox", "coexistence", "trajectory"]
    return {
        "model": name,
        "axes": {n: {"from": a, "to": b, "points": side} for n, (a, b) in PLANES[name].items()},
        "measure": measures + ["rotation"] * (name != "logistic"),
        "paradox": {"of": model.variables[0], "dose": dose},
        "coexistence": {"starts": 2},
        "trajectory": {"points": 4},
    }


def is_decided_by_rounding(result, place):
    name, axes = result.job["model"]["name"], result.job["axes"]
    held = {axis: float(result[axis][index]) for axis, index in zip(axes, place, strict=True)}
    variable, start = next(iter(scanner.list_models()[name].describe()["start"].items()))
    start = f"({held.pop(variable, start)})*(1 + 1e-14*nudge)"
    nudged = scanner.scan(
        {"model": name, "parameters": held, "start": {variable: start}, "orbit": {"basins": False}},
        axes={"nudge": range(NUDGES)},
    )
    return np.unique(nudged["period"]).size > 1


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=32)
    parser.add_argument("--backend", choices=("opencl", "xla"), action="append")
    parser.add_argument("--model", choices=PLANES, action="append")
    given, is_met = (
        parser.parse_args(),
        set(PLANES) == {n for n, x in scanner.list_models().items() if is_small_map(x)},
    )
    xla.WIDTHS = (1024,)  # each further width would double the compile time
    print("same period; cells that differ, and unexplained; the least agreement of another class")
    for name in given.model or PLANES:
        job = job_for(name, given.side)
        wanted = scanner.scan(job, device="cpu")
        for backend in given.backend or ("opencl", "xla"):
            with on_gpu_path(backend):
                found = scanner.scan(job)
            places = np.argwhere(found["period"] != wanted["period"])
            unexplained = sum(not is_decided_by_rounding(wanted, place) for place in places)
            same = 1 - len(places) / given.side**2
            least, field = min(
                (np.mean(found[f] == wanted[f]), f) for f in CLASSES if f in found.fields
            )
            counts = f"{same:8.2%}{len(places):4}{unexplained:4}"
            print(f"{name:20}{backend:8}{counts}{least:9.2%} {field}", flush=True)
            is_met &= same >= LEAST_SAME and not unexplained
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
