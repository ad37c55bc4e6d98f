"""The step that cannot underflow, and its slopes, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest

from scanner.backend.compiler import trace
from scanner.backend.compiler.deep import deepened
from scanner.job.reading import read_job

STEPS = [
    "x*exp(a*(1 - x/5) - a*x*y/(1 + x + x^2))",
    "x*y/(1 + a*x) + y^2",
    "(x + 1)*y*exp(-a*(x - y)^2)",
    "y*exp(x/(x + y) - a*y)",
    "x*exp(2 - y/(x + y) - x/(a*x + y))",
    "x*(1 - exp(-a*y))/(a + y)",
]
LOGARITHMS = [-3000, -700, -240, -220, -30, 0.5]  # on both sides of each change of form


@pytest.mark.parametrize("text", STEPS)
def test_the_logarithm_of_a_step_and_its_slopes(text):
    model = {"equations": {"x": text, "y": "y"}}
    job = read_job({"model": model, "axes": {"a": [1.7]}, "start": {"x": 1, "y": 1}}, {})
    program = deepened(trace(job.model, "float64"))
    least, jnp = np.log(program.shallowest), jax.numpy

    def in_logarithms(given):
        stored = jnp.where(given < least, program.shallowest / (1 + least - given), jnp.exp(given))
        x = program.step(stored, program.prepare([jnp.float64(1.7)]), polynomials=False)[0]
        return jnp.where(x < program.shallowest, 1 + least - program.shallowest / x, jnp.log(x))

    def exact(u, v):
        names = {"x": mpmath.exp(u), "y": mpmath.exp(v), "a": 1.7, "exp": mpmath.exp}
        return mpmath.log(eval(text.replace("^", "**"), names))

    points = np.array(np.meshgrid(LOGARITHMS, LOGARITHMS)).reshape(2, -1).T
    with jax.enable_x64(True):
        found = jax.vmap(lambda x: (in_logarithms(x), jax.jacfwd(in_logarithms)(x)))(points)
    with mpmath.workdps(1400):  # for 1 - exp(-y)
        for (u, v), value, slopes in zip(points, *map(np.asarray, found), strict=True):
            here, h = exact(u, v), mpmath.mpf(10) ** -30
            wanted = [here, (exact(u + h, v) - here) / h, (exact(u, v + h) - here) / h]
            # A logarithm of 6,000 holds that many roundings, and a step takes a few.
            np.testing.assert_allclose([value, *slopes], np.array(wanted, float), 0, 2e-11)
