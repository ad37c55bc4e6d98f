"""The manual's examples run as they are printed, but for the size of the shipped jobs' grids."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import pytest
from helpers import ROOT

import scanner
from docs.tools.examples import PAGES, blocks, commands, pictures, require_decided, run_page
from scanner.apps.explorer.server import Server

RUN = ("toml", "python", "sh")
# Added to a command, to keep the suite short.
QUICKER = {
    "bench": ["--sizes", "16", "--repeats", "1", "--backend", "native"],
    "explore": ["--no-browser"],
    **{name: ["--dpi", "50"] for name in ("plot", "orbit", "manifolds", "diagram", "figures")},
}


def quicker(words):
    has_cycles = "--edges" in words and "--period" not in words
    return words + QUICKER.get(words[0], []) + ["--period", "5"] * has_cycles


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(kind in RUN for kind, _ in blocks(page))], ids=name_of
)
def test_a_page_runs_and_makes_the_pictures_that_it_shows(page, monkeypatch):
    if page.name not in ("README.md", "tutorial.md"):  # which must work without a clone
        shutil.copytree(ROOT / "jobs", "jobs")
    for job in Path().glob("jobs/**/*.toml"):
        job.write_text(re.sub(r"points = \d+", "points = 14", job.read_text("utf-8")), "utf-8")
    monkeypatch.setattr(Server, "wait", lambda self: None)  # for the reader's Ctrl-C
    monkeypatch.setattr("scanner.analysis.bifurcation.chaos._MOST_CURVES", 1)
    names = run_page(page, quicker)
    assert "result" not in names or names["result"].complete
    for path in Path().glob("*.h5"):
        require_decided(scanner.open_result(path))
    if page.name == "tutorial.md":
        assert Path("paper/figure.pdf").exists()
        assert 7 in {tongue["q"] for tongue in scanner.tongues("delayed.h5")}
    if page.name not in ("README.md", "explorer.md"):  # others' pictures, and a screenshot
        assert [name for name in pictures(page) if not any(Path().rglob(name))] == []


def test_no_example_escapes_the_tests():
    """The rest make an environment, as CI does. `text` is output, and `pycon` a docstring's."""
    found = [block for page in PAGES for block in blocks(page)]
    assert {kind for kind, _ in found} <= {*RUN, "text", "pycon"}
    lines = [words for kind, text in found if kind == "sh" for words in commands(text)]
    assert {" ".join(words) for words in lines if words[0] != "scanner"} == {
        "make demo",
        "make test",
        "python3 -m venv scanner-env",
        "source scanner-env/bin/activate",
    }
    assert not [text for kind, text in found if kind == "text" and text.startswith("scanner ")]


def test_what_the_tutorial_says_of_its_map():
    job = ROOT / "jobs" / "delayed-logistic.toml"
    result = scanner.scan(job, axes={"r": [1.9, 2.1, 2.19], "c": [0.01]})
    assert result["period"].ravel().tolist() == [1, 0, 7]
    assert round(result["rotation"][1, 0], 3) == 0.156
    (point,) = scanner.bifurcations(job, parameters={"c": 0})
    assert point["parameters"]["r"] == pytest.approx(2, abs=1e-9)  # as all points are held


def public_functions():
    return [name for name in scanner.__all__ if name[0].islower()]


@pytest.mark.parametrize("name", [*public_functions(), "Model"])
def test_a_public_function_documents_every_argument_and_its_result(name):
    function = getattr(scanner, name)
    text = inspect.getdoc(function)
    listed = re.findall(r"^    \**([\w, ]+): ", text.partition("Args:")[2], re.MULTILINE)
    assert set(inspect.signature(function).parameters) <= set(", ".join(listed).split(", "))
    assert "Returns:" in text or name == "Model"


@pytest.mark.parametrize("name", [*public_functions(), "Model", "Result"])
def test_the_example_in_a_docstring(name):
    public = {name: getattr(scanner, name) for name in scanner.__all__}
    text = inspect.getdoc(public[name])
    example = doctest.DocTestParser().get_doctest(text, public, name, None, 0)
    assert example.examples and doctest.DocTestRunner().run(example).failed == 0
