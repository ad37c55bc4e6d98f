"""Deciding whether native code can be trusted on this platform.

Wrong machine code can end the process that runs it. So on a platform where the tests have not run,
a child process first compares native code with XLA, and its verdict is kept with the kernels.
"""

import logging
import platform
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache

from scanner.backend.cache import keep, recall
from scanner.backend.llvm import machine
from scanner.common.errors import Obstacle

log = logging.getLogger(__name__)

PLATFORM = (sys.platform, platform.machine())
TRUSTED_PLATFORMS = {("linux", "x86_64"), ("linux", "aarch64"), ("win32", "AMD64")}
PASSED = "native code agrees with XLA"
_COMMAND = [sys.executable, "-P", "-m", "scanner.run.native_trial"]
_PATIENCE = 900  # seconds; the trial needs about 20
_KILLED = -9  # as by a system that is short of memory, which says nothing of the code
_lock = threading.Lock()


def native_obstacle() -> Obstacle | None:
    """Says why this machine cannot use native code, if it cannot."""
    processor = machine.this_processor()
    if processor is None:
        return machine.shortcoming()
    if PLATFORM in TRUSTED_PLATFORMS:
        return None
    with _lock:
        verdict = _verdict(processor)
    if verdict == PASSED:
        return None
    return Obstacle(
        f"native code failed its trial on this platform ({' '.join(PLATFORM)}), since {verdict}",
        "Please report this. The trial is made again for each release of the scanner, JAX or LLVM",
    )


@cache
def _verdict(processor: machine.Processor) -> str:
    identity = f"trial {PLATFORM} {processor}"
    with suppress(LookupError):
        return recall(identity)
    log.info("Checking native code against XLA on this platform. This is done once.")
    try:
        child = subprocess.run(
            _COMMAND, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"the trial could not be finished ({error})"
    if child.returncode == 0:
        verdict = _last_line(child.stdout)
    else:
        verdict = f"it ended with status {child.returncode} ({_last_line(child.stderr):.200})"
    if child.returncode != _KILLED:
        keep(identity, verdict)
    return verdict


def _last_line(output: bytes) -> str:
    return output.decode(errors="replace").strip().rpartition("\n")[2].strip() or "no message"
