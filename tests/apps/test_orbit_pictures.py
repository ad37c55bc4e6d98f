"""Tongue, spectrum and basin charts, the diagram and the single orbit."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_shows, run, span
from matplotlib.figure import Figure

import scanner


def texts(ax):
    return {text.get_text() for text in ax.texts}


def lines(ax, gid):
    return [line for line in ax.lines if line.get_gid() == gid]


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def plane():
    axes = {"r": span(1, 2, 120), "b": span(0.0025, 0.006, 80)}
    return scanner.scan(model="host-parasitoid", measure=["rotation", "spectrum"], axes=axes)


def test_the_tongue_chart_has_labels_and_the_curve(plane):
    ax = scanner.plot(plane, "tongues.pdf")
    assert {"1/4", "1/5", "1/6", "2/9", "2/11", "3/13"} <= texts(ax)
    assert lines(ax, "neimark-sacker")
    for label in ax.texts:
        if "/" in label.get_text():
            r, b = (np.abs(plane[n] - v).argmin() for n, v in zip("rb", label.xy, strict=True))
            assert label.get_text() == f"{plane['rotation_p'][r, b]}/{plane['rotation_q'][r, b]}"
    numeric = scanner.plot(plane, field="rotation", overlay=False)
    assert "1/5" in texts(numeric) and not lines(numeric, "neimark-sacker")


def test_every_new_field_can_be_drawn(plane):
    for field in ("kaplan_yorke", "hyperchaos", "rotation_error", "rotation_p", "rotation_q"):
        assert_shows(scanner.plot(plane, field=field), plane, field)
    assert_shows(scanner.plot(plane, field="spectrum_2"), {"2": plane["spectrum"][..., 1]}, "2")
    second = scanner.plot(plane, field="spectrum").figure.axes[1].images[0].get_array()
    assert np.median(second.data) == pytest.approx(np.median(plane["spectrum"][..., 1]))
    legend = scanner.plot(plane, field="spectrum", at={"r": 1.5}).get_legend()
    assert len(legend.get_texts()) == 2
    for field, message in (("spectrum_3", "1 to 2"), ("diagram", "trajectory")):
        with pytest.raises(scanner.InputError, match=message):
            scanner.plot(plane, field=field)


def test_the_staircase_climbs_to_a_whole_turn():
    result = scanner.scan(model="circle", measure="rotation", axes={"omega": span(0, 1, 600)})
    assert {"0/1", "1/3", "1/2", "2/3", "1/1"} <= texts(scanner.plot(result))


def test_basins_are_drawn_with_their_attractors_and_listed():
    done = run(
        "scan", "--model", "henon", "--axis", "x=-2:2:30", "--axis", "y=-2:2:30", "-o", "b.h5"
    )
    assert done.exit_code == 0
    ax = scanner.plot("b.h5")
    assert lines(ax, "chaotic")[0].get_xdata().max() == pytest.approx(1.273, abs=0.01)
    assert ax.get_legend().get_texts()[-1].get_text() == "escape"
    (found,) = json.loads(run("attractors", "b.h5", "--json").stdout)
    assert found["kind"] == "chaotic" and set(found["point"]) == {"x", "y"}
    # Hénon's published exponent.
    assert abs(found["lyapunov"] - 0.41922) < 3 * found["lyapunov_error"] < 0.1
    assert "lyapunov_error" in run("attractors", "b.h5").stdout
    assert run("attractors", "b.h5", "--csv").stdout.startswith("label,kind,period")
    assert run("tongues", "b.h5").exit_code == 2


def test_the_coexistence_charts():
    axes = {"r": [1.438, 1.492], "b": [0.00586, 0.007585]}
    result = scanner.scan(model="host-parasitoid", measure="coexistence", axes=axes)
    for field, wanted in ((None, "2"), ("coexisting_period", "5+12")):
        legend = scanner.plot(result, field=field).get_legend()
        assert wanted in [text.get_text() for text in legend.get_texts()]


def test_the_diagram_and_its_data():
    options = [
        "--model",
        "logistic",
        "--axis",
        "r=2.5,3.2,3.9,4.5",
        "--set",
        "trajectory.points=50",
    ]
    assert run("diagram", *options, "-o", "d.png", "--data", "d.csv").exit_code == 0
    saved = rows("d.csv")
    assert [sum(row["r"] == r for row in saved) for r in ("2.5", "3.2", "3.9", "4.5")] == [
        1,
        2,
        50,
        1,
    ]
    pair = sorted(float(row["x"]) for row in saved[1:3])
    assert pair == pytest.approx([(4.2 + s * math.sqrt(0.2 * 4.2)) / 6.4 for s in (-1, 1)])

    assert run("diagram", *options, "--no-bifurcations", "--data", "d.h5").exit_code == 0
    top, bottom = scanner.plot("d.h5").figure.axes
    assert lines(top, "flip")[0].get_xdata()[0] == pytest.approx(3)
    assert lines(top, "mean")[0].get_ydata()[0] == pytest.approx(0.6)
    assert "Lyapunov" in bottom.get_ylabel()


def test_one_orbit():
    ax = Figure().add_subplot()
    found = scanner.orbit(model="host-parasitoid", parameters={"b": 0.005057}, ax=ax, data="o.csv")
    assert (found["period"], found["locked"]) == (10, [1, 5])
    assert ax.get_title().startswith("period 10, rotation 1/5")
    assert [e["stability"] for e in found["equilibria"]] == ["saddle", "source", "saddle"]
    assert found["equilibria"][2]["state"] == pytest.approx({"x": 5, "y": 0})
    # Away from the axes, the host's nullcline is r (1 - x/K) = attacks. The grid is fine to 1e-3.
    x, y = ax.collections[0].get_paths()[0].vertices.T
    attacks = 0.5057 * x * y / (1 + 0.03 * x + 0.005057 * x * x)
    np.testing.assert_allclose((1.5 * (1 - x / 5))[x > 0.1], attacks[x > 0.1], atol=1e-3)
    assert rows("o.csv")[0] == {"part": "series", "step": "0", "x": "2.5", "y": "1.0"}


@pytest.mark.parametrize(
    ("options", "regime"),
    [
        (["--model", "logistic", "--set", "r=2", "--set", "x=0.5"], "periodic"),
        (["--model", "henon", "--set", "a=2"], "divergent"),
        (["--model", "circle", "--set", "K=0.5", "--axis", "omega=0.3:0.46:3"], "quasiperiodic"),
    ],
)
def test_the_orbit_command(options, regime):
    done = run("orbit", *options, "--json", "-o", "o.svg")
    assert json.loads(done.stdout, parse_constant=pytest.fail)["regime"] == regime
    assert regime in run("orbit", *options, "--dpi", 30).stdout and Path("o.svg").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["diagram", "--axis", "a=1:2:9", "--axis", "b=0:1:9"], "--set b=0.5"),
        (["diagram", "--axis", "a=1:2:9", "--data", "d.txt"], ".csv or .h5"),
        (["orbit", "--variables", "x,z"], "unknown state variable 'z'"),
        (["orbit", "-o", "o.gif"], ".png"),
    ],
)
def test_bad_requests(arguments, message):
    done = run(*arguments, "--model", "henon")
    assert done.exit_code == 2 and message in done.stderr
