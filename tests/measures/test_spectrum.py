import math

import numpy as np
import pytest
import xarray
from helpers import assert_identical, regimes, scan_map, span

import scanner
from benchmarks.suite import PLANES

# Baier and Klein's generalised Hénon map. Its determinant is -b everywhere.
THREE = {
    "model": {"equations": {"x": "a - y^2 - b*z", "y": "x", "z": "y"}},
    "start": {"x": 0.1, "y": 0.2, "z": 0.3},
    "measure": "spectrum",
}


def test_henon():
    result = scanner.scan(
        model="henon", measure="spectrum", axes={"a": [1.4, 2]}, orbit={"samples": 2 * 10**6}
    )
    # The published values have three decimals, and this many steps leave an error of 5e-4.
    np.testing.assert_allclose(result["spectrum"][0], [0.419, -1.623], atol=2e-3)
    assert result["spectrum"][0].sum() == pytest.approx(math.log(0.3), abs=1e-9)
    assert result["kaplan_yorke"][0] == pytest.approx(1.258, abs=2e-3)
    assert np.isnan(result["spectrum"][1]).all() and np.isnan(result["kaplan_yorke"][1])
    assert [result.classes("hyperchaos")[c] for c in result["hyperchaos"]] == [
        "chaotic",
        "divergent",
    ]


def test_the_sum_and_the_order_hold_across_a_plane_and_through_a_file():
    job = {"model": "henon", "measure": "spectrum"}
    job["axes"] = {"a": span(0, 1.4, 23), "b": [-0.3, 0, 1e-40, 0.3]}
    result = scanner.scan(job, "out.h5", tile=3)
    assert_identical(result, scanner.scan(job))
    bounded = np.isfinite(result["lyapunov"])
    with np.errstate(divide="ignore"):
        wanted = np.broadcast_to(np.log(np.abs(result["b"])), bounded.shape)
    np.testing.assert_allclose(result["spectrum"].sum(axis=-1)[bounded], wanted[bounded], atol=1e-9)
    assert (result["spectrum"][..., 0] >= result["spectrum"][..., 1])[bounded].all()
    with xarray.open_dataset("out.h5", engine="h5netcdf") as dataset:
        assert dataset["spectrum"].dims == ("a", "b", "spectrum_rank")


def test_a_torus_has_dimension_one_and_a_cycle_none():
    axes = {"b": [0.002935, 0.0035, 0.0045]}  # the first is a circle only just born
    result = scanner.scan(model="host-parasitoid", measure="spectrum", axes=axes)
    assert result["kaplan_yorke"].tolist() == [1, 1, 0]


def plain_spectrum(a, b, steps):
    (x, y, z), frame, total = (0.1, 0.2, 0.3), np.eye(3), 0
    for step in range(steps + 1000):
        frame, triangle = np.linalg.qr(np.array([[0, -2 * y, -b], [1, 0, 0], [0, 1, 0]]) @ frame)
        x, y, z = a - y * y - b * z, x, y
        total += np.log(np.abs(np.diag(triangle))) * (step >= 1000)
    return np.sort(total / steps)[::-1]


def test_hyperchaos_against_plain_qr():
    result = scanner.scan(
        THREE, axes={"a": [1.76]}, parameters={"b": 0.1}, orbit={"samples": 50_000}
    )
    # Two independent chaotic averages of this length differ by about 0.003.
    np.testing.assert_allclose(result["spectrum"][0], plain_spectrum(1.76, 0.1, 30_000), atol=0.01)
    assert result["spectrum"].sum() == pytest.approx(math.log(0.1), abs=1e-9)
    assert result.classes("hyperchaos")[result["hyperchaos"][0]] == "hyperchaotic"
    assert 2 < result["kaplan_yorke"][0] < 3


def test_a_fixed_points_exponents_are_its_multipliers_however_small():
    result = scanner.scan(THREE, axes={"b": [0.1, 1e-12]}, parameters={"a": 0.3})
    for b, spectrum in zip(result["b"], result["spectrum"], strict=True):
        y = max(np.roots([1, 1 + b, -0.3]))
        pair = np.log(np.abs(np.roots([1, 0, 2 * y, b])).max())
        np.testing.assert_allclose(spectrum[:2], pair, rtol=0, atol=1e-12)
        # A vector that shrinks by b in a step is left with a rounding error of 1e-16 / b.
        assert spectrum[2] == pytest.approx(np.log(b) - 2 * pair, abs=1e-15 / b)


def test_five_separate_maps_have_their_own_exponents():
    rates = [4, 2.5, 3.2, 2.9, 1.5]
    equations = {f"x{i}": f"k*{r}*x{i}*(1 - x{i})" for i, r in enumerate(rates)}
    result = scanner.scan(
        model={"equations": equations},
        start=dict.fromkeys(equations, 0.3141),
        measure="spectrum",
        axes={"k": [1]},
    )
    wanted = np.log([2, 0.9, 0.5, 0.5, 0.4])
    # At r = 4 the logarithms' sum telescopes, so even this chaotic average is sharp.
    np.testing.assert_allclose(result["spectrum"][0], wanted, atol=5e-3)


def test_a_forcing_has_the_exponent_zero_and_makes_no_hyperchaos():
    equations = {"x": "a*(1 + eps*cos(2*pi*phi))*x*(1 - x)", "phi": "phi + (sqrt(5) - 1)/2"}
    result = scanner.scan(
        model={"equations": equations, "wrap": {"phi": 1}},
        axes={"a": span(3.2, 3.6, 32), "eps": span(0.02, 0.11, 32)},
        start={"x": 0.3, "phi": 0},
        measure="spectrum",
    )
    assert result.info()["hyperchaos"]["hyperchaotic"] == 0
    second = result["spectrum"][np.array(regimes(result)) == "chaotic", 1]
    assert second.size > 300 and np.abs(second).max() < 1e-15
    assert (result["spectrum_resolved"] == 2).all()


def test_a_sum_that_chaos_drives_has_the_exponent_zero():
    equations = {"x": "a*x*(1 - x)", "total": "total + x - 0.6"}
    result = scan_map(
        equations, {"a": span(3.9, 4, 40)}, {"x": 0.3, "total": 0}, measure="spectrum"
    )
    second = result["spectrum"][np.array(regimes(result)) == "chaotic", 1]
    assert second.size > 25 and np.abs(second).max() < 1e-15


def test_a_direction_that_shrinks_below_rounding_has_its_exponent_from_the_determinant():
    """The flour beetle's LPA model, whose determinant is a product of three entries."""
    larvae = "6.598*A*exp(-0.01209*L - 0.01155*A)"
    equations = {"L": larvae, "P": "0.7945*L", "A": "P*exp(-c*A) + 0.04*A"}
    measures = {"measure": ["spectrum", "trajectory"], "trajectory": {"points": 64}}
    result = scan_map(equations, {"c": [1.0]}, {"L": 250, "P": 5, "A": 100}, **measures)
    L, A = (result[f"trajectory_{v}"][0, : result["period"][0]] for v in "LA")
    logs = np.log(np.abs(0.7945 * 6.598 * (1 - 0.01155 * A))) - 0.01209 * L - 0.01155 * A - A
    assert result["spectrum"].sum() == pytest.approx(logs.mean(), abs=1e-9)
    assert result["spectrum"][0, 2] < -40 and result["spectrum_resolved"][0] == 3


def test_exponents_that_rounding_hides_are_marked_as_bounds():
    """Everything passes through one sum, so the truth for the other two is -inf."""
    s = "(0.3*x + 0.7*y + 0.1*z)"
    equations = {"x": f"a*{s}*(1 - {s})", "y": f"a*{s}*(1 - {s})/1.1", "z": f"0.6*sin({s})"}
    result = scan_map(equations, {"a": [2.9, 3.9]}, dict.fromkeys("xyz", 0.3), measure="spectrum")
    assert result["spectrum_resolved"].tolist() == [1, 1]


def test_crashes_that_squeeze_areas_make_no_hyperchaos():
    """The parasitoid dies out, and the host's chaos is far steadier than the growth of areas. The
    second exponent is the parasitoid's own, the mean of log(a H), from a run in logarithms."""
    equations = {"H": "H*exp(r*(1 - H) - a*P)", "P": "H*(1 - exp(-a*P))"}
    model = {"equations": equations, "populations": ["H", "P"]}
    axes = {"r": [6.5], "a": span(0.5, 12, 14)}
    result = scanner.scan(model=model, axes=axes, start={"H": 0.5, "P": 0.2}, measure="spectrum")
    log_host, total = math.log(0.5), 0
    for _ in range(steps := 200_000):
        log_host += 6.5 * (1 - math.exp(log_host))
        total += log_host / steps
    # A window holds some tens of crashes, whose mean depth scatters by a tenth.
    np.testing.assert_allclose(result["spectrum"][0, :, 1], total + np.log(result["a"]), rtol=0.3)
    assert {result.classes("hyperchaos")[x] for x in result["hyperchaos"][0]} == {"chaotic"}


def test_slow_weak_chaos_does_not_get_its_exponent_twice():
    """The sum is held to the plain growth of areas, within the scatter of some tens of bursts."""
    result = scanner.scan(PLANES["rulkov"].job(14), measure="spectrum")
    rows, columns = [4, 5], [11, 9]
    alpha, sigma, (x, y), areas = result["alpha"][rows], result["sigma"][columns], (-1, -3), 0
    for _ in range(steps := 100_000):
        areas += np.log(abs(0.001 - 2 * alpha * x / (1 + x * x) ** 2)) / steps
        x, y = alpha / (1 + x * x) + y, y - 0.001 * (x - sigma)
    np.testing.assert_allclose(result["spectrum"][rows, columns].sum(axis=-1), areas, atol=0.04)


def test_a_cycle_on_which_a_variable_is_dying_in_a_deep_map():
    """The vast angle has the cells computed again. The variable halves at every step."""
    equations = {"x": "a*x*(1 - x)", "y": "y/2 + 1e-150*sin(1e150*x)"}
    result = scan_map(equations, {"a": [3 + 5 / 9]}, {"x": 0.3, "y": 0.1}, measure="spectrum")
    assert result["spectrum"][0, 1] == pytest.approx(-math.log(2), abs=1e-9)
