"""Bifurcations of cycles, against closed forms, published values and plain iteration."""

import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from helpers import run, span
from hypothesis import given, settings
from hypothesis import strategies as st

import scanner
from scanner.analysis.bifurcation import Cycling, along_ranges

TENT = {"model": {"equations": {"x": "if(x <= 0, a*x + m, b*x + m)"}}, "start": {"x": 0.1}}
CASCADE = [3, 1 + math.sqrt(6), 3.544090359552, 3.564407266095]


def listed(found, axis):
    return [(point["kind"], point["period"], point["parameters"][axis]) for point in found]


def near(*rows, tolerance=1e-9):
    return [(kind, period, pytest.approx(place, abs=tolerance)) for kind, period, place in rows]


def columns(curve, *names):
    return np.array([[point["parameters"][name] for point in curve["points"]] for name in names])


def test_the_logistic_cascade_to_period_64():
    periods = 2 ** np.arange(7)
    found = scanner.bifurcations(model="logistic", axes={"r": [2.9, 3.57]}, periods=periods)
    assert [(point["kind"], point["period"]) for point in found] == [("flip", p) for p in periods]
    assert [point["parameters"]["r"] for point in found[:4]] == pytest.approx(CASCADE, abs=1e-11)
    ratios, gaps = [point["feigenbaum"] for point in found], np.diff(CASCADE)
    assert ratios[:4] == [None, None, *map(pytest.approx, gaps[:-1] / gaps[1:])]
    assert ratios[-1] == pytest.approx(4.6692016, abs=1e-4)  # the error falls fivefold a doubling
    assert all(point["edge"] and point["criticality"] == "supercritical" for point in found)


def test_each_window_of_the_logistic_map_is_found_once():
    """It has 1, 1, 3, 4 and 9 windows of periods 3 to 7 that open at a fold (Metropolis, Stein and
    Stein 1973). Each cycle flips once, as do the doubled ones of periods 4 and 6."""
    found = scanner.bifurcations(model="logistic", axes={"r": [3.4, 4]}, periods=range(3, 8))
    folds, flips = (Counter(p["period"] for p in found if p["kind"] == k) for k in ("fold", "flip"))
    assert folds == {3: 1, 4: 1, 5: 3, 6: 4, 7: 9} and flips == folds + Counter([4, 6])
    assert near(("fold", 3, 1 + math.sqrt(8)))[0] in listed(found, "r")
    for point in found:
        r, orbit = point["parameters"]["r"], [point["state"]["x"]]
        for _ in range(point["period"]):
            orbit.append(r * orbit[-1] * (1 - orbit[-1]))
        *early, last = np.abs(np.array(orbit[1:]) - orbit[0])
        assert last < 1e-9 < 1e-4 < min(early)
        slope = np.prod(r * (1 - 2 * np.array(orbit[:-1])))
        assert slope == pytest.approx(1 if point["kind"] == "fold" else -1, abs=1e-6)


@settings(max_examples=3)
@given(st.floats(-0.4, 0.4) | st.just(0.3))
def test_henons_short_cycles(b):
    """For b = 0.3 these are 0.9125 and 2.6575. The start diverges at the second."""
    found = scanner.bifurcations(
        model="henon", axes={"a": [0.5, 3.2]}, parameters={"b": b}, periods=[2, 3]
    )
    flip, fold = (5 - 6 * b + 5 * b * b) / 4, (7 + 10 * b + 7 * b * b) / 4
    assert all(row in listed(found, "a") for row in near(("flip", 2, flip), ("fold", 3, fold)))


def test_a_cycles_coefficient_is_that_of_the_iterated_map():
    (own,) = scanner.bifurcations(model="henon", axes={"a": [0.5, 1]}, periods=[2])
    let = {"u": "1 - a*x^2 + y", "v": "0.3*x"}
    twice = {"equations": {"x": "1 - a*u^2 + v", "y": "0.3*u"}, "let": let}
    found = scanner.bifurcations(model=twice, start=own["state"], axes={"a": [0.5, 1]})
    (same,) = [point for point in found if point["state"] == pytest.approx(own["state"])]
    assert own["coefficient"] == pytest.approx(same["coefficient"], rel=1e-9)
    np.testing.assert_allclose(own["multipliers"], [[-1, 0], [-0.09, 0]], atol=1e-10)


def test_a_vast_multiplier_leaves_the_critical_one_its_digits():
    """The logistic map and a variable that grows a hundredfold a step, in mixed coordinates."""
    let = {"u": "(x + y)/2", "f": "r*u*(1 - u)", "g": "50*(x - y)"}
    model = {"equations": {"x": "f + g", "y": "f - g"}, "let": let}
    job = {"model": model, "start": {"x": 0.6, "y": 0.6}, "axes": {"r": [2.9, 3.569]}}
    (point,) = scanner.bifurcations(job, periods=[16])
    assert listed([point], "r") == near(("flip", 16, 3.568759419544)) and not point["edge"]
    np.testing.assert_allclose(point["multipliers"], [[1e32, 0], [-1, 0]], rtol=1e-8)


def test_the_circle_maps_tongues_reach_their_tips():
    axes = {"omega": [-0.2, 0.6], "K": [0, 1]}
    curves = scanner.bifurcations(model="circle", axes=axes, periods=[1, 2, 9])
    tips = Counter()
    for curve in curves:
        omega, k = columns(curve, "omega", "K")
        if curve["period"] == 1:
            np.testing.assert_allclose(np.abs(omega), k / (2 * np.pi), atol=1e-9)
        tips[round(omega[k.argmin()] * 18, 4)] += k.min() < 1e-5
        for point, own_omega, own_k in zip(curve["points"], omega, k, strict=True):
            angle, slope = (start := point["state"]["x"]), 1
            for _ in range(curve["period"]):
                slope *= 1 - own_k * math.cos(2 * math.pi * angle)
                angle += own_omega - own_k * math.sin(2 * math.pi * angle) / (2 * math.pi)
            assert abs((angle - start + 0.5) % 1 - 0.5) < 1e-9
            assert slope == pytest.approx(1, abs=1e-5)  # on a thin tongue's middle, no nearer
    assert tips == dict.fromkeys([-2, 0, 2, 4, 8, 9, 10], 2)


def test_a_tongue_that_no_orbit_reaches_starts_from_its_resonance():
    """The invariant circle repels here, so a scan has no cycle of period 7."""
    model = {"equations": {"x": "y", "y": "-d*x + t*y + y^2 - x^2*y"}}
    job = {"model": model, "start": {"x": 9, "y": 9}, "axes": {"t": [1.1, 1.4], "d": [0.9, 1.1]}}
    curves = scanner.bifurcations(job, periods=[7])
    tips = [
        curve["points"][end]["parameters"]
        for curve in curves
        for end in (0, -1)
        if (curve["kind"], curve["ends"][end]) == ("fold", "shrinks onto a shorter cycle")
    ]
    # A tongue is left where its cycle is 0.01 across, within a few times the square of that.
    assert tips == [pytest.approx({"t": 2 * math.cos(2 * math.pi / 7), "d": 1}, abs=3e-4)] * 2


def test_the_mandelbrot_sets_cardioid_and_disc():
    job = {"model": {"equations": {"z": "z^2 + a + b*i"}, "complex": ["z"]}, "start": {"z": 0}}
    curves = scanner.bifurcations(job, axes={"a": [-1.4, 0.5], "b": [-0.8, 0.9]}, periods=[1, 2])
    cardioid, disc = ([1, 1j] @ columns(curve, "a", "b") for curve in curves)
    np.testing.assert_allclose(np.abs(1 - np.sqrt(1 - 4 * cardioid)), 1, atol=1e-8)
    np.testing.assert_allclose(np.abs(disc + 1), 0.25, atol=1e-9)
    assert curves[0]["ends"] == ["closes on itself"] * 2 and abs(cardioid[0] - cardioid[-1]) < 1e-9


def test_a_forced_maps_periods_count_steps():
    """With equal seasons it is the logistic map, whose 4-cycle is two cycles of two seasons."""
    job = {"model": {"equations": {"x": "(r + e*(-1)^n)*x*(1 - x)"}}, "start": {"x": 0.4}}
    job |= {"parameters": {"e": 0}, "axes": {"r": [3.3, 3.56]}}
    rows = [("flip", 2, CASCADE[1])] * 2 + [("flip", 4, CASCADE[2])] * 2
    assert listed(scanner.bifurcations(job, periods=range(1, 6)), "r") == near(*rows)
    with pytest.raises(scanner.InputError, match="multiple of 2"):
        scanner.bifurcations(job, periods=[3])


@pytest.mark.parametrize(
    ("b", "collision", "is_edge"),
    [(-0.5, "persistence", False), (-1.5, "persistence", True), (1.5, "fold", True)],
)
def test_the_skew_tents_fixed_point_meets_the_border(b, collision, is_edge):
    job = TENT | {"parameters": {"a": 0.5, "b": b}, "axes": {"m": [-1, 1.3]}}
    (point,) = scanner.bifurcations(job, periods=[1])
    assert listed([point], "m") == near(("border", 1, 0))
    assert (point["collision"], point["edge"]) == (collision, is_edge)
    assert scanner.bifurcations(job) == []


def test_the_skew_tents_windows():
    """The cycle with k - 1 points on the left is born at b = -(1 - a^(k-1))/((1 - a) a^(k-2)), and
    flips at b = -a^(1-k) (Maistrenko, Maistrenko and Chua 1993)."""
    job = TENT | {"parameters": {"m": 1}, "axes": {"a": [0.1, 0.9], "b": [-20, -0.5]}}
    curves = scanner.bifurcations(job, periods=[3, 4])
    for k in (3, 4):
        closed_forms = {
            "border": lambda a, k=k: -(1 - a ** (k - 1)) / ((1 - a) * a ** (k - 2)),
            "flip": lambda a, k=k: -(a ** (1 - k)),
        }
        for kind, form in closed_forms.items():
            own = [columns(c, "a", "b") for c in curves if (c["kind"], c["period"]) == (kind, k)]
            ((a, b),) = [(a, b) for a, b in own if np.abs(b - form(a)).max() < 1e-8]
            assert b.min() == pytest.approx(-20) or a.min() == pytest.approx(0.1)
    # The window of period 3 closes where its two curves meet, at the golden ratio.
    (born,) = [c for c in curves if (c["kind"], c["period"]) == ("border", 3)]
    stable = [point["parameters"]["a"] for point in born["points"] if point["edge"]]
    assert max(stable) == pytest.approx((math.sqrt(5) - 1) / 2, abs=1e-5)


def test_a_cycle_ends_at_a_jump():
    """x/2 + m, less 1 where x > 0, has a 2-cycle for m from 1/3 to 2/3."""
    job = {"model": {"equations": {"x": "x/2 + m - heaviside(x)"}}, "start": {"x": 0.1}}
    found = scanner.bifurcations(job, axes={"m": [0.1, 0.9]}, periods=[2])
    assert listed(found, "m") == near(("border", 2, 1 / 3), ("border", 2, 2 / 3))
    assert [point["collision"] for point in found] == ["jump"] * 2


def test_a_curve_that_cannot_go_on_says_why_and_costs_no_other():
    model = {"equations": {"x": "(r + 0.1*sqrt(s))*x*(1 - x)"}}
    job = {"model": model, "start": {"x": 0.4}, "axes": {"r": [2.8, 3.5], "s": [-0.5, 1]}}
    curves = scanner.bifurcations(job, periods=[1, 2])
    assert [curve["period"] for curve in curves] == [1, 2]
    for curve, flip in zip(curves, CASCADE, strict=False):
        r, s = columns(curve, "r", "s")
        np.testing.assert_allclose(s, 100 * (flip - r) ** 2, atol=1e-8)
        assert sorted(curve["ends"]) == [
            "Newton's method fails beyond it",
            "leaves the axes' ranges",
        ]


def test_a_python_models_edges_need_the_model_only_after_reopening():
    def step(state, p):
        return p["r"] * state[0] * (1 - state[0]) + p["c"]

    model = scanner.Model(step, start={"x": 0.3}, parameters={"r": 3, "c": 0})
    axes = {"r": span(2.5, 3.2, 12), "c": span(0, 0.02, 6)}
    result = scanner.scan(model=model, axes=axes, output="out.h5")
    r, c = scanner.plot(result, periods=[1]).lines[0].get_data()
    # At the flip, (r - 1)² + 4 r c = 4.
    np.testing.assert_allclose((r - 1) ** 2 + 4 * r * c, 4, atol=1e-8)
    with pytest.raises(scanner.InputError, match=r"model=\.\.\."):
        scanner.plot("out.h5", edges=True)


def test_a_results_edges_are_saved_and_drawn_again():
    axes = {"a": span(0.2, 1.1, 60), "b": span(0.1, 0.3, 20), "x": [0.1]}
    result = scanner.scan(model="henon", axes=axes, output="out.h5")
    assert "periods" in run("bifurcations", "out.h5", "--period", "1-4", "-o", "edges.json").stderr
    curves = json.loads(Path("edges.json").read_text(encoding="utf-8"))
    assert [(curve["kind"], curve["period"]) for curve in curves] == [
        ("flip", p) for p in (1, 2, 4)
    ]
    for curve in curves:
        a, b = columns(curve, "a", "b")
        edges = np.interp(result["b"], np.sort(b), a[b.argsort()], left=np.nan, right=np.nan)
        rows, columns_ = np.nonzero(result["period"][..., 0] == curve["period"])
        assert not (result["a"][rows] > edges[columns_]).any()

    def drawn(**options):
        return [line.get_xdata().tolist() for line in scanner.plot(result, **options).lines]

    assert drawn(overlay="edges.json") == drawn(periods=[1, 2, 4])
    assert len(drawn(overlay="edges.json", periods=[2])) == 1
    assert run("plot", "out.h5", "--edges", "--at", "b=0.3", "-o", "chart.svg").exit_code == 0
    assert ">flip<" in Path("chart.svg").read_text(encoding="utf-8")
    table = run("bifurcations", "out.h5", "--set", "b=0.3", "--period", "2").stdout
    assert table.splitlines()[1].split()[:2] == ["flip", "0.9125"]


def test_a_chart_leaves_out_what_bounds_no_stable_cycle():
    """The other multiplier of Hénon's flip is b, and so the flip is an edge down to b = -1."""
    job = {"model": "henon", "axes": {"a": span(1, 5, 20), "b": span(-1.4, -0.5, 20)}}
    result, curves = scanner.scan(job), scanner.bifurcations(job, periods=[1])

    def lowest(**options):
        lines = scanner.plot(result, overlay=curves, **options).lines
        return min(line.get_ydata().min() for line in lines if line.get_gid() == "flip")

    assert lowest(edges=True) == pytest.approx(-1, abs=1e-5)
    assert lowest(edges=True, all_curves=True) == lowest() == pytest.approx(-1.4)


def test_under_exponential_control_only_equilibria_are_outlined(caplog):
    axes = {"s1": span(-0.2, 1, 12), "s2": span(-1, 0.5, 12)}
    result = scanner.scan(model="host-parasitoid", control={"kind": "exponential"}, axes=axes)
    found = [(curve["kind"], curve["period"]) for curve in scanner.bifurcations(result)]
    assert set(found) == {("branch", 1), ("flip", 1), ("neimark-sacker", 1)}
    assert "no effect" not in caplog.text
    with pytest.raises(scanner.InputError, match="Leave out --period"):
        scanner.bifurcations(result, periods=[2])


def test_a_diagram_adds_the_unstable_branches():
    job = ["--model", "logistic", "--axis", "r=2.8:3.6:80", "--data", "out.h5"]
    assert run("diagram", *job, "--unstable", "-o", "diagram.svg").exit_code == 0
    assert ">unstable<" in Path("diagram.svg").read_text(encoding="utf-8")

    found = along_ranges(
        {"model": "logistic", "axes": {"r": [2.8, 3.6]}}, {}, Cycling(None, unstable=True)
    )
    lines = [item for item in found if item["kind"] == "unstable"]
    starts = sorted((line["period"], columns(line, "r").min()) for line in lines)
    wanted = [(1, 3), *[(2, CASCADE[1])] * 2, *[(4, CASCADE[2])] * 4]
    np.testing.assert_allclose(starts, wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--period", "0"], "only an unforced flow"),
        (["--period", "8-2"], "a range as 1-8"),
        (["--period", "two"], "a range as 1-8"),
        (["--period", "65"], "orbit.max_period=65"),
        (["--period", "2", "-o", "curves.txt"], "curves.json"),
    ],
)
def test_a_mistake_gets_its_cause_and_remedy(options, message):
    answer = run("bifurcations", "--model", "logistic", "--axis", "r=3:4:9", *options)
    assert answer.exit_code != 0 and message in answer.stderr
