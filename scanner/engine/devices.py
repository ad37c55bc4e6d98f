"""Choosing a device, and the shape of work that suits it."""

import os
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from scanner.engine.allocation import is_denied_gpus, usable_cores
from scanner.engine.states import MOST_SEPARATE_VARIABLES
from scanner.errors import InputError

THREADS_A_GPU = 3  # while one waits for the GPU, others prepare, copy and store
LEAST_BLOCK = 64

_MANY_OPERATIONS = 150
_JACOBIAN_ENTRIES = 2**22  # in a batch on the CPU
_MEMORY_SHARE = 0.5


@dataclass(frozen=True)
class Plan:
    block: int  # cells that step in lockstep
    sparse_block: int  # the same, for stages that few cells reach and that run for uneven times
    blocks: int  # blocks in one kernel call
    batch: int  # cells that one thread takes through a whole measure
    unroll: int
    turns: int  # of a loop, between the tests of its count that a GPU must leave to the host
    is_cpu: bool
    is_native: bool  # try native code before XLA; it chooses its own, narrower blocks
    one_function: bool  # compile each kernel whole: faster to run, but slow to build when large
    compiler_options: dict[str, Any] = field(default_factory=dict, hash=False)

    def fitted_to(self, dimension: int, operations: int, memory: int | None = None) -> "Plan":
        """The plan for a map of this size. Each cell carries a Jacobian, which limits a batch.

        `memory` is the device's, in bytes, where it has its own.
        """
        affordable = max(64, _JACOBIAN_ENTRIES // dimension**2)
        if memory is not None:
            # A cell's arrays, the map's own terms, and their tangents; for each thread's batch.
            numbers = 64 + 8 * dimension**2 + 2 * operations * (1 + dimension)
            fitting = int(_MEMORY_SHARE * memory) // (8 * numbers * THREADS_A_GPU)
            affordable = 1 << max(fitting, LEAST_BLOCK).bit_length() - 1
        is_large = dimension > MOST_SEPARATE_VARIABLES or operations > _MANY_OPERATIONS
        # Left to XLA's runtime, each operation has a fixed cost that a wider block spreads.
        wide = replace(self, block=max(self.block, 256), one_function=False) if is_large else self
        return wide.at_most(affordable)

    def at_most(self, cells: int) -> "Plan":
        """With no call and no batch larger than this."""
        block = min(self.block, cells)
        return replace(
            self,
            block=block,
            sparse_block=min(self.sparse_block, block),
            blocks=max(1, min(self.blocks, cells // block)),
            batch=min(self.batch, cells),
        )


# A CPU block stays in the first-level cache for all its steps.
CPU_PLAN = Plan(
    block=64,
    sparse_block=32,
    blocks=65,  # with 64, the rows of a call would all compete for the same cache lines
    batch=2**16,
    unroll=1,
    turns=1,
    is_cpu=True,
    is_native=True,
    one_function=True,
    compiler_options={"xla_cpu_prefer_vector_width": 512},
)
# A GPU pays for a launch at every turn of a loop, so it takes wide blocks and unrolled steps.
GPU_PLAN = Plan(
    block=2**18,
    sparse_block=2**13,
    blocks=1,
    batch=2**20,
    unroll=8,
    turns=16,
    is_cpu=False,
    is_native=False,
    one_function=False,
)


def find_devices(kind: str) -> list[Any]:
    # By default JAX would take three quarters of each GPU's memory, and a thread for every core.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("PJRT_NPROC", str(usable_cores()))
    if kind == "auto" and is_denied_gpus():
        kind = "cpu"
    try:
        return jax.local_devices(backend=None if kind == "auto" else kind)
    except (RuntimeError, AssertionError):
        if kind == "gpu":
            raise InputError(
                "a GPU was asked for, but JAX finds none. Install the package's 'cuda' extra, "
                "check nvidia-smi and CUDA_VISIBLE_DEVICES, or use --device cpu."
            ) from None
        raise InputError(
            f"JAX cannot start device '{kind}'. Check or unset the JAX_PLATFORMS variable."
        ) from None


def device_kinds() -> list[str]:
    return ["cpu", *["gpu"] * (find_devices("auto")[0].platform == "gpu")]


def memory_of(device: Any) -> int | None:
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")


def plan_for(device: Any) -> Plan:
    return CPU_PLAN if device.platform == "cpu" else GPU_PLAN


def describe_devices(devices: list[Any]) -> str:
    kinds = Counter(
        "cpu" if d.platform == "cpu" else f"{d.platform} ({d.device_kind})" for d in devices
    )
    return " and ".join(kind if n == 1 else f"{n} x {kind}" for kind, n in kinds.items())
