"""The steady measure, against closed forms. No integrator is involved, so they hold to 1e-9."""

import numpy as np
import pytest
from helpers import span
from numpy.testing import assert_allclose

import scanner
from scanner.common.errors import InputError

BRUSSELATOR = {
    "model": {"equations": "dx/dt = A - (B + 1) x + x^2 y \n dy/dt = B x - x^2 y"},
    "axes": {"A": span(0.3, 3, 19), "B": span(0.11, 9, 23)},
    "start": {"x": 1, "y": 1},
    "measure": "steady",
}


def named(result, field):
    return np.array(result.classes(field))[result[field]]


def test_the_brusselators_plane():
    result = scanner.scan(BRUSSELATOR)
    a, b = np.meshgrid(*result.axes.values(), indexing="ij")
    assert_allclose([result["equilibrium_x"], result["equilibrium_y"]], [a, b / a], rtol=1e-9)
    half = (b - 1 - a * a) / 2
    leading = half + np.sqrt(half**2 - a * a + 0j)
    assert_allclose(
        result["eigenvalue1_real"] + 1j * result["eigenvalue1_imag"], leading, rtol=1e-9
    )
    assert_allclose(result["spectral_abscissa"], leading.real, atol=1e-9)
    assert (named(result, "stability") == np.where(half < 0, "sink", "source")).all()
    assert scanner.plot(result, field="spectral_abscissa").get_xlabel() == "$A$"


def test_harvesting_a_predator_raises_its_prey():
    """With x = (d + q)/(1 - d - q), the predator is y = (1 - x/K)(1 + x). That steady state is
    unstable where x < (K - 1)/2."""
    equations = "dx/dt = x (1 - x/K) - x y/(1 + x) \n dy/dt = x y/(1 + x) - (0.2 + q) y"
    result = scanner.scan(
        model={"equations": equations, "populations": ["x", "y"]},
        axes={"q": span(0.013, 0.7, 15), "K": span(1.07, 5, 11)},
        start={"x": 1, "y": 1},
        measure=["steady", "paradox"],
        paradox={"of": "x", "dose": "q"},
    )
    q, k = np.meshgrid(*result.axes.values(), indexing="ij")
    x = (0.2 + q) / (0.8 - q)
    classes = np.select([x > k, x < (k - 1) / 2], ["extinct", "unstable"], "stable_paradox")
    assert (named(result, "paradox") == classes).all() and len(np.unique(classes)) == 3
    assert_allclose(result["sensitivity"][x < k], (0.8 - q[x < k]) ** -2, rtol=1e-9)
    assert_allclose(result["hormesis"][x < k], 4 * x[x < k], rtol=1e-9)


def test_rates_that_differ_by_ten_decades():
    """Robertson's reaction, in a tank flushed at the rate d, which is then an eigenvalue."""
    equations = """
    da/dt = -0.04 a + 1e4 b c + d (1 - a)
    db/dt = 0.04 a - 1e4 b c - 3e7 b^2 - d b
    dc/dt = 3e7 b^2 - d c
    """
    model, start = (
        {"equations": equations, "populations": ["a", "b", "c"]},
        {"a": 1, "b": 0, "c": 0},
    )
    result = scanner.scan(model=model, axes={"d": [1, 1e-3, 1e-6]}, start=start, measure="steady")
    assert_allclose(sum(result[f"equilibrium_{x}"] for x in "abc"), 1, rtol=1e-9)
    assert_allclose(result["spectral_abscissa"], -result["d"], rtol=1e-5)  # rounding, times 1e10
    assert (named(result, "stability") == "sink").all()


def test_a_rest_on_a_threshold_is_not_missed_in_silence(caplog):
    model = {"equations": "dx/dt = a - x - 2 (x > 1)"}
    result = scanner.scan(model=model, axes={"a": [0.5, 2, 4]}, start={"x": 0.1}, measure="steady")
    assert_allclose(result["equilibrium_x"], [0.5, np.nan, 2], rtol=1e-9)
    assert caplog.text.count("may slide") == 1


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"model": "henon", "axes": {"a": [1]}, "measure": "steady"}, "is a map"),
        ({"model": "duffing", "axes": {"gamma": [1]}, "measure": "steady"}, "depends on the time"),
        (BRUSSELATOR | {"measure": ["steady", "equilibrium"]}, "share their fields"),
        (BRUSSELATOR | {"steady": {"ogy": "A"}}, r"\[steady\]"),
    ],
)
def test_refusals(job, message):
    with pytest.raises(InputError, match=message):
        scanner.scan(job)
