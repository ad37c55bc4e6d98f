import math
from fractions import Fraction

import numpy as np
import pytest
from helpers import regimes, span
from hypothesis import given
from hypothesis import strategies as st

import scanner
from scanner.analysis.listings import farey_parents

# (r, b, period, p, q) inside tongues of Liu and Liu's Fig. 3b.
TONGUES = [
    (1.936, 0.004283, 4, 1, 4),
    (1.412, 0.004556, 5, 1, 5),
    (1.088, 0.004727, 6, 1, 6),
    (1.668, 0.004491, 9, 2, 9),
    (1.228, 0.00461, 11, 2, 11),
    (1.748, 0.004417, 13, 3, 13),
    (1.5, 0.005057, 10, 1, 5),
    (1.532, 0.005211, 20, 1, 5),
    (1.164, 0.005229, 12, 1, 6),
    (1.192, 0.005353, 24, 1, 6),
]
# Turns by w about (3, -2) and is drawn to a circle there; z only follows.
SPIRAL = {
    "let": {"u": "x - 3", "v": "(y + 2)/1000", "g": "exp((1 - u^2 - v^2)/4)", "a": "2*pi*w"},
    "equations": {
        "z": "z/2 + x",
        "x": "3 + g*(u*cos(a) - v*sin(a))",
        "y": "1000*g*(u*sin(a) + v*cos(a)) - 2",
    },
}


def rotation(model, axes, **tables):
    return scanner.scan(model=model, measure="rotation", axes=axes, **tables)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_tongues_of_the_host_parasitoid_map(precision):
    r, b, period, p, q = zip(*TONGUES, strict=True)
    result = rotation("host-parasitoid", {"r": r, "b": b}, precision=precision)
    for field, wanted in (("period", period), ("rotation_p", p), ("rotation_q", q)):
        assert tuple(np.diag(result[field])) == wanted
    assert (np.diag(result["rotation"]) == np.divide(p, q).astype(precision)).all()


def test_a_torus_agrees_with_a_long_plain_average_and_the_rest_have_no_number():
    result = rotation("host-parasitoid", {"b": [0.0026, 0.0035, 0.009]})
    assert regimes(result) == ["periodic", "quasiperiodic", "chaotic"]
    assert np.isnan(result["rotation"][[0, 2]]).all() and not result["rotation_q"].any()

    fixed = scanner.scan(model="host-parasitoid", measure="equilibrium", axes={"b": [0.0035]})
    centre = complex(fixed["equilibrium_x"][0], fixed["equilibrium_y"][0])
    x, y, points = 2.5, 1.0, []
    for _ in range(201_000):
        attacks = 0.35 * x * y / (1 + 0.03 * x + 0.0035 * x * x)
        x, y = x * math.exp(1.5 * (1 - x / 5) - attacks), -x * math.expm1(-attacks)
        points.append(complex(x, y) - centre)
    steps = np.diff(np.angle(points[999:])) / (2 * np.pi) % 1
    # A plain mean of N steps misses by less than one turn in N.
    assert result["rotation"][1] == pytest.approx(steps.mean(), abs=5e-6)


def test_a_chosen_pair_turns_by_its_closed_form():
    turns = np.array([0.003, 0.1, 0.45, 0.55, 0.9, 0.997]) + 1e-4 * math.sqrt(2)
    tables = {"start": {"x": 3.5, "y": 0, "z": 0}, "orbit": {"samples": 40_000}}
    for pair, wanted in ((["x", "y"], turns), (["y", "x"], 1 - turns)):
        result = rotation(SPIRAL, {"w": turns}, rotation={"variables": pair}, **tables)
        # With a hundred turns or more in the window, the weights leave next to nothing.
        np.testing.assert_allclose(result["rotation"], wanted, rtol=0, atol=1e-9)


def test_the_circle_maps_first_tongue_ends_at_k_over_two_pi():
    axes = {"K": [0.2, 0.6, 1.0], "side": [-1.001, -0.999, 0.999, 1.001]}
    result = rotation("circle", axes, parameters={"omega": "side*K/(2*pi)"})
    assert (result["rotation_q"] == 1).tolist() == [[False, True, True, False]] * 3
    assert (result["rotation"][:, 1:3] == 0).all()
    assert (result["rotation"][:, 0] > 0.98).all() and (result["rotation"][:, 3] > 0).all()


def test_the_staircase_rises_and_is_symmetric():
    omega = span(0.17, 0.83, 331)
    found = rotation("circle", {"omega": omega, "K": [0, 0.9]})
    rigid, stairs = found["rotation"].T
    np.testing.assert_allclose(rigid, found["omega"], rtol=0, atol=1e-14)
    # No average over N steps of a circle homeomorphism is off by more than a few turns in N.
    assert (np.diff(stairs) > -1e-3).all()
    np.testing.assert_allclose(stairs + stairs[::-1], 1, atol=1e-3)
    error = found["rotation_error"][:, 1]
    # The error is blind to a resonance whose beat outlasts the window, as a few cells have.
    assert (np.abs(stairs + stairs[::-1] - 1) <= 5 * (error + error[::-1]) + 1e-14).mean() > 0.95


def test_equations_that_wrap_themselves_give_the_same_numbers():
    axes = {"omega": span(0.013, 0.97, 40), "K": [0.8, 2.2]}
    typed = {"equations": {"x": "mod(x + omega - K/(2*pi)*sin(2*pi*x), 1)"}, "wrap": {"x": 1}}
    own, lifted = rotation(typed, axes, start={"x": 0.1}), rotation("circle", axes)
    same = own["period"] == lifted["period"]  # behind a chaotic transient, rounding may differ
    assert same.mean() > 0.9
    np.testing.assert_allclose(own["rotation"][same], lifted["rotation"][same], atol=1e-6)


def test_the_listing():
    result = rotation("host-parasitoid", {"r": span(1.6, 2, 60), "b": span(0.004, 0.005, 40)})
    listed = {(t["p"], t["q"]): t for t in scanner.tongues(result)}
    order = list(listed)
    assert order.index((2, 9)) < order.index((3, 13)) < order.index((1, 4))
    assert listed[3, 13]["parents"] == [[2, 9], [1, 4]]
    assert sum(t["cells"] for t in listed.values()) == (result["rotation_q"] > 0).sum()
    for (p, q), tongue in listed.items():
        cell = tuple(result[axis].tolist().index(v) for axis, v in tongue["interior"].items())
        assert (result["rotation_p"][cell], result["rotation_q"][cell]) == (p, q)
        assert all(period % q == 0 for period in tongue["periods"])


def test_the_area_of_a_triangular_tongue():
    axes = {"omega": span(0.2, 0, 81), "K": span(0, 1, 41)}
    first = scanner.tongues(rotation("circle", axes, tile=16, output="out.h5"))[0]
    # Cells along the slanted edge err both ways; a tenth of their total area is ample.
    assert first["area"] == pytest.approx(1 / (4 * math.pi), abs=7e-4)
    assert first["parents"] == []


@given(st.fractions(0, 1, max_denominator=4096).filter(lambda f: f.denominator > 1))
def test_farey_parents_are_neighbours_with_the_right_mediant(fraction):
    (a, b), (c, d) = farey_parents(*fraction.as_integer_ratio())
    assert b * c - a * d == 1 and Fraction(a + c, b + d) == fraction


@pytest.mark.parametrize(
    ("model", "variables", "message"),
    [
        ("logistic", None, "two variables"),
        ("henon", ["x"], "two variables"),
        ("henon", ["x", "z"], "unknown state variable 'z'"),
    ],
)
def test_what_cannot_rotate_is_refused(model, variables, message):
    with pytest.raises(scanner.InputError, match=message):
        rotation(model, {"x": [0.2]}, rotation={"variables": variables} if variables else {})
