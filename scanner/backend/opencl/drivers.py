"""Offering the makers' drivers to OpenCL's loader, where nothing has registered them.

The loader finds a driver by an `.icd` file that names its library. Colab, Docker and Apptainer
bring the library in without that file. The variable OCL_ICD_FILENAMES adds libraries to those that
the files name, so it needs no root and hides nothing. The loader reads it once, when first asked.
"""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from scanner.backend import hardware
from scanner.backend.hardware import AMD, INTEL, NVIDIA

# Each maker's library, and the folders outside the dynamic linker's path where it may lie.
_LIBRARIES = {
    NVIDIA: (
        "libnvidia-opencl.so.1",
        ("usr/lib64-nvidia", "usr/local/nvidia/lib64", ".singularity.d/libs"),
    ),
    AMD: (
        "libamdocl64.so",
        ("opt/rocm*/lib", "opt/rocm*/lib/opencl", "opt/rocm*/opencl/lib", "opt/rocm/*/lib/opencl"),
    ),
    INTEL: (
        "libigdrcl.so",
        ("usr/lib/*/intel-opencl", "usr/lib*/intel-opencl", "usr/local/lib*/intel-opencl"),
    ),
}
_ADDED = "OCL_ICD_FILENAMES"


class Library(NamedTuple):
    name: str  # or a path
    is_registered: bool
    failure: str  # why it does not load, if it does not


def offer_unregistered() -> None:
    names = [x.name for x in located().values() if not x.is_registered and not x.failure]
    if names:
        os.environ[_ADDED] = os.pathsep.join(dict.fromkeys([*_added(), *names]))


@cache
def located() -> dict[int, Library]:
    """Finds one library of each maker, by PCI number: the first that loads, or else the first."""
    if sys.platform != "linux":  # elsewhere the driver's installer always registers it
        return {}
    found, registered = {}, _registered()
    for maker, (name, folders) in _LIBRARIES.items():
        own = [entry for entry in registered if Path(entry).name.startswith(name.split(".")[0])]
        for candidate in [*own, *_candidates(name, folders)]:
            library = Library(candidate, candidate in own, _failure(candidate))
            if not library.failure:
                found[maker] = library
                break
            if not library.failure.startswith(f"{candidate}: cannot open"):  # so it is there
                found.setdefault(maker, library)
    return found


def _candidates(name: str, folders: tuple[str, ...]) -> list[str]:
    """Lists the library in the user's own folders, on the linker's path, and in its maker's."""
    chosen = list(map(Path, filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep))))
    if rocm := os.environ.get("ROCM_PATH"):
        chosen += [Path(rocm, "lib"), Path(rocm, "lib/opencl")]
    usual = [place for pattern in folders for place in sorted(hardware.ROOT.glob(pattern))]
    return [*_files(name, chosen), name, *_files(name, usual)]


def _files(name: str, places: list[Path]) -> list[str]:
    """A library may have a version's number added, and may look for its parts beside its file."""
    return [str(path.resolve()) for place in places for path in sorted(place.glob(f"{name}*"))]


def _failure(name: str) -> str:
    try:
        ctypes.CDLL(name)
    except OSError as error:
        return str(error)
    return ""


def _added() -> list[str]:
    return [name for name in os.environ.get(_ADDED, "").split(os.pathsep) if name]


def _registered() -> list[str]:
    """Lists the libraries that the loader knows of already. Conda's has a folder of its own."""
    prefix = Path(sys.prefix) if Path(sys.prefix, "lib/libOpenCL.so.1").exists() else hardware.ROOT
    chosen = os.environ.get("OCL_ICD_VENDORS") or os.environ.get("OPENCL_VENDOR_PATH")
    place, names = Path(chosen or prefix / "etc/OpenCL/vendors"), _added()
    for file in [place] if place.suffix == ".icd" else sorted(place.glob("*.icd")):
        with suppress(OSError):
            names.append(file.read_text(encoding="utf-8", errors="replace").strip())
    return names
