"""Bifurcations along one axis, against closed forms and values recomputed from the papers' maps."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scanner

SPRAY_NS = {"c": 0.75, "r": 6, "q": "1 - p"}
CASE_II = {"a": 50.23, "b": 0.4, "c": 0.9, "d": 0.9, "k": 350}
APHID_FLIP = {"k": 1000, "eta": 7.54, "beta": 0.96, "rho": 0.9, "Smax": 50, "delta": 0.6, "r": 10}
NS = "neimark-sacker"

PUBLISHED = [
    (
        "budmoth-spray",
        {"theta": 0.8, "r": 3.1, "q": "1 - p"},
        "p",
        [0.05, 1],
        [("flip", 0.537626948410477, 3.1132019688902695)],
    ),
    (
        "budmoth-spray",
        SPRAY_NS,
        "p",
        [0.01, 0.5],
        [
            (NS, 0.045077759141965136, -0.07980940344652898),
            (NS, 0.2535876987876304, -0.48436276089426133),
        ],
    ),
    ("budmoth-holling", {}, "r", [140, 340], [("flip", 201.965664703887, 0.026438894688561133)]),
    ("budmoth-holling", CASE_II, "r", [240, 380], [(NS, 295.29378068180444, -0.47324240033531756)]),
    (
        "spruce-aphid",
        APHID_FLIP,
        "h",
        [0.25, 0.352],
        [("flip", 0.262122270343611, 1.9813849670288761)],
    ),
    (
        "spruce-aphid",
        {"k": 5000, "eta": 1.54, "beta": 5.77},
        "h",
        [0.01, 0.3],
        [(NS, 0.08759329484469575, -0.004354208573724771)],
    ),
    ("spruce-aphid", {}, "h", [0.1, 0.58], [(NS, 0.14968740924429771, -0.010619902273952484)]),
    (
        "host-parasitoid",
        {"K": 3, "b": 0.0015},
        "r",
        [1.8, 2.8],
        [("flip", 2.1505432732919774, -0.009204063978803972)],
    ),
    ("host-parasitoid", {}, "r", [1, 2], [(NS, 1.299017143702653, -0.04274252218105735)]),
    ("host-parasitoid", {}, "b", [0.0025, 0.01], [(NS, 0.00292249465267431, -0.04781401437866459)]),
]


def along(axis, ends, **job):
    found = scanner.bifurcations(axes={axis: ends}, **job)
    return found, [point["kind"] for point in found], [point["parameters"][axis] for point in found]


def own(start, **equations):
    return {"model": {"equations": equations}, "start": dict.fromkeys(equations, start)}


@pytest.mark.parametrize(("model", "parameters", "axis", "ends", "wanted"), PUBLISHED)
def test_the_papers_points_and_coefficients(model, parameters, axis, ends, wanted):
    found, kinds, places = along(axis, ends, model=model, parameters=parameters)
    assert kinds == [kind for kind, _, _ in wanted]
    assert places == pytest.approx([place for _, place, _ in wanted], rel=0, abs=1e-9)
    for point, (kind, _, coefficient) in zip(found, wanted, strict=True):
        assert point["coefficient"] == pytest.approx(coefficient, rel=1e-7)
        is_subcritical = kind == "flip" and model == "host-parasitoid"  # against its paper
        assert point["criticality"] == ("subcritical" if is_subcritical else "supercritical")
        assert math.hypot(*point["multipliers"][0]) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("job", [{"model": "logistic"}, own(0.3, x="r*x*(1 - x)")])
@pytest.mark.parametrize("ends", [[0.5, 3.3], [3, 1]])
def test_the_logistic_map(job, ends):
    found, kinds, places = along("r", ends, **job)
    assert (kinds, places) == (["branch", "flip"], pytest.approx([1, 3], abs=1e-9))
    assert [point["state"]["x"] for point in found] == pytest.approx([0, 2 / 3], abs=1e-9)
    assert [point["coefficient"] for point in found] == pytest.approx([-1, 9])


@settings(max_examples=4)
@given(st.floats(-0.7, 0.7))
def test_henons_fold_and_flip(b):
    _, kinds, places = along("a", [-1, 2.5], model="henon", parameters={"b": b})
    assert kinds == ["fold", "flip"]
    assert places == pytest.approx([-((1 - b) ** 2) / 4, 3 * (1 - b) ** 2 / 4], abs=1e-9)


def test_a_pitchfork_and_the_flips_on_all_its_branches():
    found, kinds, places = along("r", [-1.5, 2.5], **own(0.3, x="r*x - x^3"))
    assert kinds == ["flip", "branch", "flip", "flip"]
    assert places == pytest.approx([-1, 1, 2, 2], abs=1e-9)
    assert sorted(point["state"]["x"] for point in found[2:]) == pytest.approx([-1, 1])


def test_branches_that_cross_away_from_zero():
    _, kinds, places = along("r", [0, 1.3], **own(0.3, x="x + (x - sin(r))*(0.5 - x)/2"))
    assert (kinds, places) == (["branch"], pytest.approx([math.pi / 6], abs=1e-9))


def test_an_isolated_loop_of_equilibria():
    _, kinds, places = along("r", [-1, 1], **own(0.1, x="x + 0.04 - (x - 3)^2 - r^2"))
    assert (kinds, places) == (["fold"] * 2, pytest.approx([-0.2, 0.2], abs=1e-9))


def test_the_circle_maps_tongue():
    _, kinds, places = along("omega", [-0.5, 0.5], model="circle")
    assert (kinds, places) == (["fold"] * 2, pytest.approx(np.array([-0.5, 0.5]) / np.pi, abs=1e-9))


def test_a_normal_form_hidden_in_five_dimensions():
    """z' = z e^i (1 + m + d|z|^2); with a unit eigenvector, |z|^2 is half of x^2 + y^2."""
    factor = "(1 + m + 0.35*(x^2 + y^2))"
    job = own(
        0.01,
        u="0.3*u + x^2",
        x=f"{factor}*(x*cos(1) - y*sin(1))",
        v="-2*v + u*y",
        y=f"{factor}*(x*sin(1) + y*cos(1))",
        w="(m - 0.45)*w",  # with v, a neutral saddle at m = -0.05, which is no bifurcation
    )
    found, kinds, places = along("m", [-0.1, 0.1], **job)
    assert (kinds, places) == ([NS], pytest.approx([0], abs=1e-9))
    assert (found[0]["coefficient"], found[0]["criticality"]) == (pytest.approx(0.7), "subcritical")


def test_a_linear_flip_is_degenerate_and_a_jump_is_no_bifurcation(caplog):
    assert along("r", [-2, 0], **own(1, x="r*x + 1"))[0][0]["criticality"] == "degenerate"
    assert along("r", [-1, 1], **own(1, x="r + if(x < 0, 0.5*x, -2*x)"))[0] == []
    assert "do not bifurcate" in caplog.text


def test_the_dose_response_at_r_2_5():
    job = {"model": "budmoth-spray", "turning": True}
    _, kinds, places = along("q", [0, 1], parameters={"r": 2.5, "theta": 0.2}, **job)
    assert kinds == ["flip", "turning", "branch"]
    wanted = [0.20139944098273088, 0.6778560844130155, 1 - math.exp(-2.5)]
    assert places == pytest.approx(wanted, abs=1e-8)  # the reference differentiates numerically
    assert "turning" not in along("q", [0, 1], parameters={"r": 2.5, "theta": 1}, **job)[1]


@pytest.mark.parametrize("sprays", [1, 2, 3, 4])
def test_the_turning_dose_for_one_to_four_sprays(sprays):
    table = {
        0.05: [0.8221482235282577, 0.5696710450758187, 0.42277846343005115, 0.33145141041208226],
        0.1: [0.8108945924387917, 0.546527299118564, 0.393664172823632, 0.2983980168587102],
        0.15: [0.7983342118930745, 0.5204653248444745, 0.35984635560984696, 0.2578872220421516],
        0.2: [0.7842216170899728, 0.4905569985560654, 0.3183209250462032, 0.19985699043993127],
        0.25: [0.7682416453265246, 0.4551660580758993, 0.2608043142874655, 0.03560684807507106],
    }
    parameters = {"b": 0.2, "k": 1, "sprays": sprays}
    job = {"model": "budmoth-multispray", "parameters": parameters}
    _, kinds, places = along("q", [0, 1], turning=True, **job)
    assert places[kinds.index("turning")] == pytest.approx(table[0.1][sprays - 1], abs=1e-8)
    for gap, row in table.items():
        axes = {"q": row[sprays - 1] + np.array([-1e-7, 1e-7]), "dtheta": [gap]}
        slopes = scanner.scan(axes=axes, measure="paradox", **job)["sensitivity"]
        assert slopes[0] > 0 > slopes[1]


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"model": "budmoth-spray", "axes": {"q": [0.96, 1]}}, "no positive equilibrium was found"),
        ({"model": "henon", "axes": {"a": [0, 1], "b": [0, 1], "x": [0, 1]}}, "Hold one"),
        ({"model": "henon", "axes": {"x": [0, 1]}}, "not a start"),
        ({"model": "henon", "axes": {"a": [1]}}, "single value"),
        ({"model": "budmoth-spray", "axes": {"r": [1, 2]}, "turning": True}, "not an axis"),
    ],
)
def test_a_mistake_gets_its_cause_and_remedy(job, message):
    with pytest.raises(scanner.InputError, match=message):
        scanner.bifurcations(**job)
