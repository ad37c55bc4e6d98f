"""Running one map's kernels on one device. The host schedules, and the cells' data stay there."""

import logging
import threading
from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from scanner.backend.compiler import Program, trace
from scanner.backend.compiler.deep import deepened
from scanner.backend.compiler.field import FieldProgram
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.period import over_period
from scanner.backend.device import (
    LEAST_BATCH,
    Bundle,
    Chosen,
    Column,
    Device,
    Executable,
    Launch,
    Queues,
    StageCall,
    UnfitError,
)
from scanner.backend.kernels import Call, Kernel, Layout, Load
from scanner.common.arrays import Values
from scanner.model.map import Map

log = logging.getLogger(__name__)

Record = TypeVar("Record")

DONE = 0  # the stage of a cell that waits for nothing
_MOST_DEFERRED = 64  # calls; more than an orbit of the default length makes


class Operands:
    """The arguments of a kernel that belong to cells, described once for all their launches."""

    def __init__(self, parameters: Column | None, per_cell: Sequence[Any]) -> None:
        self.records = (parameters, tuple(per_cell))
        leaves, tree = jax.tree.flatten(self.records)
        self.columns, self.count = Bundle(leaves), leaves[0].count
        if {column.count for column in leaves} != {self.count}:  # it would read past the end
            raise ValueError("a kernel's arrays must all hold the same cells")
        self.layouts = tuple([column.layout for column in leaves])
        self.form = _token(tree, self.layouts)

    @cached_property
    def updated(self) -> Bundle:
        """What a stage writes in place: all but the parameters."""
        return Bundle(self.columns[1:])


@lru_cache(maxsize=256)
def _token(*description: Hashable) -> object:
    """Stands for the description, and is quicker to hash."""
    return object()


class Task(NamedTuple):
    """`shared` is the same for all cells, and `static` is compiled in. `steps` bounds the map's
    steps for one cell, so that a device can keep its launches short."""

    kernel: Kernel
    shared: Sequence[Any]
    static: dict[str, Hashable]
    steps: int
    load: Load = Load.EVEN


class Engine:
    """The arguments of its methods are those of a `Task`."""

    def __init__(
        self, program: Program, device: Device, cancelled: threading.Event | None = None
    ) -> None:
        self.program, self.device, self.dtype = program, device, program.dtype
        self.batch = device.batch(program)
        self.cancelled = cancelled or threading.Event()
        self.executables: dict[Hashable, Executable] = {}
        self.launched: set[Hashable] = set()  # kernels, with their static arguments
        self._observing: dict[Hashable, Engine] = {}
        self._types: dict[type, DTypeLike] = {float: self.dtype, int: np.int32, bool: np.bool_}

    @cached_property
    def second_pass(self) -> "Engine":
        """For the cells that the usual program fails. A map then has a state that cannot underflow,
        and a flow a section for each cell."""
        program = self.program
        sturdy = program.choosing if isinstance(program, FlowProgram) else deepened(program)
        return Engine(sturdy, self.device, self.cancelled)

    @cached_property
    def implicit(self) -> "Engine":
        """For the cells of a flow that are stiff."""
        assert isinstance(self.program, FlowProgram)
        return Engine(self.program.implicit, self.device, self.cancelled)

    def field(self, sources: tuple[int, ...] = ()) -> "Engine":
        """For a flow's steady states. See `FieldProgram`."""
        assert isinstance(self.program, FlowProgram)
        if sources not in self._fields:
            program = FieldProgram(self.program, sources)
            self._fields[sources] = Engine(program, self.device, self.cancelled)
        return self._fields[sources]

    @cached_property
    def _fields(self) -> dict[tuple[int, ...], "Engine"]:
        return {}

    @cached_property
    def over_period(self) -> "Engine":
        """For the map over one period of its forcing, if it is forced."""
        program = over_period(self.program)
        return self if program is self.program else Engine(program, self.device, self.cancelled)

    def observing(self, model: Map, identity: Hashable) -> "Engine":
        """For the same map with more results, which that identity tells from any others. It takes
        the pass that this engine does."""
        if identity not in self._observing:
            own, found = (
                self.program,
                Engine(trace(model, self.dtype.name), self.device, self.cancelled),
            )
            if own.flow and own.flow.is_implicit:
                found = found.implicit
            if own.shallowest or (own.flow and own.flow.chooses_section):
                found = found.second_pass
            self._observing[identity] = found
        return self._observing[identity]

    def compute(
        self,
        kernel: Kernel,
        parameters: Column | None,
        per_cell: Sequence[Any],
        shared: Sequence[Any] = (),
        *,
        steps: int = 1,
        load: Load = Load.EVEN,
        **static: Hashable,
    ) -> Any:
        """The kernel's result for all cells, as new columns. With no parameters, it has no step."""
        task = Task(kernel, shared, static, steps, load)
        return self.launch(task, Operands(parameters, per_cell))

    def start(
        self,
        kernel: Kernel,
        parameters: Column,
        per_cell: Sequence[Any],
        shared: Sequence[Any] = (),
        *,
        steps: int = 1,
        **static: Hashable,
    ) -> "StagedBatch[Any]":
        """The kernel makes each cell's record, whose first field is its first `stage`."""
        task, queues = Task(kernel, shared, static, steps), self.device.queues(parameters.count)
        record = self.launch(task, Operands(parameters, per_cell), queues)
        return StagedBatch(self, parameters, record, queues)

    def run(
        self,
        kernel: Kernel,
        parameters: Values,
        per_cell: Sequence[Values],
        shared: Sequence[Any] = (),
        **options: Any,
    ) -> Any:
        """`compute` from NumPy arrays to NumPy arrays, for any number of cells."""
        parts = []
        for cells in self.batches(parameters.shape[-1]):
            given = [self.upload(array[..., cells]) for array in (parameters, *per_cell)]
            parts.append(self.fetch(self.compute(kernel, given[0], given[1:], shared, **options)))
        return joined(parts)

    def batches(self, count: int, weight: int = 1) -> list[slice]:
        """For cells that each need `weight` times the usual memory."""
        size = max(self.batch // weight, 1)
        return [slice(first, first + size) for first in range(0, max(count, 1), size)]

    def upload(self, array: Values) -> Column:
        if not len(array) and array.ndim == 2:  # a map without parameters still needs a row
            array = np.zeros((1, array.shape[1]))
        return self.device.upload(self._typed(array))

    def fetch(self, columns: Any) -> Any:
        """Any record of columns, as the same record of NumPy arrays."""
        return jax.tree.map(self.device.download, columns)

    def shrink(self, failed: int) -> None:
        """After a batch of so many cells ran out of memory."""
        self.device.release()
        if failed // 2 < LEAST_BATCH:
            raise UnfitError(f"it has no memory left, even for {failed} cells") from None
        if failed // 2 < self.batch:  # or else another thread has done so
            self.batch = failed // 2
            log.warning(
                "the device ran out of memory; going on with %d cells at a time.", self.batch
            )

    def launch(
        self,
        task: Task,
        operands: Operands,
        queues: Queues | None = None,
        chosen: Chosen | None = None,
        repeats: int | None = None,
    ) -> Any:
        """With `chosen`, those cells' records are updated in place."""
        routes, updates = queues is not None, chosen is not None
        key, arrays = self.describe(task, operands, routes, updates)
        if (executable := self.executables.get(key)) is None:
            tree = jax.tree.structure((*operands.records, tuple(task.shared)))
            shared = tuple(Layout(array.shape, array.dtype.name) for array in arrays)
            arguments = (tuple(task.static.items()), tree, operands.layouts, shared)
            call = Call(task.kernel, *arguments, task.load, routes, updates)
            executable = self.executables[key] = self.device.executable(self.program, call)
            self.launched.add((call.kernel, *call.static))
        (tree, layouts, _), count = executable.results, operands.count
        outputs = operands.updated if updates else Bundle(self.device.empty(layouts, count))
        if count:
            given = (operands.columns, arrays, outputs, chosen or Chosen(count))
            executable(Launch(*given, task.steps, self.cancelled, queues, repeats))
        return None if updates else tree.unflatten(outputs)

    def describe(
        self, task: Task, operands: Operands, routes: bool, updates: bool
    ) -> tuple[Hashable, list[Values]]:
        """A call's key among the `executables`, which is quicker to make than the `Call` itself;
        and its shared arguments as arrays."""
        leaves, tree = jax.tree.flatten(task.shared) if task.shared else ((), None)
        arrays = list(map(self._typed, leaves))
        kinds = [(array.shape, array.dtype) for array in arrays]
        form = (task.kernel, task.load, operands.form, routes, updates, tree)
        return (*form, *kinds, *task.static.items()), arrays

    def _typed(self, value: Any) -> Values:
        if type(value) in self._types:
            return np.array(value, self._types[type(value)])
        array = np.asarray(value)
        wanted = {"f": self.dtype, "b": array.dtype}.get(array.dtype.kind, np.int32)
        return np.asarray(array, wanted, order="C")


class _Request(NamedTuple):
    """The arguments of `StagedBatch.run`."""

    stage: int
    task: Task
    is_ranked: bool
    repeats: bool


class StagedBatch(Generic[Record]):
    """A batch of cells on their way through stages.

    Each cell has a record on the device, which begins with `stage`: the one that it waits for.
    A stage's kernel takes the record and returns it changed, with the next stage. A ranked stage,
    as uneven ones are by default, takes cells in the order of the record's second field, `rank`,
    so that a block's loops end together. The stage is an int8, and the rank an int16.

    Returning to the interpreter after each kernel would hold its lock for long, since the kernel
    has emptied the caches. So a device that can run stages by itself is given many stages at once.
    """

    def __init__(self, engine: Engine, parameters: Column, record: Record, queues: Queues) -> None:
        self.engine, self.parameters = engine, parameters
        self._record, self._queues = record, queues
        self._operands = Operands(parameters, (record,))
        self._deferred: list[_Request] = []

    @property
    def record(self) -> Record:
        self._run_deferred()
        return self._record

    def run(
        self,
        stage: int,
        kernel: Kernel,
        *shared: Any,
        steps: int = 1,
        load: Load = Load.EVEN,
        is_ranked: bool | None = None,
        repeats: bool = False,
        **static: Hashable,
    ) -> bool:
        """Take the cells that wait for this stage through its kernel; with `repeats`, until it has
        sent them all on. Returns False if it is known that no cell was waiting."""
        is_ranked = load is not Load.EVEN if is_ranked is None else is_ranked
        _, stages, ranks = self._operands.layouts[:3]
        if stages != ((), "int8") or (is_ranked and ranks != ((), "int16")):
            raise TypeError("a batch's record must begin with an int8 stage and an int16 rank")
        request = _Request(
            int(stage), Task(kernel, shared, static, steps, load), is_ranked, repeats
        )
        if self.engine.device.can_run_stages and len(self._deferred) < _MOST_DEFERRED:
            self._deferred.append(request)
            return True
        self._run_deferred()
        were_waiting = self._launch(request)
        while were_waiting and repeats and self._launch(request):
            pass
        return were_waiting

    def may_wait(self, stage: int) -> bool:
        """Says whether it is worth asking for a long run of stages that begins with this one. Only
        a device that runs stages by itself is asked, since `run` cannot tell for it."""
        if not self.engine.device.can_run_stages:
            return True
        self._run_deferred()
        return self._queues.take(stage, self._operands.columns[1], None).number > 0

    def _launch(self, request: _Request) -> bool:
        _, stages, ranks = self._operands.columns[:3]
        chosen = self._queues.take(request.stage, stages, ranks if request.is_ranked else None)
        if chosen.number:
            again = request.stage if request.repeats else None
            self.engine.launch(request.task, self._operands, self._queues, chosen, again)
        return chosen.number > 0

    def _run_deferred(self) -> None:
        """The device stops at a kernel that is not yet compiled, and after a second or so."""
        engine, requests, self._deferred = self.engine, self._deferred, []
        calls = list(map(self._stage_call, requests))
        while requests:
            done = engine.device.run_stages(engine.program, self._operands.columns, calls)
            del requests[:done], calls[:done]
            if requests and self._launch(requests[0]) and requests[0].repeats:
                calls[0] = self._stage_call(requests[0])
            else:
                del requests[:1], calls[:1]

    def _stage_call(self, request: _Request) -> StageCall:
        engine, (stage, task, is_ranked, repeats) = self.engine, request
        if (task.kernel, *task.static.items()) not in engine.launched:  # some are rarely needed
            return StageCall(stage, None, (), task.steps, is_ranked, repeats)
        key, arrays = engine.describe(task, self._operands, routes=True, updates=True)
        return StageCall(stage, engine.executables.get(key), arrays, task.steps, is_ranked, repeats)


def joined(parts: Sequence[Any]) -> Any:
    """Like records of NumPy arrays, as one for all their cells."""
    return jax.tree.map(lambda *each: np.concatenate(each, -1), *parts) if parts[1:] else parts[0]
