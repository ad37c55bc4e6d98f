"""Functions that were written for SciPy. The judge is each function itself, run on floats."""

import math
import pickle
from math import exp
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regimes, run
from numpy.testing import assert_allclose
from scipy.special import expit

import scanner
from scanner.job.reading import read_job

MATRIX = np.array([[0.0, 1.0], [-2.0, -0.5]])


def unpacked(t, state, a, b=2.0):
    x, y = state
    return [a * x - math.sin(y) + exp(-b), np.exp(-x) * y**2 + math.log(b, 3)]


def filled(y, t, a):
    rates = np.zeros(len(y))
    rates[0] = float(y[1]) - np.float64(2) * a
    rates[1:] += np.tanh(y[:1]) * np.sqrt(abs(y[1])) + expit(y[0])
    return rates


def with_arrays(t, y, a):
    y = np.asarray(y, dtype=float)
    wave = np.sin(np.array([1.0, y[0]]))
    clipped = np.where(y > 0, np.maximum(y, 0.5), np.clip(y, -0.5, 0))
    return MATRIX @ y + a * np.roll(y, 1) * y.sum() + np.dot(y, y) * wave + clipped + np.max(y)


def uptake(x, most):
    return most * x if 0 < x < 1 else math.cos(x)


def branching(t, y, a):
    import numpy

    if y[0] > y[1] and y[1] > -1:
        return uptake(y[0], a), max(y[0], y[1], 0.2)
    y[0] *= 2
    return numpy.exp(y[0]), min(y) * (y[1] < 0)


def with_defaults(y, t, a=5.0):
    return y[1], -a * y[0]


def with_jax(t, y, a):
    return jnp.array([jnp.where(y[0] > 0, a, jnp.exp(y[1])), y[0]])


def grouped(t, y, rates=(1, 2), label="none"):
    a, c = rates
    return np.array([a * y[1], -c * y[0]])


def flow_of(function, start=("x", "y"), **options):
    model = scanner.Model(function, start=dict.fromkeys(start, 1), **options)
    return read_job({"model": model}, {}, 0)


@pytest.mark.parametrize(
    "function", [unpacked, filled, with_arrays, branching, with_defaults, with_jax, grouped]
)
def test_the_rates_are_the_functions_own(function):
    job = flow_of(function, parameters={"a": 0.7})
    assert not job.model.flow.is_forced
    with jax.enable_x64(True):
        rates = jax.jit(lambda x, y: job.model.step((x, y, 0.0), job.evaluate([]))[:2])
        for state in np.random.default_rng(0).uniform(-2, 2, (40, 2)):
            given = (state.copy(), 0) if function in (filled, with_defaults) else (0, state.copy())
            wanted = function(*given, (0.7, 2) if function is grouped else 0.7)
            assert_allclose(rates(*state), wanted, rtol=1e-13, atol=1e-15)  # some roundings


def random_kicks(t, y):
    return -y + np.random.default_rng().normal()


def through_a_table(t, y):
    return [[0.0, 1.0][int(y[0])], 0]


def endless(t, y):
    while y[0] > 0:
        y[0] -= 1
    return y


@pytest.mark.parametrize(
    ("function", "words"),
    [(random_kicks, "other rates each time"), (through_a_table, "int"), (endless, "a loop")],
)
def test_what_cannot_be_traced_soundly_is_refused_with_the_lines_to_write(function, words):
    with pytest.raises(scanner.InputError, match=words) as caught:
        flow_of(function)
    assert "x, y = state" in str(caught.value) and "flow=True" in str(caught.value)


def test_names_in_another_order_and_a_missing_period_are_refused():
    with pytest.raises(scanner.InputError, match="as x, y"):
        flow_of(unpacked, ("y", "x"), parameters={"a": 1})
    with pytest.raises(scanner.InputError, match="forcing_period"):
        flow_of(lambda t, y: np.cos(t) - y)


def test_what_only_the_arguments_names_decide_is_said(caplog):
    assert not flow_of(lambda t, p: (t[1], p["a"]), parameters={"a": 1}).model.flow
    assert flow_of(lambda t, y: -y).model.flow
    assert "as a map's step" in caplog.text and "as the rates of a flow" in caplog.text
    caplog.clear()
    assert flow_of(grouped, ("y0", "y1"), flow=True).model.flow and not caplog.text
    job = read_job({"model": grouped, "start": {"u": 1, "v": 0}, "axes": {"c": [1]}}, {})
    assert job.model.shown == ("u", "v") and "y[0] is u, y[1] is v" in caplog.text


def test_a_result_pickles_although_its_model_does_not():
    model = scanner.Model(lambda s, p: p["a"] * s[0], start={"x": 1}, parameters={"a": 0.5})
    result = scanner.scan(model=model, axes={"a": [0.5]})
    assert pickle.loads(pickle.dumps(result))["period"].tolist() == [1]


def test_a_function_in_a_file():
    Path("mine.py").write_text(
        "import numpy as np\n"
        "def tank(t, y, inflow, leak):\n"
        "    return np.array([inflow - leak * np.sqrt(y[0])])\n"
        "def driven(y, t, w):\n"
        "    return [y[1], np.cos(w * t) - y[0] - y[1]]\n"
    )
    options = ["scan", "--model", "mine.py:tank", "--axis", "inflow=1,2", "--set", "leak=1"]
    assert "--set y0=" in run(*options).output
    run(*options, "--set", "y0=3", "-o", "tank.h5")
    result = scanner.open_result("tank.h5")
    assert regimes(result) == ["steady"] * 2
    assert_allclose([result["mean_y0"], result["lyapunov"]], [[1, 4], [-0.5, -0.25]], rtol=1e-7)

    tables = {"start": {"y1": 0, "y0": 1}, "axes": {"w": [1]}, "flow": {"forcing_period": "2 pi/w"}}
    job = read_job({"model": "mine.py:driven"} | tables, {})
    assert job.model.shown == ("y0", "y1") and job.model.flow.is_forced
    again = job.describe() | {"model": job.model.origin.reference("mine.py")}
    assert read_job(again, {}).fingerprint == job.fingerprint


@pytest.mark.parametrize("options", [{"flow": True}, {}])
def test_p_holds_the_parameters_alone(options):
    def step(state, p):
        assert list(p) == ["r", "cap"]
        return (lambda r, cap: r * state[0] * (1 - state[0] / cap))(**p)

    model = scanner.Model(step, start={"n": 1}, parameters={"r": 0.5, "cap": 10}, **options)
    control = {} if options else {"control": {"kind": "hybrid"}}
    assert read_job({"model": model} | control, {}, 0).fingerprint
