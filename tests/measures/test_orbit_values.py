"""The orbit measure against closed forms, published values and an independent long run."""

import math

import numpy as np
import pytest
from helpers import regimes, scan_map, span
from hypothesis import given, settings
from hypothesis import strategies as st

import scanner
from benchmarks.reference import judge


@settings(max_examples=25)
@given(st.floats(1.001, 2.999), st.floats(3.001, 3.449), st.floats(0.01, 0.99))
def test_logistic_cycles_are_exact(low, high, start):
    result = scanner.scan(model="logistic", axes={"r": [low, high]}, start={"x": start})
    assert result["period"].tolist() == [1, 2]
    multipliers = np.exp(result["lyapunov"] * [1, 2])
    # Rounding, times a condition number of up to 1000 at the ends of these ranges.
    np.testing.assert_allclose(multipliers, np.abs([2 - low, 4 + 2 * high - high**2]), atol=1e-11)
    centre, reach = (high + 1) / (2 * high), math.sqrt((high - 3) * (high + 1)) / (2 * high)
    for field, sign in (("min_x", -1), ("mean_x", 0), ("max_x", 1)):
        np.testing.assert_allclose(result[field], [1 - 1 / low, centre + sign * reach], atol=1e-11)


def test_the_doubling_cascade_ends_at_max_period():
    inside = [3.5, 3.555, 3.566, 3.5692, 3.5698, 3.56991, 3.835]
    result = scanner.scan(model="logistic", axes={"r": inside})
    assert result["period"].tolist() == [4, 8, 16, 32, 64, 0, 3]
    assert regimes(result)[5] == "long_period"
    further = scanner.scan(model="logistic", axes={"r": [3.56991]}, orbit={"max_period": 200})
    assert further["period"].tolist() == [128]


def test_a_superstable_cycle():
    result = scanner.scan(model="logistic", axes={"r": [2, 1 + math.sqrt(5)]})
    assert result["period"].tolist() == [1, 2]
    assert (result["lyapunov"] < -15).all()  # -inf, or the logarithm of rounding error


def test_full_chaos_has_exponent_log_2():
    result = scanner.scan(model="logistic", axes={"r": [4]})
    # The finite-time deviation is a coboundary, which the weights all but remove.
    assert result["lyapunov"][0] == pytest.approx(math.log(2), abs=2e-3)


def test_the_error_estimate_matches_the_scatter_over_starts():
    result = scanner.scan(model="henon", axes={"x": span(0, 0.3, 500)})
    exponents, errors = result["lyapunov"], result["lyapunov_error"]
    assert set(regimes(result)) == {"chaotic"}
    # Sprott's value, within four standard errors of a mean of 500.
    assert exponents.mean() == pytest.approx(0.41922, abs=4 * exponents.std() / math.sqrt(500))
    # The scatter itself is known to 3%.
    assert math.sqrt(np.mean(errors**2)) == pytest.approx(exponents.std(), rel=0.15)


def test_liu_and_liu_figure_5():
    """Periods and exponents recomputed by long plain runs, from the paper's equations."""
    b = [0.0025, 0.00295, 0.004526, 0.005018, 0.005418, 0.005782, 0.007825, 0.008902]
    exponents = np.array(
        [-0.040593566, 0, -0.251092920, -0.224022790, -0.048088971, 0.0606, -0.197286056, 0.2594]
    )
    result = scanner.scan(model="host-parasitoid", axes={"b": b})
    assert result["period"].tolist() == [1, 0, 5, 10, 20, 0, 5, 0]
    assert [regimes(result)[i] for i in (1, 5, 7)] == ["quasiperiodic", "chaotic", "chaotic"]
    # Those runs carry an error of their own, of order 1/steps. Chaos is held to its stated error.
    assert (np.abs(result["lyapunov"] - exponents) <= 1e-5 + 4 * result["lyapunov_error"]).all()

    assert abs(result["lyapunov"][1]) < 1e-5

    longer = scanner.scan(model="host-parasitoid", axes={"b": b}, orbit={"samples": 400_000})
    np.testing.assert_allclose(longer["lyapunov"], exponents, atol=3e-3)


def test_periods_on_the_reference_plane_against_a_long_plain_run():
    rng = np.random.default_rng(0)
    r, b = rng.uniform(1, 2, 80), rng.uniform(0.0025, 0.01, 80)
    result = scanner.scan(model="host-parasitoid", axes={"r": r, "b": b})
    *_, score = judge(r.repeat(80), np.tile(b, 80), result["period"].ravel()).values()
    assert score.periodic > 1500
    assert score.wrong <= 0.02 * score.periodic
    assert score.false <= 0.0005 * score.cells


def test_weighted_averages_make_a_torus_sharp():
    result = scanner.scan(
        model="circle", axes={"omega": span(0.6, 0.62, 50)}, parameters={"K": 0.5}
    )
    is_torus = np.array(regimes(result)) == "quasiperiodic"
    assert is_torus.mean() > 0.9
    # A plain average of 2000 steps is off by about 1e-4.
    assert np.median(np.abs(result["lyapunov"][is_torus])) < 1e-6


def test_weak_chaos_is_not_taken_for_a_torus():
    """Just past the Feigenbaum point, against a plain average over 50,000 steps."""
    r = np.linspace(3.57, 3.571, 60)
    x, plain = np.full(r.size, 0.3), np.zeros(r.size)
    for step in range(60_000):
        x = r * x * (1 - x)
        plain += (step >= 10_000) * np.log(np.abs(r * (1 - 2 * x))) / 50_000
    found = np.array(regimes(scanner.scan(model="logistic", axes={"r": r})))
    assert "quasiperiodic" not in found
    assert plain.max() < 0.05 and (plain > 0.005).sum() > 45
    assert set(found[plain > 0.005]) == {"chaotic"}
    assert "chaotic" not in found[plain < -0.005]


def test_sheared_tori_of_a_conservative_map():
    model = {
        "equations": {"p": "p + K*sin(x)", "x": "x + p + K*sin(x)"},
        "wrap": {"p": "2*pi", "x": "2*pi"},
    }
    result = scanner.scan(
        model=model, axes={"p": span(0.3, 2.8, 40)}, start={"x": 3}, parameters={"K": 0.3}
    )
    assert not result["period"].any()
    assert regimes(result).count("quasiperiodic") >= 36


def test_three_dimensions():
    """x' = 1 + a z with z two steps behind has multipliers of modulus |a|^(1/3)."""
    result = scan_map(
        {"x": "1 + a*z", "y": "x", "z": "y"}, {"a": [0.5, -0.9, 2]}, dict.fromkeys("xyz", 0)
    )
    assert regimes(result) == ["periodic", "periodic", "divergent"]
    np.testing.assert_allclose(result["lyapunov"][:2], np.log([0.5, 0.9]) / 3, rtol=1e-12)
    np.testing.assert_allclose(result["mean_z"][:2], [2, 1 / 1.9], rtol=1e-14)


def test_extinction():
    """The budmoth dies out for q above 1 - exp(-r)."""
    edge = 1 - math.exp(-1)
    axes = {"q": [edge - 0.1, edge - 1e-4, edge + 1e-4, 1]}
    result = scanner.scan(model="budmoth-spray", axes=axes, parameters={"r": 1})
    assert result["period"].tolist() == [1] * 4
    assert [result.classes("extinct")[v] for v in result["extinct"]] == ["none", "none", "N", "N"]
    assert result["max_N"][2] == 0 < result["min_N"][1]


def test_a_parasitoid_dies_out_under_a_cycling_or_chaotic_host():
    result = scanner.scan(
        model="host-parasitoid", axes={"r": [2.4, 2.9]}, parameters={"K": 3, "b": 0.0005}
    )
    assert regimes(result) == ["periodic", "chaotic"]
    assert [result.classes("extinct")[value] for value in result["extinct"]] == ["y", "y"]


def test_float32_agrees_with_float64():
    job = {"model": "host-parasitoid", "axes": {"r": span(1, 2, 40), "b": span(0.0025, 0.01, 40)}}
    double, single = scanner.scan(**job), scanner.scan(**job, precision="float32")
    assert single["lyapunov"].dtype == np.float32
    # Rounding decides about 0.5% of cells, by the length of a chaotic transient.
    assert (single["period"] == double["period"]).mean() > 0.99
    assert (single["regime"] == double["regime"]).mean() > 0.98
    both = (single["period"] == double["period"]) & (double["period"] > 0)
    assert np.median(np.abs(single["lyapunov"] - double["lyapunov"])[both]) < 1e-5


def test_statistics_can_be_switched_off():
    result = scanner.scan(model="logistic", axes={"r": [3.2]}, orbit={"statistics": False})
    assert result.fields == ("regime", "period", "lyapunov", "lyapunov_error", "extinct")
