"""Building a kernel for an OpenCL device, and launching it."""

import hashlib
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from scanner.backend import compiling, meter
from scanner.backend.blocks import Style
from scanner.backend.cache import cached_for, keep, recall
from scanner.backend.compiler import Program
from scanner.backend.device import Launch, StartAgainError, UnfitError, report_fault
from scanner.backend.ir.form import UntranslatableError
from scanner.backend.ir.translation import most_unrolled, translate
from scanner.backend.ir.unrolled import CELLS
from scanner.backend.kernels import Call, row_count, trace_kernel
from scanner.backend.opencl.checking import Check
from scanner.backend.opencl.discovery import opencl
from scanner.backend.opencl.expressions import WARP
from scanner.backend.opencl.pace import LEAST_BUDGET, Pace
from scanner.backend.opencl.printing import SAMPLED, TALLY_UNIT, Source, print_kernel
from scanner.common.arrays import Values

if TYPE_CHECKING:
    from scanner.backend.opencl.device import OpenClDevice

STYLE = Style(polynomials=True, flushes=False, in_lockstep=False)

_GROUP = 64  # threads: two of NVIDIA's warps, or one of AMD's
_NO_RINGS = (np.uint32(0), None, None)
_NEVER = 2**31 - 1  # as a reserve, for a stage that does not repeat
_LEAST_STEPS = 64  # a kernel that takes none of the map may still loop, as in linear algebra
_SCRATCH_SHARE = 1 / 8  # of a device's memory, for work arrays and the threads that pause

# With a CPU's limit, a flow's kernels spill kilobytes of registers on a GPU.
_MOST_UNROLLED_OF_FLOW = 3  # entries of an array


def source_for(program: Program, call: Call) -> Source | str:
    """Or else the reason why there is none."""
    traced, results = trace_kernel(program, call, STYLE, CELLS)
    try:
        most = (
            _MOST_UNROLLED_OF_FLOW if program.flow else most_unrolled(len(program.circles), False)
        )
        kernel = translate(traced, most)
        return print_kernel(kernel, call, results, program.dtype.name)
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
            binary = recall(self.identity, is_printed=True)
            return cl.Program(device.context, [device.cl_device], [binary]).build(options)
        built = cl.Program(device.context, text).build(options)
        if device.is_gpu:  # not every GPU's driver keeps its own work
            keep(self.identity, built.binaries[0], is_printed=True)
        return built

    def run(self, threads: int, *arguments: Any) -> None:
        device, rounded = self._device, -(-threads // self._group) * self._group
        with device.explaining(), meter.launching(device.identity):
            with self._lock:  # a kernel object holds one set of arguments
                self._kernel.set_args(*arguments)
                launch = opencl().enqueue_nd_range_kernel
                event = launch(device.queue, self._kernel, (rounded,), (self._group,))
            device.wait(event)


class _Variant(NamedTuple):
    """A kernel as it was built with MAY_PAUSE or without."""

    may_pause: bool
    built: Built
    check: Check


class OpenClKernel:
    """Its threads can pause if its steps may not fit their budget, or have failed to."""

    def __init__(self, device: "OpenClDevice", program: Program, call: Call) -> None:
        self._device, self._program, self._call, self._dtype = device, program, call, program.dtype
        identity = f"opencl {call.identity(program)}"
        with self._reporting():
            source = cached_for(program, identity, partial(source_for, program, call))
        if isinstance(source, str):
            raise UnfitError(source)
        self.source, self.results = source, source.results
        self._pace = Pace(device.cl_device.max_compute_units, has_watchdog=device.is_gpu)
        self._must_pause = program.flow is not None  # nothing foretells an integrator's trials
        self._variants: dict[bool, _Variant] = {}
        self._lock = threading.Lock()
        self._tables = device.put(np.frombuffer(source.tables, np.uint8)) if source.tables else None

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a later JAX can trace to anything, and a driver can be wrong
            raise UnfitError(self._device.failure or report_fault(self._call, error)) from None

    def _variant(self, may_pause: bool) -> _Variant:
        with self._lock, self._reporting():
            if may_pause not in self._variants:
                text = self.source.text(may_pause=may_pause)
                given = (self._device, text, self.source.name, self._options())
                built = compiling.watched(self._call.name, lambda: Built(*given))
                check = Check(self._program, self._call, self.source, built.identity)
                self._variants[may_pause] = _Variant(may_pause, built, check)
            return self._variants[may_pause]

    def _options(self) -> list[str]:
        """In float64, OpenCL rounds as the CPU does without being asked."""
        if self._dtype == np.float64:
            return []
        abilities = self._device.cl_device.single_fp_config
        can_round = bool(abilities & opencl().device_fp_config.CORRECTLY_ROUNDED_DIVIDE_SQRT)
        return ["-cl-denorms-are-zero"] + (
            ["-cl-fp32-correctly-rounded-divide-sqrt"] if can_round else []
        )

    def _need(self, launch: Launch) -> int:
        """Foretells the instructions of a cell's turn, with room to spare."""
        return 2 * (self.source.cost + self.source.step_cost * max(launch.steps, _LEAST_STEPS))

    def __call__(self, launch: Launch) -> None:
        variant = self._variant(self._must_pause or self._need(launch) > self._pace.budget(1))
        if not variant.check.is_due(launch.cells.number):
            self._launch(variant, launch, 0)
        else:
            variant.check.make(launch, partial(self._witnessed, variant, launch))

    def _witnessed(self, variant: _Variant, launch: Launch, witnesses: int) -> Values:
        """Launch, and return what so many cells read and then wrote."""
        shape = (row_count(variant.check.layouts), witnesses)
        witness = self._device.allocate(shape[0] * witnesses * self._dtype.itemsize)
        self._launch(variant, launch, witnesses, witness)
        return self._device.get(witness, shape, self._dtype)

    def _launch(
        self, variant: _Variant, launch: Launch, witnesses: int, witness: Any = None
    ) -> None:
        rings: Any = launch.queues
        count, (queue, head) = launch.cells.number, launch.cells.places or (-1, 0)
        columns = launch.inputs if self._call.updates else (*launch.inputs, *launch.outputs)
        table: Callable[[bytes], Any] = self._device.table
        need = 0 if variant.may_pause else self._need(launch)
        fixed = [
            *(np.uint32(columns[0].count), np.int32(queue), np.uint32(head)),
            *(np.int32(_NEVER if launch.repeats is None else need), np.uint32(0)),
            *((np.uint32(rings.length), rings.cells, rings.tails) if rings else _NO_RINGS),
            *(np.uint32(witnesses), np.uint32(count // max(witnesses, 1)), witness),
            self._tables,
            *(columns[place].data for place in self.source.columns),
            *(table(x.tobytes()) if x.shape else x.tobytes() for x in launch.shared),
        ]
        room = _SCRATCH_SHARE * self._device.memory / self._device.threads
        each = self.source.work + (8 * self.source.slots if variant.may_pause else 0)
        most = max(_GROUP, int(room / each)) if each else count
        # A stage that repeats gets room for several turns, which spares launches.
        wanted = max(need, LEAST_BUDGET) if variant.may_pause or launch.repeats else need
        first = 0
        while first < count:
            stop = min(count, first + min(most, self._pace.threads(wanted)))
            self._finish(variant, range(first, stop), need, launch, fixed)
            first = stop
        if rings:
            rings.have_changed = True

    def _finish(
        self, variant: _Variant, places: range, need: int, launch: Launch, fixed: list[Any]
    ) -> None:
        """Launches a thread for each of these cells, and again until none has paused."""
        device, threads, tally = self._device, len(places), self._device.tally
        scratch = device.allocate(8 * self.source.slots * threads) if variant.may_pause else None
        work = device.allocate(self.source.work * (threads + WARP)) if self.source.work else None
        ends, paused = (np.uint32(places.start), np.uint32(places.stop)), 0
        while True:
            launch.stop_if_cancelled()
            controls = (np.int32(max(self._pace.budget(threads), need)), np.int32(paused > 0))
            began = time.perf_counter()
            variant.built.run(threads, *ends, *controls, scratch, work, tally.buffer, *fixed)
            seconds = time.perf_counter() - began
            paused, spent = tally.increase()
            self._pace.record(threads, spent * TALLY_UNIT / -(-threads // SAMPLED), seconds)
            if not paused:
                return
            if not variant.may_pause:  # as where a model's step has a loop of its own
                self._must_pause = True
                raise StartAgainError
