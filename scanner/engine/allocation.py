"""The share of the machine that a batch system or a container gave this process."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from scanner.text.tables import as_integer

# Slurm, PBS Pro, Torque, Grid Engine and LSF. Not every site also confines a job to its cores.
_CORE_COUNTS = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN"),
    *("NSLOTS", "LSB_DJOB_NUMPROC"),
)
_GPU_GRANTS = ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "SLURM_GPUS_ON_NODE")
_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def usable_cores() -> int:
    if chosen := os.environ.get("SCANNER_THREADS"):
        return as_integer(chosen, "SCANNER_THREADS", 1, 4096)
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    limits += [int(count) for name in _CORE_COUNTS if (count := os.getenv(name, "")).isdecimal()]
    with suppress(OSError, ValueError):  # "max" means no quota
        quota, period = map(int, _QUOTA.read_text().split())
        limits.append(math.ceil(quota / period))
    return max(1, min(limits))


@cache
def keep_freed_memory() -> None:
    """glibc hands back every freed array larger than any that it has seen, and the next one then
    faults in page by page. Freeing one of 30 MB, never touched, stops that (see mallopt(3))."""
    np.empty(30_000_000, np.uint8)


def is_denied_gpus() -> bool:
    """Whether this is a Slurm job that was given none; those on its node are other people's."""
    return "SLURM_JOB_ID" in os.environ and not any(map(os.environ.get, _GPU_GRANTS))
