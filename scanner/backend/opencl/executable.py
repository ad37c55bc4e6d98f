"""Building a kernel for an OpenCL device, and launching it."""

import hashlib
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from scanner.backend import meter
from scanner.backend.blocks import Style
from scanner.backend.cache import cached_for, keep, recall
from scanner.backend.compiler import Program
from scanner.backend.device import Launch, UnfitError, report_fault
from scanner.backend.ir.arrays import CELLS
from scanner.backend.ir.form import UntranslatableError
from scanner.backend.ir.translation import translate
from scanner.backend.kernels import Call, row_count, trace_kernel
from scanner.backend.opencl.checking import Check
from scanner.backend.opencl.discovery import opencl
from scanner.backend.opencl.pace import Pace
from scanner.backend.opencl.printing import SAMPLED, TALLY_UNIT, Source, print_kernel
from scanner.common.arrays import Values

if TYPE_CHECKING:
    from scanner.backend.opencl.device import OpenClDevice

STYLE = Style(polynomials=True, flushes=False, in_lockstep=False)

_GROUP = 64  # threads: two of NVIDIA's warps, or one of AMD's
_NO_RINGS = (np.uint32(0), None, None)
_SCRATCH_SHARE = 1 / 8  # of a device's memory, for the threads that pause


def source_for(program: Program, call: Call) -> Source | str:
    """Or else the reason why there is none."""
    traced, results = trace_kernel(program, call, STYLE, CELLS)
    try:
        return print_kernel(translate(traced), call, results, program.dtype.name)
    except UntranslatableError as error:
        return f"its kernels have no form for {error}"


class Built:
    """A kernel as the driver compiled it."""

    def __init__(self, device: "OpenClDevice", text: str, name: str, options: list[str]) -> None:
        cl, self._device, self._lock = opencl(), device, threading.Lock()
        self.identity = hashlib.sha256(f"{device.compiler} {options} {text}".encode()).hexdigest()
        self._kernel = cl.Kernel(self._build(text, options), name)
        most = cl.kernel_work_group_info.WORK_GROUP_SIZE
        self._group = min(_GROUP, self._kernel.get_work_group_info(most, device.cl_device))

    def _build(self, text: str, options: list[str]) -> Any:
        cl, device = opencl(), self._device
        # Drivers write harmless notes to the build log, which pyopencl would turn into warnings.
        warnings.filterwarnings("ignore", category=cl.CompilerWarning)
        with suppress(LookupError, cl.Error):
            binary = recall(self.identity)
            return cl.Program(device.context, [device.cl_device], [binary]).build(options)
        built = cl.Program(device.context, text).build(options)
        if device.is_gpu:  # not every GPU's driver keeps its own work
            keep(self.identity, built.binaries[0])
        return built

    def run(self, threads: int, *arguments: Any) -> None:
        device, rounded = self._device, -(-threads // self._group) * self._group
        with device.explaining(), meter.launching(device.identity):
            with self._lock:  # a kernel object holds one set of arguments
                self._kernel.set_args(*arguments)
                launch = opencl().enqueue_nd_range_kernel
                event = launch(device.queue, self._kernel, (rounded,), (self._group,))
            device.wait(event)


class OpenClKernel:
    def __init__(self, device: "OpenClDevice", program: Program, call: Call) -> None:
        self._device, self._call, self._dtype = device, call, program.dtype
        identity = f"opencl {call.identity(program)}"
        try:
            source = cached_for(program, identity, partial(source_for, program, call))
            if not isinstance(source, str):
                self._built = Built(device, source.text, source.name, self._options())
        except Exception as error:  # a later JAX can trace to anything, and a driver can be wrong
            source = device.failure or report_fault(call, error)
        if isinstance(source, str):
            raise UnfitError(source)
        self.source, self.results = source, source.results
        self._pace = Pace(source, device.cl_device.max_compute_units, has_watchdog=device.is_gpu)
        self._check = Check(program, call, source, self._built.identity)

    def _options(self) -> list[str]:
        """In float64, OpenCL rounds as the CPU does without being asked."""
        if self._dtype == np.float64:
            return []
        abilities = self._device.cl_device.single_fp_config
        can_round = bool(abilities & opencl().device_fp_config.CORRECTLY_ROUNDED_DIVIDE_SQRT)
        return ["-cl-denorms-are-zero"] + ["-cl-fp32-correctly-rounded-divide-sqrt"] * can_round

    def __call__(self, launch: Launch) -> None:
        if not self._check.is_due(launch.cells.number):
            self._launch(launch, 0)
        else:
            self._check.make(launch, partial(self._witnessed, launch))

    def _witnessed(self, launch: Launch, witnesses: int) -> Values:
        """Launch, and return what so many cells read and then wrote."""
        shape = (row_count(self._check.layouts), witnesses)
        witness = self._device.allocate(shape[0] * witnesses * self._dtype.itemsize)
        self._launch(launch, witnesses, witness)
        return self._device.get(witness, shape, self._dtype)

    def _launch(self, launch: Launch, witnesses: int, witness: Any = None) -> None:
        rings: Any = launch.queues
        count, (queue, head) = launch.cells.number, launch.cells.places or (-1, 0)
        columns = launch.inputs if self._call.updates else (*launch.inputs, *launch.outputs)
        table: Callable[[bytes], Any] = self._device.table
        fixed = [
            *(np.uint32(columns[0].count), np.int32(queue), np.uint32(head)),
            *(np.int32(launch.repeats is not None), np.uint32(0)),
            *((np.uint32(rings.length), rings.cells, rings.tails) if rings else _NO_RINGS),
            *(np.uint32(witnesses), np.uint32(count // max(witnesses, 1)), witness),
            *(columns[place].data for place in self.source.columns),
            *(table(x.tobytes()) if x.shape else x.tobytes() for x in launch.shared),
        ]
        room = _SCRATCH_SHARE * self._device.memory / self._device.threads
        first, most = 0, max(_GROUP, int(room / (8 * self.source.slots)))
        while first < count:
            stop = min(count, first + min(most, self._pace.threads()))
            self._finish(range(first, stop), launch, fixed)
            first = stop
        if rings:
            rings.have_changed = True

    def _finish(self, places: range, launch: Launch, fixed: list[Any]) -> None:
        """Launches a thread for each of these cells, and again until none has paused."""
        device, threads = self._device, len(places)
        scratch, tally = device.allocate(8 * self.source.slots * threads), device.tally
        ends, paused = (np.uint32(places.start), np.uint32(places.stop)), 0
        while True:
            launch.stop_if_cancelled()
            controls = (np.int32(self._pace.budget(threads)), np.int32(paused > 0))
            began = time.perf_counter()
            self._built.run(threads, *ends, *controls, scratch, tally.buffer, *fixed)
            seconds = time.perf_counter() - began
            paused, spent = tally.increase()
            self._pace.record(threads, spent * TALLY_UNIT / -(-threads // SAMPLED), seconds)
            if not paused:
                return
