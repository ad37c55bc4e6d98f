"""The integrator, and its kernels on every back end."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regimes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import pade

import scanner
from scanner.backend.compiler import trace
from scanner.backend.compiler.flow import control, levels, radau, ranges, runge_kutta
from scanner.backend.compiler.flow.solver import Problem
from scanner.backend.engine import Engine
from scanner.backend.host import Host
from scanner.backend.opencl.device import opened
from scanner.backend.xla import runtime
from scanner.backend.xla.device import XlaDevice
from scanner.job.reading import read_job


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("take", [runge_kutta.take_step, runge_kutta.take_step_with_sums])
def test_a_step_has_order_eight(take):
    """x' = -2 t x² has the solution 1/(1 + t²). Halving a step divides its error by about 2^9."""

    def error(step):
        start, time = jnp.array([0.5]), jnp.float64(1)
        given = (start, -2 * start**2, time, jnp.float64(step))
        found = take(lambda x, t: -2 * t * x * x, *given)
        return abs(found.values[0] - 1 / (1 + (1 + step) ** 2))

    assert 8.3 < math.log2(error(0.2) / error(0.1)) < 9.7


def implicit_step(rates, start, time, step):
    start, time = jnp.array(start, float), jnp.float64(time)
    per_unit = lambda _: jnp.full_like(start, 1e14)  # noqa: E731
    problem = Problem(rates, jax.jacfwd(rates), per_unit, 1e-14, slice(0, 0))
    return radau.take_step(problem, start, rates(start, time), time, jnp.float64(step)).values


def test_an_implicit_step_has_order_nine():
    """The same problem. The error is divided by about 2^10."""
    one, half = (
        implicit_step(lambda x, t: -2 * t * x * x, [0.5], 1, step)[0] - 1 / (1 + (1 + step) ** 2)
        for step in (0.6, 0.3)
    )
    assert 9 < math.log2(abs(one / half)) < 11.5


@pytest.mark.parametrize("rate", [-1e9, -30 + 40j, 0.5 + 2j])
def test_an_implicit_step_of_a_linear_flow_is_pades_approximant(rate):
    """Radau IIA's is that of exp with degrees 4 and 5. Newton's method ends at rounding."""
    above, below = pade([1 / math.factorial(k) for k in range(10)], 5)
    matrix = jnp.array([[rate.real, -rate.imag], [rate.imag, rate.real]])
    found = implicit_step(lambda x, t: matrix @ x, [1, 0], 0, 1)
    assert_allclose(complex(*found), above(rate) / below(rate), rtol=1e-6, atol=1e-14)


@given(st.floats(1e-9, 1e7))
def test_the_next_step_follows_the_sixteenth_root(error):
    assert control.growth(jnp.float64(error), 8) == pytest.approx(0.72 * error**-0.0625, rel=0.09)


@pytest.mark.parametrize(
    ("error", "factor"), [(0, 5), (np.inf, 0.2), (np.nan, 0.2), (-np.nan, 0.2)]
)
def test_the_next_step_is_bounded(error, factor):
    assert control.growth(jnp.float64(error), 8) == factor


@given(st.floats(0.02, 0.98), st.floats(0.05, 0.5))
def test_a_peak_within_a_step(share, step):
    ends = (jnp.array([t]) for t in (-share * step, (1 - share) * step))
    first, last = (ranges.Motion(jnp.cos(t), -jnp.sin(t), -jnp.cos(t)) for t in ends)
    assert abs(ranges.turning_point(first, last, step)[0] - 1) <= step**6 / 46080 + 1e-12


@given(st.floats(0.01, 0.99), st.floats(0.01, 2), st.floats(1e-12, 0.999))
def test_a_zero_that_is_entered_and_left_within_a_step_is_suspected(share, step, depth):
    """The level is a wave, whose trough lies within the step and below 0, however little. Both
    ends are above 0, since a level that ends at 0 is due without this test."""
    times = (-share * step, (1 - share) * step)
    height = 1 - depth * (1 - max(map(math.cos, times)))
    first, last = (levels.Level(height - jnp.cos(t), jnp.sin(t)) for t in times)
    assert levels.may_hide_zeros(first, last, step)
    assert not levels.may_hide_zeros(*(x._replace(value=x.value + 2) for x in (first, last)), step)


def slopes(step, start):
    """Both ways to a tangent: the return map's own derivative, and the one for sampling."""
    tangent = jnp.ones_like(start)
    found = (*jax.jvp(step, (start,), (tangent,)), step.push_one(start, tangent)[1])
    return jnp.stack(found)


@pytest.mark.parametrize("backend", ["native", "opencl", "xla", "xla as on a gpu"])
@pytest.mark.parametrize("jump", [0, 1])
def test_a_return_and_its_slope_in_closed_form(backend, jump, request):
    """x reaches 1 in the time ln(1/x)/a, during which y decays. The pulse then mixes them. With a
    jump, x grows twice as fast from 1/2 on, which saves the time ln(2)/(2 a)."""
    equations = f"dx/dt = a x {'(1 + (x > 0.5))' * jump} \n dy/dt = -y"
    model = {"equations": equations, "pulse": {"x": "y/2", "y": "x + y^2"}}
    model["section"] = {"crossing": "x^3 - 1"}
    rates = np.linspace(0.5, 3, 8)
    job = read_job({"model": model, "axes": {"a": rates}, "start": {"x": 0.4, "y": 2}}, {})
    device = {
        "opencl": lambda: opened(request.getfixturevalue("pocl"), False),
        "xla": lambda: Host("xla"),
        "xla as on a gpu": lambda: XlaDevice(runtime.cpu()),
    }.get(backend, Host)()
    cells = job.cells([np.arange(8)])
    found = Engine(trace(job.model, "float64"), device).run(
        slopes, cells.parameters, (cells.start,)
    )

    def exact(x, y):
        time = -(jnp.log(x) + jump * math.log(2) / 2) / rates
        left = y * jnp.exp(-time)
        return jnp.stack([left / 2, 1 + left**2, time])

    image, slope = jax.jvp(exact, (0.4, 2.0), (1.0, 1.0))
    assert_allclose(found[0], image, rtol=1e-7)  # ten times the tolerance
    assert_allclose(found[1:], [slope, slope], rtol=1e-5)  # and ten times the tangent's


@pytest.mark.parametrize("backend", ["opencl", "xla"])
def test_a_whole_scan(backend, pocl):
    """The first spiral sinks through the subnormal numbers, which only OpenCL keeps."""
    model = {"equations": "dx/dt = y \n dy/dt = m (1 - x^2) y - x"}
    job = {"model": model, "axes": {"m": [-1.99, 1, 1000]}, "start": {"x": 0.5, "y": 0}}
    result = scanner.scan(job, device="cpu", backend=backend)
    assert regimes(result) == ["steady", "periodic", "periodic"] and not result["cause"].any()
    assert result.info()["backend"] == backend
    # The published period and amplitude of van der Pol's cycle.
    found = (result["return_time"][1], result["max_x"][1], result["lyapunov"][0])
    assert_allclose(found, (6.6632868593, 2.0086198609, -0.995), rtol=1e-6)
    assert result["return_time"][2] == pytest.approx(1614.40112, rel=1e-6)  # it is stiff


@pytest.mark.parametrize("backend", ["opencl", "xla"])
def test_steady_states(backend, pocl):
    job = {"model": "lorenz", "axes": {"r": [2, 20, 28]}, "measure": "steady"}
    result = scanner.scan(job, device="cpu", backend=backend, steady={"guess": {"z": "r"}})
    assert_allclose(result["equilibrium_z"], result["r"] - 1, rtol=1e-9)
    assert result["stability"].tolist() == [1, 1, 2] and result.info()["backend"] == backend


def test_a_flow_of_six_variables_in_float32():
    """A chain of filters behind a forcing: each passes a wave at 1/sqrt(2) of its height."""
    lines = ["dx0/dt = A cos(t) - x0", *(f"dx{i}/dt = x{i - 1} - x{i}" for i in range(1, 6))]
    model = {"equations": "\n".join(lines), "forcing_period": "2 pi"}
    job = {"model": model, "axes": {"A": [1, 8]}, "start": {f"x{i}": 0 for i in range(6)}}
    result = scanner.scan(job, precision="float32")
    assert result["period"].tolist() == [1, 1] and result.info()["backend"] != "native, xla"
    assert_allclose(result["max_x5"], [1 / 8, 1], rtol=1e-3)  # small variables get 100 times 1e-5
