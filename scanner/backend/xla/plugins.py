"""JAX's plugins for GPUs, judged without importing them or JAX."""

import re
import sys
from contextlib import suppress
from importlib.util import find_spec

from scanner.common.errors import Obstacle

_CUDA_VERSIONS = (12, 13)


def are_installed() -> bool:
    return find_spec("jax_plugins") is not None


def stale() -> Obstacle | None:
    """Upgrading JAX leaves its CUDA plugin behind, and the two work only at the same version."""
    for cuda, own, wanted in _mismatches():
        return Obstacle(
            f"JAX's CUDA {cuda} plugin is version {own}, which JAX {wanted} cannot use",
            f"Run: pip install 'jax[cuda{cuda}]=={wanted}'",
        )
    return None


def hide_stale() -> None:
    """Keeps JAX from importing a stale plugin, which would print a screen of complaints."""
    for cuda, _, _ in _mismatches():
        sys.modules.setdefault(f"jax_cuda{cuda}_plugin", None)  # type: ignore[arg-type]


def _mismatches() -> list[tuple[int, str, str]]:
    if not are_installed():
        return []
    from importlib.metadata import PackageNotFoundError, version

    found = []
    for cuda in _CUDA_VERSIONS:
        with suppress(PackageNotFoundError):
            own, wanted = (_release(version(x)) for x in (f"jax-cuda{cuda}-plugin", "jaxlib"))
            if own == wanted:  # JAX can use this one, whatever else lies about
                return []
            found.append((cuda, own, wanted))
    return found


def _release(version: str) -> str:
    return re.split(r"\.?[^\d.]", version)[0]
