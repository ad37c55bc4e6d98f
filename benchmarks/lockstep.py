"""Counting the steps of the map that a GPU would take, from the launches of a real scan.

A kernel is interpreted with two counters added: one for its steps of the map, and one for the tests
of loops whose length is not compiled in, at each of which XLA waits for the host. The counted
kernel then gets each launch's own cells, in the launch's own order:

- on OpenCL, where each thread counts only what its cell needs;
- in lockstep, in warps of 32 cells or in XLA's blocks, which last as long as their slowest cell.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scanner.backend import choosing
from scanner.backend.engine import Engine, Operands, Task
from scanner.backend.host import Host
from scanner.backend.kernels import Load
from scanner.backend.llvm import executable
from scanner.backend.opencl import discovery
from scanner.backend.opencl.checking import Check
from scanner.backend.opencl.device import opened
from scanner.backend.opencl.pace import Pace
from scanner.backend.xla import device as xla
from scanner.backend.xla import runtime

WARP = 32
_launch, _block, _is_due = Engine.launch, executable._block, Check.is_due


def _interpret(closed, arguments, tally):
    """The results, and the tally of (steps, waits) after them."""
    known = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    known |= zip(closed.jaxpr.invars, arguments, strict=True)

    def read(atom):
        return atom.val if hasattr(atom, "val") else known[atom]

    for equation in closed.jaxpr.eqns:
        primitive, given, values = (
            equation.primitive,
            equation.params,
            [*map(read, equation.invars)],
        )
        if primitive.name in ("while", "scan"):
            results, tally = _loop(equation, values, tally)
        else:
            tally = (tally[0] + (given.get("name") == "map_step"), tally[1])
            results = primitive.bind(*values, **primitive.get_bind_params(given))
        known |= zip(
            equation.outvars, results if primitive.multiple_results else [results], strict=True
        )
    return [*map(read, closed.jaxpr.outvars)], tally


def _loop(equation, values, tally):
    given, fixed = equation.params, len(values) - len(equation.outvars)
    tested, is_scan = given.get("cond_nconsts", 0), equation.primitive.name == "scan"

    def turn(carry):
        body = given["jaxpr" if is_scan else "body_jaxpr"]
        results, (steps, waits) = _interpret(body, [*values[tested:fixed], *carry[0]], carry[1])
        return results, (steps, waits + (not is_scan))

    def goes_on(carry):
        return _interpret(given["cond_jaxpr"], [*values[:tested], *carry[0]], carry[1])[0][0]

    if is_scan:
        return lax.fori_loop(0, given["length"], lambda _, c: turn(c), (values[fixed:], tally))
    return lax.while_loop(goes_on, turn, (values[fixed:], (tally[0], tally[1] + 1)))


def counted(step, *arguments, kernel, static):
    """A kernel that gives, for each cell, the steps and the waits of its block."""
    inner = step._step

    def map_step(state, prepared):  # under this name, the interpreter finds it
        return inner(state, prepared)

    step._step = jax.jit(map_step)
    traced = jax.make_jaxpr(lambda: kernel(step, *arguments, **dict(static)) and None)()
    _, tally = _interpret(traced, [], (jnp.int32(0), jnp.int32(0)))
    return jnp.stack([jnp.full_like(step.parameters[0], count) for count in tally])


class Counts:
    """Steps by kernel. `longest` adds up each OpenCL launch's slowest warp."""

    def __init__(self):
        self.needed, self.launched, self.longest = Counter(), Counter(), Counter()
        self.waits = Counter()

    @property
    def waste(self):
        return self.launched.total() / self.needed.total()

    def add(self, engine, kernel, arguments, static, steps, load, queues, chosen, repeats):
        parameters, per_cell, shared = arguments
        places = _places(engine, parameters.count, queues, chosen)
        cells = _pick(engine.fetch((parameters, tuple(per_cell))), places)
        name, options = kernel.__name__, {"kernel": kernel, "static": tuple(static.items())}
        threads = Engine(engine.program, opened(discovery.cpus()[0], False))
        warps = Engine(engine.program, Host(is_portable=True))

        def run(on, cells, kernel=counted, load=Load.EVEN, static=options):
            given = jax.tree.map(lambda a: on.device.upload(np.ascontiguousarray(a)), cells)
            columns = _launch(on, Task(kernel, shared, static, steps, load), Operands(*given))
            return on.fetch(columns)

        if engine.device.backend == "xla" and load is not Load.SLOW:
            self.needed[name] += run(threads, cells)[0].sum()
            tally = run(engine, cells, load=load)
            for first, width in xla.cover(places.size, load):
                self.launched[name] += width * tally[0, first]
                self.waits[name] += int(tally[1, first])
            return
        # A thread repeats a stage while its cell stays there, and its warp waits for it. So does
        # a CPU's block, which XLA hands the stage to; it is narrower, so this counts against it.
        warp, lengths = np.arange(places.size) // WARP, np.zeros(places.size // WARP + 1)
        while True:
            self.needed[name] += run(threads, cells)[0].sum()
            live, firsts, sizes = np.unique(warp, return_index=True, return_counts=True)
            lanes = firsts[:, None] + np.minimum(np.arange(WARP), sizes[:, None] - 1)
            lengths[live] += run(warps, _pick(cells, lanes.ravel()))[0, ::WARP]
            if repeats is None:
                break
            record = run(warps, cells, kernel, load, static)
            record = jax.tree.map(lambda new, old: new.astype(old.dtype), record, cells[1][0])
            (stay,) = np.nonzero(record.stage == repeats)
            cells, warp = _pick((cells[0], (record,)), stay), warp[stay]
            if not stay.size:
                break
        self.launched[name] += WARP * lengths.sum()
        self.longest[name] += lengths.max()


def _pick(arrays, places):
    return jax.tree.map(lambda array: array[..., places], arrays)


def _places(engine, count, queues, chosen):
    if chosen is None:
        return np.arange(count)
    if engine.device.backend == "xla":
        return np.asarray(chosen.places)[: chosen.number]
    stage, head = chosen.places
    ring = engine.device.get(queues.cells, (stage + 1, queues.length), np.uint32)[stage]
    return ring.take(head + np.arange(chosen.number), mode="wrap").astype(int)


def on_gpu_path(backend):
    """Scans take this back end's GPU path, with a GPU's tiles, but on the CPU."""
    device = (
        xla.XlaDevice(runtime.cpu()) if backend == "xla" else opened(discovery.cpus()[0], False)
    )
    stack = ExitStack()
    stack.enter_context(patch.object(choosing, "alternatives", lambda *_: iter([[device]])))
    stack.enter_context(patch.multiple(device, is_gpu=True, memory=2**34, threads=1))
    # A CPU is so slow that it would have every launch split for a watchdog.
    stack.enter_context(patch.multiple(Pace, threads=lambda *_: 2**31, budget=lambda *_: 2**30))
    return stack


@contextmanager
def counting():
    counts = Counts()

    def launch(engine, task, operands, queues=None, chosen=None, again=None):
        if operands.records[0] is not None and task.kernel.__name__ != "begin":
            arguments = (*operands.records, task.shared)
            counts.add(engine, task.kernel, arguments, *task[2:], queues, chosen, again)
        return _launch(engine, task, operands, queues, chosen, again)

    def block(program, call, *others):
        usual = _block(program, call, *others)
        return usual._replace(vectors=WARP // usual.lanes) if call.kernel is counted else usual

    def is_due(check, cells):  # a thread's count is not a block's
        return check._call.kernel is not counted and _is_due(check, cells)

    with (
        patch.object(Engine, "launch", launch),
        patch.object(executable, "_block", block),
        patch.object(Check, "is_due", is_due),
    ):
        yield counts
