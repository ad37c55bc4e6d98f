"""Fractional maps, against the plain sum and closed forms.

A confirmed limit is solved to 1e-10, and is held to 1e-9. Bisection ends within 1e-10 of an axis.
"""

import numpy as np
import pytest
from helpers import regimes, span
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import scanner
from scanner.analysis.methods import methods_paragraph

LOGISTIC = {"model": {"equations": "Delta^nu x = K*x*(1 - x) - x"}, "start": {"x": 0.3}}
SPIRAL = {
    "model": {"equations": "Delta^nu x = a*x - b*y; Delta^mu y = b*x + a*y"},
    "start": {"x": 1, "y": 0},
    "parameters": {"nu": 0.6, "mu": "nu"},
}


def plain_sum(right_side, start, orders, steps):
    ages = np.arange(1, steps)[:, None]
    weights = np.vstack([np.ones(len(start)), np.cumprod((ages - 1 + orders) / ages, axis=0)])
    states, terms = np.tile(np.array(start, float), (steps + 1, 1)), np.zeros_like(weights)
    for n in range(steps):
        terms[n] = right_side(*states[n])
        states[n + 1] += (weights[n::-1] * terms[: n + 1]).sum(axis=0)
    return states


def spiral_margin(a, b, order=0.6):
    """It is positive where Čermák, Győri and Nechvátal's criterion holds."""
    angle = np.abs(np.arctan2(b, a))
    reach = np.abs(2 * np.cos((angle - np.pi) / (2 - order))) ** order
    return np.minimum(angle - order * np.pi / 2, reach - np.hypot(a, b))


def test_an_orbit_with_two_orders_is_the_plain_sum():
    """The weights are within 1e-7, and this orbit does not amplify errors."""
    values = {"a": -0.4, "b": 0.5, "mu": 0.9}
    found = scanner.orbit(SPIRAL, "orbit.png", parameters=values, steps=1500)
    rates = lambda x, y: (-0.4 * x - 0.5 * y, 0.5 * x - 0.4 * y)  # noqa: E731
    exact = plain_sum(rates, [1, 0], np.array([0.6, 0.9]), 1500)
    assert_allclose(np.column_stack(list(found["series"].values())), exact, atol=1e-7)
    assert found["period"] == 1 and [x["stability"] for x in found["equilibria"]] == ["sink"]


def test_the_limits_are_the_closed_forms_even_where_the_pull_fades_slowly():
    tables = {"parameters": {"K": "1 + 2^nu + d"}, "quantities": {"square": "x^2"}}
    result = scanner.scan(LOGISTIC, axes={"nu": span(0.2, 1, 5), "d": [-0.01, 0.01]}, **tables)
    power, rate = 2 ** result["nu"], 1 + 2 ** result["nu"][:, None] + result["d"]
    assert result["period"].tolist() == [[1, 2]] * 5
    assert_allclose(result["mean_x"][:, 0], 1 - 1 / rate[:, 0], rtol=1e-9)
    k = rate[:, 1]
    low, high = ((k - 1 + power + s * np.sqrt((k - 1) ** 2 - power**2)) / (2 * k) for s in (-1, 1))
    assert_allclose([result["min_x"][:, 1], result["max_x"][:, 1]], [low, high], rtol=1e-9)
    assert_allclose(result["mean_square"][:, 1], (low**2 + high**2) / 2, rtol=1e-7)
    assert (result["lyapunov"][:-1] == 0).all()
    assert result["lyapunov"][-1, 0] == pytest.approx(np.log(0.99), rel=1e-9)


def test_at_order_one_it_is_the_ordinary_map():
    axes = {"K": {"values": [2.8, 3.2, 3.5, 3.83, 3.9, 4.2]}}
    result = scanner.scan(LOGISTIC, axes=axes, parameters={"nu": 1})
    plain = scanner.scan(model="logistic", axes={"r": axes["K"]}, start={"x": 0.3})
    assert regimes(result) == regimes(plain)
    assert result["period"].tolist() == plain["period"].tolist() == [1, 2, 4, 3, 0, 0]
    assert_allclose(result["lyapunov"][:4], plain["lyapunov"][:4], rtol=1e-8)
    assert abs(result["lyapunov"][4] - plain["lyapunov"][4]) < 5 * result["lyapunov_error"][4]


def test_slow_convergence_is_no_torus():
    """These cells lie beside a doubling, where the exponent is within 1e-4 of 0."""
    cells = {"K": "if(c < 1, 3.015748031496063, 3.214173228346457)"}
    cells["nu"] = "if(c < 1, 0.4763779527559055, 0.7464566929133858)"
    result = scanner.scan(LOGISTIC, axes={"c": [0, 1]}, parameters=cells)
    assert set(result["period"].tolist()) <= {2, 4}


def test_a_torus_a_tongue_and_the_warning_of_a_negative_population(caplog):
    axes = {"r": {"values": [1.2, 1.6, 1.99]}}
    result = scanner.scan(
        model="fractional-host-parasitoid",
        axes=axes,
        parameters={"b": 0.004, "nu": 0.8},
        measure=["rotation", "spectrum"],
    )
    assert regimes(result) == ["periodic", "quasiperiodic", "periodic"]
    assert (result["rotation_q"] == [0, 0, 3]).all() and 0.25 < result["rotation"][1] < 1 / 3
    assert (result["spectrum"] == 0).all() and "a population is negative" in caplog.text
    caplog.clear()
    scanner.scan(model="fractional-host-parasitoid", axes=axes, parameters={"b": 0.004, "nu": 0.8})
    assert caplog.text.count("a population is negative") == 1  # every scan warns, and once


def test_a_chaotic_exponent_is_that_of_the_plain_sum():
    """The plain tangent is followed for 1,500 steps, which leaves an error of about 0.01."""
    rate, order = 3.4, 0.7
    result = scanner.scan(
        LOGISTIC, axes={"K": [rate]}, parameters={"nu": order}, measure="spectrum"
    )

    def with_tangent(x, v):
        return rate * x * (1 - x) - x, (rate * (1 - 2 * x) - 1) * v

    tangent = plain_sum(with_tangent, [0.6, 1e-300], np.array([order] * 2), 1500)[-1, 1]
    exact = (np.log(abs(tangent)) - np.log(1e-300)) / 1500
    assert regimes(result) == ["chaotic"] and result["spectrum_resolved"][0] == 1
    assert_allclose([result["lyapunov"][0], result["spectrum"][0, 0]], exact, atol=0.04)


def test_stability_and_its_boundary_follow_the_fractional_criterion():
    axes = {"a": span(-2, 0.9, 30), "b": span(0.05, 1.5, 20)}
    result = scanner.scan(SPIRAL, axes=axes, measure="equilibrium")
    margin = spiral_margin(result["a"][:, None], result["b"])
    assert ((result["stability"] == 1) == (margin > 0)).all()
    assert (margin[result["a"] > 0] > 0).any()  # where no ordinary map is stable
    curves = scanner.bifurcations(SPIRAL, axes=axes)
    assert {curve["kind"] for curve in curves} == {"neimark-sacker"}
    a, b = np.array([list(x["parameters"].values()) for one in curves for x in one["points"]]).T
    assert len(a) > 100 and np.abs(spiral_margin(a, b)).max() < 1e-8


@pytest.mark.parametrize("width", [0.1, 1e-3, 1e-5])
def test_a_complex_pair_on_the_circle_is_no_flip(width):
    """The shorter the axis, the more often bisection ends on the circle itself."""
    exact = brentq(spiral_margin, -2, -0.5, args=(0.7,))
    axes = {"a": [exact - width, exact + 2 * width]}
    (found,) = scanner.bifurcations(SPIRAL, axes=axes, parameters={"b": 0.7})
    assert found["kind"] == "neimark-sacker" and found["edge"]
    assert found["parameters"]["a"] == pytest.approx(exact, abs=1e-10)


def test_flips_branch_points_and_folds():
    found = scanner.bifurcations(LOGISTIC, axes={"K": [0.5, 3]}, parameters={"nu": 0.5})
    assert [x["kind"] for x in found] == ["branch", "flip"] and found[1]["edge"]
    assert found[1]["parameters"]["K"] == pytest.approx(1 + 2**0.5, abs=1e-8)
    # Where two equilibria cross, Newton's method cannot tell them apart to more digits.
    assert found[0]["parameters"]["K"] == pytest.approx(1, abs=1e-5)
    model = {"equations": "Delta^0.5 x = c - x^2"}
    fold, flip = scanner.bifurcations(model=model, axes={"c": [-1, 1]}, start={"x": 1})
    assert (fold["kind"], flip["kind"]) == ("fold", "flip")
    assert_allclose([fold["parameters"]["c"], flip["parameters"]["c"]], [0, 0.5], atol=1e-8)


def test_the_paradox_plane_uses_that_criterion():
    tables = {"measure": "paradox", "paradox": {"of": "x", "dose": "K"}}
    result = scanner.scan(LOGISTIC, axes={"K": [2.3, 2.5], "nu": [0.5, 1]}, **tables)
    classes = np.array(result.classes("paradox"))[result["paradox"]]
    assert (classes == "stable_paradox").tolist() == [[True, True], [False, True]]
    assert_allclose(result["sensitivity"][:, 0], 1 / result["K"] ** 2, rtol=1e-9)


def test_a_stored_plane_is_outlined_and_described():
    result = scanner.scan(LOGISTIC, "plane.h5", axes={"K": span(2, 3, 8), "nu": span(0.4, 1, 8)})
    lines = scanner.plot("plane.h5", edges=True).lines
    rates, orders = np.hstack([line.get_data() for line in lines])
    is_drawn = np.isfinite(rates)
    assert is_drawn.sum() > 50
    assert_allclose(rates[is_drawn], 1 + 2 ** orders[is_drawn], atol=1e-8)
    said = methods_paragraph(result.info())
    assert "Caputo" in said and "orbit's limit" in said
