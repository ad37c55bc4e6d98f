"""The reference plane as researchers scan it today. Each baseline returns periods and exponents."""

import jax
import jax.numpy as jnp
import numpy as np

TRANSIENT, SAMPLES, MAX_PERIOD = 2000, 2000, 64
K, T, TH, C = 5.0, 100.0, 1.0, 0.03
START = (2.5, 1.0)
TOLERANCE = 1e-6


def plain_jax():
    """jit(vmap(...)) of one cell's loops, renormalising the tangent at every step."""

    def cell(r, b):
        def step(state):
            x, y = state
            attacks = b * T * x * y / (1 + C * x + b * TH * x * x)
            return x * jnp.exp(r * (1 - x / K) - attacks), x * (1 - jnp.exp(-attacks))

        def sample(_, carry):
            state, tangent, total = carry
            state, (u, v) = jax.jvp(step, (state,), (tangent,))
            length = jnp.sqrt(u * u + v * v)
            return state, (u / length, v / length), total + jnp.log(length)

        def look(lag, carry):
            state, period = carry
            x, y = state = step(state)
            returned = jnp.maximum(jnp.abs(x - anchor[0]), jnp.abs(y - anchor[1])) < TOLERANCE
            return state, jnp.where(returned & (period == 0), lag, period)

        state = jax.lax.fori_loop(0, TRANSIENT, lambda _, state: step(state), START)
        anchor, _, total = jax.lax.fori_loop(0, SAMPLES, sample, (state, (0.6, 0.8), 0.0))
        _, period = jax.lax.fori_loop(1, MAX_PERIOD + 1, look, (anchor, 0))
        return period, total / SAMPLES

    compiled = jax.jit(jax.vmap(cell))

    def run(r, b):
        with jax.enable_x64(True):
            return tuple(map(np.asarray, compiled(r, b)))

    return run


def pynamicalsys():
    """`period` and `lyapunov` by its fastest method, with a hand-written Jacobian."""
    from numba import njit
    from pynamicalsys import DiscreteDynamicalSystem

    @njit
    def mapping(state, parameters):
        x, y = state
        r, b = parameters
        attacks = b * T * x * y / (1 + C * x + b * TH * x * x)
        return np.array([x * np.exp(r * (1 - x / K) - attacks), x * (1 - np.exp(-attacks))])

    @njit
    def jacobian(state, parameters, *_):
        x, y = state
        r, b = parameters
        handling = 1 + C * x + b * TH * x * x
        by_y = b * T * x / handling
        by_x = b * T * y * (1 - b * TH * x * x) / handling**2
        escape = np.exp(-by_y * y)
        growth = np.exp(r * (1 - x / K)) * escape
        matrix = np.empty((2, 2))
        matrix[0, 0] = growth * (1 - x * (r / K + by_x))
        matrix[0, 1] = -growth * x * by_y
        matrix[1, 0] = 1 - escape + x * escape * by_x
        matrix[1, 1] = x * escape * by_y
        return matrix

    system = DiscreteDynamicalSystem(
        mapping=mapping, jacobian=jacobian, system_dimension=2, number_of_parameters=2
    )

    def cell(r, b):
        # The period search starts where the exponent's run ends, so no step is taken twice.
        exponents, last = system.lyapunov(
            START,
            TRANSIENT + SAMPLES,
            parameters=[r, b],
            method="ER",
            transient_time=TRANSIENT,
            return_last_state=True,
        )
        period = system.period(
            last, 4 * MAX_PERIOD, parameters=[r, b], tolerance=TOLERANCE, max_period=MAX_PERIOD
        )
        return max(period, 0), np.max(exponents)

    def run(r, b):
        return tuple(np.array(column) for column in zip(*map(cell, r, b), strict=True))

    return run
