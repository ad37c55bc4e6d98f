import math

import numpy as np
import pytest
from helpers import assert_identical, run, scan_map, span

import scanner
from benchmarks import bracketing


def classes(result, field="stability"):
    return np.array(result.classes(field))[result[field]].tolist()


def test_henons_fixed_point_across_a_whole_plane():
    axes = {"a": span(-0.51, 3, 120), "b": span(-0.9, 0.9, 60)}
    result = scanner.scan(model="henon", axes=axes, measure="equilibrium")
    a, b = np.meshgrid(result["a"], result["b"], indexing="ij")
    with np.errstate(invalid="ignore"):
        x = 2 / (1 - b + np.sqrt((1 - b) ** 2 + 4 * a))
    other = -1 / (a * x)

    def distance(x):
        return np.hypot(x - 0.1, b * x - 0.1)

    x = np.where(distance(other) < distance(x), other, x)
    np.testing.assert_allclose(result["equilibrium_x"], x, rtol=1e-10)  # NaN below the fold
    leading, second = (
        result[f"multiplier{i}_real"] + 1j * result[f"multiplier{i}_imag"] for i in (1, 2)
    )
    np.testing.assert_allclose(leading + second, -2 * a * x, rtol=1e-10)
    np.testing.assert_allclose(leading * second, -b + 0 * x, atol=1e-12)
    np.testing.assert_allclose(result["spectral_radius"], np.abs(leading))
    assert (np.array(classes(result)) == "none").tolist() == np.isnan(x).tolist()


def test_an_equilibrium_on_a_cut_off_at_zero():
    """Without the predator the prey rests at 1/2, where the multipliers are 0 and c/2."""
    equations = {"x": "max(0, 2*x*(1 - x) - x*y)", "y": "max(0, c*x*y)"}
    axes, start = {"c": span(0.1, 1.9, 91)}, {"x": 0.3, "y": 0.1}
    result = scan_map(equations, axes, start, measure="equilibrium")
    assert (result["equilibrium_y"] == 0).all()
    np.testing.assert_allclose(result["spectral_radius"], result["c"] / 2, rtol=1e-14)


def test_a_tiny_equilibrium_is_not_taken_for_zero():
    result = scan_map({"x": "x/2 - c"}, {"c": [1e-18]}, {"x": 1}, measure="equilibrium")
    np.testing.assert_allclose(result["equilibrium_x"], -2e-18, rtol=1e-12)


def test_every_class():
    result = scan_map(
        {"x": "a*x + 1", "y": "b*y", "z": "b*z"},
        {"a": [0.5, -1, 2, 1], "b": [0.5, 3]},
        {"x": 0, "y": 0, "z": 0},
        measure="equilibrium",
    )
    assert classes(result) == [
        ["sink", "saddle"],
        ["nonhyperbolic"] * 2,
        ["saddle", "source"],
        ["none"] * 2,
    ]


def test_the_guess_steers_between_equilibria():
    def found(**table):
        job = {"model": "henon", "axes": {"a": [1.4]}, "measure": "equilibrium"}
        return scanner.scan(job, equilibrium=table)["equilibrium_x"].item()

    assert (found(), found(guess={"x": "-a"})) == pytest.approx((0.63135448, -1.13135448))


def test_a_population_must_be_positive_unless_told_otherwise():
    job = {"model": "logistic", "axes": {"r": [0.5, 1, 1 + 1e-9, 4]}, "measure": "equilibrium"}
    wanted = [np.nan, np.nan, 1e-9, 0.75]
    np.testing.assert_allclose(scanner.scan(job)["equilibrium_x"], wanted, rtol=1e-6)
    assert scanner.scan(job, equilibrium={"positive": False})["equilibrium_x"][0] == pytest.approx(
        0
    )


@pytest.mark.parametrize("start", [(2.5, 1), (0.01, 0.01), (40, 300)])
def test_a_typed_map_finds_the_interior_point_from_any_start(start):
    """Wherever the parasitoid can invade the host's equilibrium, stable or not."""
    axes = {"r": span(0.02, 4, 80), "b": span(0.0001, 0.02, 80)}
    built_in = scanner.scan(model="host-parasitoid", axes=axes, measure="equilibrium")
    can_invade = 2500 * built_in["b"] / (1.15 + 25 * built_in["b"]) > 1
    assert np.isfinite(built_in["equilibrium_y"][:, can_invade]).all()

    model = {key: built_in.job["model"][key] for key in ("equations", "let")}
    job = {"model": model, "axes": axes, "parameters": built_in.job["parameters"]}
    typed = scanner.scan(job, start=dict(zip("xy", start, strict=True)), measure="equilibrium")
    for field in ("equilibrium_x", "equilibrium_y"):
        np.testing.assert_allclose(
            typed[field][:, can_invade], built_in[field][:, can_invade], rtol=1e-9
        )


def test_an_equilibrium_far_from_the_start():
    scales = np.geomspace(1e-8, 1e8, 33)
    result = scan_map({"x": "x*exp(3*(1 - x/K))"}, {"K": scales}, {"x": 0.5}, measure="equilibrium")
    np.testing.assert_allclose(result["equilibrium_x"], scales, rtol=1e-12)


def test_a_fixed_point_on_a_circle():
    result = scanner.scan(
        model="circle", axes={"omega": [-0.1, 0.1, 1.1, 0.3]}, measure="equilibrium"
    )
    turn = math.asin(0.2 * math.pi) / (2 * math.pi)
    np.testing.assert_allclose(result["equilibrium_x"], [1 - turn, turn, turn, np.nan], rtol=1e-12)


@pytest.mark.parametrize("r", [1, 2.5, 4])
def test_the_paradox_plane_against_a_bracketing_solver(r):
    edge = 1 - math.exp(-r)
    axes = {"theta": span(0, 1, 64), "q": [*np.linspace(0, 1, 64), edge - 1e-9, edge + 1e-9]}
    result = scanner.scan(model="budmoth-spray", axes=axes, parameters={"r": r}, measure="paradox")
    wanted = bracketing.paradox(r, *np.meshgrid(*result.axes.values(), indexing="ij"))
    # At a distance from extinction, 1 minus a multiplier is as small, and carries its rounding.
    rtol = 1e-10 + 1e-15 / np.abs(result["q"] - edge)
    for field, values in wanted.items():
        assert np.isclose(result[field], values, rtol, atol=1e-11, equal_nan=True).all(), field
    assert not (result["sensitivity"][-1] > 0).any()  # no paradox at theta = 1


def test_the_classes_along_the_dose():
    doses = [0.20139, 0.20141, 0.67785, 0.67787, 0.9179, 0.918]
    job = {"model": "budmoth-spray", "axes": {"q": doses}, "parameters": {"r": 2.5, "theta": 0.2}}
    wanted = ["unstable", *["stable_paradox"] * 2, *["stable_no_paradox"] * 2, "extinct"]
    for precision in ("float64", "float32"):
        assert (
            classes(scanner.scan(job, measure="paradox", precision=precision), "paradox") == wanted
        )


def test_a_dose_acts_through_expressions():
    job = {"model": "budmoth-spray", "measure": "paradox"}
    by_q = scanner.scan(job, axes={"q": [1 - math.exp(-0.5)]})
    by_u = scanner.scan(
        job, axes={"u": [0.5]}, parameters={"q": "1 - exp(-u)"}, paradox={"dose": "u"}
    )
    assert by_u["sensitivity"] == pytest.approx(by_q["sensitivity"] * math.exp(-0.5), rel=1e-12)
    assert by_u["hormesis"] == pytest.approx(by_q["hormesis"], rel=1e-12)


def test_a_dose_with_no_effect_gives_no_speckle():
    job = {"model": "budmoth-holling", "axes": {"r": span(50, 190, 200)}, "measure": "paradox"}
    result = scanner.scan(job, paradox={"of": "x", "dose": "r"})
    assert set(classes(result, "paradox")) == {"stable_no_paradox"}


def test_results_do_not_depend_on_tiles_and_the_job_can_be_rerun():
    axes = {"theta": span(0, 1, 11), "q": span(0, 1, 13)}
    job = {
        "model": "budmoth-spray",
        "axes": axes,
        "measure": "paradox",
        "equilibrium": {"ogy": "q"},
    }
    whole = scanner.scan(job, "out.h5")
    assert_identical(scanner.scan(whole.job, tile=1), whole)
    assert "stable_paradox" in run("info", "out.h5").stdout


def test_a_search_that_finds_nothing_says_so():
    done = run("scan", "--model", "logistic", "--axis", "r=0.1,0.5", "--measure", "equilibrium")
    assert "no equilibrium was found" in done.stderr


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"paradox": {"dose": "N"}}, "must be a parameter, not 'N'"),
        ({"paradox": {"dose": "thet"}}, "Did you mean 'theta'"),
        ({"paradox": {"of": "r"}}, "unknown state variable 'r'"),
        ({"model": "logistic"}, r"Add \[paradox\]"),
        ({"equilibrium": {"guess": {"n": 1}}}, "Did you mean 'N'"),
        ({"equilibrium": {"guess": {"N": "kk"}}}, "Did you mean 'k'"),
        ({"equilibrium": {"ogy": "Q"}}, "must be a parameter"),
        ({"orbit": {"sample": 1}}, "Did you mean 'samples'"),
        ({"control": {}}, "needs kind"),
        ({"control": {"kind": "hybird"}}, "Did you mean 'hybrid'"),
        ({"control": {"kind": "hybrid", "gains": "c"}}, "already a name"),
        ({"control": {"kind": "exponential", "gains": "s"}}, "2 gain"),
    ],
)
def test_a_mistake_gets_its_cause_and_remedy(tables, message):
    with pytest.raises(scanner.InputError, match=message):
        scanner.scan({"model": "budmoth-spray", "axes": {"r": [1]}, "measure": "paradox"} | tables)
