"""Bifurcations of a flow's steady states, and the cycles that are born from them.

Points are solved to 1e-11, and held to 1e-9 of closed forms.
"""

import csv
import io
import math
from itertools import product

import numpy as np
import pytest
import sympy
from helpers import run, span
from numpy.testing import assert_allclose

import scanner
from scanner.common.errors import InputError

BRUSSELATOR = "dx/dt = A - (B + 1) x + x^2 y \n dy/dt = B x - x^2 y"
LORENZ_84 = """
dX/dt = -Y^2 - Z^2 - 0.25 X + 0.25 F - 0.987 U^2
dY/dt = X Y - X Z - Y + 0.25
dZ/dt = X Y + X Z - Z
dU/dt = -1.04 U + 0.987 U X + T
"""
# Its cycles have p + q r² - 5 r⁴ = 0, and so fold on p = -q²/20.
BAUTIN = {
    "model": {
        "equations": "dx/dt = g x - 2 y \n dy/dt = g y + 2 x",
        "let": {"g": "p + q (x^2 + y^2) - 5 (x^2 + y^2)^2"},
    },
    "axes": {"p": span(-1, 1, 24), "q": span(-1.3, 3, 24)},
    "start": {"x": 1, "y": 0},
}


def steady(equations, axes, start, model=None, periods=(0,)):
    model = {"equations": equations} | (model or {})
    return scanner.bifurcations(model=model, axes=axes, start=start, periods=periods)


def places(curve):
    return np.array([list(point["parameters"].values()) for point in curve["points"]]).T


def first_lyapunov(rates, variables, point):
    """Kuznetsov's formula (2004, equation 5.39), from whole tensors of derivatives."""

    def tensor(order):
        found = sympy.Array(rates)
        for _ in range(order):
            found = sympy.derive_by_array(found, variables)
        return np.array(found.subs(dict(zip(variables, point, strict=True))).tolist(), float).T

    a, b, c = map(tensor, (1, 2, 3))
    values, vectors = np.linalg.eig(a)
    place = np.where(values.imag > 0, np.abs(values.real), np.inf).argmin()
    w, q, p = values[place].imag, vectors[:, place], np.linalg.inv(vectors)[place]
    mean = np.linalg.solve(a, b @ q @ q.conj())
    double = np.linalg.solve(2j * w * np.eye(len(a)) - a, b @ q @ q)
    return (p @ (c @ q @ q @ q.conj() - 2 * b @ q @ mean + b @ q.conj() @ double)).real / (2 * w)


def test_lorenzs_pitchfork_and_its_subcritical_hopf_points():
    found = scanner.bifurcations(model="lorenz", axes={"r": [0.5, 30]}, periods=[0])
    assert [point["kind"] for point in found] == ["branch", "hopf", "hopf"]
    assert_allclose([x["parameters"]["r"] for x in found], [1, 470 / 19, 470 / 19], rtol=1e-9)
    x, y, z = variables = sympy.symbols("x y z")
    rates = [10 * (y - x), x * (470 / 19 - z) - y, x * y - 8 / 3 * z]
    for hopf in found[1:]:
        expected = first_lyapunov(rates, variables, hopf["state"].values())
        assert hopf["coefficient"] == pytest.approx(expected, rel=1e-8)
        assert (hopf["criticality"], hopf["period"], hopf["edge"]) == ("subcritical", 0, True)
        pair = math.sqrt(8 / 3 * (10 + 470 / 19))
        assert_allclose(hopf["eigenvalues"], [[0, pair], [0, -pair], [-41 / 3, 0]], atol=1e-9)


def test_a_hopf_point_is_listed_beside_the_doubling_of_its_cycle():
    """The flip is at 0.6303 in the tests of BifurcationKit."""
    equations = ["dx/dt = y", "dy/dt = z", "dz/dt = -a z - y - x + x^2"]
    options = [word for x in "xyz" for word in ("--set", f"{x}={0.1 * (x == 'x')}")]
    options += [word for line in equations for word in ("-e", line)]
    done = run("bifurcations", *options, "--axis", "a=0.55:1.3:2", "--csv")
    flip, hopf = csv.DictReader(io.StringIO(done.stdout))
    assert [(x["kind"], x["period"]) for x in (flip, hopf)] == [("flip", "1"), ("hopf", "0")]
    assert float(flip["a"]) == pytest.approx(0.6303, abs=5e-5)
    assert_allclose([float(hopf[key]) for key in ("a", "eigenvalue1_imag")], 1, rtol=1e-9)
    assert not (hopf["multiplier1_real"] or flip["eigenvalue1_real"])


def test_the_five_special_points_of_the_extended_lorenz_84_model():
    """Each is held to its definition, by derivatives that SymPy takes."""
    x, y, z, u = variables = sympy.symbols("X Y Z U")
    rates = [
        -(y**2) - z**2 - 0.25 * x - 0.987 * u**2,
        x * y - x * z - y + 0.25,
        x * y + x * z - z,
        -1.04 * u + 0.987 * u * x,
    ]
    start = {"X": 1, "Y": 0.1, "Z": 0.1, "U": 0.3}
    curves = steady(LORENZ_84, {"F": [1, 3], "T": [-0.06, 0.07]}, start)
    assert sorted(curve["kind"] for curve in curves) == ["fold", "hopf", "hopf", "hopf"]
    # The eigenvalues that are 0, and those that are imaginary.
    counts = {"cusp": (1, 0), "Bogdanov-Takens": (2, 0), "Bautin": (0, 2)}
    counts |= {"fold-Hopf": (1, 2), "Hopf-Hopf": (0, 4)}
    special = [point for curve in curves for point in curve["special"]]
    assert {point["name"] for point in special} == counts.keys()
    for point in special:
        state, (f, t) = point["state"], point["parameters"].values()
        residual = np.array(sympy.Matrix(rates).subs(state), float).ravel()
        assert_allclose(residual, [-0.25 * f, 0, 0, -t], atol=1e-9)
        values = np.linalg.eigvals(
            np.array(sympy.Matrix(rates).jacobian(variables).subs(state), float)
        )
        is_zero = np.abs(values) < 1e-5  # a double root has only half the digits
        assert (is_zero.sum(), (np.abs(values[~is_zero].real) < 1e-9).sum()) == counts[
            point["name"]
        ]
        if point["name"] == "Bautin":
            assert abs(first_lyapunov(rates, variables, state.values())) < 1e-8
        if point["name"] == "cusp":  # a pitchfork of U
            assert_allclose([t, state["U"]], 0, atol=1e-9)


@pytest.mark.parametrize("speed", [1e-4, 1e5])
def test_a_bogdanov_takens_point_in_any_unit_of_time(speed):
    equations = f"dx/dt = {speed} y \n dy/dt = {speed} (p + q x + 2 x^2 - 3 x y)"
    curves = steady(equations, {"p": [-1, 1], "q": [-1.3, 1]}, {"x": 0.1, "y": 0})
    fold, hopf = sorted(curves, key=lambda curve: curve["kind"])
    (p, q), (on_axis, below) = places(fold), places(hopf)
    assert_allclose([*(q * q - 8 * p), *on_axis, below.max()], 0, atol=1e-9)
    for curve in curves:
        (point,) = curve["special"]
        assert_allclose(list(point["parameters"].values()), 0, atol=1e-9)
        assert point["normal_form"] == pytest.approx({"a": 2 * speed**2, "b": -3 * speed})
        assert "attracts" in point["meaning"]


def test_one_command_outlines_a_flows_chart():
    """A scan's steady cells end on the Hopf line or on the fold of cycles."""
    result = scanner.scan(BAUTIN)
    hopf, fold = scanner.bifurcations(result, periods=[0, 1])
    (p, q), ((bautin,), period) = places(fold), (hopf["special"], fold["period"])
    assert_allclose([*(q * q + 20 * p), *places(hopf)[0]], 0, atol=1e-7)  # the cycle is integrated
    assert period == 1 and q.min() < 1e-3 and "shrinks onto a steady state" in fold["ends"]
    # w is the radius over sqrt(2), and the frequency is 2.
    assert (bautin["name"], bautin["normal_form"]["c"]) == ("Bautin", pytest.approx(-5 * 4 / 2))
    drawn = {line.get_gid() for line in scanner.plot(result, edges=True).lines}
    assert drawn == {"hopf", "fold", "Bautin"}


def test_a_cycle_that_no_orbit_reaches_is_started_from_its_hopf_point():
    """The start lies within the unstable cycle, so every orbit comes to rest."""
    job = BAUTIN | {"axes": {"p": [-0.5, 0.001]}}
    fold, hopf = scanner.bifurcations(job, parameters={"q": 2}, start={"x": 0.01})
    assert (fold["kind"], hopf["criticality"]) == ("fold", "subcritical")
    assert fold["parameters"]["p"] == pytest.approx(-0.2, abs=1e-8)


def test_the_fold_of_a_stiff_flows_cycle():
    """Here g follows the squared radius, a million times as fast as that moves."""
    equations = """
    dx/dt = (p + q g - 5 g^2) x - 2 y
    dy/dt = (p + q g - 5 g^2) y + 2 x
    dg/dt = 1e6 (x^2 + y^2 - g)
    """
    job = {"model": {"equations": equations}, "axes": {"p": span(-0.5, -0.01, 16)}}
    result = scanner.scan(job, parameters={"q": 2}, start={"x": 0.6, "y": 0, "g": 0.3})
    (fold,) = scanner.bifurcations(result, periods=[1])
    assert fold["kind"] == "fold" and fold["parameters"]["p"] == pytest.approx(-0.2, abs=1e-8)


@pytest.mark.parametrize("time", [1, 2.5])
def test_a_dummy_forcing_period_invents_no_resonance(time, caplog):
    """The frequency is A, so the angle of the multipliers passes a quarter turn, or a half."""
    axes, start = {"A": [1, 1.9], "B": [1.5, 5]}, {"x": 1.1, "y": 1.4}
    (curve,) = steady(BRUSSELATOR, axes, start, {"forcing_period": time}, None)
    assert (curve["kind"], curve["period"], curve["special"]) == ("neimark-sacker", 1, [])
    a, b = places(curve)
    assert_allclose([*(b - a * a), a.min(), a.max() / 1.9], 1, rtol=1e-9)
    assert_allclose([x["multipliers"][0][0] for x in curve["points"]], np.cos(a * time), atol=1e-9)
    assert "Leave it out" in caplog.text


def test_a_corner_of_the_rates_is_a_border():
    (point,) = steady("dx/dt = p - |x|", {"p": [-1, 1.3]}, {"x": 1})
    assert (point["kind"], point["collision"]) == ("border", "fold")
    assert point["parameters"]["p"] == pytest.approx(0, abs=1e-9)


def test_a_symmetric_pair_of_pairs_is_not_passed_in_silence(caplog):
    """Two like oscillators lose their stability at once, which no test function sees."""
    lines = (
        f"d{u}{i}/dt = p {u}{i} {v}{i} - {u}{i}^3"
        for i, (u, v) in product((1, 2), (("x", "- y"), ("y", "+ x")))
    )
    start = dict.fromkeys(("x1", "y1", "x2", "y2"), 0)
    assert not steady("\n".join(lines), {"p": [-0.5, 0.6]}, start)
    assert "several at once" in caplog.text


def test_a_conserved_quantity_gives_a_warning_and_no_false_points(caplog):
    equations = "dS/dt = 0.1 R - b S I \n dI/dt = b S I - I \n dR/dt = I - 0.1 R"
    job = {"model": {"equations": equations}, "axes": {"b": [0.5, 2, 5]}}
    job["start"] = {"S": 0.9, "I": 0.1, "R": 0}
    scanner.scan(job, measure="steady")
    with pytest.raises(InputError, match="no steady state"):
        scanner.bifurcations(job, periods=[0])
    assert caplog.text.count("eliminate one variable") == 2


@pytest.mark.parametrize("model", ["henon", "duffing"])
def test_only_an_unforced_flow_has_period_0(model):
    with pytest.raises(InputError, match="only an unforced flow"):
        scanner.bifurcations(
            model=model, axes={"b" if model == "henon" else "gamma": [0, 1]}, periods=[0]
        )
