"""Choosing the devices of a scan, and saying why a GPU that is present is not among them."""

import logging
from collections.abc import Iterator

from scanner.backend.choosing.race import worth_using
from scanner.backend.choosing.search import GPU_BACKENDS, GpuSearch
from scanner.backend.device import Device
from scanner.backend.hardware import Hardware, may_have_gpus
from scanner.backend.host import Host
from scanner.backend.llvm.proof import native_obstacle
from scanner.backend.opencl import discovery
from scanner.backend.opencl.device import opened
from scanner.common.errors import InputError, Obstacle

log = logging.getLogger(__name__)

_NO_GPU = Obstacle(
    "neither OpenCL nor JAX finds one",
    "If there is one, install its maker's driver and check CUDA_VISIBLE_DEVICES",
)


def alternatives(wanted: Hardware, precision: str) -> Iterator[list[Device]]:
    """Yields sets of devices, the best first. Each is started when the one before has failed."""
    has_had_gpus = False
    if wanted.device != "cpu" and wanted.backend != "native":
        for devices in _gpu_sets(wanted, precision):
            has_had_gpus = True
            yield devices
    if wanted.device == "gpu":
        return
    if wanted.backend == "opencl" and not has_had_gpus:
        yield _opencl_cpus()
    if wanted.backend != "xla" and (obstacle := native_obstacle()):
        if wanted.backend == "native":
            raise InputError(f"{obstacle} Or use --backend xla.")
        log.warning("using XLA, which is slower, because %s", obstacle)
    yield [Host(wanted.backend)]


def _gpu_sets(wanted: Hardware, precision: str) -> Iterator[list[Device]]:
    search, is_served = GpuSearch(precision), False
    for backend in GPU_BACKENDS if wanted.device == "gpu" or may_have_gpus() else ():
        if wanted.backend not in ("auto", backend) and not is_served:
            continue
        devices = search.open(backend)
        if wanted.device == "auto" and devices:
            devices = worth_using(devices, precision, search.note)
        if devices:
            for obstacle in [] if is_served else search.obstacles():
                log.info("Left out: %s", obstacle)
            is_served = True
            yield devices
    if is_served:
        return
    if wanted.device == "gpu":
        reasons = " ".join(map(str, search.obstacles() or [_NO_GPU]))
        raise InputError(f"a GPU was asked for, but {reasons} Or use --device cpu.")
    for obstacle in search.obstacles():
        log.warning("using the CPU, because %s", obstacle)


def _opencl_cpus() -> list[Device]:
    devices: list[Device] = [opened(device, False) for device in discovery.cpus()]
    if not devices:
        raise InputError(
            "OpenCL finds no device to use. Install your GPU's driver and give --device gpu; "
            "or, for the CPU, 'pip install pocl-binary-distribution' (the newest processors need "
            "your system's own PoCL); or use --backend auto."
        )
    return devices
