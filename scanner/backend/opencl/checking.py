"""Comparing a kernel with the CPU's when it is first used on a device.

A few hundred cells of a real launch keep copies of what they read and wrote, and the CPU computes
them again. Both run the same instructions, so in float64 they normally agree to the last bit. But a
driver has its own library functions, and chaos amplifies any rounding. So a number need only agree
in half its digits. Where it does not, the CPU also computes from inputs nudged by a few roundings,
and the number is only held to the digits that survive. The margins are wide on purpose: the check
is for a miscompiled kernel, which is wrong in most cells and in the first digit.
"""

import threading
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from scanner.backend.cache import keep, recall
from scanner.backend.compiler import Program
from scanner.backend.device import Bundle, Chosen, Launch, UnfitError
from scanner.backend.host import Host
from scanner.backend.kernels import Call, row_count, unpack
from scanner.backend.opencl.printing import Source
from scanner.common.arrays import Values

WITNESSES = 256
_NUDGES, _NUDGE = 4, 8  # runs, and the roundings by which each may move an input
_MARGIN = 100  # times the furthest that a nudge moved the result
# A tie that rounding decides can survive every nudge by chance, and fall the other way here.
_ALLOWED_SHARE, _ALLOWED_CELLS = 0.05, 1


class Check:
    def __init__(self, program: Program, call: Call, source: Source, identity: str) -> None:
        self._program, self._call, self._source = program, call, source
        self._identity, self._lock = f"checked {identity}", threading.Lock()
        self._read = [call.per_cell[place] for place in source.reads]
        self.layouts = self._read + [source.results.layouts[at] for at in source.results.written]
        self._failure, self._cells = "", 0
        with suppress(LookupError):
            self._cells = recall(self._identity)

    def is_due(self, cells: int) -> bool:
        """A check of a few cells is made again when many more are at hand."""
        return bool(self._failure) or min(cells, WITNESSES) > 4 * self._cells

    def make(self, launch: Launch, witnessed: Callable[[int], Values]) -> None:
        """Launches through `witnessed`. Other threads wait for the verdict."""
        with self._lock:
            if not self._failure:
                count = min(launch.cells.number, WITNESSES)
                wrong = self._disagreeing(launch, witnessed(count))
                if wrong <= _ALLOWED_SHARE * count + _ALLOWED_CELLS and wrong < count:
                    self._cells = max(self._cells, count)
                    keep(self._identity, self._cells)
                    return
                self._failure = (
                    f"its kernel '{self._call.name}' disagrees with the CPU "
                    f"in {wrong} of {count} cells"
                )
            raise UnfitError(self._failure)

    def _disagreeing(self, launch: Launch, witness: Values) -> int:
        read, found = np.split(witness, [row_count(self._read)])
        rounding, random = np.finfo(witness.dtype).eps, np.random.default_rng(0)
        with np.errstate(all="ignore"):
            wanted = self._on_cpu(launch, unpack(read, self._read))
            gaps = _gaps(found, wanted)
            allowed = np.sqrt(rounding) * np.nan_to_num(np.abs(wanted), posinf=0) + 1e3 * rounding
            is_firm = np.ones(witness.shape[1], bool)
            is_whole = np.array([x.dtype[0] != "f" for x in self.layouts for _ in range(x.rows)])
            for _ in range(_NUDGES if (gaps > allowed).any() else 0):
                factors = 1 + _NUDGE * rounding * random.uniform(-1, 1, read.shape)
                nudged = read * np.where(is_whole[: len(read), None], 1, factors)
                moves = _gaps(self._on_cpu(launch, unpack(nudged, self._read)), wanted)
                allowed = np.maximum(allowed, _MARGIN * moves)
                is_firm &= ~moves[is_whole[len(read) :]].any(axis=0)  # no decision changed
        return int(((gaps > allowed).any(axis=0) & is_firm).sum())

    def _on_cpu(self, launch: Launch, read: list[Values]) -> Values:
        host, call, count = Host(is_portable=True), self._call, min(launch.cells.number, WITNESSES)
        arrays = [np.zeros((*shape, count), dtype) for shape, dtype in call.per_cell]
        for place, array in zip(self._source.reads, read, strict=True):
            arrays[place] = np.ascontiguousarray(array)
        inputs, results = Bundle(map(host.upload, arrays)), self._source.results
        outputs = Bundle(inputs[1:] if call.updates else host.empty(results.layouts, count))
        again = launch._replace(inputs=inputs, outputs=outputs, cells=Chosen(count), repeats=None)
        host.executable(self._program, call)(again)
        rows = [host.download(outputs[place]).reshape(-1, count) for place in results.written]
        return np.concatenate(rows, dtype=self._program.dtype)


def _gaps(one: Values, other: Values) -> Values:
    """0 between equal infinities or two NaN, and infinite where only one is finite."""
    is_same = (one == other) | (np.isnan(one) & np.isnan(other))
    return np.where(is_same, 0, np.nan_to_num(np.abs(one - other), nan=np.inf, posinf=np.inf))
