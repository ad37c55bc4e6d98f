"""Listing every device of this machine, with every back end that can use it."""

import platform
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from scanner.backend.choosing.search import GpuSearch
from scanner.backend.hardware import slurm_withholds
from scanner.backend.llvm.proof import native_obstacle
from scanner.backend.opencl import discovery
from scanner.common.errors import Obstacle


class Entry(NamedTuple):
    name: str
    kind: str  # "cpu" or "gpu"
    backend: str
    precisions: tuple[str, ...] = ("float64", "float32")


class Inventory(NamedTuple):
    devices: list[Entry]  # the usual back end of each kind comes first
    obstacles: list[Obstacle]


def take_inventory() -> Inventory:
    """Unlike a scan, this asks the drivers even where no device file hints at a GPU."""
    processor, search = processor_name(), GpuSearch("float64")
    devices, obstacles = [], []
    if obstacle := native_obstacle():
        obstacles.append(obstacle)
    else:
        devices.append(Entry(processor, "cpu", "native"))
    devices += [Entry(cpu.name.strip(), "cpu", "opencl") for cpu in discovery.cpus()]
    devices.append(Entry(processor, "cpu", "xla"))
    if not slurm_withholds():  # the node's cards are other people's
        search.open("opencl")
        for gpu in (gpu for offer in discovery.gpus() for gpu in offer):
            entry = Entry(gpu.name.strip(), "gpu", "opencl")
            has_both = discovery.has_float64(gpu)
            devices.append(entry if has_both else entry._replace(precisions=("float32",)))
        devices += [Entry(gpu.model, "gpu", "xla") for gpu in search.open("xla")]
    return Inventory(devices, obstacles + search.obstacles())


def processor_name() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines()
        return next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return platform.processor() or platform.machine()
