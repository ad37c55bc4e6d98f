"""Saddles, manifolds and critical curves, against closed forms, published counts and basins."""

import csv
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from helpers import run, span
from matplotlib.figure import Figure
from overprinting import faults
from scipy import ndimage
from scipy.spatial import KDTree

import scanner
from scanner import InputError

SAG = 2e-5  # of the window: twice what a chord may stray, as errors add up while they shrink


def rows(curve):
    line = np.column_stack(list(curve.values()))
    return line[np.isfinite(line).all(axis=1)]


def typed(equations, **options):
    start = options.pop("start", {"x": 0.1, "y": 0.1})
    return scanner.manifolds(model={"equations": equations}, start=start, **options)


@pytest.fixture(scope="module")
def henon():
    return scanner.manifolds(model="henon")


def test_all_of_henons_short_saddles_are_found(henon):
    """The counts are those of Auerbach et al. (1987), and the fixed point off the attractor."""
    assert Counter(x["period"] for x in henon["saddles"]) == {1: 2, 2: 1, 4: 1, 6: 2, 7: 4, 8: 7}
    for saddle in henon["saddles"]:
        x, y = saddle["points"].values()
        np.testing.assert_allclose(np.roll(x, -1), 1 - 1.4 * x * x + y, atol=1e-10)
        product = math.prod(real for real, _ in saddle["multipliers"])
        assert product == pytest.approx((-0.3) ** saddle["period"], rel=1e-6)


def test_gaps_and_homoclinic_points(henon):
    widths, (outer, inner, *_) = np.ptp(list(henon["window"].values()), axis=1), henon["saddles"]
    steps = np.diff(np.column_stack(list(inner["unstable"].values())), axis=0) / widths
    gaps = np.linalg.norm(steps, axis=1)
    assert np.nanmax(gaps) <= 2e-3 and np.nansum(gaps) > 8 and not henon["critical_curves"]
    # Each comes back to the saddle, until its error of 1e-5 has grown by 1.9 in each step.
    (x, y), nearest = rows(inner["homoclinic"]).T, np.inf
    for _ in range(14):
        x, y = 1 - 1.4 * x * x + y, 0.3 * x
        nearest = np.minimum(nearest, np.hypot(*(np.array([x, y]).T - rows(inner["points"])).T))
    assert len(x) > 10 and nearest.max() < 0.02 and outer["homoclinic"] is not None


def test_closed_forms_with_a_disjoint_preimage():
    """With u = y - x², the map is x/2 and 2u(1 - u/3). So the stable manifold is u = 0 and its
    preimage u = 3, and the unstable one is the y axis up to u = 1.5."""
    window = {"x": (-1, 1), "y": (-0.5, 4.5)}
    found = typed("x[n+1] = x/2; y[n+1] = x^2/4 + 2 (y - x^2) (1 - (y - x^2)/3)", window=window)
    (saddle,) = found["saddles"]
    x, y = rows(saddle["stable"]).T
    u = (y - x * x)[np.abs(x) <= 1]
    assert np.minimum(np.abs(u), np.abs(u - 3)).max() < 5 * 3 * SAG  # its height, and its slope
    assert all(np.ptp(x[np.abs(y - x * x - level) < 0.1]) > 2 for level in (0, 3))
    x, y = rows(saddle["unstable"]).T
    assert np.abs(x).max() < 1e-9 and y.max() == pytest.approx(1.5, abs=1e-3)
    x, y = rows(found["critical_curves"][0]).T
    assert np.abs(y - x * x - 1.5).max() < 5 * 3 * SAG


def test_critical_curves_bound_a_chaotic_area():
    found = typed("x[n+1] = x/2 + y; y[n+1] = x^2 - 1.12", images=7)
    first, points = rows(found["critical_curves"][0]), rows(found["attractor"])
    assert np.abs(first[:, 1] + 1.12).max() < 1e-9
    curves = np.vstack(list(map(rows, found["critical_curves"])))
    for angle in np.linspace(0, 2 * np.pi, 24):
        reach, bound = ((x @ [np.cos(angle), np.sin(angle)]).max() for x in (points, curves))
        assert bound - 0.1 < reach < bound + 1e-3  # 10,000 points do not fill the corners


def test_no_line_crosses_a_jump_or_a_seam():
    found = typed("x[n+1] = 1.5 x - if(x > 0, 0.9, -0.9) + y; y[n+1] = x/10")
    growth = (1.5 + math.sqrt(2.65)) / 2
    steps = np.diff(np.column_stack(list(found["saddles"][0]["unstable"].values())), axis=0)
    assert np.nanmax(np.abs(steps @ [0.1 / growth, -1])) < 1e-9 and np.isnan(steps).any()
    model = {
        "equations": "x[n+1] = x + p + sin(x); p[n+1] = p + sin(x)",
        "wrap": dict.fromkeys("xp", "2 pi"),
    }
    (saddle,) = scanner.manifolds(model=model, start={"x": 0.1, "p": 0.1}, periods=[1])["saddles"]
    for part in ("stable", "unstable"):
        assert np.nanmax(np.abs(np.diff(list(saddle[part].values())))) <= 2e-3 * 2 * np.pi
    assert len(rows(saddle["homoclinic"])) > 4


def test_an_unstable_manifold_in_space():
    ax = Figure().add_subplot(projection="3d")
    equations = "x[n+1] = 2 x (1 - x); y[n+1] = y/2 + 4 x^2 (1 - x)^2 - x^2/2; z[n+1] = z/3"
    found = typed(equations, start=dict.fromkeys("xyz", 0.1), variables=list("xyz"), ax=ax)
    x, y, z = rows(found["saddles"][0]["unstable"]).T
    assert np.abs(y - x * x)[x > 0].max() < SAG and x.max() > 0.499 and not z.any()
    assert found["saddles"][0]["stable"] is None and ax.get_zlabel() == "$z$"


@pytest.mark.parametrize(
    ("model", "parameters", "ends"),
    [("henon", {}, (-2.5, 2.5)), ("host-parasitoid", {"r": 1.438, "b": 0.00586}, (0.05, 5))],
)
def test_stable_manifolds_are_the_basins_boundary(model, parameters, ends):
    axes = dict.fromkeys("yx", span(*ends, 100))
    result = scanner.scan(model=model, parameters=parameters, axes=axes)
    found = scanner.manifolds(result, gap=0.01)
    labels = result["attractor"].T
    is_edge = ndimage.binary_dilation(labels == labels[0, 0]) & (labels != labels[0, 0])
    points = np.vstack([rows(x["stable"]) for x in found["saddles"] if x["stable"]])
    gaps = KDTree((points - ends[0]) / np.ptp(ends) * 99).query(np.argwhere(is_edge))[0]
    assert (gaps < 1.12).mean() > 0.99  # one cell from a line whose points are a cell apart


def test_a_forced_flows_saddle_lies_on_its_manifolds():
    found = scanner.manifolds(model="duffing", periods=[1], length=2, gap=0.01)
    for saddle in found["saddles"]:
        product = math.prod(real for real, _ in saddle["multipliers"])
        assert product == pytest.approx(math.exp(-0.3 * 2 * math.pi / 1.2), rel=1e-6)  # Liouville
        for part in ("stable", "unstable"):
            assert np.abs(rows(saddle[part]) - rows(saddle["points"])).max(axis=1).min() < 0.02
    assert len(found["saddles"]) == 3


def test_the_command_draws_and_exports():
    options = ("--model", "henon", "--period", 2, "--window", "x=-2:2", "--length", 3)
    output = run("manifolds", *options, "-o", "out.png", "--dpi", 40, "--data", "out.csv").output
    assert "-3.01, -0.0299" in output and "unstable manifold ends because" in output
    table = csv.DictReader(Path("out.csv").read_text("utf-8").splitlines())
    assert {row["part"] for row in table} == {"saddle", "unstable", "stable", "homoclinic"}
    ax = Figure(figsize=(5, 5), layout="constrained").add_subplot()
    scanner.manifolds(
        model="henon", axes=dict.fromkeys("xy", span(-2, 2, 30)), ax=ax, length=3, legend=False
    )
    assert ax.images and "stable manifold" in {line.get_gid() for line in ax.lines}
    assert faults(ax.figure) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "logistic"}, "one variable has no saddles"),
        ({"model": "lorenz"}, "sampled on a section"),
        ({"model": "logistic-ring"}, "up to 32 variables"),
        ({"periods": [0]}, "from 1 to 64"),
        ({"gap": 0}, "gap must be from"),
        ({"window": {"z": (0, 1)}}, "unknown state variable 'z'"),
        ({"window": {"x": (1, 0)}}, "low then high"),
        ({"data": "out.txt"}, "End it in .csv"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        scanner.manifolds(**{"model": "henon"} | options)


def test_a_map_without_saddles_says_so(caplog):
    assert typed("x[n+1] = x/2 + 1; y[n+1] = y/3")["saddles"] == []
    assert "no saddle with one unstable direction" in caplog.text
    with pytest.raises(InputError, match="only if it charts the basins"):
        scanner.manifolds(scanner.scan(model="henon", axes={"a": [1, 1.2]}))
