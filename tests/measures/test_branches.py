"""Maps and flows with a branch that is undefined, or infinitely steep, where it is not taken."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regimes, run, scan_map, span
from numpy.testing import assert_allclose

import scanner

ROOTS = [
    "sqrt(max(x, 0))",
    "max(x, 0)^0.5",
    "(x > 0) a sqrt(x)/a",
    "sqrt(x heaviside(x))",
    "sqrt((x + abs(x))/2)",
    "exp(log(max(0, x))/2)",
    "1/sqrt(1/max(x, 0))",
    "cbrt(-min(-x, 0))^1.5 + acos(min(1, 9 - x))",
]
GIVEN = {"axes": {"m": [-0.01, 0.05, 0.2]}, "start": {"x": 0.01, "y": 0}, "parameters": {"a": 0.5}}


def grazing(root):
    return {"equations": {"x": f"a x + y + m - ({root})", "y": "-0.2 x"}}


def with_arrays(state, p):
    x, y = state
    return p["a"] * x + y + p["m"] - jnp.sqrt(jnp.clip(jnp.array([x, -1.0]), 0, 9)).sum(), -0.2 * x


def plain_exponent(m):
    state, jacobians = np.array([0.01, 0]), []
    for _ in range(1200):
        x, y = state
        root, slope = (math.sqrt(x), 0.5 / math.sqrt(x)) if x > 0 else (0, 0)
        state = np.array([0.5 * x + y + m - root, -0.2 * x])
        jacobians.append([[0.5 - slope, 1], [-0.2, 0]])
    return math.log(np.abs(np.linalg.eigvals(np.linalg.multi_dot(jacobians[:-7:-1]))).max()) / 6


@pytest.mark.parametrize("root", [*ROOTS, with_arrays])
def test_a_map_with_a_root_of_a_clipped_value(root):
    names = {"start": GIVEN["start"], "parameters": {"a": 1, "m": 0}}
    result = scanner.scan(
        model=scanner.Model(root, **names) if callable(root) else grazing(root), **GIVEN
    )
    assert result["period"].tolist() == [1, 3, 2]
    wanted = list(map(plain_exponent, result["m"]))
    assert_allclose(result["lyapunov"], wanted, rtol=1e-9)  # both are exact but for rounding


def test_a_flow_with_such_branches():
    """At x = -2 none of them is taken, and at x = 1 the rate's slope is -1 - 2/2 - 1/2."""
    equations = "dx/dt = c - x - 2 sqrt(max(x, 0)) - (x > 0) sqrt(x) - 1/(1 + 1/max(x - 5, 0))"
    result = scan_map(equations, {"c": [-2, 4]}, {"x": 0.5})
    assert regimes(result) == ["steady"] * 2
    assert_allclose([result["mean_x"], result["lyapunov"]], [[-2, 1], [-1, -2.5]], rtol=1e-7)


def test_a_slope_that_is_truly_infinite_is_named_as_the_cause():
    output = run("scan", "-e", "x = a sqrt(max(x, 0))", "--axis", "a=1,2", "--set", "x=0").output
    assert "undecided" in output and "slope is undefined" in output
    assert "Raise transient" not in output and "chaotic" not in output


def test_a_small_exponent_across_a_jump_is_no_torus():
    """A million plain steps give periods 368 and 362 in the first two cells, and then chaos."""
    model = {
        "equations": {
            "H": "(1 - 0.45 on) H exp(r (1 - H) - 3 P)",
            "P": "H (1 - exp(-3 P)) + 0.05 on",
        },
        "let": {"on": "H >= 0.485909355"},
    }
    given = {"model": model, "start": {"H": 0.5, "P": 0.2}}
    result = scanner.scan(axes={"r": [1.597, 1.5975, 1.599]}, **given)
    assert regimes(result) == ["long_period", "long_period", "chaotic"]
    hurried = scanner.scan(axes={"r": span(1.596, 1.6, 17)}, orbit={"retries": 0}, **given)
    assert "quasiperiodic" not in regimes(hurried)


def test_a_torus_keeps_its_class_where_the_jump_is_only_a_wrapping():
    axes, equation = {"K": [0, 0.3, 0.7]}, "mod(x + 0.61 - K sin(2 pi x)/(2 pi), 1)"
    assert regimes(scan_map({"x": equation}, axes, {"x": 0.1})) == ["quasiperiodic"] * 3
    sloped = scan_map({"x": "mod(K x + 0.381966, 1)"}, {"K": [1 - 1e-4, 1, 1 + 1e-4]}, {"x": 0.1})
    assert [name == "quasiperiodic" for name in regimes(sloped)] == [False, True, False]
