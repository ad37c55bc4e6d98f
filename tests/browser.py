"""Driving the explorer's page in Debian's Chromium, as its user would."""

import json
import os
import shutil
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

# Bokeh forgets a replaced model only after a while, so the latest of a name is meant.
_MODEL = "const m = [...Bokeh.documents[0].all_models].findLast((m) => m.name == arguments[0]);"
_VIEW = _MODEL + "const view = m && Bokeh.index.find_one(m);"
_PLACE = """
const box = view.el.getBoundingClientRect()
return [box.left + view.frame.x_scale.compute(arguments[1]),
        box.top + view.frame.y_scale.compute(arguments[2])]
"""
_ALL_TEXT = """
const all = (node) => node.nodeType == 3 ? node.data : node.localName == "style" ? "" :
    [...node.shadowRoot?.childNodes ?? [], ...node.childNodes].map(all).join(" ")
return [...document.querySelectorAll(arguments[0])].map(all).join(" ")
"""


@contextmanager
def chromium(width=1366, height=768):
    """It can resolve no name but loopback's. With its driver named, Selenium fetches none."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless=new", "disable-dev-shm-usage", "disable-gpu", "no-proxy-server"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += ["no-sandbox"] * (os.geteuid() == 0)  # Chromium refuses root its sandbox
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        resize(driver, width, height)
        yield driver


def resize(driver, width, height):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def complaints(driver):
    return [line["message"] for line in driver.get_log("browser") if line["level"] == "SEVERE"]


def requested(driver):
    events = (json.loads(line["message"])["message"] for line in driver.get_log("performance"))
    kinds = ("Network.requestWillBeSent", "Network.webSocketCreated")
    found = (event["params"] for event in events if event["method"] in kinds)
    return [one.get("request", one)["url"] for one in found]


class Page:
    def __init__(self, driver, url, *, is_in_frame=False):
        self.driver = driver
        driver.get(url)
        if is_in_frame:
            driver.switch_to.frame(0)
        self.wait(lambda: self.run("return window.Bokeh?.documents?.[0]?.is_idle"), 25)

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def wait(self, condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert time.monotonic() < deadline, f"gave up waiting: {self.shown('main')}"
            time.sleep(0.03)
        return found

    def read(self, name, expression):
        """An expression of `m`, the model of that name."""
        return self.run(f"{_MODEL} return {expression}", name)

    def text(self, name):
        return self.run(_VIEW + "return view.shadow_el.querySelector('div').innerText", name)

    def shown(self, selector):
        return " ".join(self.run(_ALL_TEXT, selector).split())

    def element(self, name, selector):
        script = _VIEW + "return view?.shadow_el.querySelector(arguments[1])"
        return self.wait(lambda: self.run(script, name, selector))

    def press(self, name):
        self.element(name, "button, input").click()

    def choose(self, name, label):
        from selenium.webdriver.support.select import Select

        self.wait(lambda: label in self.element(name, "select").text)
        Select(self.element(name, "select")).select_by_visible_text(label)

    def type(self, name, text):
        from selenium.webdriver import ActionChains, Keys

        self.run("arguments[0].select()", self.element(name, "input, textarea"))
        self.run("arguments[0].focus()", self.element(name, "input, textarea"))
        ActionChains(self.driver).send_keys(text, Keys.TAB).perform()

    @property
    def ends(self):
        return self.read("plot", "[m.x_range, m.y_range].map((r) => [r.start, r.end])")

    def image(self, column):
        """With the first axis first, as in a result."""
        shape, values = self.read("image", f"[m.data.{column}[0].shape, [...m.data.{column}[0]]]")
        return np.array(values, float).reshape(shape).T

    def finished(self):
        return self.wait(lambda: "cells" in (text := self.text("progress")) and text)

    @contextmanager
    def new_view(self):
        """Waits for the view that the block leads to."""
        self.read("image", "m && (m.data.image.is_old = true)")
        yield
        self.wait(lambda: self.read("image", "m?.data.image.length && !m.data.image.is_old"))
        self.finished()

    def mouse(self, kind, place, **more):
        x, y = self.run(_VIEW + _PLACE, "plot", *place)
        event = {"type": f"mouse{kind}", "x": x, "y": y, **more}
        self.driver.execute_cdp_cmd("Input.dispatchMouseEvent", event)

    def click(self, place):
        for kind in ("Pressed", "Released"):
            self.mouse(kind, place, button="left", clickCount=1)

    def scroll(self, place, amount=-300):
        self.mouse("Wheel", place, deltaX=0, deltaY=amount)

    def download(self, kind, folder):
        settings = {"behavior": "allow", "downloadPath": str(Path(folder).absolute())}
        self.driver.execute_cdp_cmd("Browser.setDownloadBehavior", settings)
        self.press(f"download {kind}")
        return self.wait(lambda: next(Path(folder).glob(f"*.{kind}"), None))
