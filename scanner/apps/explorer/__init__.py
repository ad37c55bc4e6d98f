"""The `explore` function: a parameter plane in a browser.

A `scene` is what a tab looks at, and `opening` makes the first. The `workshop` turns one into
`frames`, which come from the `stored` file, the cache, or a scan that keeps `refining`. `painting`
colours them, `probing` answers clicks, and `downloads` makes files. All this runs as `tasks`, and
knows nothing of Bokeh. Only the `server` and the `page` do. `reaching` and the `relay` get a
browser to the server.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakSet, finalize

from scanner.apps.explorer import reaching
from scanner.apps.explorer.opening import Opening, open_any
from scanner.backend.hardware import Hardware
from scanner.common.errors import ScannerError
from scanner.common.tables import as_integer
from scanner.job.reading import JobSource
from scanner.store.result import Result

if TYPE_CHECKING:
    from bokeh.document import Document


class Explorer:
    """A running explorer. A notebook shows it in a frame, and a `with` block stops it."""

    def __init__(self, opening: Opening, hardware: Hardware, port: int) -> None:
        from scanner.apps.explorer.page.tab import Tab
        from scanner.apps.explorer.server import Server
        from scanner.apps.explorer.workshop import Workshop

        self._workshop, self._tabs = Workshop(hardware), WeakSet[Tab]()
        self._tidy: Callable[[], object] = lambda: None

        def open_tab(document: "Document") -> None:
            self._tidy()
            self._tabs.add(Tab(document, self._workshop, opening))

        self._server = Server(open_tab, port, is_hosted=reaching.is_hosted())

    @property
    def url(self) -> str:
        """The address to open. Whoever has it can compute as you."""
        return self._server.url

    def stop(self) -> None:
        """Close the port, and end the work of every tab."""
        self._server.stop()
        self._tidy()
        for tab in list(self._tabs):
            tab.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _repr_html_(self) -> str:
        return reaching.frame(self.url, self._server.port)

    def _open_browser(self) -> None:
        self._tidy = finalize(self._server, reaching.open_browser(self.url))


def explore(
    job: JobSource | Result = None,
    *,
    port: int | None = None,
    browser: bool = True,
    wait: bool | None = None,
    device: str = "auto",
    backend: str = "auto",
    **tables: Any,
) -> Explorer:
    """Zoom into a parameter plane in a browser, and click to see its orbits.

    It prints the address, and how to reach it from afar. It needs the extra `[explore]`.

    >>> with explore(model="henon", browser=False, wait=False) as explorer:  # doctest: +ELLIPSIS
    ...     pass
    The explorer is at http://127.0.0.1:.../?token=...

    Args:
        job: A job file's path, or a dict of its tables; or a `Result` or its path. With nothing,
            the page offers the built-in models and a place for equations.
        port: To listen on, on loopback. By default a free one.
        browser: Whether to open the page, unless this is a notebook or there is no screen.
        wait: Whether to return only after Ctrl-C. By default a script waits, and a notebook or a
            prompt does not.
        device: "auto", "cpu" or "gpu".
        backend: "auto", "native", "opencl" or "xla".
        **tables: Any key of a job file, merged over the job's own.

    Returns:
        The explorer, which has the address as `url`, and `stop()`. In a notebook it shows the page.
    """
    hardware = Hardware.read(device, backend)
    port = as_integer(port or 0, "the port", 0, 65535)
    opening = open_any(job, tables)
    if not find_spec("bokeh"):
        raise ScannerError(
            "the explorer needs Bokeh. Install the package's 'explore' extra, or: pip install bokeh"
        )
    explorer = Explorer(opening, hardware, port)
    server, is_notebook = explorer._server, "ipykernel" in sys.modules  # noqa: SLF001
    print(f"The explorer is at {explorer.url}", flush=True)
    if directions := reaching.directions(explorer.url, server.port):
        print(directions, flush=True)
    elif browser and not is_notebook:
        explorer._open_browser()  # noqa: SLF001
    if not (is_notebook or hasattr(sys, "ps1")) if wait is None else wait:
        with explorer, suppress(KeyboardInterrupt):
            print("Ctrl-C stops it.", flush=True)
            server.wait()
    return explorer
