"""Printing a kernel in OpenCL C 1.2.

A thread finds its cell in a queue, reads that cell's numbers straight from their columns, writes
the results back, and adds the cell to the queue of its next stage. So live cells are packed into
full warps while their data stay where they are.

A thread can pause in any loop (see pausing.py). `paused` then holds that loop's number. In the next
launch the thread passes over the code before that loop, loading values in place of computing them.
OpenCL forbids the plainer way, which is a jump into the loop.

Being able to resume costs registers, and a tenth more instructions in a map's step. So it is
compiled in only with MAY_PAUSE. Without that, a thread that runs out of budget gives up.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

from scanner.backend.engine import DONE
from scanner.backend.ir.form import (
    Invocation,
    Loop,
    Statement,
    Store,
    Subroutine,
    Value,
    stored_as,
    walk,
)
from scanner.backend.ir.placing import Translated
from scanner.backend.kernels import Call, Layout, Load, Results
from scanner.backend.opencl.expressions import (
    TYPES,
    WARP,
    entry,
    expression,
    from_bits,
    literal,
    to_bits,
)
from scanner.backend.opencl.pausing import RESERVED_SLOTS, Pauses, can_pause, cost_of, step_cost_of

SAMPLED = 64  # one thread in so many adds the instructions that it has spent to the tally,
TALLY_UNIT = 16  # in units of so many

# Every kernel's first arguments. Its columns and its shared values follow.
_CONTROLS = (
    "uint first",  # this launch takes the chosen cells from `first` up to `stop`
    "uint stop",
    "int budget",  # of instructions, for each thread
    "int resumes",  # whether the threads go on from the launch before
    "__global ulong *scratch",  # a row for each thread, of what it saves when it pauses
    "__global char *workspace",  # the work arrays of all threads
    "__global uint *tally",  # of the threads that paused, and of the instructions spent
    "uint cells",  # in each column
    "int queue",  # that they wait in, or -1 if all cells are chosen
    "uint head",  # the place there of the first one
    "int reserve",  # a thread goes on with a cell that stays in this stage, while so much is left
    "uint zero",  # see _TURN
    "uint ring",  # each queue's length, a power of two
    "__global uint *queues",
    "__global uint *tails",
    "uint witnesses",  # so many cells, `spacing` apart, copy their numbers to `witness`
    "uint spacing",
    "__global {real} *witness",
    "__global const char *tables",
)
_BEFORE = """\
    const uint place = first + get_global_id(0);
    if (place >= stop) return;
    __global ulong *const saved = scratch + get_global_id(0) * {slots};
    const uint lane = get_global_id(0) % {warp};
    __global char *const work = workspace + (get_global_id(0) - lane) * {work};
    int paused = 0, turn = 1, left = budget;
    if (MAY_PAUSE && resumes) {{
        paused = saved[0], turn = saved[1];
        if (!paused) return;
    }}
    const size_t cell = queue < 0 ? place : queues[(size_t)queue * ring + ((head + place) & (ring - 1))];
    const size_t pitch = cells;
    const uint seat = place % spacing ? witnesses : place / spacing;"""  # noqa: E501
# A compiler would work every address out once, and hold them all in registers through the loops.
# Adding a zero that it does not know hides that the addresses repeat.
_TURN = """\
    for (;; turn++) {
        const size_t source = cell + (zero & turn), target = cell + (zero & ~turn);"""
_AFTER = f"""\
    }}
    if (get_global_id(0) % {SAMPLED} == 0) atomic_add(tally + 1, (budget - left) / {TALLY_UNIT});
    if (MAY_PAUSE) saved[0] = paused, saved[1] = turn;
    if (paused) {{
        atomic_inc(tally);
        return;
    }}"""
_ROUTING = """\
    const int next = {stages}[cell];
    if (next != {done}) queues[(size_t)next * ring + (atomic_inc(tails + next) & (ring - 1))] = cell;"""  # noqa: E501


class Source(NamedTuple):
    code: str
    name: str
    reads: tuple[int, ...]  # the call's per-cell arguments that it uses
    columns: tuple[int, ...]  # that it takes, numbered through those arguments and then the results
    results: Results
    slots: int  # in a thread's row of the scratch memory
    cost: int  # in instructions, outside its loops
    step_cost: int  # of one turn of its costliest nest of loops
    work: int  # the bytes of a thread's work arrays
    tables: bytes

    def text(self, *, may_pause: bool) -> str:
        return f"#define MAY_PAUSE {may_pause:d}\n{self.code}"


def print_kernel(kernel: Translated, call: Call, results: Results, real: str) -> Source:
    body = kernel.body
    loads = (s for s in walk(body) if isinstance(s, Value) and s.loads_from("argument"))
    reads = tuple(sorted({load.detail.number for load in loads}))
    first_result = 1 if call.updates else len(call.per_cell)
    layouts = call.per_cell if call.updates else (*call.per_cell, *results.layouts)
    written = [first_result + place for place in results.written]
    columns = tuple(sorted({*reads, *written, *([first_result] if call.routes else [])}))
    stages, name = f"column{first_result}", f"scanner_{call.name}"

    arguments = [control.format(real=TYPES[real]) for control in _CONTROLS]
    arguments += [f"__global {TYPES[stored_as(layouts[at].dtype)]} *column{at}" for at in columns]
    for at, (shape, dtype) in enumerate(call.shared):
        kind = TYPES[stored_as(dtype)]
        arguments.append(f"__global const {kind} *shared{at}" if shape else f"{kind} shared{at}")
    shown = [(at, layouts[at]) for at in reads], [(at, layouts[at]) for at in written]
    pauses = Pauses(body)
    slots, cost = RESERVED_SLOTS + len(pauses.slots), cost_of(body)
    lines = ["#pragma OPENCL FP_CONTRACT OFF"]  # products have been fused already, as on the CPU
    if real == "float64":
        lines.append("#pragma OPENCL EXTENSION cl_khr_fp64 : enable")
    printer = _Printer(call, written, pauses)
    for subroutine in kernel.subroutines:
        lines += printer.subroutine(subroutine)
    turn = [
        *_witnessing(shown[0], 0, "source"),
        *printer.block(body, None),
        *_witnessing(shown[1], sum(layout.rows for _, layout in shown[0]), "target"),
        f"left -= {cost};",
    ]
    if call.updates and call.load is not Load.EVEN:
        turn.append(f"if (left < reserve || {stages}[target] != queue) break;")
    else:
        turn.append("break;")
    lines += [
        f"__kernel void {name}(\n    " + ",\n    ".join(arguments) + ")\n{",
        _BEFORE.format(slots=slots, warp=WARP, work=kernel.work),
        _TURN,
        *_indented(_indented(turn)),
        _AFTER,
    ]
    if call.routes:
        lines.append(_ROUTING.format(stages=stages, done=DONE))
    code = "\n".join([*lines, "}"])
    return Source(
        code,
        name,
        reads,
        columns,
        results,
        slots,
        cost,
        step_cost_of(body),
        kernel.work,
        kernel.tables,
    )


def _indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)


def _braced(head: str, lines: Iterable[str]) -> list[str]:
    return [f"{head} {{", *_indented(lines), "}"]


def _witnessing(columns: list[tuple[int, Layout]], row: int, cell: str) -> list[str]:
    lines = []
    for at, layout in columns:
        number = f"column{at}[row * pitch + {cell}]"
        lines.append(f"for (uint row = 0; row < {layout.rows}; row++)")
        lines.append(f"    witness[({row} + row) * witnesses + seat] = {number};")
        row += layout.rows
    return _braced("if (turn == 1 && !paused && seat < witnesses)", lines)


class _Exit(NamedTuple):
    """The place in a loop where it ends unless `goes_on` holds."""

    goes_on: Value


class _Printer:
    def __init__(self, call: Call, written: list[int], pauses: Pauses) -> None:
        self._call, self._written, self._pauses = call, written, pauses
        self._numbers = count()
        self._names: dict[Value, str] = {}
        self._pieces: dict[Subroutine, list[str]] = {}

    def subroutine(self, subroutine: Subroutine) -> Iterator[str]:
        names = self._pieces[subroutine] = [
            f"piece{next(self._numbers)}" for _ in subroutine.pieces
        ]
        for name, piece in zip(names, subroutine.pieces, strict=True):
            frame = "__global char *work, uint lane, __global const char *tables"
            yield from _braced(f"__attribute__((noinline)) void {name}({frame})", self._run(piece))

    def block(self, statements: list[Statement], owner: Loop | None) -> Iterator[str]:
        """Prints a kernel's body, or one turn of the loop `owner`."""
        items: list[Statement | _Exit] = list(statements)
        if owner:
            items.insert(len(owner.test), _Exit(owner.goes_on))
        run: list[Statement | _Exit] = []
        for item in items:
            if can_pause(item):
                yield from self._before(item, run)
                yield from self._loop(item)
                run = []
            else:
                run.append(item)
        yield from self._run(run)

    def _before(self, loop: Loop, run: list[Statement | _Exit]) -> Iterator[str]:
        """Prints the statements that lead to a loop, which a thread that resumes passes over."""
        fixed, across = self._pauses.fixed, set(self._pauses.across[loop])
        yield from self._run([item for item in run if item in fixed])
        made = (x for item in run for x in (item.carried if isinstance(item, Loop) else [item]))
        kept = [x for x in made if isinstance(x, Value) and x in across] + loop.carried
        yield from (f"{self._declare(value)};" for value in kept)
        lines = list(self._run([item for item in run if item not in fixed]))
        for carried, first in zip(loop.carried, loop.first, strict=True):
            lines.append(f"{self._name(carried)} = {self._name(first)};")
        yield from _braced("if (!paused)", lines)
        yield from _braced("else", map(self._load, kept))

    def _loop(self, loop: Loop) -> list[str]:
        numbers, statements = self._pauses.numbers[loop], [*loop.test, *loop.body]
        turn = [*self.block(statements, loop), *self._carrying(loop)]
        turn += _braced(
            f"if ((left -= {cost_of(statements)}) < 0)",
            [*self._saving(loop.carried), f"paused = {numbers.start};", "break;"],
        )
        lines = [
            f"if (paused == {numbers.start}) paused = 0;",
            *_braced("for (;;)", turn),
            *_braced("if (paused)", [*self._saving(self._pauses.across[loop]), "break;"]),
        ]
        return _braced(f"if (paused < {numbers.stop})", lines)

    def _carrying(self, loop: Loop) -> Iterator[str]:
        """Takes two passes, since one variable may take another's old value."""
        for place, value in enumerate(loop.following):
            yield f"const {TYPES[value.element]} next{place} = {self._name(value)};"
        for place, carried in enumerate(loop.carried):
            yield f"{self._name(carried)} = next{place};"

    def _run(self, items: Sequence[Statement | _Exit]) -> Iterator[str]:
        """Prints statements among which no thread can pause."""
        for item in items:
            if not isinstance(item, Loop):
                yield self._statement(item)
                continue
            for carried, first in zip(item.carried, item.first, strict=True):
                yield f"{self._names.get(carried) or self._declare(carried)} = {self._name(first)};"
            turn = [
                *self._run([*item.test, _Exit(item.goes_on), *item.body]),
                *self._carrying(item),
            ]
            yield "#pragma unroll 1"
            yield from _braced("for (;;)", turn)

    def _statement(self, item: Value | Store | Invocation | _Exit) -> str:
        if isinstance(item, _Exit):
            return f"if (!{self._name(item.goes_on)}) break;"
        if isinstance(item, Invocation):
            frame = f"work + {item.memory.number * WARP}, lane, tables + {item.tables.number}"
            return " ".join(f"{name}({frame});" for name in self._pieces[item.subroutine])
        given = list(map(self._name, item.operands))
        if isinstance(item, Store) and item.memory.kind == "result":
            column = self._written[item.memory.number]
            return f"column{column}[{given[0]} * pitch + target] = {given[1]};"
        if isinstance(item, Store):
            return f"{entry(item.memory, given[0])} = {given[1]};"
        # Clang tries to evaluate a const, in a time that doubles with each link of a chain.
        target = self._names.get(item) or self._declare(item)
        return f"{target} = {expression(item, given, self._call.shared)};"

    def _saving(self, values: list[Value]) -> list[str]:
        slots = self._pauses.slots
        lines = (f"saved[{slots[x]}] = {to_bits(self._name(x), x.element)};" for x in values)
        return _braced("if (MAY_PAUSE)", lines)

    def _load(self, value: Value) -> str:
        slot = f"saved[{self._pauses.slots[value]}]"
        return f"{self._name(value)} = {from_bits(slot, value.element)};"

    def _declare(self, value: Value) -> str:
        self._names[value] = f"v{next(self._numbers)}"
        return f"{TYPES[value.element]} {self._names[value]}"

    def _name(self, value: Value) -> str:
        return literal(value) if value.is_constant else self._names[value]
