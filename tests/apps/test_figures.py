"""Figure files, the papers' own, and the table of printed numbers."""

import csv
import gc
import math
import re
from pathlib import Path

import pytest
from helpers import run
from matplotlib.figure import Figure

import scanner
from scanner.apps.figures import drawing
from scanner.apps.figures.library import agrees, compare_numbers, papers
from scanner.apps.figures.reading import read_figure

OWN = """
model = "logistic"
axes.r = { from = 2.8, to = 4, points = 50 }

[figure]
title = "<b>Costs</b> $5"

[[panel]]
measure = ["trajectory"]
field = "trajectory_x"
overlay = true
curves = [{ y = "1 - 1/r", label = "`x*` at $1 and $2" }]

[[panel]]
draw = "series"
parameters.r = 3.5
title = '$\\frac{1}{$ `theta1`'
"""


def test_every_figure_is_there_or_explained_and_planes_have_a_million_cells():
    counts = {"elsayed-din": 17, "liu-2023": 6, "ren-2022": 9, "zhang-2025": 6}
    for name, paper in papers().items():
        assert sorted([*paper.files, *paper.omitted]) == list(range(1, counts.pop(name) + 1))
        for path in paper.files.values():
            for panel in read_figure(path, quick=False).panels:
                shape = [n for n in panel.job.shape if n > 12] if panel.job else []
                assert len(shape) < 2 or math.prod(shape) >= 10**6, path
    assert not counts and list(papers()["elsayed-din"].omitted) == [2, 3]


def test_restyling_computes_nothing_and_text_stays_text(monkeypatch):
    Path("mine.toml").write_text(OWN)
    assert run("figures", "mine.toml", "-o", "out", "--dpi", 50).exit_code == 0
    first = Path("out/mine.png").read_bytes()
    assert Path("out/mine.pdf").read_bytes().startswith(b"%PDF")
    assert "&lt;b&gt;Costs&lt;/b&gt; $5" in Path("out/index.html").read_text("utf-8")

    for name in ("scan", "along_ranges"):
        monkeypatch.setattr(drawing, name, None)
    Path("mine.toml").write_text(OWN.replace("overlay = true", "overlay = true\nylim = [0, 2]"))
    scanner.figures("out", "mine.toml", dpi=50)
    assert Path("out/mine.png").read_bytes() != first


def test_the_page_keeps_earlier_figures_and_its_links_hold():
    scanner.figures("out", papers="ren", numbers=[1, 5], quick=True)
    built = scanner.figures("out", papers="elsayed", numbers=1, quick=True, compare=True)
    page = built["index"].read_text("utf-8")
    assert page.count("<article>") == 3 and "Fig. 2 is not rebuilt" in page
    assert "scanner figures --paper ren-2022 --figure 5 --quick -o out" in page
    for target in re.findall(r'(?:href|src)="([^"#:]+)"', page):
        assert Path("out", target).is_file()

    with Path("out/numbers.csv").open(encoding="utf-8") as file:
        rows = {row["key"]: row for row in csv.DictReader(file)}
    assert {key for key, row in rows.items() if row["verdict"] != "agrees"} == {
        *("fit", "chaos_i", "chaos_ii", "sign")
    }
    assert (rows["fit"]["computed"], rows["chaos_ii"]["computed"]) == ("not computed", "none")


@pytest.mark.parametrize(
    ("paper", "wanted"),
    [
        (
            "liu-2023",
            {
                "alpha1": -1.026193,
                "alpha2": -0.01077507,
                "theta": -0.03333912,
                "five_appears": 0.00416268,
                "five_returns": 0.00753451,
                "five_ends": 0.00805111,
                "after_cascade": "period 240",
                "others_p2": "chaotic, 13 bands",
            },
        ),
        (
            "ren-2022",
            {
                "extinction": 1 - math.exp(-1),
                "flip": 0.5376269,
                "flip_point": [0.4172942, 0.9129469],
                "torus": 0.04507776,
                "second_torus": 0.2535877,
                "torus_point": [0.3865322, 0.4783595],
                "response_3": "rises, then falls",
                "stable_early": 0.2013994,
                "turning": 0.6778561,
                "below_threshold": "unstable",
                "turning_trend": "falls",
            },
        ),
        (
            "zhang-2025",
            {
                "printed_1_step": "none",
                "printed_5_beyond": "divergent",
                "recovered_1_step": 0.262122270347572,
                "recovered_2_step": 0.087593294844698,
                "recovered_5_beyond": "quasiperiodic",
            },
        ),
    ],
)
def test_computed_numbers_against_an_independent_recomputation(paper, wanted):
    found = {row["key"]: row["computed"] for row in compare_numbers(papers()[paper])}
    assert {key for key in found if found[key] is None} <= {"larger_r"}  # its input is unstated
    # The references have six or seven digits.
    for key, value in wanted.items():
        assert found[key] == (value if isinstance(value, str) else pytest.approx(value, rel=3e-6))


@pytest.mark.parametrize(
    ("printed", "computed", "verdict"),
    [
        ("2.15", 2.1505, True),
        ("0.535", 0.5376, False),
        ("5", 6, False),
        (["0.417", "0.931"], [0.4173, 0.9129], False),
        ("none", 0.63, False),
        ("1.5", "none", False),
        ("falls", "falls", True),
    ],
)
def test_agreement_follows_the_printed_digits(printed, computed, verdict):
    assert agrees(printed, computed) is verdict


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--paper", "lui"], "Choose from: elsayed-din"),
        (["--paper", "elsayed-din", "--figure", "2"], "field data"),
        (["--figure", "40"], "--list"),
        (["absent.toml"], "absent.toml"),
    ],
)
def test_a_bad_selection(arguments, message):
    done = run("figures", *arguments, "-o", "out")
    assert done.exit_code == 2 and message in done.stderr and not Path("out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("overlay", "overlays", "Did you mean 'overlay'"),
        ("overlay = true", "xlim = 3", "list of two"),
        ("1 - 1/r", "1 - 1/s", "unknown name 's'"),
        ('"series"', '"serie"', "Did you mean 'series'"),
    ],
)
def test_a_bad_figure_file_is_refused_before_any_work(old, new, message):
    Path("mine.toml").write_text(OWN.replace(old, new))
    done = run("figures", "mine.toml", "-o", "out")
    assert done.exit_code == 2 and message in done.stderr and not Path("out").exists()


def test_earlier_figures_are_not_kept_in_memory():
    def alive():
        return sum(type(item) is Figure for item in gc.get_objects())

    for name in "abc":
        Path(f"{name}.toml").write_text('axes.r = [0, 1]\n[[panel]]\ncurves = [{ y = "2*r" }]')
    gc.collect()
    before = alive()
    scanner.figures("out", ["a.toml", "b.toml", "c.toml"], quick=True)
    assert alive() <= before + 1


@pytest.mark.parametrize("size", ["", "size = [7, 2]", "columns = 1"])
def test_a_long_shared_legend_stays_on_the_page(size, monkeypatch):
    text = f'model = "henon"\n[figure]\n{size}\n'
    axes = "a = { from = 1, to = 1.5, points = 150 }, b = { from = 0.1, to = 0.3, points = 100 }"
    Path("own.toml").write_text(text + 2 * f"[[panel]]\naxes = {{ {axes} }}\n")
    fit, boxes = drawing.fit, []

    def measuring(figure, panels, **options):
        fit(figure, panels, **options)
        figure.draw_without_rendering()
        (legend,) = figure.legends
        boxes.append((len(legend.get_texts()), legend.get_window_extent(), figure.bbox.frozen()))

    monkeypatch.setattr(drawing, "fit", measuring)
    scanner.figures("out", "own.toml", dpi=30)
    ((entries, legend, page),) = boxes
    assert entries > 20 and page.y0 <= legend.y0 and legend.y1 <= page.y1
