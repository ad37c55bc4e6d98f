"""How often a scan of a flow with switches, events or brief stimuli is wrong, at default settings.

    python benchmarks/switching.py [--side N] [WORD ...]

The words choose planes by name. The judge is SciPy, restarted at each switch and event.

    A period is false      if the judge, put on the scanner's cycle, does not come back after its
                           length, comes back after a part of it, or finds that it repels. The same
                           goes for a steady state.
    A stimulus is lost     if the first variable's greatest value on that cycle is not the judge's.
    A cycle's exponent     is held against the judge's multiplier, from differences of its runs.
    A chaotic exponent     is held against two of the judge's orbits, in a few cells of each plane.
"""

import argparse
import logging
import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from switching_judge import ChatterError, run
from switching_planes import PLANES

CHAOTIC_CELLS, CHAOTIC_RETURNS = 3, 400
SAME = 1e-4  # of the state's size; a long cycle amplifies the scanner's error in its point
GOALS = {"false": 0, "lost": 0, "undecided": 0.02, "beyond": 0.015}


class Cell(NamedTuple):
    plane: str
    values: tuple[float, ...]  # of the axes
    regime: str
    period: int
    return_time: float
    exponent: float
    error: float
    highest: float
    point: np.ndarray
    phase: float


def scanned(name, side):
    """Runs the scan's own measures. A result would not hold the phase of a sample."""
    from scanner.backend.pool import cpu_engine
    from scanner.job.reading import read_job
    from scanner.measures.base import Known, Pass, Passes, compute_all
    from scanner.measures.orbit.fates import Fates
    from scanner.measures.orbit.settings import Regime

    job = read_job(PLANES[name].job(side), {})
    engine, size, found = cpu_engine(job.model, "float64"), len(job.model.shown), {}
    places = np.arange(job.size)
    for which in (Pass.FIRST, Pass.SECOND):
        known, indices = Known(), np.unravel_index(places, job.shape)
        compute_all(engine, job.measures, job.cells(indices), known, which)
        names = ("period", "return_time", "lyapunov", "lyapunov_error", f"max_{job.model.shown[0]}")
        for i, point in enumerate(engine.fetch(known[Fates].point).T):
            values = tuple(axis.values[at[i]] for axis, at in zip(job.axes, indices, strict=True))
            regime = Regime(known.fields["regime"][i]).name.lower()
            fields, phase = (known.fields[n][i].item() for n in names), point[size:-1].sum()
            found[places[i]] = Cell(name, values, regime, *fields, point[:size], phase)
        if not (places := places[known[Passes].cells & Pass.SECOND > 0]).size:
            break
    return list(found.values())


def multiplier(system, state, time, length):
    """Returns the leading one's modulus, and the doubt in it."""
    found = []
    for share in (2e-6, 1e-6):
        shifts = np.diag(share * np.maximum(np.abs(state), 1e-3 * np.abs(state).max()))
        ends = [
            [run(system, state + w * d, time, time + length).state for w in (1, -1)] for d in shifts
        ]
        matrix = np.array([a - b for a, b in ends]).T / (2 * shifts.diagonal())
        moduli = np.linalg.eigvals(matrix)
        if system.period == math.inf:  # without the one along the orbit
            moduli = np.delete(moduli, np.abs(moduli - 1).argmin())
        found.append(np.abs(moduli).max())
    return found[0], 2 * abs(found[0] - found[1]) + 1e-6


def judged_cycle(cell, system, time):
    length = cell.period * cell.return_time
    # The sample itself may lie right on a jump.
    state, time = run(system, cell.point, time, time + 0.37 * length).state, time + 0.37 * length
    lap, size = run(system, state, time, time + length), np.abs(cell.point).max()

    def is_back(part):
        turns = length / part / system.period
        gap = np.abs(run(system, state, time, time + length / part).state - state).max()
        return abs(turns - round(turns)) < 1e-5 and gap < SAME / part**8 * max(
            size, abs(lap.high[0])
        )

    modulus, doubt = multiplier(system, state, time, length)
    is_true = is_back(1) and modulus < 1 + doubt
    is_true &= not any(is_back(k) for k in range(2, cell.period + 1) if cell.period % k == 0)
    with np.errstate(invalid="ignore"):
        low, high = np.exp(np.minimum((cell.exponent + np.array([-3, 3]) * cell.error) * length, 9))
    return {
        "false": not is_true,
        "lost": abs(lap.high[0] - cell.highest) > 1e-3 * max(size, abs(cell.highest)),
        "exponents": cell.error < math.inf,
        "beyond": modulus < low - doubt or modulus > high + doubt,
    }


def judged_chaos(cell, system, time):
    """The judge's error comes from the scatter of ten parts of its run."""
    state, time = run(system, cell.point, time, time + 0.37).state, time + 0.37
    gap, growths = 1e-8 * np.abs(state).max(), []
    other = state + gap / math.sqrt(len(state))
    for _ in range(CHAOTIC_RETURNS + 10):
        state, other = (run(system, x, time, time + cell.return_time).state for x in (state, other))
        growths.append(np.linalg.norm(other - state) / gap)
        time, other = time + cell.return_time, state + (other - state) / growths[-1]
    parts = np.log(growths[10:]).reshape(10, -1).mean(axis=1) / cell.return_time
    error = math.hypot(cell.error, parts.std(ddof=1) / math.sqrt(10))
    return {"exponents": 1, "beyond": abs(parts.mean() - cell.exponent) > 3 * error}


def judged(cell):
    system = PLANES[cell.plane].system(*cell.values)
    time = cell.phase * system.period if cell.phase else 0.0
    if cell.regime == "steady":
        end = run(system, cell.point + 1e-7, time, time + 50).state
        found = {"false": np.abs(end - cell.point).max() > 1e-5}
    else:
        try:
            found = (judged_cycle if cell.period else judged_chaos)(cell, system, time)
        except ChatterError:  # a chaotic orbit may come to that later than the scan's did
            found = {"false": cell.period > 0}
    if any(found.get(fault) for fault in GOALS):
        print("  ", [key for key in GOALS if found.get(key)], cell, file=sys.stderr)
    return Counter({key: int(value) for key, value in found.items()})


def print_row(name, counts):
    print(
        f"{name:22}{counts['cells']:6}{counts['periodic']:10}{counts['false']:7}{counts['lost']:6}"
        f"{counts['undecided']:11}{counts['beyond']:11} of {counts['exponents']}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--side", type=int, default=10)
    options, total = parser.parse_args(), Counter()
    logging.disable()
    print(f"{'Plane':22} cells  periodic  false  lost  undecided  beyond three errors")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in (name for name in PLANES if any(word in name for word in options.words)):
            cells = scanned(name, options.side)
            chaotic = [cell for cell in cells if cell.regime == "chaotic"]
            tried = [cell for cell in cells if cell.period or cell.regime == "steady"]
            tried += chaotic[:: max(1, len(chaotic) // CHAOTIC_CELLS)][:CHAOTIC_CELLS]
            counts = sum(pool.map(judged, tried), Counter(cell.regime for cell in cells))
            counts["cells"] = len(cells)
            print_row(name, counts)
            total += counts
    print_row("All", total)
    shares = {"undecided": total["cells"], "beyond": total["exponents"]}
    return int(any(total[key] > goal * shares.get(key, 0) for key, goal in GOALS.items()))


if __name__ == "__main__":
    sys.exit(main())
