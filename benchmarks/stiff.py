"""Stiff flows: two known periods, a plane against SciPy's Radau, and speed against other solvers.

    python benchmarks/stiff.py [periods] [plane] [speed]

The plane is the Oregonator's, at default settings. A cycle is false unless Radau, started beside
it, comes back after its period and no sooner. A steady state is false unless it is a stable root.

For speed, each solver takes the plane's cycles through ten returns on one core. The others only run
for the same time, which spares them the search for crossings. Each gets the loosest tolerance at
which its median error after one return is no greater than the scanner's. Compiling is left out.
"""

import os
import sys
import time
from multiprocessing import get_context

import numpy as np
from scipy.integrate import solve_ivp

import scanner

S, Q, SIDE, RETURNS = 77.27, 8.375e-6, 32, 10
MOST_ERROR, MOST_UNDECIDED, LEAST_SPEED = 1e-6, 0.02, 3
TOLERANCES = 10.0 ** -np.arange(5, 13.1, 0.5)
OREGONATOR = {
    "model": {
        "equations": {
            "dx/dt": "s (y - x y + x - q x^2)",
            "dy/dt": "(f z - y - x y)/s",
            "dz/dt": "w (x - z)",
        }
    },
    "parameters": {"s": S, "q": Q},
    "axes": {
        "f": {"from": 0.45, "to": 1.8, "points": SIDE},
        "w": {"from": 0.02, "to": 1, "points": SIDE},
    },
    "start": {"x": 1, "y": 2, "z": 3},
}
VAN_DER_POL = {
    "model": {"equations": {"dx/dt": "y", "dy/dt": "mu (1 - x^2) y - x"}},
    "axes": {"mu": [1000]},
    "start": {"x": 2, "y": 0},
}


def rates(t, state, f, w):
    x, y, z = state
    return S * (y - x * y + x - Q * x * x), (f * z - y - x * y) / S, w * (x - z)


def jacobian(t, state, f, w):
    x, y, _ = state
    return [[S * (1 - y - 2 * Q * x), S * (1 - x), 0], [-y / S, -(1 + x) / S, f / S], [w, 0, -w]]


def by_radau(state, end, values, tolerance, **options):
    given = {"args": tuple(values), "jac": jacobian, "rtol": tolerance, "atol": tolerance / 100}
    return solve_ivp(rates, (0, end), state, "Radau", **given, **options)


def periods():
    jobs = {302.85804: OREGONATOR | {"axes": {"f": [1], "w": [0.161]}}, 1614.40112: VAN_DER_POL}
    errors = [scanner.scan(job)["return_time"].item() / known - 1 for known, job in jobs.items()]
    print("Relative errors: the Oregonator {:.1e}, van der Pol {:.1e}".format(*errors))
    return np.abs(errors).max() < MOST_ERROR


def scanned():
    """Returns the result, and each cell's parameters and last sample."""
    result = scanner.scan(OREGONATOR, measure="trajectory", trajectory={"points": 1}, device="cpu")
    values = np.stack(np.meshgrid(*result.axes.values(), indexing="ij")).reshape(2, -1)
    return result, values, np.stack([result[f"trajectory_{x}"].ravel() for x in "xyz"])


def is_true(regime, period, return_time, values, point):
    if regime == "steady":
        matrix = np.array(jacobian(0, point, *values))
        is_root = np.abs(np.linalg.solve(matrix, rates(0, point, *values)) / point).max() < 1e-6
        return is_root and np.linalg.eigvals(matrix).real.max() < 0
    if not period:
        return regime != "divergent"  # every orbit of the Oregonator is bounded

    def peak(t, state, f, w):
        return state[2] - state[0]  # of z, whose rate is not stiff

    peak.direction, length = 1, period * return_time
    found = by_radau(point * (1 + 1e-4), 2.2 * length, values, 1e-7, events=peak)
    (times,), (states,) = found.t_events, found.y_events
    if len(times) <= period:
        return False
    gaps = np.abs(states[-1 - period : -1] / states[-1] - 1).max(axis=1)
    is_on_time = abs((times[-1] - times[-1 - period]) / length - 1) < 1e-4
    return is_on_time and gaps[0] < 1e-3 and (gaps[1:] > 1e-3).all()


def plane():
    result, values, points = scanned()
    regimes = np.array(result.classes("regime"))[result["regime"].ravel()]
    cells = zip(
        regimes, result["period"].flat, result["return_time"].flat, values.T, points.T, strict=True
    )
    with get_context("spawn").Pool() as pool:
        false = np.logical_not(pool.starmap(is_true, cells, 16))
    print(
        "The plane:",
        {str(x): int(n) for x, n in zip(*np.unique(regimes, return_counts=True), strict=True)},
    )
    print(f"False by Radau: {false.sum()}", *values.T[false][:5])
    return not false.any() and np.mean(regimes == "undecided") <= MOST_UNDECIDED


def by_lsoda():
    from numba import cfunc
    from numbalsoda import lsoda, lsoda_sig

    @cfunc(lsoda_sig)
    def own(t, u, found, p):
        found[0] = S * (u[1] - u[0] * u[1] + u[0] - Q * u[0] * u[0])
        found[1], found[2] = (p[0] * u[2] - u[1] - u[0] * u[1]) / S, p[1] * (u[0] - u[2])

    def run(state, end, values, tolerance):
        given = {"rtol": tolerance, "atol": tolerance / 100, "mxstep": 10**7}
        return lsoda(own.address, state, np.array([0, end]), values, **given)[0][-1]

    return run


def by_cvode():
    """Its only binding on PyPI calls back into Python for the rates."""
    from sksundae.cvode import CVODE

    def run(state, end, values, tolerance):
        def own(t, u, found):
            found[:] = rates(t, u.tolist(), *values.tolist())

        solver = CVODE(own, rtol=tolerance, atol=tolerance / 100, max_num_steps=10**7)
        return solver.solve([0, end / 2, end], state).y[-1]

    return run


def timed(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def speed():
    from scanner.backend.pool import cpu_engine
    from scanner.job.reading import read_job
    from scanner.measures.iterating import later

    result, values, points = scanned()
    os.sched_setaffinity(0, sorted(cores := os.sched_getaffinity(0))[:1])
    job, cycles = read_job(OREGONATOR, {}), np.flatnonzero(result["period"].ravel() == 1)
    engine, values = cpu_engine(job.model, "float64").implicit, values[:, cycles].T.copy()
    parameters = job.cells(np.unravel_index(cycles, job.shape)).parameters
    start = np.vstack([points[:, cycles], np.ones(len(cycles))])
    image = later(engine, parameters, start, 1)
    cells = list(zip(start[:-1].T.copy(), image[-1], values, strict=True))
    checked = slice(0, None, 64)
    exact = np.array([by_radau(*cell, 1e-12).y[:, -1] for cell in cells[checked]])

    def error(found):
        return np.median(np.abs(found / exact - 1).max(axis=1))

    own_error = error(image[:-1, checked].T)
    own = min(timed(lambda: later(engine, parameters, start, RETURNS)) for _ in range(3)) / len(
        cells
    )
    print(
        f"The scanner takes {1e6 * own / RETURNS:.0f} µs a return, at an error of {own_error:.1e}"
    )
    ratios = []
    for name, run, some in (("LSODA", by_lsoda(), cells[::4]), ("CVODE", by_cvode(), cells[::128])):
        errors = (error(np.array([run(*x, t) for x in cells[checked]])) for t in TOLERANCES)
        tolerance = next(
            (t for t, e in zip(TOLERANCES, errors, strict=True) if e <= own_error), 1e-13
        )

        def work(run=run, some=some, tolerance=tolerance):
            return [run(state, RETURNS * end, given, tolerance) for state, end, given in some]

        ratios.append(min(timed(work) for _ in range(3)) / len(some) / own)
        print(
            f"{name}, at {tolerance:.0e}, takes {ratios[-1]:.1f} times as long (goal {LEAST_SPEED})"
        )
    os.sched_setaffinity(0, cores)
    return min(ratios) >= LEAST_SPEED


if __name__ == "__main__":
    parts = {"periods": periods, "plane": plane, "speed": speed}
    sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))  # noqa: C419 - all must run
