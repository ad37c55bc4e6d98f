"""Keeping compiled kernels between runs, in the user's own cache folder.

JAX's own cache would still trace every kernel on every run, and a kill can leave one of its
entries half written. Entries here are renamed into place, so many tasks can share a folder.

There are two kinds of entry. One is found by a kernel's name and its model, and spares all tracing.
It is lost when the scanner's code changes. The other holds machine code under the very text that
was compiled, and lasts as long as the kernel is printed the same.
"""

import hashlib
import logging
import os
import pickle
import platform
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.stages import Compiled, Traced
from platformdirs import user_cache_path

from scanner.backend.compiler import Program
from scanner.backend.compiler.tracing import unprinted_numbers
from scanner.common.files import replacing
from scanner.common.jax_internals import compile_with, deserialized, jaxlib_version, serialized
from scanner.common.tables import Table

log = logging.getLogger(__name__)

# The packages whose code a kernel can hold: `measures`, and all that it may import.
_KERNEL_SOURCES = ("common", "model", "backend", "measures")
Built = TypeVar("Built")
_FORM = 1  # of printed entries. Raise it when the same text is compiled in a new way.
MOST_BYTES = 2**28
_KEPT_A_TRIM, _kept = 100, count()


def cached(
    identity: str,
    build: Callable[[], Built],
    store: Callable[[Any], Any] = lambda built: built,
    restore: Callable[[Any], Any] = lambda stored: stored,
    *,
    is_printed: bool = False,
) -> Built:
    """What `build` makes. `identity` must tell it from all else, and `store` let it be pickled."""
    with suppress(Exception):  # absent or damaged
        return restore(recall(identity, is_printed=is_printed))
    built = build()
    with suppress(Exception):
        keep(identity, store(built), is_printed=is_printed)
    return built


def cached_for(program: Program, identity: str, build: Callable[[], Built]) -> Built:
    """For an identity that holds the map's digest. An opaque map's digest does not tell it from
    another, so its kernels can be kept only under their own code."""
    return build() if program.is_opaque else cached(identity, build)


def recall(identity: str, *, is_printed: bool = False) -> Any:
    """Raises LookupError if the entry is absent or damaged."""
    try:
        path = _path(identity, is_printed)
        value = pickle.loads(zlib.decompress(path.read_bytes()))  # zlib checks the bytes first
    except Exception:
        raise LookupError(identity) from None
    with suppress(OSError):  # many mounts record no reads by themselves
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
    return value


def keep(identity: str, value: Any, *, is_printed: bool = False) -> None:
    # A full disk must not stop a scan. An entry that a power cut damages is only built again.
    with (
        suppress(LookupError, OSError),
        replacing(_path(identity, is_printed), syncs=False) as temporary,
    ):
        temporary.write_bytes(zlib.compress(pickle.dumps(value), 1))
        if next(_kept) % _KEPT_A_TRIM == 0:
            _trim(temporary.parent)


def _trim(folder: Path) -> None:
    """Remove the entries that have gone unused for longest, until the rest fit."""
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be trimming too
            entries.append((path.stat(), path))
    room = MOST_BYTES
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_atime_ns):
        if (room := room - status.st_size) < 0:
            with suppress(OSError):
                path.unlink()


def _path(identity: str, is_printed: bool) -> Path:
    folder = _folder(os.environ.get("SCANNER_CACHE_DIR"))
    if folder is None:
        raise LookupError(identity)
    name = hashlib.sha256(
        f"{_FORM if is_printed else _sources()} {_versions()} {identity}".encode()
    ).hexdigest()
    return folder / f"{name[:40]}-cache"


@contextmanager
def cache_in(folder: Path) -> Iterator[None]:
    usual = os.environ.get("SCANNER_CACHE_DIR", "")
    os.environ["SCANNER_CACHE_DIR"] = str(folder)
    try:
        yield
    finally:
        os.environ["SCANNER_CACHE_DIR"] = usual


def cached_executable(
    identity: str, device: jax.Device, build: Callable[[], Any], *, is_printed: bool = False
) -> Any:
    """`build` must compile it afresh. One that was loaded would be stored without its code."""
    restore = partial(deserialized, device=device)
    return cached(_on(device, identity), build, serialized, restore, is_printed=is_printed)


def compile_cached(traced: Traced, device: jax.Device, options: Table | None = None) -> Compiled:
    return _by_code(traced, device, options)[1]


def compile_named(
    name: str,
    build: Callable[[Callable[[Traced], Compiled]], Compiled],
    device: jax.Device,
    options: Table,
) -> Compiled:
    """`build` traces, and is given the means to compile. The name's entry points to the code's."""
    with suppress(Exception):  # absent or damaged
        return deserialized(recall(_on(device, recall(_on(device, name))), is_printed=True), device)
    made: list[tuple[str, Compiled]] = []

    def compile_(traced: Traced) -> Compiled:
        made.append(_by_code(traced, device, options))
        return made[-1][1]

    built = build(compile_)
    keep(_on(device, name), next(code for code, compiled in made if compiled is built))
    return built


def _by_code(traced: Traced, device: jax.Device, options: Table | None) -> tuple[str, Compiled]:
    """Also returns the code's digest. From JAX 0.12 on, its text leaves large constants out."""
    lowered = traced.lower()
    text = f"{options} {lowered.as_text()} {unprinted_numbers(traced.jaxpr)}"
    code, build = hashlib.sha256(text.encode()).hexdigest(), partial(compile_with, lowered, options)
    return code, cached_executable(code, device, build, is_printed=True)


def _on(device: jax.Device, identity: str) -> str:
    return f"{(device.id, device.device_kind, device.client.platform_version)} {identity}"


@cache
def _sources() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(p for name in _KERNEL_SOURCES for p in (package / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _versions() -> str:
    versions = (jax.__version__, jaxlib_version(), platform.python_version())
    return f"{versions} {os.environ.get('XLA_FLAGS')}"


@cache
def _folder(chosen: str | None) -> Path | None:
    folder = Path(chosen or user_cache_path("scanner")) / f"kernels-{_processor_tag()}"
    with suppress(OSError):
        # Cached kernels are machine code, so nobody else may write here.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        is_private = not hasattr(os, "getuid") or (
            status.st_uid == os.getuid() and not status.st_mode & 0o022
        )
        if is_private and os.access(folder, os.W_OK):
            return folder
    log.warning(
        "cannot keep compiled kernels in %s, so each run compiles anew. "
        "Set SCANNER_CACHE_DIR to a folder that only you can write to.",
        folder,
    )
    return None


def _processor_tag() -> str:
    """Cluster nodes share a home folder but not an instruction set."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    if sys.platform != "linux":
        features = platform.processor()
    return hashlib.sha256(f"{platform.machine()} {features}".encode()).hexdigest()[:12]
