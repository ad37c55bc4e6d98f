"""The built manual: strict about links, and whole with no network."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from browser import chromium, complaints, requested
from helpers import wait_until

from docs.tools.examples import DOCS, PAGES


def build(source, site):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", source, site]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    done = build(DOCS, folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_every_page_is_in_the_sidebar(site):
    sidebar = (site / "index.html").read_text("utf-8").partition("<article")[0]
    paths = [page.relative_to(DOCS).with_suffix(".html") for page in PAGES[1:]]
    assert [str(path) for path in paths if f'href="{path}"' not in sidebar] == ["index.html"]


@pytest.mark.slow
def test_a_broken_link_anchor_or_picture_fails():
    shutil.copytree(DOCS / "_static", "small/_static")
    shutil.copy(DOCS / "conf.py", "small")
    faults = ["absent.md", "other.md#nowhere", "#lost", "../gone.toml"]
    links = "".join(f"[link]({target})\n" for target in faults)
    listed = "## Pages\n\n| Page |\n|---|\n| [Other](other.md) |\n"
    Path("small/index.md").write_text(f"# Manual\n\n{links}![picture](blank.png)\n\n{listed}")
    Path("small/other.md").write_text("# Other\n")
    done = build("small", "site")
    assert done.returncode
    assert [x for x in ("absent", "nowhere", "lost", "gone", "blank") if x not in done.stderr] == []


def test_search_and_mathematics_work_from_the_files(site, needs_chromium):
    with chromium() as driver:
        driver.get((site / "methods" / "orbits.html").as_uri())
        over, under = driver.execute_script(
            "return [...document.querySelector('mfrac').children]"
            ".map((part) => part.getBoundingClientRect().toJSON())"
        )
        assert over["bottom"] <= under["top"]
        driver.get((site / "search.html").as_uri() + "?q=hysteresis")
        wait_until(
            lambda: driver.find_elements("css selector", ".search a[href*='attractors']"), 20
        )
        assert [url for url in requested(driver) if not url.startswith(("file:", "data:"))] == []
        assert complaints(driver) == []
