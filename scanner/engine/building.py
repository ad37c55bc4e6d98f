"""Compiling each kernel once for each shape, to native code if it can be and by XLA if not."""

import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from scanner.compiler import Program
from scanner.engine.calls import Call, Executable
from scanner.engine.native import native_executable
from scanner.engine.xla import xla_executable

_registry_lock = threading.Lock()


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


@lru_cache(maxsize=256)
def _slot(*identity: Hashable) -> _Slot:
    return _Slot()


def executable_for(program: Program, device: Any, call: Call) -> Executable:
    with _registry_lock:
        slot = _slot(program.digest, device, call)
    with slot.lock:
        if slot.executable is None:
            with jax.enable_x64(program.dtype == np.float64):
                native = native_executable(program, call) if call.plan.is_native else None
                slot.executable = native or xla_executable(program, device, call)
    return slot.executable


@contextmanager
def compiling_anew(folder: Path) -> Iterator[None]:
    """For timing: forget the kernels in memory, and keep new ones in this empty folder."""
    _slot.cache_clear()
    usual = os.environ.get("SCANNER_CACHE_DIR", "")
    os.environ["SCANNER_CACHE_DIR"] = str(folder)
    try:
        yield
    finally:
        os.environ["SCANNER_CACHE_DIR"] = usual
