"""Reading fractional maps and delays, their discretisations, and what is refused."""

import numpy as np
import pytest
from helpers import assert_identical, scan_map, span
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import poch

import scanner
from scanner.common.errors import InputError
from scanner.job.explaining import explain
from scanner.job.reading import read_job
from scanner.model import delays, fractional

AXES, START = {"K": span(2.2, 3.2, 6), "nu": [0.6, 0.9]}, {"x": 0.3}
SUM = (
    r"x(n) = x(0) + \frac{1}{\Gamma(\nu)} \sum_{j=1}^{n} \frac{\Gamma(n-j+\nu)}{\Gamma(n-j+1)}"
    r" \left(K x(j-1) (1 - x(j-1)) - x(j-1)\right)"
)


@given(st.floats(0.001, 1))
def test_the_modes_add_up_to_every_weight(order):
    steps = np.unique(np.geomspace(1, fractional.HORIZON + 1, 200).astype(int)) - 1
    lost = 1 - (1 - fractional.LOSSES) ** steps[:, None]
    found = 1 - lost @ fractional.gains(np.array([order]), np)[0]
    exact = poch(steps + 1.0, order - 1) / poch(1, order - 1)
    # A tiny weight is here a difference of two numbers near 1, and has their rounding.
    assert_allclose(found, exact, rtol=fractional.WEIGHT_ERROR, atol=1e-15)


@given(st.floats(-2, 2), st.floats(3, 12))
def test_the_stated_error_of_a_line_is_that_of_its_rates(growth, frequency):
    """The wave is solved for, with the inflow 1. They agree but for rounding."""
    rate, shape = complex(growth, frequency), (2, delays.NODES)
    matrix = np.array([delays.line_rates(x.reshape(shape), 0.0, 2, np).ravel() for x in np.eye(16)])
    inflow = delays.line_rates(np.zeros(shape), 1.0, 2, np).ravel()
    oldest = np.linalg.solve(rate * np.eye(16) - matrix.T, inflow)[0]
    error = abs(oldest * np.exp(2 * rate) - 1)
    assert delays.line_error(np.array(rate), 2) == pytest.approx(error, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        {"equations": "Δ^ν x = K x (1 - x) - x"},
        {"equations": r"{}^{C}\Delta_{a}^{\nu} x(t) = K x(t+\nu-1) (1 - x(t+\nu-1)) - x(t+\nu-1)"},
        {"equations": {"Delta^nu x": "K*x*(1 - x) - x"}},
        {"equations": SUM},
        {"equations": "x[n+1] = K*x*(1 - x)", "order": "nu"},
        scanner.Model(
            lambda s, p: (p["K"] * s[0] * (1 - s[0]),),
            start={"x": 0.3},
            parameters={"K": 3, "nu": 1},
            order="nu",
        ),
    ],
)
def test_each_printed_form_is_the_same_map(model):
    job = read_job(None, {"model": model, "axes": AXES, "start": START})
    assert job.model.step((0.25,), {"K": 2.0, "nu": 0.5})[0] == pytest.approx(0.375, rel=1e-15)
    assert [job.model.derived[name].names for name in job.model.orders] == [("nu",)]
    if isinstance(model, dict):
        assert read_job(job.describe(), {}).fingerprint == job.fingerprint


def test_the_order_and_the_history_are_part_of_a_jobs_identity():
    jobs = [
        {"model": {"equations": f"Delta^{order} x = K*x*(1 - x) - x"}, "axes": {"K": [2, 3]}}
        | {"start": START}
        for order in (0.5, 0.6)
    ]
    jobs += [
        {"model": "mackey-glass", "axes": {"tau": [5, 6]}, "flow": {"history": points}}
        for points in (16, 32)
    ]
    assert len({read_job(job, {}).fingerprint for job in jobs}) == 4


@pytest.mark.parametrize(
    ("equations", "tables", "message"),
    [
        ("dx/dt = -K*x(t - x)", {}, "state-dependent delay"),
        ("dx/dt = -K*x(t - 1 - sin(t))", {}, "delay that varies with time"),
        ("dx/dt = -x(t - K + 2)", {}, "A delay must be above 0"),
        ("dx/dt = -K*x(t - 1)", {"precision": "float32"}, "float32 for a delay equation"),
        ("dx/dt = -K*x(t - 1)", {"measure": "synchrony"}, "several sites"),
        ("dx/dt = -K*x(t - 1); dy/dt = x - y", {"measure": "rotation"}, "without an angle"),
        ("dx/dt = -K*x", {"flow": {"history": 16}}, "for a flow with a delay"),
        ("D^0.5 x = -K*x", {}, "fractional flows"),
        (r"\nabla^{0.5} x = -K*x", {}, "nabla differences"),
        ("Delta^K x = -x", {}, "at most 1"),
        ("Delta^0.5 x = -K*x + randn()", {}, "noise in a fractional map"),
        ("Delta^0.5 x = -K*x[n-1]", {}, "delays in a fractional map"),
        ("Delta^0.5 x = -K*x", {"orbit": {"transient": 10**7}}, "exact for 1,000,000 steps"),
        ("Delta^0.5 x = -K*x", {"measure": "rotation"}, "two variables"),
    ],
)
def test_what_is_left_out_is_refused_by_name(equations, tables, message):
    start = {"x": 1} | ({"y": 1} if "dy" in equations else {})
    with pytest.raises(InputError, match=message):
        scan_map(equations, {"K": [1, 2]}, start, **tables)


@pytest.mark.parametrize("model", ["mackey-glass", "fractional-host-parasitoid"])
def test_cycles_and_crises_are_not_followed(model):
    axes = {"n" if "glass" in model else "r": [1, 2]}
    for options, message in (({"periods": [2]}, "of cycles"), ({"chaos": True}, "crises")):
        with pytest.raises(InputError, match=message):
            scanner.bifurcations(model=model, axes=axes, **options)


@pytest.mark.parametrize("term", ["x(t - 1)", "x[i](t - 2*K)", "x_{i-1}(t - 1.5)", "x[i][t - 1]"])
def test_a_delay_among_sites_is_refused(term):
    model = {"equations": f"dx[i]/dt = -K*{term} + x[i-1]", "indices": {"i": 3}}
    with pytest.raises(InputError, match="sites in a delay equation"):
        scanner.scan(model=model, axes={"K": [1, 2]}, start={"x": 1})


def test_a_maps_delay_is_an_axis():
    """Levin and May (1976): Ricker's map with the delay k is stable below 2 cos(k pi/(2k + 1))."""
    job = {"model": {"equations": "x[n+1] = x[n]*exp(r*(1 - x[n-k]))"}, "start": {"x": 0.9}}
    rates = span(0.2, 1.9, 18)
    both = scanner.scan(job, axes={"k": {"values": [0, 1, 2, 5]}, "r": rates})
    k = both["k"][:, None]
    is_stable = both["r"] < 2 * np.cos(k * np.pi / (2 * k + 1)) - 1e-9
    assert (both["period"][is_stable] == 1).all()
    assert (both["regime"][~is_stable] != 1).any() and not (both["max_x"][2, 6:] < 1.1).any()
    one = scanner.scan(job, axes={"r": rates}, parameters={"k": 2})
    assert both["period"][2].tolist() == one["period"].tolist()
    assert_allclose(both["lyapunov"][2, :5], one["lyapunov"][:5], rtol=1e-9)
    with pytest.raises(InputError, match="whole number"):
        scanner.bifurcations(job, axes={"k": {"values": [1, 2]}}, parameters={"r": 1})


def test_xppauts_delay_is_the_same_equation(tmp_path):
    (tmp_path / "glass.ode").write_text(
        "x' = beta*delay(x,tau)/(1 + delay(x,tau)^n) - gamma*x\n"
        "par beta=0.2, gamma=0.1, n=10, tau=17\ninit x=0.5\n@ delay=20\ndone\n"
    )
    job = {"axes": {"tau": [3, 6]}, "measure": "steady"}
    assert_identical(scanner.scan(job, model="glass.ode"), scanner.scan(job, model="mackey-glass"))


def test_a_job_says_how_its_memory_was_read():
    said = explain(read_job(None, {"model": "mackey-glass", "axes": {"tau": [1, 2]}}))
    assert "x(t - tau); the history is the start" in said and "history = 32" in said
