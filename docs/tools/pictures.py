"""Makes every picture of the manual, by running the examples that the pages print.

    python -m docs.tools.pictures [--folder KEPT] [PAGE ...]

The explorer's screenshot needs Chromium. One picture is a timing, so keep the machine idle.
"""

import argparse
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

import scanner
from docs.tools import timings
from docs.tools.examples import DOCS, PAGES, ROOT, Words, pictures, run_page
from tests.browser import Page, chromium

_DPI, _DPI_OF_CURVES, _WIDEST = 130, 190, 1400
_DRAWING = ("plot", "orbit", "manifolds", "diagram", "figures")


def at_low_resolution(words: Words) -> Words:
    """Scaling a chart down afterwards would blend its classes' colours."""
    if words[0] == "explore":  # it would wait for Ctrl-C
        return ["explore", "--help"]
    dpi = _DPI_OF_CURVES if "--edges" in words else _DPI
    return [*words, "--dpi", str(dpi)] if words[0] in _DRAWING else words


def photograph_explorer() -> None:
    explorer = scanner.explore("jobs/reference-plane.toml", browser=False, wait=False)
    with explorer, chromium(1366, 800) as driver:
        page = Page(driver, explorer.url)
        page.finished()
        page.click([1.62, 0.0056])
        page.wait(lambda: "1.62" in page.text("verdict") or "1.619" in page.text("verdict"))
        page.mouse("Moved", [1.4, 0.005])
        page.finished()
        driver.save_screenshot("explorer.png")


# Other pages make theirs by their examples.
_MAKERS = {"explorer.md": photograph_explorer, "performance.md": timings.draw}


def keep(source: Path) -> None:
    """With a palette, which makes a chart a third of the size."""
    image = Image.open(source).convert("RGB")
    image.thumbnail((_WIDEST, _WIDEST), Image.Resampling.LANCZOS)
    small = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE)
    small.save(DOCS / "pictures" / source.name, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("pages", nargs="*", type=lambda text: Path(text).resolve())
    parser.add_argument("--folder", type=Path, help="to work in; scans that it holds are reused")
    given = parser.parse_args()
    pages = [page for page in given.pages or PAGES if pictures(page)]
    with tempfile.TemporaryDirectory() as scratch:
        folder = (given.folder or Path(scratch)).resolve()
        shutil.copytree(ROOT / "jobs", folder / "jobs", dirs_exist_ok=True)
        with chdir(folder):
            for page in pages:
                print(page.relative_to(ROOT), flush=True)
                if page.name in _MAKERS:
                    _MAKERS[page.name]()
                else:
                    run_page(page, at_low_resolution)
        for name in sorted({name for page in pages for name in pictures(page)}):
            # A page may show another's picture, which only a run of all the pages must find.
            if (made := next(folder.rglob(name), None)) or not given.pages:
                keep(made or folder / name)


if __name__ == "__main__":
    main()
