"""The native loops that feed every kernel, with no need of the interpreter.

`run` gathers a group of cells into a buffer, calls the kernel, and scatters the results.
`run_stages` takes a batch through a list of stages. For each it lists the cells that wait, ranks
them, and runs.
"""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

GROUP = 384  # the most cells that are gathered at once. It is a multiple of every block.
_SIZES = (8, 4, 2, 1)
_PACK = 8  # cells
_RANKS = 256  # higher ones count as the highest
_FLAGS = 64  # cells whose stages are compared at once. Their column is padded to so many.

_KERNEL = (
    "ptr %kernel",
    "i64 %block",  # its cells in lockstep
    "i64 %group_size",  # in cells: as many as stay in the cache
    "i64 %buffer_pitch",  # the bytes from one row of the buffer to the next
    "ptr %rows",  # for each number of a cell: its column, its row there, and its size in bytes
    "i64 %reads",  # so many rows are read, and the rest written
    "i64 %all_rows",
    "ptr %shared",
)
_BATCH = (
    "ptr %columns",  # their addresses
    "i64 %length",  # of a column's row, in cells
    "ptr %buffer",
)
_CELLS = (
    "ptr %places",  # the cells are places[first:stop]; or if it is null, those from first to stop
    "i64 %first",
    "i64 %stop",
)
_STAGE_CALL = (*_KERNEL, "i64 %steps", "i64 %stage", "i64 %is_ranked", "i64 %repeats")
_SCHEDULE = (
    "ptr %calls",  # each has the numbers of _STAGE_CALL
    "i64 %call_count",
    "i64 %budget",  # of steps
    "ptr %listed",  # room for every cell's place,
    "ptr %ranked",  # twice
)


def _signature(result: Any, arguments: Sequence[str]) -> Any:
    kinds = (ctypes.c_void_p if kind.startswith("ptr") else ctypes.c_int64 for kind in arguments)
    return ctypes.CFUNCTYPE(result, *kinds)


SIGNATURES = {
    "run": _signature(None, _KERNEL + _BATCH + _CELLS),
    "run_stages": _signature(ctypes.c_int64, _BATCH + _SCHEDULE),
}


class _Flushing(NamedTuple):
    """Has subnormal numbers treated as 0, as XLA does: each one would cost a hundred cycles."""

    declarations: str
    begin: str
    end: str


# The bits FTZ and DAZ of the register MXCSR.
_FLUSHING_ON_X86 = _Flushing(
    """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)""",
    f"""
  %control = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %control)
  %usual = load i32, ptr %control
  %flushing = or i32 %usual, {0x8040}
  store i32 %flushing, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control)""",
    """
  store i32 %usual, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control)""",
)
# The bit FZ of the register FPCR.
_FLUSHING_ON_ARM = _Flushing(
    """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)""",
    f"""
  %usual = call i64 @llvm.aarch64.get.fpcr()
  %flushing = or i64 %usual, {1 << 24}
  call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
    """
  call void @llvm.aarch64.set.fpcr(i64 %usual)""",
)


def _loop(name: str, first: str, stop: str, body: str, stride: int | str = 1) -> str:
    """Runs `body` with %name counting from `first` up to `stop`."""
    return f"""
  br label %{name}.before
{name}.before:
  br label %{name}.test
{name}.test:
  %{name} = phi i64 [{first}, %{name}.before], [%{name}.next, %{name}.turned]
  %{name}.more = icmp slt i64 %{name}, {stop}
  br i1 %{name}.more, label %{name}.body, label %{name}.done
{name}.body:{body}
  br label %{name}.turned
{name}.turned:
  %{name}.next = add i64 %{name}, {stride}
  br label %{name}.test
{name}.done:"""


def _copier(name: str, source: str, target: str) -> str:
    """A function that copies `count` numbers of one row between its array and the buffer."""

    def moving(name: str, kind: str, size: int, place: str) -> str:
        """Copies one value of this kind, for the cell at this place in the group."""
        return f"""
  %{name}.entry = getelementptr i64, ptr %chosen, i64 {place}
  %{name}.cell = load i64, ptr %{name}.entry
  %{name}.array = getelementptr i{8 * size}, ptr %start, i64 %{name}.cell
  %{name}.buffer = getelementptr i{8 * size}, ptr %buffer, i64 {place}
  %{name}.value = load {kind}, ptr %{name}.{source}, align 1
  store {kind} %{name}.value, ptr %{name}.{target}, align 1"""

    def scattered(size: int) -> str:
        """Neighbours in the plane mostly go together, and then a pack is one move."""
        name, number, indices = f"pack{size}", f"i{8 * size}", f"<{_PACK} x i64>"
        singly = "".join(
            f"\n  %{name}.{i} = add i64 %{name}, {i}"
            + moving(f"{name}.{i}", number, size, f"%{name}.{i}")
            for i in range(_PACK)
        )
        pack = f"""
  %{name}.entries = getelementptr i64, ptr %chosen, i64 %{name}
  %{name}.cells = load {indices}, ptr %{name}.entries, align 8
  %{name}.origins = sub {indices} %{name}.cells, <{", ".join(f"i64 {i}" for i in range(_PACK))}>
  %{name}.origin = shufflevector {indices} %{name}.origins, {indices} poison,
                                 <{_PACK} x i32> zeroinitializer
  %{name}.follow = icmp eq {indices} %{name}.origins, %{name}.origin
  %{name}.is_run = call i1 @llvm.vector.reduce.and.v{_PACK}i1(<{_PACK} x i1> %{name}.follow)
  br i1 %{name}.is_run, label %{name}.together, label %{name}.apart
{name}.together:{moving(f"{name}.all", f"<{_PACK} x {number}>", size, f"%{name}")}
  br label %{name}.moved
{name}.apart:{singly}
  br label %{name}.moved
{name}.moved:"""
        rest = moving(f"rest{size}", number, size, f"%rest{size}")
        loops = _loop(name, "0", "%packed", pack, _PACK)
        loops += _loop(f"rest{size}", "%packed", "%count", rest)
        return f"size{size}:{loops}\n  ret void\n"

    cases = " ".join(f"i64 {size}, label %size{size}" for size in _SIZES)
    return f"""
define internal void @{name}(ptr %start, i64 %size, ptr %buffer, ptr %places, i64 %first,
                             i64 %count) noinline {{
  %is_dense = icmp eq ptr %places, null
  br i1 %is_dense, label %dense, label %sparse
dense:
  %skipped = mul i64 %first, %size
  %array = getelementptr i8, ptr %start, i64 %skipped
  %bytes = mul i64 %count, %size
  call void @llvm.memcpy.p0.p0.i64(ptr %{target}, ptr %{source}, i64 %bytes, i1 false)
  ret void
sparse:
  %chosen = getelementptr i64, ptr %places, i64 %first
  %packed = and i64 %count, -{_PACK}
  switch i64 %size, label %size1 [{cases}]
{"".join(map(scattered, _SIZES))}}}"""


def _lister() -> str:
    """A function that lists the cells that wait for a stage, and returns their number."""
    flags = f"<{_FLAGS} x i8>"
    some = f"""
  %here = getelementptr i8, ptr %stages, i64 %cell
  %own = load {flags}, ptr %here, align 1
  %wait = icmp eq {flags} %own, %wanted
  %all_bits = bitcast <{_FLAGS} x i1> %wait to i64
  %end = add i64 %cell, {_FLAGS}
  %beyond = call i64 @llvm.usub.sat.i64(i64 %end, i64 %length)
  %real = lshr i64 -1, %beyond
  %first_bits = and i64 %all_bits, %real
  %before = load i64, ptr %total
  br label %bit.test
bit.test:
  %bits = phi i64 [%first_bits, %cell.body], [%other_bits, %bit.body]
  %count = phi i64 [%before, %cell.body], [%one_more, %bit.body]
  %any = icmp ne i64 %bits, 0
  br i1 %any, label %bit.body, label %bit.done
bit.body:
  %lowest = call i64 @llvm.cttz.i64(i64 %bits, i1 true)
  %place = add i64 %cell, %lowest
  %entry = getelementptr i64, ptr %to, i64 %count
  store i64 %place, ptr %entry
  %one_more = add i64 %count, 1
  %below = sub i64 %bits, 1
  %other_bits = and i64 %bits, %below
  br label %bit.test
bit.done:
  store i64 %count, ptr %total"""
    return f"""
define internal i64 @list(ptr %stages, i64 %length, i64 %stage, ptr %to) {{
  %total = alloca i64
  store i64 0, ptr %total
  %byte = trunc i64 %stage to i8
  %one = insertelement {flags} poison, i8 %byte, i32 0
  %wanted = shufflevector {flags} %one, {flags} poison, <{_FLAGS} x i32> zeroinitializer
  {_loop("cell", "0", "%length", some, _FLAGS)}
  %found = load i64, ptr %total
  ret i64 %found
}}"""


def _sorter() -> str:
    """A function that puts listed cells in the order of their ranks, by a counting sort."""

    def for_each(name: str, action: str) -> str:
        body = f"""
  %{name}.entry = getelementptr i64, ptr %from, i64 %{name}
  %{name}.cell = load i64, ptr %{name}.entry
  %{name}.ranked = getelementptr i16, ptr %ranks, i64 %{name}.cell
  %{name}.rank = load i16, ptr %{name}.ranked
  %{name}.capped = call i16 @llvm.umin.i16(i16 %{name}.rank, i16 {_RANKS - 1})
  %{name}.counter = getelementptr i64, ptr %counters, i16 %{name}.capped
  %{name}.seen = load i64, ptr %{name}.counter
  %{name}.one_more = add i64 %{name}.seen, 1
  store i64 %{name}.one_more, ptr %{name}.counter{action}"""
        return _loop(name, "0", "%count", body)

    # Each rank's count gives way to its first place in the list.
    summing = """
  %counter = getelementptr i64, ptr %counters, i64 %rank
  %own = load i64, ptr %counter
  %lower = load i64, ptr %total
  store i64 %lower, ptr %counter
  %so_far = add i64 %lower, %own
  store i64 %so_far, ptr %total"""
    placing = """
  %place = getelementptr i64, ptr %to, i64 %placed.seen
  store i64 %placed.cell, ptr %place"""
    return f"""
define internal void @sort(ptr %from, i64 %count, ptr %ranks, ptr %to) {{
  %counters = alloca [{_RANKS} x i64]
  %total = alloca i64
  call void @llvm.memset.p0.i64(ptr %counters, i8 0, i64 {8 * _RANKS}, i1 false)
  store i64 0, ptr %total{for_each("counted", "")}
  {_loop("rank", "0", str(_RANKS), summing)}{for_each("placed", placing)}
  ret void
}}"""


def _runner(flushing: _Flushing) -> str:
    """A function that takes some cells once through the kernel."""

    def copying(row: str, copier: str) -> str:
        return f"""
  %{row}.entry = getelementptr [3 x i64], ptr %rows, i64 %{row}
  %{row}.numbers = load [3 x i64], ptr %{row}.entry
  %{row}.column = extractvalue [3 x i64] %{row}.numbers, 0
  %{row}.above = extractvalue [3 x i64] %{row}.numbers, 1
  %{row}.size = extractvalue [3 x i64] %{row}.numbers, 2
  %{row}.listed = getelementptr ptr, ptr %columns, i64 %{row}.column
  %{row}.top = load ptr, ptr %{row}.listed
  %{row}.pitch = mul i64 %length, %{row}.size
  %{row}.offset = mul i64 %{row}.above, %{row}.pitch
  %{row}.start = getelementptr i8, ptr %{row}.top, i64 %{row}.offset
  %{row}.below = mul i64 %{row}, %buffer_pitch
  %buffer.{row} = getelementptr i8, ptr %buffer, i64 %{row}.below
  call void @{copier}(ptr %{row}.start, i64 %{row}.size, ptr %buffer.{row}, ptr %places,
                      i64 %group, i64 %count)"""

    # Copies of the last cell fill its block, and never keep the block's loops running longer.
    # Each store's bytes beyond the number are overwritten by the next, or never read.
    padding = """
  %spare.at = mul i64 %spare, %read.size
  %spare.place = getelementptr i8, ptr %buffer.read, i64 %spare.at
  store i64 %repeated, ptr %spare.place, align 1"""
    read = f"""{copying("read", "gather")}
  %last.at = mul i64 %last, %read.size
  %last.place = getelementptr i8, ptr %buffer.read, i64 %last.at
  %repeated = load i64, ptr %last.place, align 1{_loop("spare", "%count", "%padded", padding)}"""
    written = copying("written", "scatter")
    group = f"""
  %left = sub i64 %stop, %group
  %count = call i64 @llvm.smin.i64(i64 %left, i64 %group_size)
  %last = sub i64 %count, 1
  %beyond = add i64 %last, %block
  %blocks = sdiv i64 %beyond, %block
  %padded = mul i64 %blocks, %block{_loop("read", "0", "%reads", read)}
  call void %kernel(ptr %buffer, ptr %shared, i64 %padded)
  {_loop("written", "%reads", "%all_rows", written)}"""
    return f"""
define void @run({", ".join(_KERNEL + _BATCH + _CELLS)}) nounwind {{{flushing.begin}
  {_loop("group", "%first", "%stop", group, "%group_size")}{flushing.end}
  ret void
}}"""


def _stage_runner() -> str:
    """A function that makes calls in turn, and returns their number. It stops at one for which
    cells wait, if that has no kernel or would go beyond the budget."""
    numbers = "".join(
        f"""
  {name}.at = getelementptr [{len(_STAGE_CALL)} x i64], ptr %calls, i64 %stage_call, i64 {place}
  {name} = load {kind}, ptr {name}.at"""
        for place, (kind, name) in enumerate(map(str.split, _STAGE_CALL))
    )
    call = f"""{numbers}
  br label %look
look:
  %count = call i64 @list(ptr %stages, i64 %length, i64 %stage, ptr %listed)
  %any = icmp sgt i64 %count, 0
  br i1 %any, label %weigh, label %passed
weigh:
  %before = load i64, ptr %spent
  %cost = mul i64 %count, %steps
  %after = add i64 %before, %cost
  store i64 %after, ptr %spent
  %is_dear = icmp sgt i64 %after, %budget
  %is_unknown = icmp eq ptr %kernel, null
  %stops = or i1 %is_dear, %is_unknown
  br i1 %stops, label %stopped, label %choose
stopped:
  ret i64 %stage_call
choose:
  %is_all = icmp eq i64 %count, %length
  %in_order = select i1 %is_all, ptr null, ptr %listed
  %sorts = trunc i64 %is_ranked to i1
  br i1 %sorts, label %sort, label %take
sort:
  call void @sort(ptr %listed, i64 %count, ptr %ranks, ptr %ranked)
  br label %take
take:
  %places = phi ptr [%in_order, %choose], [%ranked, %sort]
  call void @run({", ".join(_KERNEL + _BATCH)}, ptr %places, i64 0, i64 %count)
  %again = trunc i64 %repeats to i1
  br i1 %again, label %look, label %passed
passed:"""
    # The parameters are the first column. The record follows, beginning with stage and rank.
    return f"""
define i64 @run_stages({", ".join(_BATCH + _SCHEDULE)}) nounwind {{
  %spent = alloca i64
  store i64 0, ptr %spent
  %first_three = load [3 x ptr], ptr %columns
  %stages = extractvalue [3 x ptr] %first_three, 1
  %ranks = extractvalue [3 x ptr] %first_three, 2{_loop("stage_call", "0", "%call_count", call)}
  ret i64 %call_count
}}"""


def assembly(*, is_arm: bool) -> str:
    flushing = _FLUSHING_ON_ARM if is_arm else _FLUSHING_ON_X86
    return f"""
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
declare i1 @llvm.vector.reduce.and.v{_PACK}i1(<{_PACK} x i1>)
declare i64 @llvm.smin.i64(i64, i64)
declare i64 @llvm.usub.sat.i64(i64, i64)
declare i64 @llvm.cttz.i64(i64, i1)
declare i16 @llvm.umin.i16(i16, i16){flushing.declarations}
{_copier("gather", "array", "buffer")}
{_copier("scatter", "buffer", "array")}
{_lister()}
{_sorter()}
{_runner(flushing)}
{_stage_runner()}"""
