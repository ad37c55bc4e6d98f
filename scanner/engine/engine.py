"""Feeding a kernel any number of cells.

A kernel is a pure JAX function `kernel(step, *per_cell, *shared)` of one block of cells, which
lie along the last axis of every per-cell array. Each kernel is compiled for one width of block, and
short input is padded. Every cell therefore meets the same machine code whatever its company,
which is why results do not depend on tile size or order.
"""

import logging
import threading
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from scanner.compiler import Program, trace
from scanner.engine.building import executable_for
from scanner.engine.calls import Call, Kernel
from scanner.engine.devices import (
    LEAST_BLOCK,
    Plan,
    describe_devices,
    find_devices,
    memory_of,
    plan_for,
)
from scanner.engine.packing import layout_of
from scanner.errors import ScannerError
from scanner.models.model import Model

log = logging.getLogger(__name__)


class Engine:
    def __init__(self, program: Program, device: Any, plan: Plan) -> None:
        self.program, self.device = program, device
        self.plan = plan.fitted_to(len(program.circles), program.operations, memory_of(device))
        self.dtype = program.dtype
        self.cancelled = threading.Event()

    def run(
        self,
        kernel: Kernel,
        parameters: NDArray[Any],
        per_cell: Sequence[NDArray[Any]],
        shared: Sequence[Any] = (),
        *,
        sparse: bool = False,
        single: bool = False,
        **static: Hashable,
    ) -> Any:
        """The kernel's results for all cells, as NumPy arrays. `static` is compiled in.

        `sparse` takes narrow blocks. `single` also takes one a call, which suits large results.
        """
        if not len(parameters):  # a kernel's arguments must not be empty
            parameters = np.zeros((1, parameters.shape[-1]))
        arrays, constants = (parameters, *per_cell), [np.asarray(value) for value in shared]
        layouts = layout_of(arrays, per_cell=True), layout_of(constants, per_cell=False)
        while True:
            plan = self.plan
            block = plan.sparse_block if sparse or single else plan.block
            capacity = block if single else block * plan.blocks
            call = Call(kernel, tuple(static.items()), plan, block, capacity, *layouts)
            try:
                executable = executable_for(self.program, self.device, call)
                return executable(arrays, constants, self.cancelled)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                self._shrink(plan)

    def _shrink(self, failed: Plan) -> None:
        cells = failed.block * failed.blocks // 2
        if cells < LEAST_BLOCK:
            raise ScannerError(
                f"{describe_devices([self.device])} has no memory left, even for {LEAST_BLOCK} "
                "cells. End the other programs that use it, or choose another device."
            ) from None
        if self.plan is failed:  # or else another thread has done so
            self.plan = failed.at_most(cells)
            log.warning("the device ran out of memory; going on with %d cells at a time.", cells)


def start_engines(model: Model, precision: str, kind: str, cells: int = 1) -> list[Engine]:
    """One for each device of this kind, for a job of so many cells."""
    devices, program = find_devices(kind), trace(model, precision)
    plan = plan_for(devices[0])
    # A small job would fill a GPU's wide block with padding. Few widths mean few compiles.
    while plan.block // 4 >= max(cells, plan.sparse_block):
        plan = replace(plan, block=plan.block // 4)
    return [Engine(program, device, plan) for device in devices]
