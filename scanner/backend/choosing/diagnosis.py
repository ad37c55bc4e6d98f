"""Explaining why no back end offers a card that the machine holds."""

import os
import sys
from collections import Counter
from collections.abc import Iterator

from scanner.backend import hardware
from scanner.backend.choosing.cards import MAKERS, UNKNOWN_MAKER, Card
from scanner.backend.hardware import AMD, INTEL, NVIDIA
from scanner.backend.opencl import discovery, drivers
from scanner.common.errors import Obstacle
from scanner.common.wording import counted_names

_THROUGH_XLA = "pip install 'jax[cuda13]' (or 'jax[cuda12]' for a driver older than 580)"
_DEVICE_FILES = {NVIDIA: "nvidia[0-9]*", AMD: "kfd", INTEL: "dri/renderD*"}
_INTO_A_CONTAINER = {
    NVIDIA: "docker --gpus all, or apptainer --nv",
    AMD: "docker --device /dev/kfd --device /dev/dri, or apptainer --rocm",
    INTEL: "docker --device /dev/dri",
}
_INSTALLING = {
    NVIDIA: "Install the driver's OpenCL part (Debian's nvidia-opencl-icd; in Docker, set "
    f"NVIDIA_DRIVER_CAPABILITIES=compute,utility), or run {_THROUGH_XLA}",
    AMD: "Install ROCm's OpenCL runtime (rocm-opencl-runtime, or Debian's rocm-opencl-icd)",
    INTEL: "Install Intel's compute runtime (intel-opencl-icd)",
    UNKNOWN_MAKER: "Install its maker's OpenCL driver",
}


def why_unseen(cards: list[Card], seen: Counter[int], *, asked_opencl: bool) -> Iterator[Obstacle]:
    """`seen` counts, by maker, the cards that some back end has offered."""
    for maker in dict.fromkeys(card.maker for card in cards):
        names = [card.name for card in cards if card.maker == maker]
        offered = seen.total() if maker == UNKNOWN_MAKER else seen[maker]
        if not offered:
            reason, remedy = _cause(maker, asked_opencl)
            yield Obstacle(f"{counted_names(names)} cannot be used: {reason}", remedy)
        elif offered < len(names) and maker != UNKNOWN_MAKER and not hardware.is_in_slurm():
            yield Obstacle(
                f"the driver offers only {offered} of {counted_names(names)}",
                f"Check {hardware.VISIBLE_GPUS[maker][0]}, and the cards that a container is given",
            )


def _cause(maker: int, asked_opencl: bool) -> Obstacle:
    """Returns the first thing that is wrong, on the way from the batch system to the driver."""
    if hardware.slurm_withholds(maker):
        return Obstacle(
            "this Slurm job was not given it",
            "Ask for it with --gpus; or, where GPUs come with the node, give --device gpu",
        )
    if variable := hardware.hiding_variable(maker):
        return Obstacle(f"{variable} hides it", "Unset that variable")
    is_wsl = (hardware.ROOT / "dev/dxg").exists()
    if is_wsl and maker == NVIDIA:
        return Obstacle("NVIDIA has no OpenCL under WSL", f"To use XLA, run {_THROUGH_XLA}")
    if sys.platform == "linux" and not is_wsl and (obstacle := _device_file_obstacle(maker)):
        return obstacle
    if not asked_opencl:
        return Obstacle("JAX does not offer it", f"Leave out --backend, or run {_THROUGH_XLA}")
    if failure := discovery.import_failure():
        return Obstacle(f"pyopencl does not load ({failure})", "Reinstall pyopencl")
    library = drivers.located().get(maker)
    if library is None:
        return Obstacle("no OpenCL driver for it is installed", _INSTALLING[maker])
    if library.failure:
        return Obstacle(f"its OpenCL driver does not load ({library.failure})", _INSTALLING[maker])
    return Obstacle(
        f"{MAKERS[maker]}'s OpenCL driver {library.name} does not offer it",
        "Check that the driver supports this model, and restart the machine if it was just updated",
    )


def _device_file_obstacle(maker: int) -> Obstacle | None:
    if maker not in _DEVICE_FILES:
        return None
    files = sorted((hardware.ROOT / "dev").glob(_DEVICE_FILES[maker]))
    if not files:
        return Obstacle(
            "it has no device file in /dev",
            f"Install or load its kernel driver; a container needs {_INTO_A_CONTAINER[maker]}",
        )
    if not any(os.access(file, os.R_OK | os.W_OK) for file in files):
        return Obstacle(
            f"you may not open {files[0]}", "Ask to join that file's group, usually render or video"
        )
    return None
