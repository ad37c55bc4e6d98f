"""The integrator against heyoka's and diffrax's, on one core and at equal error.

    python benchmarks/flow_speed.py [--rounds N]

Each takes the cells of a 32 x 32 plane from their attractors through 100 returns, alone and then
with a tangent. The scanner stops at every sample. The others only run for the same time, which
spares them the search for crossings. Each gets the loosest tolerance at which its median error
after three returns is no greater than the scanner's at its default. The contenders take turns, and
compiling is left out.
"""

import argparse
import os
import sys
import time

# Before JAX loads, so that its threads inherit the one core.
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
os.environ["JAX_PLATFORMS"] = "cpu"

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np
from flow_planes import PLANES, SIDE
from scipy.integrate import solve_ivp

from scanner.apps.bench.timing import describe_machine
from scanner.backend.pool import cpu_engine
from scanner.job.reading import read_job
from scanner.measures.iterating import later, trajectories

RETURNS, CHECKED_RETURNS, CHECKED_CELLS = 100, 3, slice(0, None, 16)
TOLERANCES = 10.0 ** -np.arange(4, 14, 0.25)
TARGETS = {"heyoka": 1, "diffrax": 5}
jax.config.update("jax_enable_x64", True)


def with_tangent(step, start, returns):
    first = (start, jnp.ones_like(start))
    return step.loop(jnp.int32(0), returns, lambda _, c: step.push_one(*c), first)


def by_heyoka(plane, tolerance, has_tangent):
    """Two vectors of lanes at a time, which is faster here than one."""
    state = list(heyoka.make_vars(*plane.variables))
    rates = plane.rates(heyoka.time, state, heyoka.par[0], heyoka.par[1], heyoka)
    if has_tangent:
        tangent = heyoka.make_vars(*(f"d{name}" for name in plane.variables))
        slopes = [[heyoka.diff(rate, x) for x in state] for rate in rates]
        rates += [heyoka.sum([a * v for a, v in zip(row, tangent, strict=True)]) for row in slopes]
        state += tangent
    lanes = 2 * heyoka.recommended_simd_size()
    system, blank = list(zip(state, rates, strict=True)), np.zeros((len(state), lanes))
    solver = heyoka.taylor_adaptive_batch(system, blank, tol=tolerance, fast_math=True)

    def run(start, values, times):
        found = np.empty_like(start)
        for first in range(0, len(times), lanes):
            cells = slice(first, first + lanes)
            solver.state[:], solver.pars[:] = 1, values[:, cells]
            solver.state[: len(start)] = start[:, cells]
            solver.set_time(0.0)
            solver.propagate_until(times[cells])
            found[:, cells] = solver.state[: len(start)]
        return found

    return run


def by_diffrax(plane, tolerance, has_tangent):
    size = len(plane.variables)

    def rates(t, state, values):
        def own(x):
            return jnp.stack(plane.rates(t, x, *values, jnp))

        if not has_tangent:
            return own(state)
        return jnp.concatenate(jax.jvp(own, (state[:size],), (state[size:],)))

    @jax.jit
    @jax.vmap
    def solve(start, values, end, tolerance):
        start = jnp.concatenate([start, jnp.ones(size * has_tangent)])
        control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        given = (diffrax.ODETerm(rates), diffrax.Dopri8(), 0.0, end, None, start, values)
        return diffrax.diffeqsolve(*given, stepsize_controller=control, max_steps=None).ys[0]

    def run(start, values, times, tolerance=tolerance):
        return np.asarray(solve(start.T, values.T, times, np.full_like(times, tolerance))).T[:size]

    return run


def timed(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def compare(name, plane, rounds):
    job = read_job(plane.job(), {})
    engine = cpu_engine(job.model, "float64")
    cells = job.cells(np.unravel_index(np.arange(SIDE**2), job.shape))
    start = later(engine, cells.parameters, cells.start, 200)
    values = np.stack([cells.values[axis] for axis in plane.axes])
    states = trajectories(engine, cells.parameters, start, RETURNS + 1)
    times = states[1:, -1].cumsum(axis=0)

    given = [x[..., CHECKED_CELLS] for x in (start[:-1], values, times[CHECKED_RETURNS - 1])]
    exact = np.array(
        [
            solve_ivp(plane.rates, (0, end), x, "DOP853", args=p, rtol=3e-14, atol=1e-15).y[:, -1]
            for x, p, end in zip(*(x.T for x in given), strict=True)
        ]
    ).T

    def error(found):
        return np.median(np.abs(found - exact).max(axis=0) / np.abs(exact).max(axis=0))

    own = error(states[CHECKED_RETURNS, :-1, CHECKED_CELLS])
    trial = by_diffrax(plane, 0, False)
    tolerances = {
        "heyoka": next(t for t in TOLERANCES if error(by_heyoka(plane, t, False)(*given)) <= own),
        "diffrax": next(t for t in TOLERANCES if error(trial(*given, t)) <= own),
    }
    print(f"{name}: error {own:.1e};", ", ".join(f"{n} at {t:.1e}" for n, t in tolerances.items()))
    is_met = True
    for has_tangent in (False, True):
        ours = (later, engine, cells.parameters, start, RETURNS)
        if has_tangent:
            ours = (engine.run, with_tangent, cells.parameters, (start,), (RETURNS,))
        calls = {"scanner": ours} | {
            peer: (make(plane, tolerances[peer], has_tangent), start[:-1], values, times[-1])
            for peer, make in (("heyoka", by_heyoka), ("diffrax", by_diffrax))
        }
        seconds = np.array([[timed(*call) for call in calls.values()] for _ in range(rounds + 1)])[
            1:
        ]
        ratios = dict(zip(calls, np.median(seconds / seconds[:, :1], axis=0), strict=True))
        print(
            f"  {'with a tangent' if has_tangent else 'alone':<15}"
            f"{np.median(seconds[:, 0]) / SIDE**2 / RETURNS * 1e6:.2f} µs a return;",
            ", ".join(f"{ratios[n]:.2f} times {n} (target {t})" for n, t in TARGETS.items()),
        )
        is_met &= all(ratios[peer] >= target for peer, target in TARGETS.items())
    return is_met


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    print(describe_machine())
    results = [compare(name, plane, rounds) for name, plane in PLANES.items()]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
