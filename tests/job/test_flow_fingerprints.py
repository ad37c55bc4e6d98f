"""An unfinished scan resumes only under its own fingerprint. These are those of release 0.2.0."""

import jax.numpy as jnp
import pytest

import scanner
from scanner.job.reading import read_job


def driven(state, p, t):
    x, y = state
    return y, -p["a"] * jnp.abs(y) * y - x + jnp.cos(t)


def python_flow(rates=driven, **options):
    start, parameters = {"x": 1, "y": 0}, {"a": 1}
    return scanner.Model(rates, start=start, parameters=parameters, flow=True, **options)


def typed(equations, **options):
    return {"model": {"equations": equations, **options}, "start": {"x": 1, "y": 0}}


JOBS = {
    "built in": {"model": "rossler"},
    "typed": typed("dx/dt = y \n dy/dt = -a sign(y) - x + cos(t)", forcing_period="2 pi"),
    "typed, with a reset": typed(
        "dx/dt = a - y \n dy/dt = -y", section={"crossing": "x - 2"}, pulse={"x": 0, "y": "y + 1"}
    ),
    "typed, with a clock": typed("dx/dt = -a x + cos(y) \n dy/dt = 1.3"),
    "python": {"model": python_flow(lambda s, p: (s[1], -p["a"] * s[0]), populations=["x"])},
    "python, forced": {"model": python_flow(forcing_period="2*pi", pulse={"x": "x/2"})},
    "python, forced, on a section": {
        "model": python_flow(forcing_period="2*pi", section={"maxima": "y"}),
        "flow": {"tolerance": 1e-9},
    },
}
RELEASED = {
    "built in": "a4d79bea2e3c3042",
    "typed": "f1365565a3bd3559",
    "typed, with a reset": "01c349d334b61e81",
    "typed, with a clock": "468c6c5c7ea4c9cc",
    "python": "d6017a05bd4afc6b",
    "python, forced": "2dd45bf58e1d8026",
    "python, forced, on a section": "6eb9e25d994d2640",
}


@pytest.mark.parametrize("name", JOBS)
def test_a_flow_keeps_its_released_fingerprint(name):
    job = read_job(JOBS[name], {"axes": {"a": [0.1, 0.2]}})
    assert job.fingerprint[:16] == RELEASED[name]
