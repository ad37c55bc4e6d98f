"""Running one map's kernels on one device. The host schedules, and the cells' data stay there."""

import logging
import threading
from collections.abc import Hashable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from scanner.backend.device import LEAST_BATCH, Chosen, Column, Device, Launch, Queues
from scanner.backend.kernels import Call, Kernel, Layout, Load
from scanner.compiler import Program
from scanner.errors import ScannerError

log = logging.getLogger(__name__)

Record = TypeVar("Record")

DONE = 0  # the stage of a cell that waits for nothing


class Engine:
    """In each method, `shared` is the same for all cells and `static` is compiled in. `steps`
    bounds the map's steps for one cell, so that a device can keep its launches short."""

    def __init__(
        self, program: Program, device: Device, cancelled: threading.Event | None = None
    ) -> None:
        self.program, self.device, self.dtype = program, device, program.dtype
        self.batch = device.batch(program)
        self.cancelled = cancelled or threading.Event()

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
        return self.launch(kernel, (parameters, per_cell, shared), static, steps, load)

    def start(
        self,
        kernel: Kernel,
        parameters: Column,
        per_cell: Sequence[Any],
        shared: Sequence[Any] = (),
        *,
        steps: int = 1,
        **static: Hashable,
    ) -> "Flow[Any]":
        """The kernel makes each cell's record, whose first field is its first `stage`."""
        queues = self.device.queues(parameters.count)
        arguments = (parameters, per_cell, shared)
        record = self.launch(kernel, arguments, static, steps, Load.EVEN, queues)
        return Flow(self, parameters, record, queues)

    def run(
        self,
        kernel: Kernel,
        parameters: NDArray[Any],
        per_cell: Sequence[NDArray[Any]],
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

    def upload(self, array: NDArray[Any]) -> Column:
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
            raise ScannerError(
                f"{self.device.name} has no memory left, even for {failed} cells. "
                "End the other programs that use it, or choose another device."
            ) from None
        if failed // 2 < self.batch:  # or else another thread has done so
            self.batch = failed // 2
            log.warning(
                "the device ran out of memory; going on with %d cells at a time.", self.batch
            )

    def launch(
        self,
        kernel: Kernel,
        arguments: tuple[Column | None, Sequence[Any], Sequence[Any]],
        static: dict[str, Hashable],
        steps: int,
        load: Load,
        queues: Queues | None = None,
        chosen: Chosen | None = None,
        repeats: int | None = None,
    ) -> Any:
        """With `chosen`, those cells' records are updated in place."""
        parameters, per_cell, given = arguments
        leaves, tree = jax.tree.flatten((parameters, tuple(per_cell), tuple(given)))
        inputs = [leaf for leaf in leaves if isinstance(leaf, Column)]
        shared, count = [self._typed(leaf) for leaf in leaves[len(inputs) :]], inputs[0].count
        if any(column.count != count for column in inputs):  # it would read past the end
            raise ValueError("a kernel's arrays must all hold the same cells")
        call = Call(
            kernel,
            tuple(static.items()),
            tree,
            tuple(column.layout for column in inputs),
            tuple(Layout(value.shape, _NAMES[value.dtype]) for value in shared),
            load,
            routes=queues is not None,
            updates=chosen is not None,
        )
        executable = self.device.executable(self.program, call)
        skeleton, layouts, _ = executable.results
        outputs = inputs[1:] if chosen else self.device.empty(layouts, count)
        if count:
            cells = chosen or Chosen(count)
            executable(
                Launch(inputs, shared, outputs, cells, steps, self.cancelled, queues, repeats)
            )
        return None if chosen else jax.tree.map(outputs.__getitem__, skeleton)

    def _typed(self, value: Any) -> NDArray[Any]:
        array = np.asarray(value)
        wanted = {"f": self.dtype, "b": array.dtype}.get(array.dtype.kind, np.int32)
        return np.asarray(array, wanted, order="C")


# NumPy works a type's name out anew each time, in Python.
_NAMES = {np.dtype(name): name for name in ("float64", "float32", "int32", "bool")}


class Flow(Generic[Record]):
    """A batch of cells on their way through stages.

    Each cell has a record on the device, which begins with `stage`: the one that it waits for.
    A stage's kernel takes the record and returns it changed, with the next stage. A ranked stage,
    as uneven ones are by default, takes cells in the order of the record's second field, `rank`,
    so that a block's loops end together.
    """

    def __init__(self, engine: Engine, parameters: Column, record: Record, queues: Queues) -> None:
        self.engine, self.parameters, self.record, self._queues = engine, parameters, record, queues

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
    ) -> int:
        """Take the cells that wait for this stage through its kernel. Returns their number."""
        record: Any = self.record
        ranks = record.rank if (load is not Load.EVEN if is_ranked is None else is_ranked) else None
        chosen = self._queues.take(stage, record.stage, ranks)
        if chosen.number:
            arguments, again = (self.parameters, (record,), shared), int(stage) if repeats else None
            self.engine.launch(kernel, arguments, static, steps, load, self._queues, chosen, again)
        return chosen.number

    def drain(self, stage: int, kernel: Kernel, *shared: Any, **options: Any) -> None:
        """`run`, until the kernel has sent every cell on to another stage."""
        while self.run(stage, kernel, *shared, repeats=True, **options):
            pass


def joined(parts: Sequence[Any]) -> Any:
    """Like records of NumPy arrays, as one for all their cells."""
    return jax.tree.map(lambda *each: np.concatenate(each, -1), *parts) if parts[1:] else parts[0]
