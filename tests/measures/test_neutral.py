"""Orbits that come to rest where a multiplier lies on the unit circle."""

import math

import numpy as np
import pytest
from helpers import regimes, scan_map, span

import scanner

MEMRISTOR = {"equations": {"x": "mu*x*(1 - x) + k*x*cos(q)", "q": "q + x"}}
RESTING = {"model": MEMRISTOR, "start": {"x": 0.5, "q": 0.5}}
# x + y never changes, so each cycle of the logistic map is one of a whole line.
CONSERVING = {"x": "r*x*(1 - x)", "y": "y + x - r*x*(1 - x)"}


def test_a_line_of_fixed_points_against_a_plain_run():
    result = scanner.scan(**RESTING, axes={"mu": span(-0.5, 0.5, 12), "k": span(1, 1.5, 12)})
    mu, k = np.meshgrid(*result.axes.values(), indexing="ij")
    x, q = np.full((2, *mu.shape), 0.5)
    for _ in range(5000):
        x, q = mu * x * (1 - x) + k * x * np.cos(q), q + x
    rests = np.abs(x) < 1e-20
    assert rests.mean() > 0.9 and "undecided" not in np.ravel(regimes(result))
    assert set(np.array(regimes(result))[rests]) == {"neutral"}
    assert (result["period"][rests] == 1).all() and (result["lyapunov"][rests] == 0).all()
    # A resting orbit is within 1e-9 of its point.
    np.testing.assert_allclose(result["mean_q"][rests], q[rests], rtol=1e-8)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_conserved_quantity_leaves_least_periods(precision):
    axes = {"r": [2.5, 2.99, 3.01, 3.5, 3.555, 3.835, 3.9]}
    result = scan_map(CONSERVING, axes, {"x": 0.3, "y": 1}, precision=precision)
    assert result["period"].tolist() == [1, 1, 2, 4, 8, 3, 0]
    assert regimes(result) == ["neutral"] * 6 + ["chaotic"]


def test_other_measures_of_a_neutral_cycle():
    measures = ["spectrum", "coexistence"]
    result = scan_map(CONSERVING, {"r": [2.5, 3.2]}, {"x": 0.3, "y": 1}, measure=measures)
    across = [math.log(0.5), math.log(4 + 2 * 3.2 - 3.2**2) / 2]
    np.testing.assert_allclose(result["spectrum"], np.transpose([[0, 0], across]), atol=1e-9)
    assert result["kaplan_yorke"].tolist() == [0, 0]
    # Every start rests at a y of its own.
    assert result["coexisting"].tolist() == [1, 1]
    kinds = result.classes("coexisting_regime")
    assert [kinds[code] for code in result["coexisting_regime"][:, 0]] == ["neutral"] * 2


def test_exactly_at_a_bifurcation_the_orbit_creeps_to_the_cycle():
    """A transcritical point and two flips. The distance falls as 1/n or as its root."""
    axes = {"r": [1, 3, 1 + math.sqrt(6)], "x": span(0.05, 0.95, 8)}
    result = scanner.scan(model="logistic", axes=axes)
    assert regimes(result) == [["neutral"] * 8] * 3
    assert result["period"].tolist() == [[1] * 8, [1] * 8, [2] * 8]
    assert result["extinct"].tolist() == [[1] * 8, [0] * 8, [0] * 8]
    np.testing.assert_allclose(result["mean_x"][1], 2 / 3, rtol=1e-14)


def test_creeping_to_a_pitchfork():
    equations = {"x": "(1 - s)*x + 3*s*y*(1 - y)", "y": "(1 - s)*y + 3*s*x*(1 - x)"}
    result = scan_map(equations, {"s": [0.25, 0.49230769230769234, 0.9]}, {"x": 0.2, "y": 0.45})
    assert regimes(result) == ["neutral"] * 3 and result["period"].tolist() == [1] * 3
    # Rounding hides a triple root within its own cube root.
    np.testing.assert_allclose(result["mean_x"], 2 / 3, atol=2e-5)


def test_leaving_a_fold_or_circling_a_centre_is_not_resting():
    fold = scan_map({"x": "x + x^2"}, {"x": [-0.1, 1e-7, 0.1]}, {}, orbit={"basins": False})
    assert regimes(fold) == ["neutral", "undecided", "divergent"]
    turn = {"x": "a*(x*cos(1) - y*sin(1))", "y": "a*(x*sin(1) + y*cos(1))", "z": "z + x"}
    rates = [0.9, 0.999, 0.99995, 1 - 1e-5, 1 - 1e-6, 1, 1 + 3e-7]
    spirals = scan_map(turn, {"a": rates}, {"x": 1, "y": 0, "z": 1})
    assert regimes(spirals) == ["neutral"] * 3 + ["undecided"] * 2 + ["quasiperiodic", "undecided"]


def test_creeping_to_the_end_of_a_lines_stable_part():
    """There the multiplier k cos(q) is -1. At this k, most orbits near it as 1/n."""
    k, equations = 1 + 1.7 * 17 / 31, {"x": "k*cos(q)*x", "q": "q + x"}
    tables = {"parameters": {"k": k}, "orbit": {"basins": False}}
    result = scan_map(equations, {"q": span(-3, 3, 32)}, {"x": 0.1}, **tables)
    rests = result["period"] == 1
    # An orbit can miss that end narrowly, and be on its way round again when the scan ends.
    assert rests.sum() >= 28 and set(regimes(result)) <= {"neutral", "undecided"}
    multipliers = k * np.cos(result["mean_q"][rests])
    assert (np.abs(multipliers + 1) < 1e-4).sum() > 12 and (np.abs(multipliers) < 1 + 1e-4).all()


@pytest.mark.parametrize(
    ("equations", "start"),
    [
        (
            {"L": "6.598 A exp(-0.01209 L - 0.01155 A)", "P": "0.7945 L", "A": "P exp(-c A)"},
            {"L": 250, "P": 5, "A": 100},
        ),
        (
            {v: f"{v} exp(1 - {v} - 0.7 {a} - (1 + c) {b})" for v, a, b in ("xyz", "yzx", "zxy")},
            {"x": 0.5, "y": 0.2, "z": 0.1},
        ),
    ],
)
def test_the_saddles_of_a_heteroclinic_cycle_are_no_attractors(equations, start):
    """Beetles that come in one cohort, and three competitors that replace each other in turn."""
    result = scan_map(equations, {"c": [0.5]}, start)
    assert regimes(result) == ["undecided"] and result["period"] == 0


def test_a_whole_line_is_one_attractor_in_listings_and_charts():
    axes, parameters = {"x": span(-1, 1, 12), "q": span(0, 6, 12)}, {"mu": 0.1, "k": 1.8}
    result = scanner.scan(model=MEMRISTOR, axes=axes, parameters=parameters, tile=5)
    (line,) = (found for found in scanner.attractors(result) if found["kind"] == "neutral")
    assert (line["name"], line["period"]) == ("neutral_1", 1)
    assert line["cells"] == np.ravel(regimes(result)).tolist().count("neutral") > 30
    for field, words in (("attractor", "neutral fixed point"), ("period", "N1"), ("regime", "N ")):
        texts = scanner.plot(result, field=field).get_legend().get_texts()
        assert any(text.get_text().startswith(words) for text in texts)
