"""A child process that computes tiles on one core, and the messages to and from it."""

import logging
import os
import pickle
import socket
import subprocess
import sys
from array import array
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from logging.handlers import BufferingHandler
from typing import Any, Self

import numpy as np

from scanner.backend.hardware import Hardware
from scanner.job.tiles import Tiling
from scanner.run.sending import received
from scanner.store.tiles import PackedTile, packed

_COMMAND = [sys.executable, "-P", "-m", "scanner.run.helper"]
_WORD = 8  # bytes


class HelperError(Exception):
    """It has ended."""


class Helper:
    """It answers in the order in which it was asked. If this process dies, it ends too."""

    def __init__(self) -> None:
        self._line, theirs = socket.socketpair()
        own = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "SCANNER_THREADS": "1"}
        quiet = subprocess.DEVNULL
        with theirs, ExitStack() as on_failure:
            on_failure.enter_context(self._line)
            self._process = subprocess.Popen(
                _COMMAND, stdin=theirs.fileno(), stdout=quiet, stderr=quiet, env=os.environ | own
            )
            on_failure.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        self._line.close()

    def begin(self, tables: bytes, fingerprint: str, hardware: Hardware, tiling: Tiling) -> None:
        _send(self._line, (tables, fingerprint, hardware, tiling))

    def ask(self, tile: int) -> None:
        _send(self._line, tile)

    def answer(self) -> tuple[PackedTile, list[str]]:
        """Returns a tile, and the warnings that it gave."""
        return _receive(self._line)


@contextmanager
def _over_the_line() -> Iterator[None]:
    try:
        yield
    except OSError:
        raise HelperError from None


def _send(line: socket.socket, message: object) -> None:
    """Arrays travel beside the pickle, so that the receiver need not copy them under the lock."""
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(message, 5, buffer_callback=buffers.append)
    parts = [memoryview(head), *(buffer.raw() for buffer in buffers)]
    with _over_the_line():
        for part in (memoryview(array("Q", [len(parts), *map(len, parts)])), *parts):
            line.sendall(part)


def _receive(line: socket.socket) -> Any:
    def read(size: int) -> memoryview:
        rest = whole = np.empty(size, np.uint8).data
        while rest:
            with _over_the_line():
                count = line.recv_into(rest, 0, socket.MSG_WAITALL)
            if not count:
                raise HelperError
            rest = rest[count:]
        return whole

    sizes = read(_WORD * read(_WORD).cast("Q")[0]).cast("Q")
    rest, parts = read(sum(sizes)), []
    for size in sizes:
        parts.append(rest[:size])
        rest = rest[size:]
    return pickle.loads(parts[0], buffers=parts[1:])


def _serve(line: socket.socket) -> None:
    heard = BufferingHandler(sys.maxsize)
    heard.setLevel(logging.WARNING)
    tables, fingerprint, hardware, tiling = _receive(line)
    runner = received(tables, fingerprint, hardware)
    logging.getLogger("scanner").addHandler(heard)  # the parent has warned of the job itself
    with ThreadPoolExecutor(1) as sender, suppress(HelperError):
        while True:
            tile = packed(runner.compute(tiling.region(_receive(line))), tiling.tile_shape)
            sender.submit(_send, line, (tile, [record.getMessage() for record in heard.buffer]))
            heard.flush()


if __name__ == "__main__":
    _serve(socket.socket(fileno=sys.stdin.fileno()))
