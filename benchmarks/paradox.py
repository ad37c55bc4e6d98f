"""The 1024 x 1024 paradox plane: its agreement with a bracketing solver, and its cost a cell.

python benchmarks/paradox.py
"""

import sys
import tempfile
import time
from pathlib import Path

import bracketing
import numpy as np

import scanner

JOBS = Path(__file__).parents[1] / "jobs"
PLANES = {
    "paradox": (JOBS / "budmoth-spray.toml", {"measure": "paradox"}),
    "orbit": (JOBS / "reference-plane.toml", {}),
}
ROUNDS = 3


def main():
    seconds = {name: [] for name in PLANES}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(1 + ROUNDS):  # the first round compiles
            for name, (job, tables) in PLANES.items():
                began = time.perf_counter()
                scanner.scan(job, Path(folder, f"{name}.h5"), overwrite=True, **tables)
                seconds[name].append(time.perf_counter() - began)
        result = scanner.open_result(Path(folder, "paradox.h5"))
        theta, q = np.meshgrid(result["theta"], result["q"], indexing="ij")
        wanted = bracketing.paradox(result.job["parameters"]["r"], theta, q)
        found = {name: result[name] for name in wanted}

    differing = int((found["paradox"] != wanted["paradox"]).sum())
    print(f"cells whose class differs from the bracketing solver's: {differing} of {q.size:,}")
    for name in ("equilibrium_N", "sensitivity", "hormesis"):
        error = np.abs(found[name] - wanted[name]) / (1 + np.abs(wanted[name]))
        print(f"greatest difference in {name}: {np.nanmax(error):.1e}")
    ratios = np.divide(seconds["paradox"], seconds["orbit"])[1:]
    print(
        f"cost a cell, over the reference plane's orbit scan: {np.median(ratios):.2f} "
        f"({ratios.min():.2f} to {ratios.max():.2f}; target 1 at most)"
    )
    return 0 if differing == 0 and np.median(ratios) <= 1 else 1


if __name__ == "__main__":
    sys.exit(main())
