"""Charts of expressions and of users' arrays, the best cell, and measures of basins."""

import math

import numpy as np
import pytest
from helpers import assert_shows, run, scan_map, span
from numpy.testing import assert_allclose, assert_array_equal

import scanner
from scanner import InputError
from scanner.analysis import formulas

# Its fixed point is a/(1 - b), and it escapes for b > 1.
LINEAR = {
    "model": {"equations": "x[n+1] = a + b x"},
    "parameters": {"price": "2 a"},
    "axes": {"a": span(1, 2, 11), "b": [0, 0.25, 0.5, 0.75, 3]},
    "start": {"x": 1},
    "quantities": {"income": "price x"},
}


@pytest.fixture(scope="module")
def result():
    return scanner.scan(LINEAR)


def shown(ax):
    return np.ma.filled((ax.images or ax.collections)[0].get_array().astype(float), np.nan).T


def test_an_expression_of_fields_axes_parameters_and_classes(result):
    a, b = np.ix_(*result.axes.values())
    ax = scanner.plot(result, field="mean_income/price - a² + 10 periodic", limits=(-99, 99))
    assert_allclose(shown(ax), np.where(b < 1, a / (1 - b) - a**2 + 10, np.nan))
    ax = scanner.plot(result, field="if(divergent, -1, max_x)", limits=(-99, 99))
    assert (shown(ax)[:, -1] == -1).all()
    legend = scanner.plot(result, field="max_x < 2").get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["no", "yes", "undefined"]


def test_the_best_cell_is_found_among_all_cells(result, monkeypatch):
    monkeypatch.setattr(formulas, "_CELLS_AT_ONCE", 8)
    found = scanner.best(result, "mean_income", "max", where="max_x < 3.1")
    assert found["cell"] == {"a": 2, "b": 0.25} and found["index"] == [10, 1]
    assert found["value"] == pytest.approx(32 / 3) and found["share"] == pytest.approx(28 / 55)
    assert scanner.best(result, "mean_x", at={"b": 0.5})["cell"] == {"a": 1, "b": 0.5}
    ax = scanner.plot(result, field="mean_income", best="max", where="max_x < 3.1", levels=[6, 9])
    (star,) = (line for line in ax.lines if line.get_gid() == "best")
    assert star.get_xydata().tolist() == [[2, 0.25]]
    (contours,) = (x for x in ax.collections if x.get_gid() == "contours")
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        a, b = path.vertices.T
        assert_allclose(2 * a**2 / (1 - b), level, rtol=0.13)  # they are straight between cells


def test_the_command_prints_the_best_cell():
    scanner.scan(LINEAR, "out.h5")
    options = (
        "--field",
        "mean_x / 2",
        "--best",
        "min",
        "--contours",
        "--size",
        "3.4x3",
        "--dpi",
        40,
    )
    assert "mean_x / 2 = 0.5 at a = 1, b = 0" in run("plot", "out.h5", *options).output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "mean_y"}, "unknown field 'mean_y'"),
        ({"field": "mean_x + y"}, "unknown name 'y'"),
        ({"field": "regime == chaotic"}, "write just 'chaotic'"),
        ({"field": "mean_x", "best": "min", "where": "max_x < 0"}, "no cell meets"),
        ({"best": "min"}, "need one field of numbers"),
        ({"field": "mean_x", "contours": True, "at": {"b": 0}}, "need a plane"),
        ({"field": np.zeros(3)}, "has the shape"),
        ({"cmap": "virdis"}, "Did you mean 'viridis'"),
        ({"style": "http://127.0.0.1:1/x"}, "unknown style"),
        ({"style": {"font.size": "big"}}, "bad value"),
        ({"style": {"font.sise": 3}}, "Did you mean 'font.size'"),
        ({"size": (3, 0)}, "from 1 to 40 inches"),
        ({"title": r"$\frac{1}{$", "math": True}, "cannot typeset"),
    ],
)
def test_mistakes_are_named(result, options, message):
    with pytest.raises(InputError, match=message):
        scanner.plot(result, **options)


def test_what_a_user_computes_from_a_result(result):
    data = result.to_xarray()
    assert_array_equal(shown(scanner.plot(data)), shown(scanner.plot(result)))
    wanted, wide = result["mean_x"] ** 2, {"limits": (0, 99)}
    for ax in (
        scanner.plot(data.assign(square=data.mean_x**2), field="square", **wide),
        scanner.plot(data.mean_x**2, **wide),
        scanner.plot(result, field=wanted, **wide),
        scanner.plot(result, field=(data.mean_x**2).T, **wide),
    ):
        assert_array_equal(shown(ax), wanted)
    line = scanner.plot(data.mean_x.mean("b"))
    assert_allclose(line.lines[0].get_ydata(), np.nanmean(result["mean_x"], axis=1))
    cut = scanner.plot(data.sel(b=0.5), field="max_x")
    assert_shows(cut, {"max_x": result["max_x"][:, 2]}, "max_x")
    assert len(scanner.plot(data.period > 0).get_legend().get_texts()) == 2
    with pytest.raises(InputError, match="field=array"):
        scanner.plot(wanted)


def test_basin_entropy_of_a_straight_boundary():
    """It cuts one column of boxes into 2 and 3 cells."""
    axes = {"x": span(-61.5, 97.5, 160), "y": span(-1, 1, 160)}
    found = scanner.basin_entropy(scan_map({"x": "tanh(2 x)", "y": "y/2"}, axes, {}))
    mixed = -0.4 * math.log(0.4) - 0.6 * math.log(0.6)
    assert found["boundary_entropy"] == pytest.approx(mixed)
    assert found["basin_entropy"] == pytest.approx(mixed / 32)
    assert found["uncertainty_exponent"] == pytest.approx(1, abs=0.02)  # the edges lose a few pairs


def test_the_uncertainty_exponent_of_a_cantor_set():
    """Three pieces of slope 4 stay within [0, 1], so the boundary's dimension is ln 3/ln 4. The
    share wavers about its power, within a period of the scaling."""
    pieces = "if(x < 5/16, 4 x, if(x < 11/16, 2.5 - 4 x, 4 x - 3))"
    fold = f"x[n+1] = if(x < 0, -1, if(x > 1, 2, {pieces}))"
    scanner.scan(
        None, "out.h5", model={"equations": fold}, axes={"x": span(0.0001, 0.9999, 40_000)}
    )
    found = scanner.basin_entropy("out.h5")
    assert found["boundary_dimension"] == pytest.approx(math.log(3) / math.log(4), abs=0.03)
    assert "uncertainty exponent  0.2" in run("basin-entropy", "out.h5").output
