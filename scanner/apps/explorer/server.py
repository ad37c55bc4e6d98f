"""Bokeh's server on loopback, on a thread of its own, behind a token.

Every user of a shared machine can reach its loopback, and so can any page in the user's browser.
So each request but those for Bokeh's own scripts needs the token, a loopback name as its host, and
no origin but that host. Behind a notebook's proxy, whose name is not known here, the token alone
decides.
"""

import asyncio
import logging
import os
import secrets
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any
from urllib.parse import parse_qs

from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.static_handler import StaticHandler
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.web import RequestHandler

from scanner.apps.explorer.relay import Channel, Relay
from scanner.common.errors import InputError

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
_HOSTS = (_LOOPBACK, "localhost", "[::1]")  # a tunnel may have another port at its near end
_TOKEN_NAMES = ("explorer_token", "token")  # Jupyter would take the second for its own
_MOST_BYTES = 2**20  # of a message from a browser
_CLOSED_TAB_MILLISECONDS = 5000  # until its work is stopped
_LOADING_MILLISECONDS = 120_000  # through a slow tunnel, from the page to its websocket


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish("Open the whole address that 'scanner explore' printed, with its token.\n")


class _Gate(BokehTornado):
    token: str
    is_hosted: bool

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        fields = parse_qs(request.query)
        given = next((fields[name][0] for name in _TOKEN_NAMES if name in fields), "")
        own = f"http://{request.host}"
        is_local = request.host_name in _HOSTS and request.headers.get("Origin", own) == own
        has_token = secrets.compare_digest(given.encode(), self.token.encode())
        if (is_local or self.is_hosted) and (request.path.startswith("/static/js/") or has_token):
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, _Refusal)

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Always from the wheel, whatever Bokeh's settings say."""
        versioner = StaticHandler.append_version
        parts: Any = ["bokeh", "bokeh-widgets"]
        return Resources("server", root_url="", path_versioner=versioner, components=parts)

    def log_request(self, handler: RequestHandler) -> None:
        """Tornado's own line would hold the token."""
        log.debug("%d %s", handler.get_status(), handler.request.path)


class Server:
    def __init__(self, open_tab: Callable[[Document], None], port: int, *, is_hosted: bool) -> None:
        try:
            self._socket = socket.create_server((_LOOPBACK, port))
        except OSError as error:
            cause = os.strerror(error.errno or 0).lower()
            raise InputError(
                f"cannot listen on port {port}: {cause}. Choose another --port, or leave it out to "
                "get a free one."
            ) from None
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self._token, self._is_hosted = secrets.token_urlsafe(24), is_hosted
        name = _TOKEN_NAMES[0] if is_hosted else _TOKEN_NAMES[1]
        self.url = f"http://{_LOOPBACK}:{self.port}/?{name}={self._token}"
        started: Future[Callable[[], object]] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(open_tab, started)), daemon=True
        )
        self._thread.start()
        self._end = started.result()

    async def _serve(
        self, open_tab: Callable[[Document], None], started: Future[Callable[[], object]]
    ) -> None:
        channels: dict[str, Channel] = {}
        relayed = {
            "url": f"ws://{_LOOPBACK}:{self.port}/ws?token={self._token}",
            "channels": channels,
        }
        try:
            gate = _Gate(
                open_tab,
                extra_patterns=[("/relay", Relay, relayed)],
                extra_websocket_origins=["*"],  # the gate has checked
                secret_key=secrets.token_bytes(32),
                sign_sessions=True,
                use_index=False,
                include_headers=[],
                include_cookies=[],
                check_unused_sessions_milliseconds=_CLOSED_TAB_MILLISECONDS,
                unused_session_lifetime_milliseconds=_LOADING_MILLISECONDS,
                websocket_max_message_size_bytes=_MOST_BYTES,
            )
            gate.token, gate.is_hosted = self._token, self._is_hosted
            http = HTTPServer(gate, max_body_size=_MOST_BYTES)
            http.add_socket(self._socket)
            server, ended = BaseServer(IOLoop.current(), gate, http), asyncio.Event()
            server.start()
        except Exception as error:
            started.set_exception(error)
            return
        loop = asyncio.get_running_loop()
        started.set_result(lambda: loop.call_soon_threadsafe(ended.set))
        await ended.wait()
        for channel in list(channels.values()):
            channel.close()
        for connection in list(gate._clients):  # noqa: SLF001 - Bokeh leaves websockets open
            connection._socket.close()  # noqa: SLF001
        server.stop()
        await http.close_all_connections()

    def stop(self) -> None:
        if self._thread.is_alive():
            self._end()
            self._thread.join()

    def wait(self) -> None:
        while self._thread.is_alive():
            self._thread.join(0.2)  # on Windows, a join without an end cannot be interrupted
