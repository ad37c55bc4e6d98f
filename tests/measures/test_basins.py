"""Basins, coexisting attractors and following."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import assert_identical, span

import scanner
from scanner.store.tile_folder import TileFolder

P1, P2 = {"r": 1.438, "b": 0.00586}, {"r": 1.492, "b": 0.007585}
SQUARE = {name: span(0.025, 4.975, 100) for name in "xy"}
# Odd, so that attractors come in mirror pairs until they merge at a = 2.598.
CUBIC = {"model": {"equations": {"x": "a*x - x^3"}}, "start": {"x": 0.3}}


def summary(result):
    return [(a["kind"], a["pieces"], a["share"]) for a in scanner.attractors(result)]


@pytest.mark.parametrize(
    ("point", "wanted"),
    [
        (P1, [("periodic", 5, 0.5877), ("periodic", 12, 0.4123)]),
        (P2, [("periodic", 5, 0.7776), ("periodic", 7, 0.2136), ("chaotic", 13, 0.0088)]),
    ],
)
def test_the_basins_of_liu_and_lius_figure_6(point, wanted):
    result = scanner.scan(model="host-parasitoid", axes=SQUARE, parameters=point)
    # Rounding decides the cells on the fractal boundary, which moves a share by about 0.002.
    assert summary(result) == [(k, n, pytest.approx(share, abs=0.005)) for k, n, share in wanted]
    for found in scanner.attractors(result):
        assert (result["period"][result["attractor"] == found["label"]] == found["period"]).all()
        again = scanner.orbit(model="host-parasitoid", parameters=point, start=found["point"])
        assert (again["regime"], again["pieces"]) == (found["kind"], found["pieces"])


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_labels_do_not_depend_on_tiles_or_storage(monkeypatch):
    job = {"model": "host-parasitoid", "axes": SQUARE, "parameters": P2}
    whole = scanner.scan(job)
    with monkeypatch.context() as patch:
        patch.setattr("scanner.store.merging.free_bytes", lambda _: 0)
        with pytest.raises(scanner.ScannerError):
            scanner.scan(job, "out.h5", tile=23)
    assert_identical(scanner.open_result("out.h5"), whole)
    TileFolder.open(Path("out.h5.tiles")).tile_path(3).unlink()
    assert (scanner.open_result("out.h5")["attractor"] == whole["attractor"]).all()
    stored = scanner.scan(job, "out.h5")
    assert_identical(stored, whole)
    np.testing.assert_equal(scanner.attractors(stored), scanner.attractors(whole))
    for engine in ("netcdf4", "h5netcdf"):
        with xarray.open_dataset("out.h5", engine=engine) as dataset:
            meanings = dataset["attractor"].attrs["flag_meanings"]
            assert meanings == "undecided escape period_5 period_7 chaotic"


@pytest.mark.parametrize(("a", "kind"), [(1.5, "periodic"), (2.1, "periodic"), (2.5, "chaotic")])
def test_mirror_attractors_get_their_own_labels(a, kind):
    result = scanner.scan(CUBIC, axes={"x": span(-2.5, 2.5, 201)}, parameters={"a": a}, tile=16)
    x, label = result["x"], result["attractor"]
    assert [found["kind"] for found in scanner.attractors(result)] == [kind] * 2
    assert (label[np.abs(x) > np.sqrt(a + 1)] == 1).all() and label[100] == 0
    inner = (x > 0) & (x < np.sqrt(a))
    assert {*label[inner]} | {*label[inner[::-1]]} == {2, 3} and len({*label[inner]}) == 1


def test_cycles_with_the_same_statistics_are_told_apart():
    """Two separate logistic 2-cycles run in step or out of step."""
    model = {"equations": {"x": "3.2*x*(1 - x)", "y": "3.2*y*(1 - y)"}}
    result = scanner.scan(model=model, axes={name: span(0.03, 0.96, 20) for name in "xy"}, tile=7)
    assert result.classes("attractor")[2:] == ("period_2.1", "period_2.2")
    x = result["x"]
    for _ in range(200):
        x = 3.2 * x * (1 - x)
    in_step = np.equal.outer(x > 0.6, x > 0.6)
    assert (result["attractor"] == np.where(in_step, 2, 3)).all()


def test_nested_tori_on_a_cylinder():
    model = {"equations": {"t": "t + sqrt(2)", "h": "h + sin(2*pi*h)/20"}, "wrap": {"t": 1}}
    result = scanner.scan(model=model, axes={"t": span(0, 0.9, 6), "h": span(0.1, 2.9, 14)}, tile=4)
    assert [found["kind"] for found in scanner.attractors(result)] == ["quasiperiodic"] * 3
    assert (result["attractor"] == 2 + np.floor(result["h"])).all()


def test_a_circle_next_to_a_resonance_is_one_piece():
    found = scanner.orbit(model="host-parasitoid", parameters={"b": 0.00295})
    assert (found["regime"], found["pieces"]) == ("quasiperiodic", 1)


def test_a_chaotic_transient_is_no_attractor():
    """Just inside the period-3 window of the logistic map, with too few steps to get there."""
    job = {"model": "logistic", "axes": {"x": span(0.01, 0.99, 300)}, "parameters": {"r": 3.83}}
    result = scanner.scan(job, orbit={"transient": 32, "samples": 64, "max_period": 4})
    assert (result["regime"] == result.classes("regime").index("chaotic")).any()
    assert summary(result) == [("periodic", 3, 1)]


def test_a_conservative_map_has_no_attractors_but_has_rotation_numbers():
    kick = "p + sin(x)/2"
    model = {"equations": {"x": f"x + {kick}", "p": kick}, "wrap": dict.fromkeys("xp", "2*pi")}
    axes = {"x": [3.0], "p": [0.1, 0.5, 6.0, np.pi]}
    result = scanner.scan(model=model, measure="rotation", axes=axes)
    assert scanner.attractors(result) == [] and not result["attractor"].any()
    # Three orbits swing about (pi, 0) and get nowhere; the last is in the island of period 2.
    np.testing.assert_allclose(result["rotation"][0], [0, 0, 0, 0.5], atol=1e-9)


def test_basins_are_labelled_only_for_one_map_and_on_request():
    axes = {"x": [0.2, 0.4]}
    assert "attractor" not in scanner.scan(model="logistic", axes=axes, orbit={"basins": False})
    assert "attractor" not in scanner.scan(model="logistic", axes=axes | {"r": [3, 4]})
    with pytest.raises(scanner.InputError, match="'r' changes a parameter"):
        scanner.scan(model="logistic", measure="basins", axes=axes | {"r": [3, 4]})


def test_the_coexistence_map_finds_both_points_unprompted():
    axes = {name: [P1[name], P2[name]] for name in "rb"}
    result = scanner.scan(model="host-parasitoid", measure="coexistence", axes=axes)
    assert result["coexisting_period"][0, 0, :3].tolist() == [5, 12, 0]
    assert result["coexisting_period"][1, 1, :2].tolist() == [5, 7]
    assert result["coexisting"][0].tolist() == [2, 1]
    np.testing.assert_allclose(result["coexisting_share"].sum(axis=-1), 1)


def test_counts_where_theory_gives_them():
    # A quadratic map has at most one attractor (Singer). Over 2,000 cells, long transients in a
    # narrow window may fool a few.
    job = {"model": "logistic", "measure": "coexistence", "axes": {"r": span(2.8, 3.999, 2000)}}
    result = scanner.scan(job, coexistence={"starts": 8})
    assert (result["coexisting"] != 1).sum() <= 4
    pairs = scanner.scan(CUBIC, measure="coexistence", axes={"a": [0.5, 1.5, 2.1, 2.5, 2.75, 4]})
    assert pairs["coexisting"].tolist() == [1, 2, 2, 2, 1, 0]


def test_coexistence_is_seeded_and_independent_of_tiles():
    job = CUBIC | {"measure": "coexistence", "axes": {"a": span(1.2, 2.9, 40)}}
    first = scanner.scan(job)
    assert_identical(scanner.scan(job, "out.h5", tile=7), first)
    other = scanner.scan(job, coexistence={"seed": 1})
    assert (other["coexisting_share"] != first["coexisting_share"]).any()
    one_side = scanner.scan(job, coexistence={"box": {"x": [0.01, "sqrt(a) - 0.01"]}})
    assert (one_side["coexisting"] == 1).all()


def test_following_shows_hysteresis_between_the_folds():
    """x' = x + (c + x - x^3)/4 has two stable states for |c| < 2/sqrt(27)."""
    job = {"model": {"equations": {"x": "x + k*(c + x - x^3)"}}, "start": {"x": 0.1}}
    job["axes"] = {"k": [0.2, 0.25, 0.3], "c": span(-1, 1, 101)}
    for direction, edge in (("forwards", 2 / 27**0.5), ("backwards", -2 / 27**0.5)):
        orbit = {"follow": "c", "direction": direction}
        result = scanner.scan(job, f"{direction}.h5", orbit=orbit, tile=2)
        assert ((result["mean_x"] > 0) == (result["c"] > edge)).all()
        assert_identical(result, scanner.scan(job, orbit=orbit))


def test_a_followed_orbit_leaves_an_unstable_point_and_recovers_from_escape():
    axes = {"r": [0.5, 2.5, 3.2, 4.5, 3.5]}
    result = scanner.scan(model="logistic", axes=axes, orbit={"follow": "r"})
    assert result["period"].tolist() == [1, 1, 2, 0, 4]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"orbit": {"follow": "rr"}}, "Did you mean 'r'"),
        ({"orbit": {"direction": "backwards"}}, "needs an axis to follow"),
        ({"coexistence": {"box": {"x": 3}}}, r"\[least, greatest\]"),
        ({"coexistence": {"starts": 1}}, "from 2"),
    ],
)
def test_bad_tables(tables, message):
    with pytest.raises(scanner.InputError, match=message):
        scanner.scan(model="logistic", axes={"r": [3, 4]}, **tables)
