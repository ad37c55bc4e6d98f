"""How long an orbit is sampled, and whether its exponent's error can be believed."""

import numpy as np
import pytest
from helpers import regimes, scan_map, span
from hypothesis import given
from hypothesis import strategies as st

import scanner
from benchmarks.suite import PLANES
from scanner.measures import averaging


def all_weights(terms):
    return np.vstack([weights.rows[:count] for _, count, weights in averaging.pieces(terms)])


@given(st.integers(24, 5000))
def test_the_waves_are_blind_to_the_mean_and_independent(terms):
    weights = all_weights(terms)
    # Making the cosines orthogonal amplifies rounding some 1e5 times.
    np.testing.assert_allclose(weights.sum(axis=0), np.eye(averaging.SUMS)[0], atol=1e-10)
    products = weights[:, 1:].T @ weights[:, 1:] / (weights[:, 0] ** 2).sum()
    np.testing.assert_allclose(products, np.eye(averaging.SUMS - 1), atol=1e-8)


def test_henons_errors_cover_its_exponent():
    axes = dict.fromkeys("xy", span(-0.1, 0.1, 48))
    result = scanner.scan(model="henon", axes=axes, orbit={"basins": False})
    assert np.mean(np.abs(result["lyapunov"] - 0.41922) > 3 * result["lyapunov_error"]) < 0.015


def test_errors_allow_for_the_sticky_islands_of_a_conservative_map():
    """All these starts lie in one chaotic sea, so long plain runs give every cell's value."""
    job = PLANES["standard"].job(1) | {"parameters": {"K": 3, "shift": 0}}
    short = scanner.scan(job | {"axes": {"x": span(0.01, 0.2, 1000)}}, orbit={"basins": False})
    x = np.linspace(0.01, 0.2, 250)
    (p, u, v), wanted = np.ones((3, x.size)) * [[job["start"]["p"]], [0.6], [0.8]], 0
    for _ in range(steps := 40_000):
        p, u = p + 3 * np.sin(x), u + 3 * np.cos(x) * v
        x, length = (x + p) % (2 * np.pi), np.hypot(u, v + u)
        u, v, wanted = u / length, (v + u) / length, wanted + np.log(length).mean() / steps
    assert np.mean(np.abs(short["lyapunov"] - wanted) > 3 * short["lyapunov_error"]) < 0.015


def test_a_passing_contraction_does_not_get_a_tiny_error():
    """Twenty million plain steps give -1.7e-5."""
    job = PLANES["border_collision"].job(1)
    result = scanner.scan(job | {"axes": {"tL": [19 / 26], "tR": [0.5769230769230771]}})
    assert abs(result["lyapunov"].item() + 1.7e-5) < 3 * result["lyapunov_error"].item()


def test_a_forced_torus_is_neither_chaos_nor_a_cycle():
    """The forcing's phase has the exponent 0, so the largest is never negative."""
    job = PLANES["forced_logistic"].job(24)
    result = scanner.scan(job)
    a, eps = np.meshgrid(*result.axes.values(), indexing="ij")
    x, plain = np.full(a.shape, 0.3), np.zeros(a.shape)
    for n in range(steps := 20_000):
        rate = a * (1 + eps * np.cos(np.pi * (np.sqrt(5) - 1) * n))
        x, plain = rate * x * (1 - x), plain + np.log(np.abs(rate * (1 - 2 * x))) / steps
    found = np.array(regimes(result))
    assert "long_period" not in found and "chaotic" not in found[plain < -0.002]
    assert set(found[plain > 0.03]) == {"chaotic"} and (found == "undecided").mean() < 0.03


def test_bursts_that_outlast_a_window():
    """The three values are from plain runs of four million steps or more."""
    result = scanner.scan(PLANES["rulkov"].job(40), measure="spectrum")
    found, exponents = np.array(regimes(result)), result["lyapunov"]
    assert (found == "undecided").mean() <= 0.02
    assert [found[27, 25], found[27, 31], found[17, 15]] == ["chaotic", "chaotic", "long_period"]
    for cell, wanted in (((27, 25), 0.2294), ((27, 31), 0.2738), ((17, 15), -5.7e-4)):
        # Half a unit in the last digit of the cycle's value.
        assert abs(exponents[cell] - wanted) < 3 * result["lyapunov_error"][cell] + 5e-6 < 0.04

    alpha, sigma, (x, y), areas = result["alpha"][27], result["sigma"][25], (-1, -3), 0
    for _ in range(steps := 400_000):
        areas += np.log(abs(0.001 - 2 * alpha * x / (1 + x * x) ** 2)) / steps
        x, y = alpha / (1 + x * x) + y, y - 0.001 * (x - sigma)
    # Each average holds only some tens or hundreds of bursts. One of 2,000 steps is off by 0.3.
    assert result["spectrum"][27, 25].sum() == pytest.approx(areas, abs=0.04)


def test_a_counter_or_a_job_without_retries_gets_no_further_rounds(monkeypatch):
    from scanner.measures.orbit import schedule

    longest, take_window = [], schedule._take_window

    def noting(batch, stage, steps, *others):
        if (batch.engine.fetch(batch.record.stage) == stage).any():
            longest.append(steps)
        return take_window(batch, stage, steps, *others)

    monkeypatch.setattr(schedule, "_take_window", noting)
    scan_map({"x": "r*x*(1 - x)", "n": "n + 1"}, {"r": [3.9]}, {"x": 0.3, "n": 0})
    scanner.scan(PLANES["rulkov"].job(4), orbit={"retries": 0})
    assert set(longest) == {2000}
