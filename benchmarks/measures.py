"""What each further measure adds to the reference plane's cost.

python benchmarks/measures.py
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import scanner

JOB = Path(__file__).parents[1] / "jobs" / "reference-plane.toml"
AXES = {"r": {"from": 1, "to": 2, "points": 384}, "b": {"from": 0.0025, "to": 0.01, "points": 384}}
ROUNDS = 7
MOST_FOR_ROTATION = 0.5


def main():
    seconds = {name: [] for name in ("orbit", "rotation", "spectrum")}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(1 + ROUNDS):  # the first round compiles
            for name, taken in seconds.items():
                began = time.perf_counter()
                scanner.scan(JOB, Path(folder, "plane.h5"), axes=AXES, measure=name, overwrite=True)
                taken.append(time.perf_counter() - began)
    plain = seconds.pop("orbit")
    added = {name: np.divide(taken, plain)[1:] - 1 for name, taken in seconds.items()}
    for name, shares in added.items():
        print(f"{name} adds {np.median(shares):.0%} ({shares.min():.0%} to {shares.max():.0%})")
    print(f"target for rotation: {MOST_FOR_ROTATION:.0%} at most")
    return 0 if np.median(added["rotation"]) <= MOST_FOR_ROTATION else 1


if __name__ == "__main__":
    sys.exit(main())
