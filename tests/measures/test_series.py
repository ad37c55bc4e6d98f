"""Complexity, itineraries, peaks and tori, against closed forms, ordpy, SciPy and plain code."""

import math
from itertools import pairwise

import jax
import numpy as np
import ordpy
import pytest
from helpers import regimes, scan_map, span
from numpy.testing import assert_allclose
from scipy.signal import periodogram
from scipy.stats import entropy

import scanner
from scanner import InputError
from scanner.job.reading import read_job
from scanner.measures.complexity import series

TESTS = ("zero_one", "permutation_entropy", "spectral_entropy", "sample_entropy")


def plain_zero_one(values):
    """The correlation method as it is published, with the term for the mean taken out."""
    found, lags = [], np.arange(1, len(values) // 10 + 1)
    for c in np.linspace(0.2, 0.8, 60) * np.pi:
        walk = np.cumsum((values - values.mean()) * np.exp(1j * c * np.arange(len(values))))
        found.append(
            np.corrcoef(lags, [np.mean(abs(walk[n:] - walk[:-n]) ** 2) for n in lags])[0, 1]
        )
    return np.median(found)


def plain_sample_entropy(values):
    near = np.abs(values[:, None] - values) < 0.2 * values.std()
    pairs = np.triu(near[:-2, :-2] & near[1:-1, 1:-1], 1)
    return math.log(pairs.sum() / (pairs & near[2:, 2:]).sum())


def test_a_scans_own_series_gives_what_the_references_do():
    """The trajectory starts at the same point. It is in chaos, on a torus and on a cycle."""
    result = scan_map(
        "x[n+1] = r x (1 - y) \n y[n+1] = x",
        {"r": [2.1, 2.18, 2.27]},
        {"x": 0.3, "y": 0.3},
        measure=["complexity", "trajectory"],
        trajectory={"points": 1024},
    )
    assert regimes(result) == ["quasiperiodic", "periodic", "chaotic"]
    for cell, values in enumerate(result["trajectory_x"]):
        zero_one, *entropies = (result[name][cell] for name in TESTS)
        known = [
            ordpy.permutation_entropy(values, dx=4),
            entropy(periodogram(values)[1]) / math.log(513),
            plain_sample_entropy(values),
        ]
        assert_allclose(entropies, known, atol=1e-9)
        assert zero_one == pytest.approx(
            plain_zero_one(values), abs=0.1
        )  # it has other frequencies


@pytest.mark.parametrize("order", [2, 3, 5])
def test_ties_count_as_in_ordpy(order):
    values = np.random.default_rng(order).integers(0, 4, (256, 2)).astype(float)
    with jax.enable_x64(True):
        found = jax.jit(series.permutation_entropy, static_argnums=1)(values, order)
    assert_allclose(found, [ordpy.permutation_entropy(x, dx=order) for x in values.T], rtol=1e-12)


def test_the_logistic_maps_known_values():
    """At r = 4 the patterns of three have shares 5, 4, 3, 2 and 1 in 15, which 16,384 values show
    to about 0.002. The 0-1 test is 0 at the end of the cascade."""
    axes, given = {"r": [2.8, 3.2, 3.5699456, 4, 4.5]}, {"order": 3, "only": TESTS[:2]}
    result = scanner.scan(
        model="logistic",
        axes=axes,
        measure="complexity",
        complexity=given,
        orbit={"samples": 2**15},
    )
    shares = np.arange(1, 6) / 15
    known = [0, math.log(2) / math.log(6), -np.sum(shares * np.log(shares)) / math.log(6), np.nan]
    assert_allclose(result["permutation_entropy"][[0, 1, 3, 4]], known, atol=0.006)
    assert_allclose(result["zero_one"], [0, 0, 0, 1, np.nan], atol=0.1)
    assert "sample_entropy" not in result


def test_a_flow_is_tested_at_its_samples_in_a_variable_that_moves_there():
    job = {"model": "rossler", "axes": {"c": [2.5, 5.7]}, "measure": "complexity"}
    job["flow"] = {"section": {"crossing": "x"}}
    result = scanner.scan(job, complexity={"only": "zero_one"}, orbit={"samples": 1000})
    assert result.job["complexity"]["of"] == "y"
    assert result["zero_one"][0] == 0 and result["zero_one"][1] > 0.9
    with pytest.raises(InputError, match="holds x fixed"):
        read_job(job, {"complexity": {"of": "x"}})


def test_blind_spots_of_complexity_are_said(caplog):
    given = {"of": "0 x + 1", "order": 6, "only": "permutation_entropy"}
    result = scanner.scan(model="logistic", axes={"r": [4]}, measure="complexity", complexity=given)
    assert result["permutation_entropy"][0] == 0
    assert "too few for the 720 patterns" in caplog.text and "is constant on some" in caplog.text


def words(result):
    length = result.job["itinerary"]["length"]
    return [format(word, f"0{length}b") if word >= 0 else None for word in result["itinerary"].flat]


def test_a_cycles_itinerary_is_its_least_rotation():
    axes, given = {"r": [1.5, 2.8, 3.3, 3.84, 4, 4.5]}, {"of": "x > 1/2", "length": 6}
    result = scanner.scan(model="logistic", axes=axes, measure="itinerary", itinerary=given)
    assert words(result) == ["000000", "111111", "010101", "001001", "000000", None]


@pytest.mark.parametrize(
    ("length", "precision"), [(48, "float64"), (30, "float32"), (1, "float64")]
)
def test_the_symbols_from_the_start(length, precision):
    """A turn by 5/64 rounds nothing."""
    given = {"of": "x >= 1/2", "length": length, "from": "start", "skip": 3}
    tables = {"measure": "itinerary", "itinerary": given, "precision": precision}
    result = scan_map("x[n+1] = mod(x + a, 1)", {"a": [5 / 64]}, {"x": 0.5}, **tables)
    assert result.fields == ("itinerary",)
    assert words(result) == [
        "".join(str(int((32 + 5 * n) % 64 >= 32)) for n in range(3, 3 + length))
    ]


def test_the_kneading_of_lorenzs_separatrix_changes_at_its_homoclinic_orbit():
    """That is at r = 13.926 (Kaplan and Yorke 1979)."""
    result = scanner.scan(
        model="lorenz",
        axes={"r": [13.92, 13.93]},
        start={"x": 1e-8, "y": 1e-8, "z": 0},
        measure="itinerary",
        itinerary={"of": "x > 0", "length": 5, "from": "start"},
    )
    assert words(result) == ["11111", "10000"]


def test_a_maps_peaks_are_those_of_its_cycle():
    axes, given = {"r": span(2.9, 4, 200)}, {"trajectory": {"points": 66}}
    result = scanner.scan(model="logistic", axes=axes, measure=["peaks", "trajectory"], **given)
    for period, peaks, x in zip(
        *map(result.__getitem__, ("period", "peaks", "trajectory_x")), strict=True
    ):
        lap = x[:period]
        assert peaks == (
            np.sum((lap > np.roll(lap, 1)) & (lap > np.roll(lap, -1))) if period else -1
        )
    assert {0, 1, 2, 4} <= set(result["peaks"])


def test_a_flows_peaks_are_counted_between_its_samples():
    """x follows cos(t) + a cos(3 t), which has three maxima from a = 1/3. At a = 0.4 the two new
    ones rise by 0.04 of a range of 2.8."""
    model = {"equations": "dx/dt = cos(t) + a cos(3 t) - x - sin(t) - 3 a sin(3 t)"}
    job = {"model": model | {"forcing_period": "2 pi"}, "axes": {"a": [0.3, 0.4, 2]}}
    job |= {"start": {"x": 0}, "measure": "peaks"}
    assert scanner.scan(job)["peaks"].tolist() == [1, 3, 3]
    assert scanner.scan(job, peaks={"prominence": 0.1})["peaks"].tolist() == [1, 1, 3]


def test_a_reset_is_a_peak_and_the_intervals_add_up_to_the_period():
    """x rises as exp(t) to 2, and is set back to a half or to 1 in turn."""
    model = {"equations": "dx/dt = a x \n dy/dt = 0 y", "section": {"crossing": "x - 2"}}
    model["pulse"] = {"x": "if(y > 0, 1/2, 1)", "y": "if(y > 0, -1, 1)"}
    job = {"model": model, "axes": {"a": [1, 2]}, "start": {"x": 1, "y": 1}}
    result = scanner.scan(job, measure=["peaks", "trajectory"], trajectory={"points": 4})
    assert result["peaks"].tolist() == [2, 2]
    for a, times in zip(result["a"], result["trajectory_interval"], strict=True):
        assert_allclose([sorted(x) for x in pairwise(times)], np.log([[2, 4]] * 3) / a, rtol=1e-6)
    ax = scanner.plot(result, field="intervals", overlay=False)
    assert ax.get_ylabel() == "Interval between samples"
    assert_allclose(np.unique(ax.lines[0].get_ydata().round(5)), np.log([2**0.5, 2, 4]), rtol=1e-4)


def test_a_torus_has_as_many_dimensions_as_exponents_of_zero():
    model = {
        "equations": {"x": "x + sqrt(2)", "y": "y + w + k sin(2 pi y)", "z": "z/2 + cos(2 pi x)"},
        "wrap": {"x": 1, "y": 1},
    }
    axes, start = {"w": [0.01, 0.38], "k": [0.05]}, {"x": 0, "y": 0, "z": 0}
    result = scanner.scan(model=model, axes=axes, start=start, measure="spectrum")
    assert result["torus_dimension"].ravel().tolist() == [1, 2]
    turn = "x[n+1] = x cos(a) - y sin(a) \n y[n+1] = x sin(a) + y cos(a)"
    conserving = scan_map(turn, {"a": [1]}, {"x": 1, "y": 0}, measure="spectrum")
    assert regimes(conserving) == ["quasiperiodic"] and conserving["torus_dimension"][0] == 0
