"""The planes as researchers scan them today.

Each baseline takes a workload and gives a function from the axes' values to periods and exponents.
"""

import ctypes
import math
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from workloads import MAX_PERIOD, SAMPLES, TRANSIENT

TOLERANCE, ESCAPE, STRIDE = 1e-6, 1e100, 8
C_FLAGS = "-O3 -march=native -ffast-math -mprefer-vector-width=512 -fopenmp-simd"


def _function(workload, returned, library, *, with_jacobian=False):
    """A Python function of x, y and the two axes."""
    lines = [*workload.lines(with_jacobian=with_jacobian), f"return {returned}"]
    names = {"exp": library.exp, "expm1": library.expm1}
    exec(f"def f(x, y, {', '.join(workload.axes)}):\n    " + "\n    ".join(lines), names)
    return names["f"]


def lockstep_c(workload):
    def body(**kind):
        given = zip(("x", "y", *workload.axes), ("xs", "ys", "firsts", "seconds"), strict=True)
        lines = [f"{name} = {array}[i]" for name, array in given] + workload.lines(**kind)
        return " ".join(f"const double {line};" for line in lines)

    macros = {
        "STEP": body(with_jacobian=False),
        "STEP_AND_JACOBIAN": body(with_jacobian=True),
        **dict(zip(("START_X", "START_Y"), workload.start, strict=True)),
        **{"TRANSIENT": TRANSIENT, "SAMPLES": SAMPLES},
        **{"MAX_PERIOD": MAX_PERIOD, "TOLERANCE": TOLERANCE},
    }
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("lockstep.c"), f"{folder}/scan"
        defined = [f"-D{name}={value}" for name, value in macros.items()]
        subprocess.run(
            ["cc", *C_FLAGS.split(), *defined, "-fPIC", "-c", source, "-o", f"{built}.o"],
            check=True,
        )
        # Linked without -ffast-math, which would change the whole process's rounding.
        subprocess.run(["cc", "-shared", f"{built}.o", "-o", built, "-lmvec", "-lm"], check=True)
        library = ctypes.CDLL(built)

    def run(first, second):
        periods, exponents = np.zeros(first.size, np.int32), np.zeros(first.size)
        arrays = (first, second, periods, exponents)
        library.scan(ctypes.c_long(first.size), *(ctypes.c_void_p(a.ctypes.data) for a in arrays))
        return np.where(np.isfinite(exponents), periods, 0), exponents

    return run


def numba_loop(workload):
    """A prange over cells, with a hand Jacobian, that gives up on an orbit once it escapes."""
    from numba import njit, prange

    fast = njit(fastmath={"contract", "reassoc", "arcp", "afn", "nsz"}, error_model="numpy")
    step = fast(_function(workload, "next_x, next_y", math))
    both = fast(_function(workload, "next_x, next_y, xx, xy, yx, yy", math, with_jacobian=True))
    start = workload.start

    @fast
    def cell(first, second):
        (x, y), u, v, total = start, 0.6, 0.8, 0.0
        for _ in range(TRANSIENT):
            x, y = step(x, y, first, second)
            if not abs(x) < ESCAPE:
                return 0, np.nan
        for _ in range(SAMPLES // STRIDE):
            for _ in range(STRIDE):
                x, y, xx, xy, yx, yy = both(x, y, first, second)
                u, v = xx * u + xy * v, yx * u + yy * v
            length = math.sqrt(u * u + v * v)
            u, v, total = u / length, v / length, total + math.log(length)
        x0, y0 = x, y
        for lag in range(1, MAX_PERIOD + 1):
            x, y = step(x, y, first, second)
            if abs(x - x0) + abs(y - y0) < TOLERANCE:
                return lag, total / SAMPLES
        return 0, total / SAMPLES

    @njit(parallel=True)
    def run(first, second):
        periods, exponents = np.zeros(first.size, np.int32), np.zeros(first.size)
        for i in prange(first.size):
            periods[i], exponents[i] = cell(first[i], second[i])
        return periods, exponents

    return run


def plain_jax(workload):
    """jit(vmap(...)) of one cell's loops, renormalising the tangent at every step."""
    function = _function(workload, "next_x, next_y", jnp)

    def cell(first, second):
        def step(state):
            return function(*state, first, second)

        def sample(_, carry):
            state, tangent, total = carry
            state, (u, v) = jax.jvp(step, (state,), (tangent,))
            length = jnp.sqrt(u * u + v * v)
            return state, (u / length, v / length), total + jnp.log(length)

        def look(lag, carry):
            state, period = carry
            x, y = state = step(state)
            returned = jnp.abs(x - anchor[0]) + jnp.abs(y - anchor[1]) < TOLERANCE
            return state, jnp.where(returned & (period == 0), lag, period)

        state = jax.lax.fori_loop(0, TRANSIENT, lambda _, state: step(state), workload.start)
        anchor, _, total = jax.lax.fori_loop(0, SAMPLES, sample, (state, (0.6, 0.8), 0.0))
        _, period = jax.lax.fori_loop(1, MAX_PERIOD + 1, look, (anchor, 0))
        return period, total / SAMPLES

    compiled = jax.jit(jax.vmap(cell))

    def run(first, second):
        with jax.enable_x64(True):
            return tuple(map(np.asarray, compiled(first, second)))

    return run


def pynamicalsys(workload):
    """`period` and `lyapunov` by its fastest method, with a hand Jacobian."""
    from numba import njit
    from pynamicalsys import DiscreteDynamicalSystem

    inline = njit(inline="always", error_model="numpy")
    step = inline(_function(workload, "next_x, next_y", math))
    entries = inline(_function(workload, "xx, xy, yx, yy", math, with_jacobian=True))

    @njit(error_model="numpy")
    def mapping(state, parameters):
        image = np.empty(2)
        image[0], image[1] = step(state[0], state[1], parameters[0], parameters[1])
        return image

    @njit(error_model="numpy")
    def jacobian(state, parameters, *_):
        m = np.empty((2, 2))
        m[0, 0], m[0, 1], m[1, 0], m[1, 1] = entries(
            state[0], state[1], parameters[0], parameters[1]
        )
        return m

    system = DiscreteDynamicalSystem(
        mapping=mapping, jacobian=jacobian, system_dimension=2, number_of_parameters=2
    )

    def cell(*parameters):
        # The period search starts where the exponent's run ends, so no step is taken twice.
        try:
            exponents, last = system.lyapunov(
                workload.start,
                TRANSIENT + SAMPLES,
                parameters=parameters,
                method="ER",
                transient_time=TRANSIENT,
                return_last_state=True,
            )
        except ZeroDivisionError:
            return 0, np.nan
        if not np.isfinite(last).all():  # it would call an escaped orbit a fixed point
            return 0, np.nan
        period = system.period(
            last, 4 * MAX_PERIOD, parameters=parameters, tolerance=TOLERANCE, max_period=MAX_PERIOD
        )
        return max(period, 0), np.max(exponents)

    def run(first, second):
        return tuple(np.array(column) for column in zip(*map(cell, first, second), strict=True))

    return run
