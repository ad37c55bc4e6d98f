"""The scanner's answers at default settings, against long plain runs that share no code with it.

python benchmarks/accuracy.py [PLANE ...] [--points N] [--cells N] [--precision P] [--backend B]
                             [--transient N]

Random cells of the reference plane are judged by their periods. Every cell of the planes in
`suite.py` is judged by its period, regime and exponent.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from long_run import SIGNED, long_run, rounding_can_give
from reference import judge
from suite import PLANES

import scanner
from scanner.common.wording import aligned

JOB = Path(__file__).parents[1] / "jobs" / "reference-plane.toml"
MOST_MISSED, MOST_FALSE, MOST_UNDECIDED, MOST_BEYOND = 0.005, 0.0005, 0.02, 0.015


class Score(NamedTuple):
    """Counts of cells."""

    cells: int
    undecided: int
    cycles: int  # by the long run
    missed: int  # of those, given no period
    false: int  # given a period that the long run does not find, however its start is rounded
    wrong_regime: int  # but for those missed or false
    chaotic: int  # by both
    beyond: int  # of those, more than three errors from the long run's exponent
    far: int  # of those, further from it than 0.08


def score(result, plane):
    a, b = (axis.ravel() for axis in np.meshgrid(*result.axes.values(), indexing="ij"))
    truth = long_run(plane, a, b)
    regime = np.array(result.classes("regime"))[result["regime"].ravel()]
    period, exponent, error = (result[n].ravel() for n in ("period", "lyapunov", "lyapunov_error"))
    # Next to a bifurcation the long run has not settled either.
    is_unsettled = (np.abs(truth.exponent) < SIGNED) & (truth.regime != "neutral")
    is_judged = (truth.regime != "") & ~(is_unsettled & (period > 0))
    missed = (truth.period > 0) & (period == 0)
    false = (period > 0) & (period != truth.period) & is_judged
    false[false] = ~rounding_can_give(plane, a[false], b[false], period[false])
    agrees = regime == truth.regime
    wrong = is_judged & ~agrees & (regime != "undecided") & ~missed & (period == truth.period)
    chaotic, gap = agrees & (regime == "chaotic"), np.abs(exponent - truth.exponent)
    beyond = chaotic & (gap > 3 * np.hypot(error, truth.error))
    masks = (
        regime == "undecided",
        truth.period > 0,
        missed,
        false,
        wrong,
        chaotic,
        beyond,
        chaotic & (gap > 0.08),
    )
    return Score(regime.size, *(int(mask.sum()) for mask in masks))


def row(name, found):
    return [
        name,
        f"{found.undecided / found.cells:.1%}",
        f"{found.missed} of {found.cycles}",
        *map(str, (found.false, found.wrong_regime)),
        f"{found.beyond} of {found.chaotic}",
        str(found.far),
    ]


HEADS = ["", "undecided", "missed", "false", "wrong regime", "beyond 3 errors", "off by 0.08"]


def check_suite(names, points, options):
    scores = {}
    for name in names:
        result = scanner.scan(PLANES[name].job(points), **options)
        scores[name] = score(result, PLANES[name])
    total = scores["all"] = Score(*map(sum, zip(*scores.values(), strict=True)))
    print(*aligned([HEADS, *(row(*item) for item in scores.items())]), sep="\n")
    is_honest = total.beyond <= MOST_BEYOND * total.chaotic
    return is_honest and not total.false and total.undecided <= MOST_UNDECIDED * total.cells


def check_reference(cells, options):
    scanner.scan(JOB, axes={"r": [1, 1.5, 2]}, **options)  # compiles
    began = time.perf_counter()
    result = scanner.scan(JOB, **options)
    print(f"the scan took {time.perf_counter() - began:.1f} s")
    chosen = np.random.default_rng(0).choice(1024**2, cells, replace=False)
    i, j = np.unravel_index(chosen, (1024, 1024))
    for name, found in judge(result["r"][i], result["b"][j], result["period"][i, j]).items():
        wrong, false = found.wrong / found.periodic, found.false / found.cells
        print(
            f"{name}: {found.wrong} of {found.periodic} periodic cells wrong ({wrong:.2%}), "
            f"{found.false} of {found.cells} cells with a false period ({false:.3%})"
        )
    print(f"undecided: {result.info()['regimes']['undecided']:.2%} of the plane")
    return wrong <= MOST_MISSED and false <= MOST_FALSE


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    every = ["reference", *PLANES]
    parser.add_argument("planes", nargs="*", metavar="PLANE", help=f"of {', '.join(every)}")
    parser.add_argument("--points", type=int, default=40, help="along each axis of the suite")
    parser.add_argument("--cells", type=int, default=50_000, help="of the reference plane")
    parser.add_argument("--precision", default="float64")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--transient", type=int, help="in place of the default")
    given = parser.parse_args()
    if unknown := set(given.planes) - set(every):
        parser.error(f"unknown plane '{unknown.pop()}'")

    options = {"precision": given.precision, "backend": given.backend}
    options |= {"orbit": {"transient": given.transient}} if given.transient else {}
    chosen, passed = given.planes or every, []
    if "reference" in chosen:
        passed.append(check_reference(given.cells, options))
    if names := [name for name in chosen if name in PLANES]:
        passed.append(check_suite(names, given.points, options))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
