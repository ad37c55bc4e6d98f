"""Bifurcation curves over two axes, against closed forms."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import run, span

import scanner

# x' = y, y' = -d x + t y + ...: the stability triangle in the plane of trace and determinant.
TRIANGLE = {
    "model": {"equations": {"x": "y", "y": "-d*x + t*y + y^2"}},
    "start": {"x": 0.01, "y": 0.01},
    "axes": {"t": [-2.5, 2.5], "d": [-0.5, 1.5]},
}


def columns(points, *names):
    return np.array([[point["parameters"][name] for point in points] for name in names])


def test_henons_curves_run_from_edge_to_edge():
    curves = scanner.bifurcations(model="henon", axes={"a": [-1, 2], "b": [-0.5, 0.5]})
    assert sorted(curve["kind"] for curve in curves) == ["flip", "fold"]
    for curve in curves:
        a, b = columns(curve["points"], "a", "b")
        factor = {"fold": -0.25, "flip": 0.75}[curve["kind"]]
        np.testing.assert_allclose(a, factor * (1 - b) ** 2, atol=1e-9)
        assert sorted(b[[0, -1]]) == pytest.approx([-0.5, 0.5], abs=1e-9)
        assert np.abs(np.diff(b)).max() < 0.011


def test_the_strong_resonances_and_a_curve_of_crossings():
    curves = scanner.bifurcations(TRIANGLE)
    (circle,) = [
        curve
        for curve in curves
        if curve["kind"] == "neimark-sacker" and abs(curve["points"][9]["state"]["x"]) < 1e-9
    ]
    resonances = {p["label"]: p["parameters"]["t"] for p in circle["special"] if ":" in p["label"]}
    assert resonances == pytest.approx({"1:1": 2, "1:2": -2, "1:3": -1, "1:4": 0}, abs=1e-6)
    (crossing,) = [curve for curve in curves if curve["kind"] == "branch"]
    t, d = columns(crossing["points"], "t", "d")
    np.testing.assert_allclose(t, 1 + d, atol=1e-9)
    json.dumps(curves, allow_nan=False)


def test_a_change_of_criticality():
    """The flip of -m x + x^2 + c x^3 at m = 1 has the coefficient c + 1."""
    model = {"equations": {"x": "-m*x + x^2 + c*x^3"}}
    curves = scanner.bifurcations(
        model=model, start={"x": 0}, axes={"m": [0.9, 1.1], "c": [-2, -0.5]}
    )
    (curve,) = [c for c in curves if abs(c["points"][0]["state"]["x"]) < 1e-9]
    (change,) = curve["special"]
    assert (change["label"], change["parameters"]["c"]) == (
        "criticality",
        pytest.approx(-1, abs=1e-9),
    )
    for point in curve["points"]:
        assert point["coefficient"] == pytest.approx(point["parameters"]["c"] + 1, abs=1e-9)


def test_the_budmoths_extinction_curve_on_a_log_axis():
    axes = {"r": span(0.2, 2, 5) | {"scale": "log"}, "q": [0, 1]}
    curves = scanner.bifurcations(model="budmoth-spray", axes=axes)
    (extinction,) = [curve for curve in curves if curve["kind"] == "branch"]
    r, q = columns(extinction["points"], "r", "q")
    np.testing.assert_allclose(q, 1 - np.exp(-r), atol=1e-9)
    assert (r.min(), r.max()) == pytest.approx((0.2, 2))


def test_the_command_prints_tables_json_and_csv_that_a_chart_can_take():
    line = ["bifurcations", "--model", "logistic", "--axis", "r=0.5:3.3:9"]
    assert run(*line).stdout.splitlines()[2].split()[:2] == ["flip", "3"]
    points = json.loads(run(*line, "--json").stdout)
    assert list(points[1]) == [
        "kind",
        "parameters",
        "state",
        "multipliers",
        "coefficient",
        "criticality",
        "period",
        "edge",
        "feigenbaum",
    ]
    rows = list(csv.DictReader(run(*line, "--csv").stdout.splitlines()))
    assert float(rows[1]["r"]) == points[1]["parameters"]["r"]

    plane = ["--model", "host-parasitoid", "--axis", "r=1:2:20", "--axis", "b=0.0025:0.01:20"]
    assert "resonance 1:4" in run("bifurcations", *plane, "--csv").stdout
    Path("curves.json").write_text(run("bifurcations", *plane, "--json").stdout)
    run("scan", *plane, "-o", "out.h5")
    assert run("plot", "out.h5", "--overlay", "curves.json", "-o", "chart.svg").exit_code == 0
    assert ">1:4<" in Path("chart.svg").read_text(encoding="utf-8")

    Path("curves.json").write_text(json.dumps(points))
    assert "chart is over b, r" in run("plot", "out.h5", "--overlay", "curves.json").stderr
    assert "cannot be read" in run("plot", "out.h5", "--overlay", "out.h5").stderr


def test_a_chart_finds_the_bifurcations_of_its_own_slice():
    result = scanner.scan(model="henon", axes={"a": span(0, 1, 9), "b": [0.1, 0.3]})
    ax = scanner.plot(result, field="lyapunov", at={"b": 0.1}, overlay=True)
    (flip,) = [line for line in ax.lines if line.get_gid() == "flip"]
    assert math.isclose(flip.get_xdata()[0], 0.75 * 0.9**2)


def test_a_stored_results_chart_never_runs_its_python_model():
    model = scanner.Model(
        lambda s, p: p["r"] * s[0] * (1 - s[0]), start={"x": 0.3}, parameters={"r": 1}
    )
    scanner.scan(model=model, axes={"r": [2, 3.2]}, output="out.h5")
    with pytest.raises(scanner.InputError, match=r"never runs.*overlay"):
        scanner.plot("out.h5", overlay=True)


def test_a_pole_of_the_coefficient_is_no_change_of_criticality():
    """This flip curve starts at the parasitoid's extinction, and passes a 1:2 resonance."""
    curves = scanner.bifurcations(
        model="host-parasitoid", axes={"r": [1.8, 4], "b": [0.0001, 0.004]}
    )
    labels = {curve["kind"]: sorted(p["label"] for p in curve["special"]) for curve in curves}
    assert labels == {"flip": [], "branch": [], "neimark-sacker": ["1:2", "1:3"]}
    curves = scanner.bifurcations(
        model="host-parasitoid", axes={"r": [0.02, 4], "b": [0.0001, 0.02]}
    )
    (circle,) = [curve for curve in curves if curve["kind"] == "neimark-sacker"]
    assert [point["label"] for point in circle["special"]] == ["1:2", "1:3", "1:4"]
    # At 1:3 the coefficient is a limit, which the points to either side approach.
    line = sorted((p["parameters"]["r"], p["coefficient"] or 0) for p in circle["points"])
    third = circle["special"][1]
    between = np.interp(third["parameters"]["r"], *np.transpose(line))
    assert third["coefficient"] == pytest.approx(between, rel=1e-3)


def test_a_start_of_another_size_than_the_equilibria():
    job = {"model": {"equations": {"x": "r*x*(1 - 1e9*x)"}}, "start": {"x": 0.3}}
    found = scanner.bifurcations(job, axes={"r": [0.5, 4]})
    assert [point["parameters"]["r"] for point in found] == pytest.approx([1, 3], abs=1e-9)
