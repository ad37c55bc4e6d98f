"""Flows with brief stimuli, switches, sliding and events, against closed forms.

The tolerances are those of `test_flows.py`. A switched flow takes long to compile, so one model
serves several tests, and holds several variables that do not affect each other.
"""

import math

import numpy as np
import pytest
from helpers import regimes
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import scanner

STATE, EXPONENT = {"rtol": 1e-6, "atol": 1e-6}, {"rtol": 1e-5, "atol": 1e-5}
# Time runs at the rate k, and the stimuli are shifted by c. z has a corner, and the slowest decay.
DOSED = {
    "equations": """
        dx/dt = k (-x + 10 (phase > 3) (phase < 3.5))
        dy/dt = k (-y + exp(-((phase - 7)/0.01)^2))
        dw/dt = k (-w + cos(pi (k t - c)/T - 3)^200000)
        dz/dt = k (x + 0.02 - 0.2 z - 0.3 max(z - 0.5, 0))
    """,
    "let": {"phase": "mod(k t - c, T)"},
    "forcing_period": "T/k",
}


def dosed(periods, k=1, c=0):
    tables = {"start": dict.fromkeys("xywz", 0), "parameters": {"k": k, "c": c}}
    return scanner.scan(model=DOSED, axes={"T": periods}, **tables)


def causes(result):
    return np.array(result.classes("cause"))[result["cause"]].tolist()


def test_no_stimulus_is_stepped_over():
    """Each filter's mean is that of its stimulus."""
    periods = np.array([10, 100, 400, 3000])
    result = dosed(periods.tolist())
    assert result["period"].tolist() == [1] * 4
    assert_allclose(result["mean_x"], 5 / periods, rtol=1e-6)
    assert_allclose(result["max_x"], 10 * math.expm1(-0.5) / np.expm1(-periods), **STATE)
    assert_allclose(result["mean_y"], 0.01 * math.sqrt(math.pi) / periods, rtol=1e-6)
    wallis = math.exp(math.lgamma(100_000.5) - math.lgamma(100_001)) / math.sqrt(math.pi)
    assert_allclose(result["mean_w"], wallis, rtol=1e-6)


@settings(max_examples=12)
@given(st.floats(8, 60), st.floats(-3, 3), st.floats(-100, 100))
@example(8, 0, 9)  # a negative time's remainder meets 0 and jumps at one instant
@example(8, 0, 20.75)
def test_shifting_or_rescaling_time_changes_no_mean_or_exponent(period, decades, shift):
    plain, moved = dosed([period]), dosed([period], 10**decades, shift)
    assert moved["period"] == plain["period"] == 1
    for name in ("mean_x", "mean_y", "mean_w", "mean_z", "max_z"):
        assert_allclose(moved[name], plain[name], rtol=1e-5)  # small variables have 1e-6 a step
    assert_allclose(moved["lyapunov"] / 10**decades, plain["lyapunov"], **EXPONENT)


def test_what_follows_stimuli_that_do_not_repeat():
    """A kick of area 0.0177 A lifts x over its hump if that exceeds 1. y is driven from t = 300."""
    equations = """
        dx/dt = x - x^3 + A exp(-((t - 70)/0.01)^2)
        dy/dt = -y + heav(t - 300) cos(2 t) + exp(-t/5)
    """
    result = scanner.scan(
        model={"equations": equations, "forcing_period": "pi"},
        axes={"A": [50, 65]},
        start={"x": -1, "y": 0},
    )
    assert result["period"].tolist() == [1, 1]
    assert_allclose(result["mean_x"], [-1, 1], **STATE)
    assert_allclose(result["max_y"], 1 / math.sqrt(5), atol=1e-5)  # a peak is interpolated
    assert_allclose(result["lyapunov"], -1, **EXPONENT)


def test_a_drives_phase_is_recognised_in_a_variable(caplog):
    equations = "dx/dt = -0.7 x + A cos(a) \n da/dt = 2.4"
    result = scanner.scan(model={"equations": equations}, axes={"A": [1]}, start={"x": 0, "a": 0})
    assert result["period"] == 1 and "phase of a drive" in caplog.text
    found = [result[name][0] for name in ("return_time", "lyapunov", "max_x")]
    assert_allclose(found, [2 * math.pi / 2.4, -0.7, 0.4], **EXPONENT)


DRY = {"equations": "dx/dt = -sign(x) + A sin(t)", "forcing_period": "2 pi"}


def test_dry_friction_sticks_slips_and_runs_free():
    """Beyond A² = 1 + pi²/4 the orbit crosses twice in a period, at speeds s + 1 and s - 1."""
    forces = np.array([0.5, 1.5, 2, 3])
    result = scanner.scan(model=DRY, axes={"A": forces.tolist()}, start={"x": 0.3})
    assert regimes(result) == ["steady"] + ["periodic"] * 3 and not result["cause"].any()
    assert result["lyapunov"][:2].tolist() == [-math.inf] * 2
    speed = np.sqrt(forces[2:] ** 2 - math.pi**2 / 4)
    exact = np.log((speed - 1) / (speed + 1)) / math.pi
    assert_allclose(result["lyapunov"][2:], exact, **EXPONENT)
    assert (np.abs(result["lyapunov"][2:] - exact) < 3 * result["lyapunov_error"][2:]).all()
    slips = math.asin(1 / 1.5)
    assert_allclose(result["max_x"][:2], [0, 3 * math.cos(slips) - math.pi + 2 * slips], **STATE)


def test_a_picture_shows_the_sticking():
    found = scanner.orbit(model=DRY, parameters={"A": 1.5}, start={"x": 0.3})
    path, slips = found["paths"]["attractor"], math.asin(1 / 1.5)
    x, stretches = path["state"]["x"], np.diff(path["time"])
    stops = brentq(lambda t: 1.5 * (math.cos(slips) - math.cos(t)) - t + slips, 2, 4)
    is_stuck = np.maximum(np.abs(x[1:]), np.abs(x[:-1])) < 1e-9
    # The path's points lie up to an eighth of a step apart.
    assert stretches[is_stuck].sum() / stretches.sum() == pytest.approx(
        1 - (stops - slips) / math.pi, abs=0.01
    )


def test_a_pest_is_held_at_its_threshold():
    """On N = ET the spray takes the share of the time that keeps the pest still. Without predators
    that is (1 - ET)/q on average, so a rare predator loses harm (1 - ET) to it."""
    levels = np.array([0.1, 0.2, 0.3])
    result = scanner.scan(model="threshold-pest", axes={"ET": levels}, parameters={"q": 2})
    assert regimes(result) == ["steady"] * 3 and result["extinct"].tolist() == [2] * 3
    assert_allclose([result["min_N"], result["max_N"]], [levels] * 2, **STATE)
    invasion = 2 * levels / (0.3 + levels) - 1 - 0.2 * (1 - levels)
    assert_allclose(result["lyapunov"], invasion, **EXPONENT)


def test_events_at_times_and_on_crossings_are_no_samples():
    """x is linear between its two events, which lie half a period apart. y is a neuron that fires
    every ln(2), and is reset at the start of each period."""
    events = [
        {"name": "spray", "at": "0.3 T", "set": {"x": "x/2"}},
        {"name": "release", "at": "0.8 T", "set": {"x": "x/100 + 1"}},
        {"at": 0, "set": {"y": 0}},
        {"name": "spike", "when": "y - 1", "set": {"y": 0}},
    ]
    model = {"equations": "dx/dt = x \n dy/dt = 2 - y", "forcing_period": "T", "events": events}
    periods = np.array([0.5, 1.5, 4])
    result = scanner.scan(model=model, axes={"T": periods.tolist()}, start={"x": 1, "y": 0})
    assert result["period"].tolist() == [1] * 3
    assert_allclose([result["rate_spray"], result["rate_release"]], [1 / periods] * 2, **STATE)
    assert_allclose(result["rate_spike"], periods // math.log(2) / periods, **STATE)
    multiplier, half = np.exp(periods) / 200, np.exp(periods / 2)
    assert_allclose(result["lyapunov"], np.log(multiplier) / periods, **EXPONENT)
    released = 1 / (1 - multiplier)
    assert_allclose(result["mean_x"], released * (half - 1) * (1 + half / 2) / periods, **STATE)


def test_an_orbit_that_leaves_its_section_is_classified_on_another():
    """z is driven by the cycle and dies out if d > 1/2, and its maxima with it."""
    equations = """
        dz/dt = z (x^2 - d - z)
        dx/dt = x - 2 y - x (x^2 + y^2)
        dy/dt = 2 x + y - y (x^2 + y^2)
    """
    model, start = {"equations": equations, "populations": ["z"]}, {"z": 0.1, "x": 0.5, "y": 0}
    result = scanner.scan(model=model, axes={"d": [0.2, 0.65, 0.7, 0.75, 1.5]}, start=start)
    assert regimes(result) == ["periodic"] * 5 and result["extinct"].tolist() == [0, 1, 1, 1, 1]
    assert causes(result) == ["none"] + ["stopped_crossing"] * 4
    assert_allclose(result["period"] * result["return_time"], math.pi, **STATE)
    assert_allclose(result["lyapunov"], [-0.3, -0.15, -0.2, -0.25, -1], **EXPONENT)
    assert_allclose(result["mean_z"], [0.3, 0, 0, 0, 0], **STATE)
