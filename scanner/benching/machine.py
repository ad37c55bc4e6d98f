"""What a timing was taken on."""

import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from scanner.backend.allocation import usable_cores
from scanner.version import __version__


def describe_machine() -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return {
        "processor": processor,
        "cores": str(usable_cores()),
        "python": platform.python_version(),
        "jax": version("jax"),
        "scanner": __version__,
    }
