from pathlib import Path

import numpy as np
import pytest
from helpers import HENON, assert_shows, span
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread

import scanner
from scanner.common import palette
from scanner.common.wording import symbol
from scanner.graphics import view
from scanner.measures.orbit import REGIMES


@pytest.fixture(scope="module")
def plane():
    axes = {"r": span(1, 2, 200), "b": span(0.0025, 0.01, 200)}
    return scanner.scan(model="host-parasitoid", axes=axes)


def pixels(path):
    return (imread(path)[..., :3] * 255).round().astype(int)


def rgb(colour):
    return tuple(round(255 * channel) for channel in to_rgb(colour))


def test_the_reference_chart_names_its_tongues_and_doublings(plane):
    marks = scanner.plot(plane).texts
    assert {"1", "4", "5", "6", "10", "12", "20", "24", "Q", "C"} <= {m.get_text() for m in marks}
    for mark in marks:
        i, j = (
            np.abs(plane[n] - v).argmin() for n, v in zip("rb", mark.get_position(), strict=True)
        )
        regime = REGIMES[plane.classes("regime")[plane["regime"][i, j]]]
        assert mark.get_text() == str(plane["period"][i, j] or regime.mark)


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_each_cell_has_its_own_colour_in_its_own_place(scale):
    axes = {"a": span(2, 0.1, 9) | {"scale": scale}, "b": [0.3, 0.1, 0.2]}
    result = scanner.scan(model="henon", axes=axes)
    ax = scanner.plot(result, legend=False)
    for mark in list(ax.texts):
        mark.remove()
    ax.figure.savefig("chart.png")
    image = pixels("chart.png")[::-1]
    for (i, j), period in np.ndenumerate(result["period"]):
        regime = REGIMES[result.classes("regime")[result["regime"][i, j]]]
        x, y = ax.transData.transform((result["a"][i], result["b"][j])).astype(int)
        assert tuple(image[y, x]) == rgb(
            palette.PERIOD_COLOURS[period - 1] if period else regime.colour
        )


def test_downsampling_never_blends_classes(plane, monkeypatch):
    monkeypatch.setitem(view._MOST_POINTS, 2, 150)
    ax = Figure(figsize=(1, 1)).add_axes((0, 0, 1, 1))
    assert scanner.plot(plane, ax=ax, legend=False, title="") is ax
    for mark in list(ax.texts):
        mark.remove()
    ax.set_axis_off()
    ax.figure.savefig("small.png", dpi=77)
    allowed = [*palette.PERIOD_COLOURS, palette.OTHERS]
    allowed += [swatch.colour for swatch in REGIMES.values()]
    assert set(map(tuple, pixels("small.png").reshape(-1, 3))) <= set(map(rgb, allowed))


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
VISIONS = {
    "normal": (np.eye(3), 20),
    "protan": ([[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]], 6),
    "deutan": ([[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]], 6),
    "tritan": ([[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]], 6),
}


@pytest.mark.parametrize("vision", VISIONS)
def test_period_colours_differ_for_every_kind_of_vision(vision):
    """In CIELAB, a difference of 2.3 is just noticeable."""
    matrix, least = VISIONS[vision]
    colours = np.array([to_rgb(colour) for colour in palette.PERIOD_COLOURS])
    linear = np.where(colours <= 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)
    to_xyz = [[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]]
    xyz = (linear @ np.transpose(matrix)).clip(0, 1) @ np.transpose(to_xyz)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    lab = np.stack([116 * y, 500 * (x - y), 200 * (y - z)], axis=1)
    differences = np.linalg.norm(lab[:, None] - lab, axis=-1)
    assert len(colours) >= 29
    assert differences[np.triu_indices(len(colours), 1)].min() > least


def test_the_exponents_scale_is_split_at_zero_and_shows_every_cell():
    result = scanner.scan(model="logistic", axes={"r": [2, 3.2, 3.9, 5], "x": [0.5, 0.6]})
    ax = scanner.plot(result, field="lyapunov")
    mesh = ax.collections[0]
    assert mesh.norm(0) == 0.5
    assert result["lyapunov"][0, 0] == -np.inf
    assert mesh.get_array().mask.tolist() == [[False, False, False, True]] * 2
    assert ax.get_legend().get_texts()[0].get_text() == "divergent"
    assert ax.get_ylabel() == "$x_{0}$"


@pytest.mark.parametrize(
    "axes",
    [
        {"r": [3.2]},
        {"r": span(2, 5, 30)},
        {"r": [5, 6], "x": [0.2, 0.3]},
        {"r": [0.5, 3], "x": [0.2]},
    ],
    ids=["one cell", "a line", "all divergent", "one row"],
)
def test_every_field_can_be_drawn(axes):
    result = scanner.scan(model="logistic", axes=axes)
    for field in result:
        assert_shows(scanner.plot(result, field=field), result, field)


def test_three_axes_are_drawn_as_a_named_slice():
    result = scanner.scan(HENON, axes={"x": [0, 0.1, 0.2]})
    assert scanner.plot(result).get_title() == "henon, $x_{0}$ = 0.1"
    ax = scanner.plot(result, at={"a": 1.37})
    assert (ax.get_xlabel(), ax.get_title()) == ("$b$", "henon, $a$ = 1.36842")


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("theta", "$θ$"),
        ("theta12", r"$θ_{\mathrm{12}}$"),
        ("Omega", "$Ω$"),
        ("S_max", r"$S_{\mathrm{max}}$"),
        ("growth_rate", "growth_rate"),
    ],
)
def test_symbols(name, shown):
    assert symbol(name, {"model": {}}) == shown


def test_a_users_text_stays_text():
    text = r"$\nosuch{ costs $5 <b>"
    model = {"equations": {"x": "r*x*(1 - x)"}, "name": text, "symbols": {"r": text}}
    scanner.plot(scanner.scan(model=model, axes={"r": [2, 3], "x": [0.1, 0.2]}), "chart.svg")
    assert (
        Path("chart.svg").read_text(encoding="utf-8").count(r">$\nosuch{ costs $5 &lt;b&gt;<") == 2
    )


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")]
)
def test_the_suffix_picks_the_format(plane, name, start):
    scanner.plot(plane, Path("new", name), field="lyapunov", dpi=50)
    assert Path("new", name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "lyapnov"}, "Did you mean 'lyapunov'"),
        ({"output": "a.bmp"}, "End it in .png"),
        ({"at": {"R": 1}}, "Did you mean 'r'"),
        ({"at": {"r": 9}}, "outside the scan"),
        ({"at": {"r": 1, "b": 0.003}}, "nothing to draw"),
        ({"limits": (0, 1)}, "classes"),
        ({"field": "lyapunov", "limits": (1, 2)}, "both sides"),
        ({"field": "mean_x", "limits": (2, 1)}, "low then high"),
    ],
)
def test_a_mistake_gets_its_cause_and_remedy(plane, options, message):
    with pytest.raises(scanner.InputError, match=message):
        scanner.plot(plane, **options)
