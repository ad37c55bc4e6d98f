"""Finding the devices that OpenCL's drivers offer."""

import os
import warnings
from functools import cache
from typing import Any

from scanner.backend.hardware import granted_gpus, usable_cores
from scanner.backend.opencl import drivers

_MAKERS = ("nvidia", "advanced micro devices", "intel")


@cache
def opencl() -> Any:
    """The pyopencl module. Raises ImportError if it is missing."""
    # Its own caches take locks, which many tasks on a network mount cannot share.
    os.environ.setdefault("PYOPENCL_NO_CACHE", "1")
    os.environ.setdefault("POCL_MAX_PTHREAD_COUNT", str(usable_cores()))
    drivers.offer_unregistered()
    import pyopencl

    return pyopencl


def import_failure() -> str:
    try:
        opencl()
    except ImportError as error:
        return str(error).strip().partition("\n")[0]
    return ""


def _by_driver(kind: str) -> list[list[Any]]:
    """A broken driver must not hide the others' devices."""
    if import_failure():
        return []
    cl, found = opencl(), []
    for platform in dict.fromkeys(_or_none(cl.get_platforms)):  # one library can have two names
        devices = _or_none(platform.get_devices, getattr(cl.device_type, kind))
        found.append([d for d in devices if d.available and d.compiler_available])
    return [devices for devices in found if devices]


def _or_none(query: Any, *arguments: Any) -> list[Any]:
    try:
        return query(*arguments)
    except opencl().Error:
        return []


def cpus() -> list[Any]:
    return next((devices for devices in _by_driver("CPU") if _can_build(devices[0])), [])


@cache
def _can_build(device: Any) -> bool:
    """A PoCL that is older than the processor offers it, and then fails on every kernel."""
    cl = opencl()
    try:
        with warnings.catch_warnings(action="ignore"):
            cl.Program(cl.Context([device]), "__kernel void scanner_trial(void) {}").build()
    except cl.Error:
        return False
    return True


def gpus() -> list[list[Any]]:
    """Lists each driver's GPUs that this process may use, with the strongest driver first."""
    offers = []
    for devices in _by_driver("GPU"):
        is_makers = devices[0].platform.vendor.lower().startswith(_MAKERS)
        places = granted_gpus(devices[0].vendor_id, len(devices), is_makers_driver=is_makers)
        if devices := [devices[place] for place in places]:
            best = cards_before_integrated(devices)[0]
            strength = sum(gpu.max_compute_units * gpu.max_clock_frequency for gpu in best)
            offers.append(((not best[0].host_unified_memory, is_makers, strength), devices))
    return [devices for _, devices in sorted(offers, key=lambda offer: offer[0], reverse=True)]


def cards_before_integrated(devices: list[Any]) -> list[list[Any]]:
    """Divides GPUs into those with memory of their own, and those without."""
    cards = [gpu for gpu in devices if not gpu.host_unified_memory]
    integrated = [gpu for gpu in devices if gpu.host_unified_memory]
    return [group for group in (cards, integrated) if group]


def has_float64(device: Any) -> bool:
    return "cl_khr_fp64" in device.extensions.split()
