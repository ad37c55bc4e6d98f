"""Crises, band mergings and tangencies, against closed forms, published values and plain runs."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import run, span
from scipy.optimize import brentq

import scanner
from scanner import InputError

LOZI = {"equations": "x[n+1] = 1 - a abs(x) + y; y[n+1] = b x"}
EXACT = 1e-9  # to which bifurcations are promised; the continuation solves to 1e-11


def of_chaos(**job):
    found = scanner.bifurcations(chaos=True, **job)
    return [x for x in found if "connection" in x.get("points", [x])[0]]


def at(found, value, within=EXACT):
    (point,) = (x for x in found if abs(next(iter(x["parameters"].values())) - value) < within)
    return point["kind"], point["crisis"], point["period"], point["bands"], point["connection"]


def one_variable(right, start, **axes):
    return of_chaos(model={"equations": f"x[n+1] = {right}"}, start={"x": start}, axes=axes)


def line_of(curves):
    return np.array([list(p["parameters"].values()) for x in curves for p in x["points"]]).T


@pytest.mark.parametrize("ends", [[3.5, 4.1], [4.03, 3.41], [3.6, 4.4]])
def test_the_logistic_map(ends, caplog):
    found = of_chaos(model="logistic", axes={"r": ends})
    assert at(found, 3.678573510428322) == ("band-merging", None, 1, 2, "critical point")
    assert at(found, 3.856800652477765) == ("crisis", "interior", 3, 3, "critical point")
    assert at(found, 4) == ("crisis", "boundary", 1, 1, "critical point")
    for point in found:  # the critical point's orbit lands on the listed cycle
        r, x, orbit = point["parameters"]["r"], 0.5, []
        for _ in range(4 * point["bands"]):
            orbit.append(x := r * x * (1 - x))
        assert np.abs(np.subtract(orbit, point["state"]["x"])).min() < 1e-8
        assert point["period"] * (2 if point["kind"] == "band-merging" else 1) == point["bands"]
    assert "unexplained" not in caplog.text


def test_a_corner_two_humps_extinction_and_forcing():
    tent = one_variable("s min(x, 1 - x)", 0.3, s=[1.1, 2.2])
    assert at(tent, 2**0.25) == ("band-merging", None, 2, 4, "border point")
    assert at(tent, 2**0.5)[0] == "band-merging" and at(tent, 2)[1] == "boundary"
    cubic = one_variable("a x - x^3", 0.3, a=[2.3, 3.1])
    assert at(cubic, 1.5 * 3**0.5)[1:3] == ("interior", 1) and at(cubic, 3)[1:3] == ("boundary", 2)

    def beyond_threshold(r):
        threshold, peak = (
            brentq(lambda x: math.log(x) + r - x, 1e-9, 1, xtol=1e-15),
            4 * math.exp(r - 2),
        )
        return peak**2 * math.exp(r - peak) - threshold

    allee = one_variable("x^2 exp(r - x)", 2, r=[2.7, 3.2])
    assert at(allee, brentq(beyond_threshold, 2.7, 3.2))[1] == "boundary"
    forced = one_variable("(r + cos(pi n)/10) x (1 - x)", 0.3, r=[3.8, 4])
    assert at(forced, 3.9)[1:3] == ("boundary", 2)


def test_henons_crises():
    """Plain runs put the last between 1.426920 and 1.426925."""
    found = of_chaos(model="henon", axes={"a": [1.12, 1.5]})
    assert at(found, 1.4269225, 2.5e-6) == ("crisis", "boundary", 1, 1, "heteroclinic")
    a, x = found[-1]["parameters"]["a"], found[-1]["state"]["x"]
    assert x == pytest.approx((-0.7 - math.sqrt(0.49 + 4 * a)) / (2 * a), abs=EXACT)
    assert at(found, 1.1535, 1e-3) == ("band-merging", None, 1, 2, "homoclinic")

    def bands_are_apart(a):
        x, y = 0.1 + np.linspace(0, 0.01, 2000), np.full(2000, 0.1)
        signs = []
        for step in range(3000):
            x, y = 1 - a * x * x + y, 0.3 * x
            signs += [np.sign(x - 0.3)] * (step > 500 and step % 2)
        below = np.array(signs) < 0  # one band has no point there
        return not (below[:200].any(axis=0) != below[-200:].any(axis=0)).any()

    merging = next(x["parameters"]["a"] for x in found if x["bands"] == 2)
    assert bands_are_apart(merging - 2e-4) and not bands_are_apart(merging + 2e-4)


def test_lozis_crisis_curve():
    axes, start = {"a": [1.7, 2], "b": [0.2, 0.5]}, {"x": 0.1, "y": 0.1}
    found = of_chaos(model=LOZI, axes=axes, start=start)
    a, b = line_of(x for x in found if x["kind"] == "crisis")
    assert np.abs(a - 2 + b / 2).max() < EXACT and np.ptp(b) > 0.29


def test_a_chart_is_outlined_and_its_starts_edge_is_no_crisis():
    """Below b = 0.1 the attractor outlives the start's place in its basin."""
    result = scanner.scan(model="henon", axes={"a": span(1.78, 1.9, 40), "b": span(0.07, 0.11, 30)})
    ax = scanner.plot(result, edges=True, chaos=True, periods=[1])
    lines = {
        kind: [x.get_xydata() for x in ax.lines if x.get_gid() == kind]
        for kind in ("crisis", "basin-edge")
    }

    def escapes(a, b, x, y):
        with np.errstate(all="ignore"):
            for _ in range(3000):
                x, y = 1 - a * x * x + y, b * x
        return ~np.isfinite(x)

    a, b = np.vstack(lines["basin-edge"]).T
    assert np.ptp(b) > 0.02 and escapes(a + 1e-6, b, 0.1, 0.1).all()
    assert escapes(a - 1e-6, b, 0.1, 0.1).mean() < 0.05 and escapes(a + 1e-6, b, 0, 0).mean() < 0.05
    a, b = max(lines["crisis"], key=lambda line: np.ptp(line[:, 1])).T
    assert escapes(a - 1e-3, b, 0, 0).mean() < 0.05 and escapes(a + 1e-3, b, 0, 0).mean() > 0.9


def test_a_forced_flows_bands_merge():
    (point, *_) = of_chaos(model="duffing", axes={"gamma": [0.2945, 0.298]})
    sides = [point["parameters"]["gamma"] + offset for offset in (-2e-4, 2e-4)]
    result = scanner.scan(model="duffing", axes={"gamma": sides}, measure="bands")
    assert point["kind"] == "band-merging" and result["bands"].tolist() == [2, 1]


def test_the_command_and_what_it_cannot_explain(caplog):
    """A switch of the parameter ends the chaos, and no cycle is met."""
    options = ("--model", "logistic", "--axis", "r=3.95:4.05:2", "--global")
    assert "boundary  1      critical point" in run("bifurcations", *options).output
    run("bifurcations", *options, "-o", "found.json")
    assert json.loads(Path("found.json").read_bytes())[-1]["kind"] == "crisis"
    assert one_variable("if(c < 1, 3.9 x (1 - x), x/2)", 0.3, c=[0, 2]) == []
    assert (
        "1 of 1 changes of the chaos were left unexplained: chaos vanishes at c = 0.99"
        in caplog.text
    )
    assert of_chaos(model="logistic", axes={"r": [2.8, 3.2]}) == []
    assert "no sudden change" in caplog.text
    with pytest.raises(InputError, match="sampled on a section"):
        of_chaos(model="rossler", axes={"c": [4, 6]})
