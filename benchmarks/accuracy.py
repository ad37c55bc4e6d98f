"""The scanner's periods against a long plain run, on random cells of the reference plane.

python benchmarks/accuracy.py [--cells N] [--precision float32]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from reference import judge

import scanner

JOB = Path(__file__).parents[1] / "jobs" / "reference-plane.toml"
MOST_WRONG, MOST_FALSE = 0.02, 0.0005


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cells", type=int, default=50_000)
    parser.add_argument("--precision", default="float64")
    options = parser.parse_args()

    result = scanner.scan(JOB, precision=options.precision)
    chosen = np.random.default_rng(0).choice(1024**2, options.cells, replace=False)
    i, j = np.unravel_index(chosen, (1024, 1024))
    for name, score in judge(result["r"][i], result["b"][j], result["period"][i, j]).items():
        wrong, false = score.wrong / score.periodic, score.false / score.cells
        print(
            f"{name}: {score.wrong} of {score.periodic} periodic cells wrong ({wrong:.2%}), "
            f"{score.false} of {score.cells} cells with a false period ({false:.3%})"
        )
    print(f"undecided: {result.info()['regimes']['undecided']:.2%} of the plane")
    return 0 if wrong <= MOST_WRONG and false <= MOST_FALSE else 1


if __name__ == "__main__":
    sys.exit(main())
