"""Keeping compiled kernels between runs, in the user's own cache folder."""

import hashlib
import logging
import os
import platform
from functools import cache
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_path

log = logging.getLogger(__name__)


@cache
def enable_kernel_cache() -> None:
    """Turn on JAX's persistent cache, unless the user has configured it already."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    root = Path(os.environ.get("SCANNER_CACHE_DIR") or user_cache_path("scanner"))
    folder = root / f"kernels-{_processor_tag()}"
    try:
        # Cached kernels are machine code, so nobody else may write here.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        is_own = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
        usable = is_own and os.access(folder, os.W_OK)
    except OSError:
        usable = False
    if not usable:
        log.warning(
            "cannot keep compiled kernels in %s, so each run compiles anew. "
            "Set SCANNER_CACHE_DIR to a folder of your own.",
            folder,
        )
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX reads the settings only once, perhaps before this


def _processor_tag() -> str:
    """Cluster nodes share a home folder but not an instruction set."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(f"{platform.machine()} {features}".encode()).hexdigest()[:12]
