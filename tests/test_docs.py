"""The manual's examples run as they are printed."""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from helpers import ROOT, run

import scanner

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    return [
        pytest.param(text, id=page.name)
        for page in PAGES
        for text in re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


@pytest.mark.parametrize("text", examples("toml"))
def test_jobs(text):
    Path("job.toml").write_text(text, encoding="utf-8")
    assert scanner.scan("job.toml").complete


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
