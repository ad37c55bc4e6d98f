"""Carrying a page's websocket frames in plain requests, for a proxy that has no websockets.

The relay opens the websocket on loopback in the page's place. `page/assets/relay.js` is its other
half. Its requests need the token, like any other.
"""

import asyncio
import json
import secrets
from base64 import b64decode, b64encode
from contextlib import suppress

from tornado.httpclient import HTTPClientError
from tornado.web import HTTPError, RequestHandler
from tornado.websocket import WebSocketClientConnection, WebSocketClosedError, websocket_connect

from scanner.common.tables import Table

_POLL_SECONDS = 20  # that a request waits for frames; proxies give up after 30 or more
_ABANDONED_SECONDS = 60  # without a request, after which the tab is taken to be closed
_MOST_BYTES = 2**30  # of a frame from the server


class Channel:
    """One page's websocket, with the frames that the page has not yet fetched."""

    socket: WebSocketClientConnection

    def __init__(self, channels: dict[str, "Channel"]) -> None:
        self.id, self._channels = secrets.token_urlsafe(16), channels
        self._frames: list[Table] = []
        self._arrival = asyncio.Event()
        self._expiry: asyncio.TimerHandle | None = None

    async def open(self, url: str, protocols: list[str]) -> None:
        self.socket = await websocket_connect(
            url,
            on_message_callback=self._hear,
            subprotocols=protocols,
            max_message_size=_MOST_BYTES,
        )
        self._channels[self.id] = self
        self._postpone_expiry()

    async def send(self, frames: list[Table]) -> None:
        for frame in frames:
            data = frame["text"] if "text" in frame else b64decode(frame["bytes"])
            await self.socket.write_message(data, binary="text" not in frame)

    async def receive(self) -> list[Table]:
        self._postpone_expiry()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._arrival.wait(), _POLL_SECONDS)
        self._arrival.clear()
        frames, self._frames = self._frames, []
        return frames

    def close(self) -> None:
        if self._channels.pop(self.id, None):
            self.socket.close()
        self._arrival.set()

    def _hear(self, data: str | bytes | None) -> None:
        if data is None:
            self.close()
        elif isinstance(data, str):
            self._frames.append({"text": data})
        else:
            self._frames.append({"bytes": b64encode(data).decode()})
        self._arrival.set()

    def _postpone_expiry(self) -> None:
        if self._expiry:
            self._expiry.cancel()
        self._expiry = asyncio.get_running_loop().call_later(_ABANDONED_SECONDS, self.close)


class Relay(RequestHandler):
    def initialize(self, url: str, channels: dict[str, Channel]) -> None:
        self._url, self._channels = url, channels

    async def post(self) -> None:
        try:
            self.write(await self._answer(json.loads(self.request.body)))
        except (ValueError, LookupError, TypeError, OSError, HTTPClientError, WebSocketClosedError):
            raise HTTPError(410) from None  # the page then says that the connection is lost

    async def _answer(self, asked: Table) -> Table:
        if asked["action"] == "open":
            channel = Channel(self._channels)
            await channel.open(self._url, asked["protocols"])
            return {"id": channel.id}
        channel = self._channels[asked["id"]]
        if asked["action"] == "receive":
            return {"frames": await channel.receive()}
        await channel.send(asked["frames"])
        return {}
