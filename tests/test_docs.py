"""The manual's examples run as they are printed."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from helpers import ROOT, run

import scanner

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


TUTORIAL = ROOT / "docs" / "tutorial.md"


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def examples(language):
    pages = [page for page in PAGES if page != TUTORIAL]
    return [pytest.param(text, id=page.name) for page in pages for text in blocks(page, language)]


def test_the_tutorial():
    (job,), (panels,) = blocks(TUTORIAL, "toml"), blocks(TUTORIAL, "text")
    Path("delayed.toml").write_text(job, encoding="utf-8")
    Path("figure.toml").write_text(job + panels, encoding="utf-8")
    test_commands("".join(blocks(TUTORIAL, "sh")))
    assert Path("paper/figure.pdf").exists()
    assert 7 in {tongue["q"] for tongue in scanner.tongues("delayed.h5")}


@pytest.mark.parametrize("text", examples("toml"))
def test_jobs(text):
    Path("job.toml").write_text(text, encoding="utf-8")
    if "[[panel]]" in text:
        assert scanner.figures("out", "job.toml")["pictures"][0].exists()
    else:
        result = scanner.scan("job.toml")
        assert result.complete and result.info()["regimes"].get("undecided", 0) < 0.1


@pytest.mark.parametrize("text", examples("python"))
def test_python(text):
    matplotlib.use("agg")
    names = {}
    exec(text, names)
    assert names["result"].complete


@pytest.mark.parametrize("text", [e for e in examples("sh") if e.values[0].startswith("scanner")])
def test_commands(text):
    for line in text.splitlines():
        done = run(*shlex.split(line)[1:])
        assert done.exit_code == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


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
