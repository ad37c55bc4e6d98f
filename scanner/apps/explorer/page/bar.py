"""The bar above the plane, and the lines below it that say how the work stands."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from bokeh.models import Button, Checkbox, ColumnDataSource, CustomJS, Select

from scanner.apps.explorer.downloads import KINDS
from scanner.apps.explorer.page.parts import asset, block, problem, side_by_side, stack, styled, tag

_SOON = 30  # seconds
_DETAILS = [
    ("0", "Done soon"),
    ("1", "Every pixel"),
    ("2", "Every 2nd"),
    ("4", "Every 4th"),
    ("8", "Every 8th"),
]


class Bar:
    def __init__(self, on_download: Callable[[str], None]) -> None:
        fitted: Any = {"sizing_mode": None, "align": "center"}
        self.back = styled(Button, label="← Back", name="back", visible=False, **fitted)
        self.field = styled(Select, name="field", options=[], width=220, **fitted)
        self.detail = styled(Select, name="detail", options=_DETAILS, value="0", **fitted)
        self.curves = styled(Checkbox, label="Bifurcation curves", name="curves", **fitted)
        self.browses = styled(
            Checkbox, label="From the file", name="browses", active=True, **fitted
        )
        wrapping = {"flex-wrap": "wrap", "row-gap": "6px"}
        self.frame = side_by_side(
            *(self.back, self.field, self.detail, self.curves, self.browses),
            spacing=10,
            name="bar",
            styles=wrapping,
            visible=False,
        )

        self._buttons = {
            kind: styled(Button, label=label, name=f"download {kind}", disabled=True, **fitted)
            for kind, label in KINDS.items()
        }
        for kind, button in self._buttons.items():
            button.on_click(partial(lambda kind, _: on_download(kind), kind))
        # A file comes through the websocket, so the server needs no address for it.
        self._file = ColumnDataSource({"name": [], "bytes": []}, syncable=False)
        self._file.js_on_change("data", CustomJS(code=asset("save.js")))
        label = block(tag("p", "Download", "quiet"), **fitted)
        self.downloads = side_by_side(label, *self._buttons.values(), name="downloads")
        self.downloads.update(sizing_mode=None, tags=[self._file])

        self._progress, self._notes = block(name="progress"), block(name="notes")
        self._said: dict[str, str] = {}
        self.status = stack(self._progress, self._notes, name="status", spacing=0)

    @property
    def stride(self) -> int:
        return (int(self.detail.value) or 1) if self.detail.value in dict(_DETAILS) else 1

    @property
    def seconds(self) -> float:
        """Returns the time that a view may take."""
        return _SOON if self.detail.value == "0" else math.inf

    def allow_downloads(self, *, has_cells: bool) -> None:
        for kind, button in self._buttons.items():
            button.disabled = kind != "toml" and not has_cells

    def send(self, name: str, content: bytes) -> None:
        self._file.data = {"name": [name], "bytes": [np.frombuffer(content, np.uint8)]}
        self.say("download", "")

    def report(self, text: str, share: float = 1.0) -> None:
        line = f'<div class="meter"><i style="width: {share:.0%}"></i></div>' if share < 1 else ""
        self._progress.text = f'<div class="progress">{tag("p", text, "quiet")}{line}</div>'

    def say(self, topic: str, *notes: str) -> None:
        """Replaces what was said on that topic."""
        self._set(topic, "".join(tag("p", note, "note") for note in notes if note))

    def fail(self, topic: str, message: str) -> None:
        self._set(topic, problem(message))

    def _set(self, topic: str, html: str) -> None:
        self._said[topic] = html
        self._notes.text = "".join(self._said.values())
