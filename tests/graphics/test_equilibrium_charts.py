import numpy as np
import pytest
from helpers import ROOT, assert_shows, span

import scanner

SPRAY = {"model": "budmoth-spray", "measure": "paradox", "parameters": {"r": 2.5, "theta": 0.2}}


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


@pytest.fixture(scope="module")
def solid():
    axes = {"s1": span(-2, 3.5, 12), "s2": span(-1, 2, 10), "r": span(295, 380, 8)}
    return scanner.scan(ROOT / "jobs" / "exponential-control.toml", axes=axes)


def test_the_paradox_chart_has_its_classes_and_turning_curve():
    axes = {"theta": span(0, 1, 51), "q": span(0, 1, 101)}
    ax = scanner.plot(scanner.scan(model="budmoth-spray", axes=axes, measure="paradox"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$θ$", "$q$")
    assert texts(ax.get_legend()) == [
        "extinct",
        "unstable",
        "stable, paradox",
        "stable, no paradox",
    ]
    theta, q = ax.collections[0].get_paths()[0].vertices.T
    # Linear interpolation on a grid of 0.01.
    assert q[np.argmin(np.abs(theta - 0.2))] == pytest.approx(0.8018039, abs=1e-3)

    split = scanner.scan(model="budmoth-spray", axes=axes, measure=["paradox", "orbit"])
    assert {"unstable: cycles", "unstable: chaos"} <= set(texts(scanner.plot(split).get_legend()))


def test_the_dose_response_is_solid_only_where_stable():
    ax = scanner.plot(scanner.scan(SPRAY, axes={"q": span(0, 1, 1001)}))
    stable, unstable, turning = ax.lines
    solid = stable.get_xdata()[np.isfinite(stable.get_ydata())]
    assert (solid.min(), solid.max()) == pytest.approx((0.202, 0.917))
    assert unstable.get_linestyle() == "--" and np.isfinite(unstable.get_ydata()[:202]).all()
    assert turning.get_xdata()[0] == pytest.approx(0.67786, abs=1e-5)
    assert ax.texts[0].get_text().endswith("= 0.6779")


def test_a_family_of_responses():
    result = scanner.scan(
        model="budmoth-spray", measure="paradox", axes={"q": span(0, 1, 99), "theta": [0, 0.2, 1]}
    )
    ax = scanner.plot(result, lines=True)
    assert texts(ax.get_legend())[:3] == ["$θ$ = 0", "$θ$ = 0.2", "$θ$ = 1"]
    assert sum(line.get_gid() == "turning" for line in ax.lines) == 2


def test_every_field_can_be_drawn():
    for axes in ({"q": [0.99, 1]}, {"q": span(0, 1, 9), "k": [0.5, 1]}):
        result = scanner.scan(SPRAY, axes=axes, equilibrium={"ogy": "q"})
        for field in result:
            assert_shows(scanner.plot(result, field=field), result, field)


@pytest.mark.parametrize("field", ["stability", "spectral_radius"])
def test_slices(solid, field):
    figure = scanner.plot(solid, "chart.png", field=field, slices=2, dpi=30).figure
    assert [ax.get_title() for ax in figure.axes[:2]] == ["$r$ = 295", "$r$ = 380"]
    for ax, place in zip(figure.axes, (0, -1), strict=False):
        assert_shows(ax, {field: solid[field][..., place]}, field)


def test_a_region_has_one_face_for_each_side_that_shows(solid):
    ax = scanner.plot(solid, "chart.png", region="sink", dpi=30)
    inside = np.pad(solid["stability"] == 1, 1)
    assert len(ax.collections[0].get_paths()) == sum(
        np.diff(inside, axis=k).sum() for k in range(3)
    )
    assert ax.get_zlabel() == "$r$"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "snik"}, "Did you mean 'sink'"),
        ({"region": "none"}, "no cell"),
        ({"region": "sink", "slices": 2}, "Choose one"),
        ({"slices": 2, "at": {"r": 300}}, "three free axes"),
        ({"lines": True}, "classes"),
        ({"region": "sink", "overlay": True}, "flat chart"),
    ],
)
def test_a_mistake_gets_its_cause_and_remedy(solid, options, message):
    with pytest.raises(scanner.InputError, match=message):
        scanner.plot(solid, **options)
