"""Control of Elsayed and Din's budmoth: each bound is confirmed by iterating the map."""

import numpy as np
import pytest
from helpers import assert_identical, scan_map

import scanner

CASE_I = {"model": "budmoth-holling"}
CASE_II = CASE_I | {
    "parameters": {"a": 50.23, "b": 0.4, "c": 0.9, "d": 0.9, "k": 350},
    "start": {"x": 0.7357, "y": 0.325},
}


def bounds(job, axis, ends, parameters):
    found = scanner.bifurcations(job, axes={axis: ends}, parameters=parameters)
    return [point["parameters"][axis] for point in found]


def holds(job, axis, values, parameters):
    """Whether the equilibrium is a sink; iterating the controlled map must agree."""
    result = scanner.scan(
        job, axes={axis: values}, parameters=parameters, measure=["orbit", "equilibrium"]
    )
    is_sink = result["stability"] == result.classes("stability").index("sink")
    settles = (result["period"] == 1) & np.isclose(
        result["mean_x"], result["equilibrium_x"], rtol=1e-9
    )
    assert settles.tolist() == is_sink.tolist()
    return is_sink.tolist()


@pytest.mark.parametrize(
    ("case", "r", "greatest"),
    [
        (CASE_I, 220, 0.9148096079153225),
        (CASE_I, 340, 0.5849652750629636),
        (CASE_II, 300, 0.992289773378666),
        (CASE_II, 380, 0.8904410308177374),
    ],
)
def test_hybrid_control(case, r, greatest):
    job = case | {"control": {"kind": "hybrid"}}
    assert bounds(job, "alpha", [0, 1], {"r": r}) == pytest.approx([greatest], abs=1e-9)
    assert holds(job, "alpha", [0.1, greatest - 1e-3, greatest + 1e-3], {"r": r}) == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("case", "r", "s2", "interval"),
    [
        (CASE_I, 220, 0, [-0.4807194121578686, -0.03495602281659633]),
        (CASE_I, 340, 1, [-0.701641982258115, -0.23091286100004949]),
        (CASE_II, 300, 0.5, [-0.2892187099159117, 2.807700322274641]),
        (CASE_II, 380, -0.2, [0.541233579651923, 2.645199079452841]),
    ],
)
def test_exponential_control(case, r, s2, interval):
    job, parameters = case | {"control": {"kind": "exponential"}}, {"r": r, "s2": s2}
    ends = np.add(interval, [-0.02, 0.02])
    assert bounds(job, "s1", ends, parameters) == pytest.approx(interval, abs=1e-9)
    around = np.add.outer(interval, [-1e-3, 1e-3]).ravel()
    assert holds(job, "s1", around, parameters) == [False, True, True, False]


def test_exponential_control_aims_at_each_cells_own_equilibrium():
    """With s = (2 - r)/x*, the logistic map's multiplier 2 - r - s x* is 0."""
    job = {"model": "logistic", "axes": {"r": [3.2, 3.6, 4, 0.5]}, "start": {"x": 0.7}}
    control = {"kind": "exponential", "gains": "s"}
    result = scanner.scan(job, control=control, parameters={"s": "(2 - r)/(1 - 1/r)"})
    np.testing.assert_allclose(result["mean_x"], [1 - 1 / 3.2, 1 - 1 / 3.6, 0.75, np.nan])
    assert (result["spectral_radius"][:3] < 1e-14).all()
    assert_identical(scanner.scan(result.job), result)


def test_ogy_rank():
    for case in (CASE_I, CASE_II):
        job = case | {"axes": {"r": np.linspace(200, 380, 50)}, "measure": "equilibrium"}
        assert (scanner.scan(job, equilibrium={"ogy": "r"})["ogy_rank"] == 0).all()
        assert (scanner.scan(job, equilibrium={"ogy": "k"})["ogy_rank"] == 2).all()

    # The parameter reaches y only through the coupling, and never reaches z.
    equations = {"x": "x/2 + u", "y": "y/3 + c*x + 1", "z": "z/5 + 1"}
    tables = {"measure": "equilibrium", "equilibrium": {"ogy": "u"}, "parameters": {"u": 1}}
    result = scan_map(equations, {"c": [0, 1]}, dict.fromkeys("xyz", 1), **tables)
    assert result["ogy_rank"].tolist() == [1, 2]
