"""Delay equations, against closed forms and JiTCDDE.

Times are held to a hundred times the tolerance of a step, and roots to 1e-9.
"""

import numpy as np
import pytest
from helpers import regimes, span
from numpy.testing import assert_allclose
from scipy.special import lambertw

import scanner
from scanner.analysis.methods import methods_paragraph

GLASS = {"model": "mackey-glass"}
HUTCHINSON = {"model": {"equations": "dx/dt = r*x*(1 - x(t - tau))"}, "start": {"x": 0.5}}


def test_mackey_glass_from_rest_to_chaos(caplog):
    axes = {"tau": {"values": [4, 14, 17, 150]}}
    result = scanner.scan(GLASS, axes=axes, measure="spectrum", spectrum={"exponents": 4})
    assert regimes(result) == ["steady", "periodic", "chaotic", "undecided"]
    root = lambertw(-0.4 * 4 * np.exp(0.4)) / 4 - 0.1
    assert result["lyapunov"][0] == pytest.approx(root.real, abs=1e-9)
    # JiTCDDE gives this period at a tolerance of 1e-9, and 0.0050 to 0.0052 for the exponent.
    assert result["period"][1] * result["return_time"][1] == pytest.approx(83.34926918, rel=1e-7)
    # Rounding picks the chaotic orbit, and the usual window's error is only just within the bound.
    longer = scanner.scan(GLASS, axes={"tau": [17]}, orbit={"samples": 1600})
    assert abs(longer["lyapunov"][0] - 0.0051) < 4 * longer["lyapunov_error"][0] < 0.003
    assert abs(result["lyapunov"][2] - 0.0051) < 4 * result["lyapunov_error"][2]
    assert result["kaplan_yorke"][2] == pytest.approx(2.13, abs=0.05)  # Farmer (1982)
    assert result.classes("cause")[result["cause"][3]] == "coarse_history"
    assert "Set history = 64" in caplog.text
    assert "held at 32 points" in methods_paragraph(result.info())


def test_a_portrait_shows_the_delayed_value():
    found = scanner.orbit(GLASS, "orbit.png", parameters={"tau": 10})
    time, state = (found["paths"]["attractor"][key] for key in ("time", "state"))
    earlier = np.interp(time - 10, time, state["x"], left=np.nan)
    # The path is a polygon, with points about 0.1 apart in time.
    assert np.nanmax(np.abs(earlier - state["x(t - tau)"])) < 1e-3


def test_hutchinsons_roots_are_lamberts():
    axes = {"r": span(0.5, 1.9, 8), "tau": [0.9, 1.3]}
    result = scanner.scan(HUTCHINSON, axes=axes, measure="equilibrium")
    product = result["r"][:, None] * result["tau"]
    assert ((result["stability"] == 1) == (product < np.pi / 2)).all()
    for rank, branch, tolerance in ((1, 0, 1e-9), (3, 1, 1e-9), (5, 2, 1e-6)):
        root = result[f"eigenvalue{rank}_real"] + 1j * np.abs(result[f"eigenvalue{rank}_imag"])
        assert_allclose(root, lambertw(-product, branch) / result["tau"], rtol=tolerance)


@pytest.mark.slow
def test_the_hopf_curve_is_the_closed_form():
    (curve,) = scanner.bifurcations(HUTCHINSON, axes={"r": [1, 2], "tau": [0.5, 2]})
    rate, delay = np.array([list(x["parameters"].values()) for x in curve["points"]]).T
    assert_allclose(rate * delay, np.pi / 2, rtol=1e-9)
    assert_allclose([abs(x["eigenvalues"][0][1]) for x in curve["points"]], rate, rtol=1e-9)
    assert {x["criticality"] for x in curve["points"]} == {"supercritical"}


def test_a_resonance_that_the_history_would_damp_is_not_called_stable(caplog):
    """The feedback's gain at the frequency 1 is 5, so some root is unstable at a long delay."""
    job = {
        "model": {"equations": "dx/dt = y; dy/dt = -x - 0.02*y + 0.1*x(t - tau)"},
        "axes": {"tau": {"values": [1, 200]}},
        "start": {"x": 0.1, "y": 0},
    }
    result = scanner.scan(job, measure="steady")
    assert np.array(result.classes("stability"))[result["stability"]].tolist() == ["sink", "none"]
    assert "too few" in caplog.text


def test_two_delays_under_forcing_give_the_linear_response():
    equation = "dx/dt = -x + 0.3*x(t - a) - 0.2*x(t - 2*a - 0.5) + cos(2*pi*t/3)"
    result = scanner.scan(
        model={"equations": equation, "forcing_period": 3},
        axes={"a": [0.2, 0.5]},
        start={"x": 0},
        flow={"history": 16},
        quantities={"lagged": "x*x(t - a)"},
    )
    wave, a = 2j * np.pi / 3, result["a"]
    size = 1 / np.abs(wave + 1 - 0.3 * np.exp(-wave * a) + 0.2 * np.exp(-wave * (2 * a + 0.5)))
    assert result["period"].tolist() == [1, 1]
    assert_allclose(result["max_x"], size, rtol=1e-6)
    assert_allclose(result["mean_lagged"], size**2 * np.cos(wave.imag * a) / 2, rtol=1e-6)
