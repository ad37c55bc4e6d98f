"""Pictures at a journal's widths: what fits, what legends say, and what a user can restyle."""

from pathlib import Path

import numpy as np
import pytest
from helpers import HENON, ROOT, span
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from overprinting import faults

import scanner
from scanner import InputError
from scanner.apps import figures as building
from scanner.apps.figures import drawing
from scanner.apps.figures.library import papers
from scanner.graphics.overlays import KINDS, curve_style

ONE_COLUMN, TWO_COLUMNS = 3.4, 7.2  # inches
SHIPPED = [path for paper in papers().values() for path in paper.files.values()]
SHIPPED += sorted((ROOT / "jobs/figures").glob("*.toml"))
MIXED = """
model = "henon"
axes.a = { from = 0, to = 1.4, points = 20 }
axes.b = { from = -0.3, to = 0.3, points = 12 }
[figure]
columns = 3
size = [7.2, 5]
[[panel]]
measure = ["equilibrium"]
[[panel]]
[[panel]]
axes.b = { from = 0, to = 0.1, points = 12 }
title = "A title that is a good deal longer than its panel is wide"
[[panel]]
draw = "portrait"
parameters = { a = 1.4, b = 0.3 }
"""


@pytest.fixture
def built(monkeypatch, tmp_path_factory):
    """Builds a figure file, and returns the figure without saving it."""
    found, folder = [], tmp_path_factory.getbasetemp() / "figures"
    monkeypatch.setattr(building, "save_picture", lambda ax, *_: found.append(ax.figure))

    def build(path, **options):
        scanner.figures(folder, path, **options)
        return found[-1]

    return build


@pytest.mark.slow
@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_nothing_in_a_shipped_figure_is_overprinted_or_clipped(built, path):
    for width in (ONE_COLUMN, TWO_COLUMNS):
        assert faults(built(path, quick=True, width=width)) == [], width


@pytest.mark.parametrize("size", [ONE_COLUMN, (ONE_COLUMN, 3), TWO_COLUMNS])
def test_nor_in_a_chart_a_diagram_or_a_portrait(size):
    result, title = scanner.scan(HENON, measure="spectrum"), "Words that go on and on. " * 4
    for options in (
        {},
        {"field": "spectrum"},
        {"field": "lyapunov", "best": "min", "title": title},
    ):
        assert faults(scanner.plot(result, size=size, **options).figure) == [], options
    line = scanner.scan(model="henon", axes={"a": span(0, 1.4, 30)}, measure="trajectory")
    assert faults(scanner.plot(line, size=size, overlay=False).figure) == []


def test_panels_share_a_legend_only_where_it_reads_the_same(built):
    Path("mixed.toml").write_text(MIXED)
    figure = built("mixed.toml")
    legends = {
        x.get_title().get_text(): [t.get_text() for t in x.get_texts()] for x in figure.legends
    }
    assert legends["(a)  Stability"] == ["sink", "saddle"]
    assert legends["(b, c)  Period"][:2] == ["1", "2"] and "saddle" not in legends["(b, c)  Period"]
    assert faults(figure) == [] and figure.get_size_inches().tolist() == [7.2, 5]


@pytest.mark.parametrize(
    ("panel", "message"),
    [
        ('field = "lyapunof"', "Did you mean 'lyapunov'"),
        ('field = "spectrum"', "unknown field 'spectrum'"),
        ('field = "lyapunov"\nlimits = [1, 2]', "split at 0"),
        ("at = { b = 7 }", "outside the scan"),
        ('region = "sink"', "three free axes"),
        ('draw = "portrait"\nvariables = ["x", "z"]', "unknown state variable 'z'"),
        ('draw = "series"\nsteps = 0', "steps must be"),
    ],
)
def test_a_bad_panel_is_refused_before_any_is_scanned(monkeypatch, panel, message):
    monkeypatch.setattr(drawing, "scan", None)
    Path("bad.toml").write_text(f"{MIXED}[[panel]]\n{panel}")
    with pytest.raises(InputError, match=rf"panel \(e\): .*{message}"):
        scanner.figures("out", "bad.toml")


def test_styles_set_fonts_markers_and_colours():
    Path("mine.mplstyle").write_text("font.family: serif\nscatter.marker: s\nlines.markersize: 12")
    job = {"model": "logistic", "axes": {"r": [2.8, 3.2]}, "bifurcations": False}
    usual, own = (Figure().add_subplot() for _ in range(2))
    scanner.diagram(ax=usual, **job)
    scanner.diagram(ax=own, style="mine.mplstyle", mean=False, title="$r^2$", math=True, **job)
    assert [x.get_gid() for x in usual.lines] == [None, "mean"] and len(own.lines) == 1
    assert (own.lines[0].get_marker(), own.lines[0].get_ms()) == ("s", 2 * usual.lines[0].get_ms())
    assert own.get_title() == "$r^2$"

    result = scanner.scan(HENON)
    ax = scanner.plot(result, field="max_x", style=["mine.mplstyle", {"font": {"size": 6}}])
    assert (ax.xaxis.label.get_fontfamily(), ax.xaxis.label.get_fontsize()) == (["serif"], 6)
    with rc_context({"image.cmap": "gray"}):
        names = [scanner.plot(result, field=x).images[0].cmap.name for x in ("max_x", "lyapunov")]
    assert names == ["gray", "RdBu_r"]
    first = scanner.plot(result, cmap="tab10").get_legend().legend_handles[0]
    assert to_hex(first.get_facecolor()) == "#1f77b4"


def test_every_kind_of_curve_looks_different_in_grey():
    def ink(kind):
        figure = Figure(figsize=(1, 0.1), dpi=300, facecolor="0.6")
        ax = figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[], xlim=(0, 1))
        ax.plot([0, 1], [0, 0], **curve_style(kind))
        (canvas := FigureCanvasAgg(figure)).draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].mean(axis=2) < 80

    inks = [ink(kind) for kind in KINDS if kind != "unstable"]
    for place, one in enumerate(inks):
        assert all((one ^ other).sum() > 0.2 * (one | other).sum() for other in inks[:place])


def test_a_portrait_in_space():
    ax = Figure().add_subplot(projection="3d")
    job = {
        "model": {"equations": "x[n+1] = y; y[n+1] = z; z[n+1] = 1 - x"},
        "start": dict.fromkeys("xyz", 0),
    }
    found = scanner.orbit(job, ax=ax, variables=["z", "x", "y"])
    assert np.array_equal(ax.lines[1].get_data_3d(), [found["attractor"][v][:6] for v in "zxy"])
    assert ax.get_zlabel() == "$y$"
    with pytest.raises(InputError, match='projection="3d"'):
        scanner.orbit(job, ax=Figure().add_subplot(), variables=["z", "x", "y"])


def test_a_switching_map_has_virtual_equilibria_and_no_nullcline_along_its_jump():
    """The fixed points of its pieces are at x = 2 and 0.4, each on the wrong side of 1."""
    model = {"equations": "x[n+1] = x/2 + if(x < 1, 1, 0.2); y[n+1] = (x + y)/2"}
    ax = Figure().add_subplot()
    found = scanner.orbit(model=model, start={"x": 0.7, "y": 0}, ax=ax)
    places = sorted(x["state"]["x"] for x in found["virtual_equilibria"])
    assert places == pytest.approx([0.4, 2]) and found["equilibria"] == []
    assert [x.get_label() for x in ax.lines].count("virtual sink") == 2
    upright, diagonal = (x.get_paths()[0].vertices for x in ax.collections)
    assert upright.size == 0 and np.allclose(*diagonal.T)
    keys = [text.get_text() for text in ax.findobj(Legend)[0].get_texts()]
    assert "$y$ unchanged" in keys and "$x$ unchanged" not in keys
