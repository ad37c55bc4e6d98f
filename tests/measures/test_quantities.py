"""The means and extremes of a job's own expressions, against closed forms.

A map's cycle is exact to the 1e-9 that Newton's method leaves. A flow's means are held to a hundred
times the tolerance of a step, and its extremes, which are interpolated, to 1e-5.
"""

import math

import numpy as np
import pytest
from helpers import run, scan_map, span
from numpy.testing import assert_allclose, assert_array_equal

import scanner
from scanner import InputError
from scanner.job.reading import read_job

LOGISTIC = {"model": "logistic", "axes": {"r": [2.8, 3.2, 4, 4.5]}, "start": {"x": 0.3}}
# A cycle of radius sqrt(mu) and length pi, or a steady state at 0.
CIRCLE = {
    "model": {
        "equations": "du/dt = mu u - 2 w - u square \n dw/dt = mu w + 2 u - w square",
        "let": {"square": "u^2 + w^2", "unused(a)": "3 a"},
    },
    "axes": {"mu": [-1, 1, 4]},
    "start": {"u": 0.5, "w": 0},
}


def summary(result, name):
    return np.stack([result[f"{prefix}_{name}"] for prefix in ("mean", "min", "max")])


def test_a_maps_fixed_point_cycle_chaos_and_escape():
    result = scanner.scan(
        LOGISTIC, quantities={"square": "x^2", "high": "x >= 0.6", "jump": "x' - x"}
    )
    pair = (4.2 + np.array([-1, 1]) * math.sqrt(0.2 * 4.2)) / 6.4
    assert_allclose(summary(result, "square")[:, 0], (1 - 1 / 2.8) ** 2, rtol=1e-9)
    assert_allclose(summary(result, "square")[:, 1], [np.mean(pair**2), *pair**2], rtol=1e-9)
    assert summary(result, "high")[:, 1].tolist() == [0.5, 0, 1]
    assert result["max_jump"][1] == pytest.approx(np.ptp(pair), rel=1e-9)
    assert not result["error_square"][:2].any() and np.isnan(summary(result, "high")[:, 3]).all()
    # At r = 4 the density is 1/(pi sqrt(x (1 - x))).
    for name, exact in (("square", 3 / 8), ("high", 1 - 2 / math.pi * math.asin(0.6**0.5))):
        assert abs(result[f"mean_{name}"][2] - exact) < 4 * result[f"error_{name}"][2] < 0.25


def test_the_classification_is_the_same_to_the_last_bit():
    job = {"model": "henon", "axes": {"a": span(0, 1.5, 40)}}
    plain, observed = scanner.scan(job), scanner.scan(job, quantities={"size": "sqrt(x)"})
    for field in plain:
        assert_array_equal(plain[field], observed[field], err_msg=field)
    assert_array_equal(np.isnan(observed["max_size"]), ~(plain["min_x"] >= 0))


def test_alone_it_does_not_classify_and_keeps_its_steps():
    job = LOGISTIC | {"measure": ["quantities"], "quantities": {"twice": "2 x"}}
    result = scanner.scan(job, "out.h5")
    assert result.fields == ("mean_twice", "min_twice", "max_twice", "error_twice")
    assert_allclose(result["mean_twice"][[0, 1, 3]], [2 - 2 / 2.8, 4.2 / 3.2, np.nan], rtol=1e-9)
    assert read_job(job, {"orbit": {"samples": 64}}).fingerprint != read_job(job, {}).fingerprint
    assert read_job(result.job, {}).fingerprint == read_job(job, {}).fingerprint
    assert "twice = 2 x" in run("info", "out.h5", "--methods").output
    assert run("info", "out.h5").exit_code == run("plot", "out.h5", "--dpi", 30).exit_code == 0


@pytest.mark.parametrize("measure", ["orbit", "quantities"])
def test_a_population_that_underflows_has_its_true_mean(measure):
    """Ricker's map has a mean of 1 at any r, and at r = 9 it falls to 1e-1300."""
    result = scan_map(
        "x[n+1] = x exp(r (1 - x))",
        {"r": [9]},
        {"x": 0.2},
        measure=measure,
        quantities={"size": "x", "depth": "log(x)"},
        orbit={"samples": 100_000},
    )
    assert result["mean_size"][0] == pytest.approx(1, abs=0.05)
    assert result["min_depth"][0] == pytest.approx(9 - math.exp(8) + 8 - math.log(9), rel=0.01)


def test_a_price_is_a_parameter_or_an_axis_and_enters_the_fingerprint():
    job = LOGISTIC | {"axes": {"r": [2], "price": [1, 3]}, "parameters": {"fee": "price/2"}}
    job["quantities"] = {"income": "price x - fee"}
    assert_allclose(scanner.scan(job)["mean_income"], [[0, 0]], atol=1e-12)
    same, dearer = ({"quantities": {"income": "price*x-(fee)"}}, {"parameters": {"fee": 1}})
    prints = [read_job(job, changes).fingerprint for changes in ({}, same, dearer)]
    assert prints[0] == prints[1] != prints[2]
    assert "basins" not in scanner.scan(job).job["measure"]


def test_forcing_delays_noise_sites_and_complex_numbers(caplog):
    forced = "x[n+1] = a x + 0 x[n-1] + cos(pi n)"
    wanted = {"work": "x cos(pi n)", "before": "x x[n-1]"}
    result = scan_map(forced, {"a": [0.5]}, {"x": 0}, quantities=wanted)
    assert_allclose([result["mean_work"], result["mean_before"]], [[-2 / 3], [-4 / 9]], rtol=1e-9)
    assert "'n' starts again with each period" in caplog.text

    model = {"equations": "x[n+1] = a kick", "let": {"kick": "randn()"}}
    result = scanner.scan(
        model=model, axes={"a": [2]}, start={"x": 0}, quantities={"miss": "x' - 2 kick"}
    )
    assert not summary(result, "miss").any()

    model = {"equations": "x[i][n+1] = a x[i] + i", "indices": {"i": 4}}
    wanted = {"total": "sum(x)", "last": "x[4]"}
    result = scanner.scan(model=model, axes={"a": [0.5]}, start={"x": 0}, quantities=wanted)
    assert_allclose([result["mean_total"], result["max_last"]], [[20], [8]], rtol=1e-9)

    model = {"equations": "z[n+1] = a z + c", "complex": ["z"]}
    values = {"parameters": {"c": "3 + 4i"}, "start": {"z": 0}, "quantities": {"size": "abs(z)"}}
    assert scanner.scan(model=model, axes={"a": [0.5]}, **values)["mean_size"][0] == pytest.approx(
        10
    )


def test_a_python_model_under_control():
    model = scanner.Model(
        lambda s, p: p["r"] * s[0] * (1 - s[0]), start={"x": 0.3}, parameters={"r": 4}
    )
    given = {"control": {"kind": "hybrid"}, "quantities": {"gain": "r x"}}
    result = scanner.scan(model=model, axes={"alpha": [0.3]}, **given)
    assert_allclose(summary(result, "gain"), 3, rtol=1e-9)


@pytest.mark.parametrize("measure", ["orbit", "quantities"])
def test_a_flow_is_averaged_over_time(measure):
    wanted = {"power": "u^2", "twist": "u w + unused(1)", "none": "square - max(mu, 0)"}
    result = scanner.scan(CIRCLE, measure=measure, quantities=wanted)
    mu = np.array([0, 1, 4])
    assert_allclose(summary(result, "power"), np.outer([0.5, 0, 1], mu), atol=1e-5)
    assert_allclose(result["mean_power"], mu / 2, atol=1e-6)
    assert_allclose(summary(result, "twist"), 3 + np.outer([0, -0.5, 0.5], mu), atol=1e-5)
    assert_allclose(summary(result, "none"), 0, atol=1e-5)


def test_a_conditions_mean_is_its_share_of_the_time_in_stiff_cells_too():
    model = CIRCLE["model"] | {"equations": CIRCLE["model"]["equations"] + "\n dg/dt = (u - g)/lag"}
    job = CIRCLE | {"model": model, "axes": {"lag": [1e-6]}, "parameters": {"mu": 1}}
    result = scanner.scan(job, start={"g": 0}, quantities={"dose": "(g > 0.5) u"})
    assert_allclose(
        summary(result, "dose")[:, 0], [math.sin(math.pi / 3) / math.pi, 0, 1], atol=1e-5
    )


def test_a_pulse_has_its_extremes_on_both_sides():
    """x rises from 1 to 2 as exp(t)."""
    model = {"equations": "dx/dt = a x", "section": {"crossing": "x - 2"}, "pulse": {"x": "x/2"}}
    result = scanner.scan(
        model=model, axes={"a": [1]}, start={"x": 1}, quantities={"square": "x^2"}
    )
    assert_allclose(summary(result, "square")[:, 0], [1.5 / math.log(2), 1, 4], rtol=1e-6)


def test_under_sliding_a_condition_has_filippovs_share():
    """At x = 1 the harvest must take the growth a, of the 2 that it can."""
    model = {"equations": "dx/dt = a x - 2 (x >= 1)"}
    wanted = {"on": "x >= 1", "off": "x < 1"}
    result = scanner.scan(model=model, axes={"a": [0.2, 1.5]}, start={"x": 0.5}, quantities=wanted)
    assert_allclose([result["mean_on"], result["mean_off"]], [[0.1, 0.75], [0.9, 0.25]], rtol=1e-6)


def test_a_forced_flow_that_slides_for_ever():
    model = {"equations": "dx/dt = a + cos(t)/2 - 2 (x >= 1)", "forcing_period": "2 pi"}
    result = scanner.scan(model=model, axes={"a": [1]}, start={"x": 0}, quantities={"on": "x >= 1"})
    assert_allclose(summary(result, "on")[:, 0], [0.5, 0.25, 0.75], atol=1e-5)


@pytest.mark.parametrize(
    ("quantities", "message"),
    [
        ({"x": "x^2"}, "has the name of a variable"),
        ({"y": "x + z"}, r"\[quantities\] y.*unknown name 'z'"),
        ({"y": "x exp(-n)"}, "uses the time 'n'"),
        ({"y": "x[n-1]"}, "which the model does not hold"),
        ({"y": "x + rand()"}, "has a random number"),
        ({"a b": "x"}, "is not a name"),
        ({}, "needs from 1 to 64"),
    ],
)
def test_mistakes_are_named(quantities, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        read_job(LOGISTIC, {"quantities": quantities, "measure": ["orbit", "quantities"]})


def test_a_value_for_each_site_is_refused():
    with pytest.raises(InputError, match="differs from one i to the next"):
        read_job({"model": "logistic-ring", "axes": {"r": [3]}, "quantities": {"y": "x[i]"}}, {})
