"""Starting JAX's devices, and no more of them than are wanted."""

import os
import re
import threading
from functools import cache
from typing import Any

import jax

from scanner.backend.hardware import usable_cores
from scanner.common.jax_internals import plugin_failures, private_cpu_device

_lock = threading.Lock()


def _limit_resources() -> None:
    """By default JAX would take three quarters of each GPU's memory, and a thread for every core.

    It reads these when it starts, so this must come before any code of a user's.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("PJRT_NPROC", str(usable_cores()))


def cpu(*, waits: bool = False) -> Any:
    """A CPU device of our own. To ask JAX for one would start every platform, CUDA included.

    One that `waits` for each result takes a third of the time over a tiny call.
    """
    with _lock:
        return _cpu_device(waits)


@cache
def _cpu_device(waits: bool) -> Any:
    _limit_resources()
    return private_cpu_device(is_asynchronous=not waits)


def gpus() -> list[Any]:
    """Raises RuntimeError, with JAX's own reason, if there are none."""
    _limit_resources()
    with plugin_failures() as failures:
        try:
            return jax.local_devices(backend="gpu")
        except AssertionError:  # JAX_PLATFORMS names only platforms that are not installed
            failures.append("JAX_PLATFORMS names no platform that starts")
        except RuntimeError as error:
            failures.append(str(error))
    # The advice that JAX adds in brackets is for skipping a GPU, and not for using one.
    raise RuntimeError(re.sub(r" \([^(]*JAX_PLATFORMS.*", "", failures[0].strip().split("\n")[0]))
