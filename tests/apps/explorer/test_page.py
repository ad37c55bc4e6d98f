"""The page, in a real browser."""

import re
from contextlib import contextmanager

import numpy as np
import pytest
from browser import Page, chromium, complaints, requested, resize
from helpers import HENON, assert_identical, span
from numpy.testing import assert_array_equal

import scanner
from scanner.apps.explorer.refining import Refinement

JOB = HENON | {"axes": {"a": span(0, 1.4, 9), "b": span(0, 0.4, 9)}}


@pytest.fixture(scope="module")
def driver(needs_chromium):
    with chromium() as found:
        yield found


@contextmanager
def exploring(driver, job=None):
    """Every test also shows that the console has no errors, and that no request leaves."""
    resize(driver, 1200, 700)
    with scanner.explore(job, browser=False, wait=False) as explorer:
        complaints(driver), requested(driver)
        page = Page(driver, explorer.url)
        page.url = explorer.url
        try:
            yield page
            assert complaints(driver) == []
            own = explorer.url.partition("/?")[0].removeprefix("http")
            allowed = (f"http{own}/", f"ws{own}/", "data:", "blob:")
            addresses = requested(driver)
            assert addresses and [url for url in addresses if not url.startswith(allowed)] == []
        finally:
            driver.get("about:blank")


def says(page, name, text):
    return page.wait(lambda: text in page.text(name))


def test_zooming_and_a_downloaded_job_whose_scan_equals_the_view(driver):
    with exploring(driver, JOB) as page:
        page.finished()
        width, height = page.read("plot", "[m.inner_width, m.inner_height]")
        assert "chaotic" in page.text("key")
        with page.new_view():
            page.scroll((1.1, 0.3))
        assert page.image("period").shape == (width, height)
        (left, right), _ = page.ends
        assert 0 < left < 1.1 < right < 1.4

        result = scanner.scan(page.download("toml", "."))
        assert result["a"][[0, -1]] == pytest.approx([left, right], abs=(right - left) / width / 4)
        assert_array_equal(page.image("period"), result["period"])
        assert_array_equal(page.image("lyapunov"), result["lyapunov"].astype(np.float32))
        assert_identical(scanner.open_result(page.download("h5", ".")), result)
        assert page.download("png", ".").read_bytes().startswith(b"\x89PNG")
        assert page.download("pdf", ".").read_bytes().startswith(b"%PDF")
        with page.new_view():
            page.read("plot", "m.reset.emit()")
        assert "from the cache" in page.finished()


def test_hovering_and_clicking_then_the_diagram_the_basins_and_back(driver):
    with exploring(driver, JOB) as page:
        page.finished()
        page.mouse("Moved", (0.7, 0.3))
        tip = page.wait(lambda: page.shown("body").replace(" :", ":").partition("a: 0.")[2])
        assert re.match(r"(69|70)\d* b: 0.(29|30)\d* regime: periodic period: 2 exponent: -0", tip)

        page.click((0.7, 0.3))
        says(page, "verdict", "period 2, λ = −")
        assert "Multipliers of the cycle" in page.text("multipliers")
        assert [page.read(name, "m.data.x.length") for name in ("points", "series")] == [2, 101]
        page.press("diagram 0")
        page.wait(lambda: page.read("diagram image", "m?.data.image[0].some((x) => x >>> 24)"))
        with page.new_view():
            page.press("basins")
        assert "period 2 (" in page.text("key") and "escape" in page.text("key")
        with page.new_view():
            page.press("back")
        assert page.ends == [[0, 1.4], [0, 0.4]]


def test_the_controls(driver):
    with exploring(driver, JOB | {"axes": {"a": [0.2, 0.4, 0.5], "b": span(0.1, 0.4, 9)}}) as page:
        page.finished()
        page.press("curves")
        page.wait(lambda: page.read("flip", "m.data.xs.length") == 1 and "flip" in page.text("key"))
        page.press("curves")
        page.wait(lambda: page.read("flip", "m.data.xs.length") == 0)

        with page.new_view():
            page.choose("axis 0", "x₀")
        for a, period in (("0.1", 1), ("1.4/2 + 0.1", 2)):
            with page.new_view():
                page.type("value a", a)
            assert np.median(page.image("period")[:, 200]) == period
        with page.new_view():
            page.choose("field", "Mean of x")
        assert "Mean of x" in page.text("key")
        with page.new_view():
            page.type("transient", "500")
        with page.new_view():
            page.type("to 1", "0.25")
        with page.new_view():
            page.choose("detail", "Every 4th")
        job = scanner.scan(page.download("toml", ".")).job
        assert job["orbit"]["transient"] == 500 and job["axes"]["b"]["to"] == 0.25
        assert job["axes"]["b"]["points"] == page.read("plot", "m.inner_height") // 4


def test_a_wrong_equation_a_bad_value_and_a_failed_scan_leave_the_page_usable(driver, monkeypatch):
    with exploring(driver) as page:
        page.type("Equations", "x' = 1 - a x^^2 + y\ny' = b x")
        page.press("use equations")
        says(page, "equation error", "column 9")
        *_, equation, pointer = page.text("equation error").splitlines()
        assert equation[pointer.index("^") - 1 :].startswith("^^2")
        page.type("Equations", "x' = 1 - a x^2 + y\ny' = b x")
        with page.new_view():
            page.press("use equations")
        assert page.text("equation error") == ""

        page.type("value x", "__import__('os')")
        says(page, "notes", "column")
        page.wait(lambda: page.read("value x", "m.value") == "0.1")
        with monkeypatch.context() as patch:
            patch.setattr(Refinement, "_compute", lambda *_: 1 / 0)
            page.type("value x", "0.2")
            says(page, "notes", "ZeroDivisionError")
        with page.new_view():
            page.choose("model", "logistic")
            # The notes resized the plot, so the failed view may be computed again meanwhile.
            page.wait(lambda: page.ends[0] == [2.8, 4])
        assert page.text("notes") == ""


def test_two_tabs_at_once_over_a_stored_result(driver):
    stored = scanner.scan(HENON, "henon.h5")
    with exploring(driver, "henon.h5") as first:
        assert first.finished() == "20 × 12 cells from the file"
        home = driver.current_window_handle
        first.scroll((1, 0))
        driver.switch_to.new_window("tab")
        second = Page(driver, first.url)
        assert second.finished() == "20 × 12 cells from the file"
        assert_array_equal(second.image("period"), stored["period"])
        with second.new_view():
            second.type("value x", "9")
        assert (second.image("period") == 0).mean() > 0.9
        driver.close()
        driver.switch_to.window(home)
        says(first, "progress", "cells in")
        assert (
            first.read("value x", "m.value") == "0.1" and (first.image("period") > 0).mean() > 0.5
        )


def test_names_stay_text_and_a_narrow_page_does_not_overflow(driver):
    text = "<img src=x onerror=alert(1)> $$x^2$$ {{ 7*7 }}"
    model = scanner.list_models()["henon"].describe()
    model["model"] |= {"name": text, "description": text, "meanings": {"a": text, "x": text}}
    model["model"]["symbols"] = {"a": "<b>$$", "x": text}
    with exploring(driver, model | {"axes": JOB["axes"]}) as page:
        page.finished()
        page.mouse("Moved", (0.7, 0.3))
        says(page, "verdict", "<b>$$ = ")
        assert page.text("title").count(text) == 2
        resize(driver, 390, 800)
        page.wait(lambda: page.read("plot", "m.outer_width") < 390)
        assert page.run("return document.documentElement.scrollWidth") <= 390


def test_the_open_model_is_edited_and_a_label_ticks_its_box(driver):
    job = {"model": "host-parasitoid", "orbit": {"transient": 64, "samples": 64}}
    with exploring(driver, job) as page:
        page.finished()
        page.choose("model", "Edit the equations…")
        more = page.wait(lambda: page.read("More", "m.value"))
        assert "[let]\nattacks = " in more and "x[n+1] = " in page.read("Equations", "m.value")
        page.type("Parameters", page.read("Parameters", "m.value").replace("K = 5", "K = 4"))
        with page.new_view():
            page.press("use equations")
        assert "host-parasitoid (edited)" in page.text("title")
        assert (page.read("value K", "m.value"), page.read("transient", "m.value")) == ("4", "64")

        with page.new_view():
            page.run("arguments[0].click()", page.element("peaks", ".bk-label"))
        page.type("Quantities", "total = x + z")
        says(page, "notes", "unknown name 'z'")
        assert page.read("Quantities", "m.value") == "total = x + z"
        with page.new_view():
            page.type("Quantities", "total = x + y")
        for label in ("Mean of total", "Peaks"):
            with page.new_view():
                page.choose("field", label)


def test_a_clicked_cells_manifolds(driver):
    with exploring(driver, JOB) as page:
        page.finished()
        page.click((1.2, 0.3))
        says(page, "verdict", "λ")
        page.run("arguments[0].click()", page.element("manifolds", "button"))
        says(page, "of saddles", "Saddles of period 1")
        page.wait(lambda: page.read("unstable manifold", "m.data.x.length") > 100)
        assert page.read("stable manifold", "m.data.x.length") > 100
        assert page.read("saddles", "m.data.x.length") in (1, 2)
