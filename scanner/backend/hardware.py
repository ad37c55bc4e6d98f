"""The hardware that a user asks for, and the share of it that a batch system or a container grants.

Nothing here loads a driver or JAX, so a wrong option fails at once.
"""

import ctypes
import math
import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from scanner.common.errors import InputError
from scanner.common.tables import as_choice, as_integer

DEVICES = ("auto", "cpu", "gpu")
BACKENDS = ("auto", "native", "opencl", "xla")
# Slurm, PBS Pro, Torque, Grid Engine and LSF. Not every site also confines a job to its cores.
_CORE_COUNTS = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN"),
    *("NSLOTS", "LSB_DJOB_NUMPROC"),
)
NVIDIA, AMD, INTEL = 0x10DE, 0x1002, 0x8086  # the makers' PCI numbers
# The variables in which Slurm lists a job's GPUs. The maker's driver obeys them.
VISIBLE_GPUS = {
    NVIDIA: ("CUDA_VISIBLE_DEVICES",),
    AMD: ("ROCR_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL"),
    INTEL: ("ZE_AFFINITY_MASK",),
}
_GRANTED_GPUS = ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS")
_NO_GPUS = ("", "-1", "NoDevFiles")
_GPU_FILES = ("nvidia[0-9]*", "kfd", "dri/renderD*", "dxg")  # the last is WSL's
ROOT = Path("/")  # under which GPUs and their drivers are looked for
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MEMORY = Path("/proc/meminfo")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of malloc.h


class Hardware(NamedTuple):
    device: str = "auto"
    backend: str = "auto"

    @classmethod
    def read(cls, device: object, backend: object) -> Self:
        chosen = cls(as_choice(device, "device", DEVICES), as_choice(backend, "backend", BACKENDS))
        if chosen == ("gpu", "native"):
            raise InputError(
                "the native back end runs on a CPU alone. For a GPU, use --backend opencl or xla."
            )
        return chosen


def usable_cores() -> int:
    if chosen := os.environ.get("SCANNER_THREADS"):
        return as_integer(chosen, "SCANNER_THREADS", 1, 4096)
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    limits += [int(count) for name in _CORE_COUNTS if (count := os.getenv(name, "")).isdecimal()]
    return max(1, min([*limits, *_quotas()]))


def _quotas() -> Iterator[int]:
    """In cores."""
    limits = _limits("cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us"), ("cpu.max",))
    return (math.ceil(quota / period) for quota, period in limits if quota > 0)


def free_memory() -> int:
    """The most bytes that this process and its children may take. Only Linux tells, so elsewhere
    it is 0."""
    try:
        (available,) = re.findall(r"MemAvailable:\s*(\d+)", _MEMORY.read_text())
    except (OSError, ValueError):
        return 0
    limits = [x for (x,) in _limits("memory", ("memory.limit_in_bytes",), ("memory.max",))]
    for name, share in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", usable_cores())):
        if (megabytes := os.getenv(name, "")).isdecimal() and int(megabytes):
            limits.append(int(megabytes) * 2**20 * share)
    return min([1024 * int(available), *limits])


def _limits(kind: str, *by_version: tuple[str, ...]) -> Iterator[list[int]]:
    """The numbers in those files of this process's control groups and all above them, in version 1
    or 2. A group whose limit is "max" is left out."""
    try:
        lines = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, kinds, group in (line for line in lines if {"", kind} & set(line[1].split(","))):
        names, own = by_version[not kinds], Path(group.lstrip("/"))
        # A container sees its own group as the root.
        for folder in (_CGROUPS / (kind if kinds else "") / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError):
                yield [int(word) for name in names for word in (folder / name).read_text().split()]


@cache
def keep_freed_memory() -> None:
    """glibc hands back every freed array larger than any that it has seen, and the next one then
    faults in page by page. Freeing one of 30 MB, never touched, stops that (see mallopt(3)).

    It does not where a threshold has been set, as Dask does for its workers. There both get the
    values that glibc would have chosen.
    """
    size = 30_000_000
    np.empty(size, np.uint8)
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, size)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2 * size)


def may_have_gpus() -> bool:
    """Is False where no driver need be loaded to know: on Linux without a GPU's device file, and
    in a Slurm job that was given none."""
    if slurm_withholds():
        return False
    return sys.platform != "linux" or any(any(ROOT.glob(f"dev/{name}")) for name in _GPU_FILES)


def is_in_slurm() -> bool:
    return "SLURM_JOB_ID" in os.environ


def slurm_withholds(maker: int | None = None) -> bool:
    """Says whether this is a job whose node's GPUs, or those of one maker, are other people's.

    Some sites hand out whole nodes and never mention their GPUs. A job that holds every core has
    no neighbour, so the GPUs are its own.
    """
    if not is_in_slurm():
        return False
    if any(map(_listed, chain(*VISIBLE_GPUS.values()))):
        return maker in VISIBLE_GPUS and not any(map(_listed, VISIBLE_GPUS[maker]))
    cores = os.environ.get("SLURM_CPUS_ON_NODE", "")
    has_whole_node = cores.isdecimal() and int(cores) >= (os.cpu_count() or math.inf)
    return not (has_whole_node or any(map(_listed, (*_GRANTED_GPUS, "SLURM_GPUS_ON_NODE"))))


def hiding_variable(maker: int) -> str | None:
    """Names a variable that is set so as to hide all of a maker's GPUs."""
    return next(
        (n for n in VISIBLE_GPUS.get(maker, ()) if n in os.environ and not _listed(n)), None
    )


def granted_gpus(maker: int, count: int, *, is_makers_driver: bool) -> list[int]:
    """Which of the `count` GPUs that a driver shows are this process's to use."""
    own = next(filter(None, map(_listed, VISIBLE_GPUS.get(maker, ()))), [])
    if not is_in_slurm() or (own and is_makers_driver):
        return list(range(count))
    if not own and any(map(_listed, chain(*VISIBLE_GPUS.values()))):
        return []  # the job's are another maker's
    granted = own or next(filter(None, map(_listed, _GRANTED_GPUS)), [])
    if not granted or count <= len(granted):  # the others are hidden already
        return list(range(count))
    return [place for place in range(count) if str(place) in granted]


def _listed(name: str) -> list[str]:
    value = os.environ.get(name, "").strip()
    return [] if value in _NO_GPUS else value.split(",")
