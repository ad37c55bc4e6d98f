"""What each further measure adds to the reference plane's cost, and the entropies against antropy.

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
ROUNDS = 5
TWO_TESTS = {"only": ["zero_one", "permutation_entropy"]}
# Each has its tables, and the greatest share of the plain scan's time that it may add.
ADDITIONS = {
    "rotation": ({"measure": "rotation"}, 0.5),
    "the spectrum": ({"measure": "spectrum"}, 0.6),
    "one quantity": ({"quantities": {"high": "x >= 3"}}, 0.15),
    "the 0-1 test with permutation entropy": (
        {"measure": "complexity", "complexity": TWO_TESTS},
        1,
    ),
    "all of complexity": ({"measure": "complexity"}, np.inf),
    "peaks": ({"measure": "peaks"}, np.inf),
}


def costs():
    jobs = {"": {}} | {name: tables for name, (tables, _) in ADDITIONS.items()}
    seconds = {name: [] for name in jobs}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(1 + ROUNDS):  # the first round compiles
            for name, tables in jobs.items():
                began = time.perf_counter()
                scanner.scan(JOB, Path(folder, "plane.h5"), axes=AXES, overwrite=True, **tables)
                seconds[name].append(time.perf_counter() - began)
    is_met = True
    for name, (_, most) in ADDITIONS.items():
        shares = np.divide(seconds[name], seconds[""])[1:] - 1
        goal = f"; the goal is {most:.0%}" if most < np.inf else ""
        print(
            f"{name} adds {np.median(shares):.0%} ({shares.min():.0%} to {shares.max():.0%}){goal}"
        )
        is_met &= np.median(shares) <= most
    return is_met


def against_antropy():
    """The trajectory starts where the series does. Both are taken along a line of the plane."""
    import antropy

    axes, points = {"r": {"from": 1, "to": 2, "points": 60}, "b": [0.005]}, {"points": 1024}
    result = scanner.scan(JOB, axes=axes, measure=["complexity", "trajectory"], trajectory=points)
    moves = result["period"].ravel() == 0  # on a cycle, rounding would break the ties
    known = [
        (
            antropy.perm_entropy(x, 4, normalize=True),
            antropy.spectral_entropy(x, 1, "fft", normalize=True),
            antropy.sample_entropy(x),
        )
        for x in np.ascontiguousarray(result["trajectory_x"][moves, 0])
    ]
    own = [result[f"{name}_entropy"][moves, 0] for name in ("permutation", "spectral", "sample")]
    worst = np.abs(np.transpose(own) - known).max()
    print(f"The entropies of {moves.sum()} cells are within {worst:.0e} of antropy's")
    return worst < 1e-9


if __name__ == "__main__":
    sys.exit(not all([against_antropy(), costs()]))
