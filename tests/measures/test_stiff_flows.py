"""Stiff flows at default settings, against published periods and closed forms.

Times and states are held to a hundred times the tolerance of a step, and exponents to a thousand.
"""

import math

import numpy as np
import pytest
from helpers import regimes
from numpy.testing import assert_allclose

import scanner
from scanner.common.errors import InputError

# A cycle of radius 1 and length pi, which attracts at rate 2. A gate lags behind it.
CYCLE = "du/dt = u - 2 w - u (u^2 + w^2) \n dw/dt = w + 2 u - w (u^2 + w^2)"
GATED = {
    "model": {"equations": f"dg/dt = (u - g)/lag \n {CYCLE}"},
    "axes": {"lag": [0.1, 1e-3, 1e-5, 1e-8]},
    "start": {"g": 0, "u": 1, "w": 0.1},
}


def test_the_oregonators_period_and_its_steady_state():
    """x is slaved to y for most of the cycle, where its rate is 1e-10 of its terms."""
    result = scanner.scan(model="oregonator", axes={"f": [1, 3]})
    assert regimes(result) == ["periodic", "steady"] and result["period"][0] == 1
    assert result["return_time"][0] == pytest.approx(302.85804, rel=1e-6)
    # Its multiplier is 1e-66. QR factors of the variational equation under SciPy's Radau give this.
    assert result["lyapunov"][0] == pytest.approx(-0.50200, abs=1e-5)
    assert result["lyapunov_error"][0] < 1e-5


def test_a_flow_that_is_stiff_only_after_its_first_spike():
    """The explicit solver's false maxima would pass for a steady growth, and so an escape."""
    result = scanner.scan(model="oregonator", axes={"f": [0.65, 0.85, 1.05], "w": [0.44, 0.72, 1]})
    assert (result["period"] == 1).all() and (result["return_time"] > 100).all()


def test_each_cell_gets_its_own_solver_whatever_its_neighbours_get():
    result = scanner.scan(GATED, measure="spectrum")
    lags = result["lag"]
    assert result["period"].tolist() == [1] * 4
    assert_allclose(result["return_time"], math.pi, rtol=1e-6)
    assert_allclose(result["max_g"], 1 / np.hypot(1, 2 * lags), rtol=1e-6)
    assert_allclose(result["spectrum"], np.stack([0 * lags, 0 * lags - 2, -1 / lags], 1), rtol=1e-5)
    for cell, method in ((0, "explicit"), (2, "implicit")):
        alone = scanner.scan(GATED, axes={"lag": [lags[cell]]}, flow={"method": method})
        assert all(alone[field][0] == result[field][cell] for field in alone)


def test_a_followed_orbit_and_a_portrait_are_stiff_too():
    result = scanner.scan(GATED, orbit={"follow": "lag", "transient": 32})
    assert_allclose(result["return_time"], math.pi, rtol=1e-6)
    path = scanner.orbit(GATED | {"axes": {}}, parameters={"lag": 1e-8})["paths"]["attractor"]
    assert_allclose(path["state"]["g"], path["state"]["u"], atol=1e-6)


def test_the_explicit_solvers_false_maxima_are_no_cycle():
    result = scanner.scan(GATED, axes={"lag": [1e-8]}, flow={"method": "explicit"})
    assert (
        regimes(result) == ["undecided"]
        and result.classes("cause")[result["cause"][0]] == "too_stiff"
    )


def test_a_fast_variables_maxima_are_counted_once_in_a_switched_flow():
    model = {"equations": f"dg/dt = (u + |w|/1e9 - g)/lag \n {CYCLE}"}
    result = scanner.scan(GATED | {"model": model, "axes": {"lag": [1e-4, 1e-6, 1e-8]}})
    assert result["period"].tolist() == [1] * 3
    assert_allclose(result["return_time"], math.pi, rtol=1e-6)


def test_a_cycle_that_contracts_beyond_the_tolerance_has_its_exponent():
    """Nothing is stiff, but a lap of 20 shrinks every offset by e^-40."""
    slow = CYCLE.replace("2 w", "0.1 pi w").replace("2 u", "0.1 pi u")
    model = {"equations": f"{slow} \n dg/dt = (u - g)/lag"}
    result = scanner.scan(GATED | {"model": model, "axes": {"lag": [0.25, 0.8]}})
    assert_allclose(result["lyapunov"], [-2, -1.25], rtol=1e-5)
    assert (result["lyapunov_error"] < 1e-5).all()


def test_a_forced_cycle_whose_multipliers_underflow():
    model = {"equations": "dx/dt = k (cos(t) - x) \n dy/dt = 2 k (x - y)", "forcing_period": "2 pi"}
    result = scanner.scan(model=model, axes={"k": [1, 200, 1000]}, start={"x": 0, "y": 0})
    assert_allclose(result["lyapunov"], -result["k"], rtol=1e-5)
    assert (result["lyapunov_error"] < 1e-4 * result["k"]).all()


def test_an_event_in_a_flow_that_turns_stiff_late():
    """g follows v ever faster. v then rises as 2 (1 - exp(-t/2)), and is reset at 1."""
    model = {
        "equations": "dv/dt = 1 - v + g/2 \n dg/dt = (v - g)*10^(7 k) \n dk/dt = (1 - k)/lag",
        "events": [{"when": "v - 1", "set": {"v": "0"}}],
        "section": {"crossing": "v - 0.5"},
    }
    start = {"v": 0, "g": 0, "k": 0}
    result = scanner.scan(model=model, axes={"lag": [40]}, start=start, orbit={"transient": 1000})
    assert result["period"][0] == 1 and not result["cause"][0]
    assert result["return_time"][0] == pytest.approx(2 * math.log(2), rel=1e-6)
    assert result["lyapunov"][0] == pytest.approx(-1 / 40, rel=1e-4)


def test_the_method_is_checked_and_named():
    with pytest.raises(InputError, match="method"):
        scanner.scan(GATED, flow={"method": "cvode"})
    model = {"equations": "dx[i]/dt = -lag x[i]", "indices": {"i": 300}}
    with pytest.raises(InputError, match="limit for the implicit method is 256"):
        scanner.scan(model=model, axes={"lag": [1]}, start={"x": 1}, flow={"method": "implicit"})


def test_a_fast_variable_at_rest_is_no_escape():
    """Rounding gives it a maximum at which all rates are 0, and a landing there divided by them."""
    model = {"equations": "dv/dt = (v - v^3/3 - w)/lag \n dw/dt = v + a"}
    axes = {"a": np.linspace(1.1, 2, 19), "lag": [1e-4, 1e-6, 1e-8]}
    result = scanner.scan(model=model, axes=axes, start={"v": 1, "w": 0})
    assert {result.classes("regime")[code] for code in result["regime"].flat} == {"steady"}
    slope, lag = result["a"][:, None] ** 2 - 1, result["lag"]
    assert_allclose(result["lyapunov"], -2 / (slope + np.sqrt(slope**2 - 4 * lag)), rtol=1e-5)
