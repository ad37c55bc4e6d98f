"""XLA's kernels on the CPU, between NumPy arrays."""

import threading

import numpy as np

from scanner.backend import meter
from scanner.backend.block_map import Style
from scanner.backend.compiler import Program
from scanner.backend.device import Launch, as_array
from scanner.backend.kernels import Call, Load, row_count, spans
from scanner.backend.states import MOST_SEPARATE_VARIABLES
from scanner.backend.xla import runtime
from scanner.backend.xla.blocks import Blocks, Plan

_STYLE = Style(polynomials=True, flushes=True, in_lockstep=True)
_OPTIONS = (("xla_cpu_prefer_vector_width", 512),)
_MANY_OPERATIONS = 150
_JACOBIAN_ENTRIES = 2**20  # in a call
_BLOCKS = 65  # with 64, the rows of a call would all compete for the same cache lines


def _plan(program: Program, load: Load) -> Plan:
    """A block stays in the first-level cache for all its steps. Wider ones are slower."""
    dimension = len(program.circles)
    is_large = dimension > MOST_SEPARATE_VARIABLES or program.operations > _MANY_OPERATIONS
    cells = max(8, _JACOBIAN_ENTRIES // dimension**2)
    # Left to XLA's runtime, each operation has a fixed cost that a wider block spreads.
    block = (
        min(256 if is_large else 64, cells) if load is Load.EVEN else min(32, max(8, cells // 8))
    )
    blocks = 1 if load is Load.FEW else max(1, min(_BLOCKS, cells // block))
    return Plan(_STYLE, block, blocks, not is_large, _OPTIONS)


class OnHost:
    def __init__(self, program: Program, call: Call, reason: str = "") -> None:
        self.reason = reason  # why it is not native code
        self._blocks = Blocks(program, call, runtime.cpu(), _plan(program, call.load))
        self.results, self._dtype = self._blocks.results, program.dtype

    def __call__(self, launch: Launch) -> None:
        blocks, (count, places) = self._blocks, launch.cells
        block, capacity = blocks.plan.block, blocks.plan.block * blocks.plan.blocks
        read = [launch.inputs[place] for place in blocks.reads]
        written = [launch.outputs[place] for place in self.results.written]
        packed = np.empty((row_count(blocks.read), capacity), self._dtype)
        for first in range(0, count, capacity):
            launch.stop_if_cancelled()
            size = min(capacity, count - first)
            cells = slice(first, first + size) if places is None else places[first : first + size]
            for span, column in zip(spans(blocks.read), read, strict=True):
                packed[span, :size] = as_array(column).reshape(-1, column.count)[:, cells]
            # Copies of a real cell never keep a block's loop running longer than it would.
            packed[:, size : size + -size % block] = packed[:, size - 1 : size]
            with blocks.context(), meter.launching(threading.get_ident()):
                found = np.asarray(blocks(packed, launch.shared, size))
            with np.errstate(invalid="ignore"):
                for span, column in zip(spans(blocks.written), written, strict=True):
                    as_array(column).reshape(-1, column.count)[:, cells] = found[span, :size]
