"""Fractional maps and delay equations, against closed forms, the plain sum and JiTCDDE.

python benchmarks/memory.py [boundaries] [limits] [cycles] [sum] [exponent]
"""

import contextlib
import sys
import tempfile
import time
import warnings

import numba
import numpy as np
from scipy import ndimage, signal
from scipy.interpolate import CubicHermiteSpline

import scanner

LOGISTIC = {"model": {"equations": "Delta^nu x = K*x*(1 - x) - x"}, "start": {"x": 0.3}}
LOGISTIC_AXES = {"K": (2.2, 3.6), "nu": (0.3, 1)}
GLASS_AXES = {"tau": (2, 22), "n": (6, 12)}
SPIRAL = "Delta^nu x = a*x - b*y; Delta^nu y = b*x + a*y"


def spans(points, **ranges):
    return {name: {"from": a, "to": b, "points": points} for name, (a, b) in ranges.items()}


def grid(points, **ranges):
    return np.meshgrid(*(np.linspace(*ends, points) for ends in ranges.values()), indexing="ij")


def best_of(rounds, work):
    """In seconds of CPU time. One more round comes first, and compiles."""
    times = []
    for _ in range(rounds + 1):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times[1:])


def boundaries():
    def spiral(a, b):
        angle = np.abs(np.arctan2(b, a))
        reach = np.abs(2 * np.cos((angle - np.pi) / 1.4)) ** 0.6
        return (angle > 0.3 * np.pi) & (np.hypot(a, b) < reach)

    def glass(tau, n):
        slope = 0.1 * (1 - n / 2)
        return tau < np.arccos(0.1 / slope) / np.sqrt(slope**2 - 0.01)

    hutchinson = {"equations": "dx/dt = r*x*(1 - x(t - tau))"}
    linear = {"model": {"equations": SPIRAL}, "start": {"x": 1, "y": 0}, "parameters": {"nu": 0.6}}
    planes = {
        "fractional logistic": (LOGISTIC, LOGISTIC_AXES, lambda k, nu: k < 1 + 2**nu),
        "fractional spiral": (linear, {"a": (-2, 1), "b": (-1.5, 1.5)}, spiral),
        "Hutchinson": (
            {"model": hutchinson, "start": {"x": 0.5}},
            {"r": (0.2, 1.6), "tau": (0.2, 1.8)},
            lambda r, tau: r * tau < np.pi / 2,
        ),
        "Mackey-Glass": ({"model": "mackey-glass"}, {"tau": (1, 10), "n": (5, 12)}, glass),
    }
    worst = 0
    for name, (job, axes, is_stable) in planes.items():
        exact = is_stable(*grid(128, **axes))
        is_clear = ndimage.minimum_filter(exact, 3) == ndimage.maximum_filter(exact, 3)
        found = scanner.scan(job, axes=spans(128, **axes), measure=["equilibrium", "orbit"])
        rests = found["regime"] == 8 if "cause" in found.fields else found["period"] == 1
        wrong = [x != exact for x in (found["stability"] == 1, rests)]
        far = [int((x & is_clear).sum()) for x in wrong]
        counts = [int(x.sum()) for x in wrong]
        print(f"{name}: stability and orbit are wrong in {counts} cells, {far} beyond one cell")
        worst = max(worst, *far)
    return not worst


def weights(orders, steps):
    counts = np.arange(1, steps)[:, None]
    return np.vstack([np.ones_like(orders), np.cumprod((counts - 1 + orders) / counts, axis=0)])


def summed(rates, orders, steps, start=0.3):
    """Returns the last states. Every term is kept, but earlier halves are added by convolution."""
    kernel, terms = weights(orders, steps), np.zeros((steps, len(orders)))
    states = np.full((steps + 1, len(orders)), start)

    def advance(first, end):
        if end - first <= 32:
            for n in range(first, end):
                terms[n] = np.nan_to_num(rates * states[n] * (1 - states[n]) - states[n])
                terms[n] = terms[n].clip(-1e3, 1e3)
                states[n + 1 : end + 1] += kernel[: end - n] * terms[n]
            return
        half = (end - first) // 2
        advance(first, first + half)
        added = signal.fftconvolve(terms[first : first + half], kernel[: 2 * half], axes=0)
        states[first + half + 1 : end + 1] += added[half : 2 * half]
        advance(first + half, end)

    advance(0, steps)
    return states[-256:].T


def period_of(series, tolerance):
    gaps = (np.abs(series[p:] - series[:-p]).max() for p in range(1, min(65, len(series) // 2)))
    return next((p for p, gap in enumerate(gaps, 1) if gap < tolerance), 0)


def judged(name, found, plain, lengths):
    """`plain(cells, length)` gives periods. A cell on which they differ gets the next length."""
    periods = np.where(found["regime"] == 8, -1, found["period"]).ravel()
    cells, seen = np.arange(periods.size), np.zeros(periods.size, int)
    for length in lengths:
        seen[cells] = plain(cells, length)
        cells = np.flatnonzero(seen != periods)
        print(f"{name}: {len(cells)} cells differ after a run of {length:.3g}", flush=True)
        if not len(cells):
            break
    false, undecided = cells[periods[cells] != 0], np.mean(found["regime"] == 0)
    print(
        f"{name}: {np.count_nonzero(periods)} periods, {len(false)} false, "
        f"{len(cells) - len(false)} missed, {undecided:.2%} undecided"
    )
    for cell in cells:
        place = np.unravel_index(cell, found["period"].shape)
        print("   cell", *place, "has", periods[cell], "against", seen[cell])
    return not len(false) and undecided <= 0.03


def limits():
    rates, orders = (x.ravel() for x in grid(32, **LOGISTIC_AXES))

    def plain(cells, steps):
        parts = np.array_split(cells, -(-len(cells) * steps // 2**25) or 1)
        ends = np.vstack([summed(rates[x], orders[x], steps) for x in parts])
        if steps > 2**20:  # from its own mean, the start has almost no pull
            ends = summed(rates[cells], orders[cells], steps // 4, ends.mean(axis=1))
        return [period_of(x, 1e-5) if np.abs(x).max() < 10 else 0 for x in ends]

    found = scanner.scan(LOGISTIC, axes=spans(32, **LOGISTIC_AXES))
    return judged("fractional logistic", found, plain, (2**16, 2**20, 2**21))


def peer(with_exponent):
    """Returns JiTCDDE's integrator, and a function that starts it anew."""
    import jitcdde
    import symengine

    tau, n = symengine.symbols("tau n")
    past = jitcdde.y(0, jitcdde.t - tau)
    rates = [0.2 * past / (1 + past**n) - 0.1 * jitcdde.y(0)]
    kind = jitcdde.jitcdde_lyap if with_exponent else jitcdde.jitcdde
    system = kind(rates, control_pars=[tau, n], max_delay=22, verbose=False)
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):  # it runs setuptools
        system.compile_C(simplify=False)

    def restart(delay, power, tolerance):
        system.purge_past()
        system.max_delay = delay
        system.constant_past([0.5])
        system.set_parameters(delay, power)
        system.set_integration_parameters(rtol=tolerance, atol=tolerance / 100)
        system.adjust_diff()

    return system, restart


def maxima(system, begin, span):
    """Returns their times and heights."""
    for moment in np.arange(1000, begin, 1000):
        system.integrate(moment)
    system.integrate(begin)
    system.max_delay = span  # so that it keeps its steps
    system.integrate(begin + span)
    times, values, slopes = (np.array(x) for x in zip(*system.get_state(), strict=True))
    curve = CubicHermiteSpline(times, values[:, 0], slopes[:, 0])
    turns = curve.derivative().roots(extrapolate=False)
    turns = turns[curve(turns, 2) < 0]
    return turns, curve(turns), np.ptp(values[:, 0])


def cycles():
    (system, restart), cells = (
        peer(False),
        np.column_stack([*map(np.ravel, grid(32, **GLASS_AXES))]),
    )

    def period(cell, length):
        # At rest it wobbles by 100 times its tolerance, so the longer run has a tighter one.
        restart(*cell, 1e-7 if length < 1e5 else 1e-9)
        _, heights, swing = maxima(system, length, 4000)
        return -1 if swing < 1e-5 else period_of(heights, 1e-5)

    found = scanner.scan(model="mackey-glass", axes=spans(32, **GLASS_AXES))
    return judged(
        "Mackey-Glass", found, lambda some, x: [period(y, x) for y in cells[some]], (1.5e4, 3e5)
    )


@numba.njit(fastmath=True)
def plain_sum(rate, backwards):
    steps = len(backwards)
    terms, state = np.empty(steps), 0.3
    for n in range(steps):
        terms[n] = rate * state * (1 - state) - state
        recent, total = backwards[steps - 1 - n :], 0.0
        for j in range(n + 1):
            total += recent[j] * terms[j]
        state = min(max(0.3 + total, -9), 9)
    return state


def against_sum():
    """No orbit of this plane escapes, so all take their steps."""
    axes = spans(128, K=(2.2, 3.2), nu=(0.6, 1))

    def ours(steps):
        orbit = {"transient": steps - 2000, "samples": 2000, "retries": 0}
        return best_of(3, lambda: scanner.scan(LOGISTIC, axes=axes, orbit=orbit)) / 128**2

    backwards = weights(np.array([0.8]), 10_000)[::-1, 0].copy()
    plain = best_of(3, lambda: [plain_sum(k, backwards) for k in np.linspace(2.2, 3.2, 64)]) / 64
    short, long = ours(10_000), ours(100_000)
    print(
        f"A cell of 10,000 steps takes {1e6 * short:.0f} us, and {1e3 * plain:.1f} ms by the plain "
        f"sum: {plain / short:.1f} times. Ten times the steps take {long / short:.1f} times as long"
    )
    return plain / short >= 30 and long / short < 11


def exponent():
    """The error is that of a cycle's period, at tau = 14. Both then follow a chaotic orbit for a
    transient, and for as long again with its tangent."""
    (system, restart), glass = peer(False), {"model": "mackey-glass"}

    def our_period(**flow):
        return 2 * scanner.scan(glass, axes={"tau": {"values": [14]}}, flow=flow)["return_time"][0]

    def their_period(tolerance):
        restart(14, 10, tolerance)
        times = maxima(system, 5000, 4000)[0]
        return (times[80] - times[0]) / 40

    exact, delays = our_period(history=64, tolerance=1e-12), np.linspace(17, 18, 256)
    tolerances = 10 ** -np.arange(5, 9.6, 0.5)
    errors = np.array([abs(their_period(x) / exact - 1) for x in tolerances])
    (tangent, restart_tangent), ratios = peer(True), []
    for flow in ({"history": 16, "tolerance": 1e-6}, {"history": 16}, {}):
        error = abs(our_period(**flow) / exact - 1)
        tolerance = tolerances[np.argmax(errors <= max(error, errors.min()))]
        job = glass | {"axes": {"tau": {"values": delays.tolist()}}, "flow": flow}
        job["orbit"] = {"retries": 0, "statistics": False}
        found, exponents = scanner.scan(job), []
        ours = best_of(1, lambda job=job: scanner.scan(job)) / len(delays)
        half = 300 * np.nanmean(found["return_time"])

        def follow(delay, tolerance=tolerance, half=half, exponents=exponents):
            restart(delay, 10, tolerance)
            system.integrate(half)
            restart_tangent(delay, 10, tolerance)
            exponents += [tangent.integrate(x)[1] for x in np.linspace(0, half, 21)[1:]][2:]

        theirs = best_of(1, lambda follow=follow: [follow(x) for x in delays[::64]]) / 4
        ratios.append(theirs / ours)
        print(
            f"{flow or 'Defaults'}: error {error:.1g}, {1e3 * ours:.1f} ms a cell, exponent "
            f"{found['lyapunov'].mean():.4f}. JiTCDDE at {tolerance:.0e}: {1e3 * theirs:.0f} ms, "
            f"exponent {np.mean(exponents):.4f}. Ratio {ratios[-1]:.1f}"
        )
    return min(ratios) >= 10


PARTS = {
    "boundaries": boundaries,
    "limits": limits,
    "cycles": cycles,
    "sum": against_sum,
    "exponent": exponent,
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="jitc")
    sys.exit(not all([PARTS[name]() for name in sys.argv[1:] or PARTS]))  # noqa: C419 - all must run
