"""Keeping finished branches and curves in the cache, so that a search can go on after a break.

A search always takes the same course. So when it is run again it comes to the same starts, and
finds in the cache whatever it had finished from them.
"""

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from scanner.analysis.bifurcation.sharing import packed, unpacked
from scanner.backend.cache import keep, recall
from scanner.backend.compiler import Program
from scanner.job import axes
from scanner.job.job import Job

if TYPE_CHECKING:
    from scanner.analysis.bifurcation.continuation import Node

Found = TypeVar("Found")

_WORTH_KEEPING = {"nodes": 0.25}  # seconds; a curve is kept however brief it was


def identity_of(job: Job, program: Program, *more: object) -> str | None:
    """Tells the equations of a search from all others. An opaque model has none."""
    if program.is_opaque:
        return None
    model = job.model
    ranges = [(axis.name, axis.at(np.array([0, 0.5, 1])).tolist()) for axis in job.axes]
    definitions = [(name, expression.canonical) for name, expression in job.definitions.items()]
    names = (model.variables, model.parameters, model.circles, model.neutral, model.aims)
    return _digest(_sources(), program.digest, ranges, definitions, names, *more)


def kept(what: str, start: "Node", find: Callable[[], Found]) -> Found:
    """Returns what `find` makes of this start, which must be all that it depends on."""
    cycles, condition = start.cycles, start.condition
    if not (stepper := cycles.stepper).identity:
        return find()
    key = _digest(
        *(what, stepper.identity, cycles.spectra.rate, stepper.job.settings("paradox")),
        *(type(condition).__name__, *(getattr(condition, x.name) for x in fields(condition)[1:])),
        *(cycles.period, cycles.alive, cycles.sides, start.point, start.tangent, start.orientation),
    )
    with suppress(LookupError):
        return unpacked(recall(key), stepper)
    began, found = time.perf_counter(), find()
    if time.perf_counter() - began > _WORTH_KEEPING.get(what, 0):
        keep(key, packed(found, stepper))
    return found


def _digest(*parts: Any) -> str:
    exact = [part.tobytes() if isinstance(part, np.ndarray) else part for part in parts]
    return hashlib.sha256(repr(exact).encode()).hexdigest()


@cache
def _sources() -> str:
    """The cache itself knows only the code that a scan's kernels can hold."""
    paths = [*sorted(Path(__file__).parent.rglob("*.py")), Path(axes.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
