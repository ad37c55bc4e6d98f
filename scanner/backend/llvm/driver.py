"""The native loop that feeds every kernel, with no need of the interpreter.

It gathers a group of cells into a buffer, calls the kernel, and scatters the results. For a stage
that cells may take many times, it then picks out those that stay, ranks them, and goes round again.
"""

import ctypes

SYMBOL = "drive"

GROUP = 384  # cells gathered at once: a multiple of every block, whose rows stay in the cache
PITCH = 8 * GROUP + 64  # of the buffer; the odd cache line keeps its rows from evicting each other
# As XLA does, treat subnormal numbers as 0: each one would cost a hundred cycles.
_FLUSH_TO_ZERO = 0x8040
_SIZES = (8, 4, 2, 1)
_PACK = 8  # cells
_RANKS = 256  # higher ones count as the highest

_ARGUMENTS = (
    "ptr %kernel",
    "i64 %block",  # its cells in lockstep
    "ptr %rows",  # for each number of a cell, the address of its array and its size in bytes
    "i64 %reads",  # so many rows are read, and the rest written
    "i64 %all_rows",
    "ptr %buffer",
    "ptr %shared",
    "ptr %places",  # the cells are places[first:stop]; or if it is null, those from first to stop
    "i64 %first",
    "i64 %stop",
    "i64 %turns",  # at most. The rest matters only if there are several.
    "i64 %stage",
    "ptr %stages",
    "ptr %ranks",
    "ptr %spare",  # like `places`, and as long; both are overwritten
)
SIGNATURE = ctypes.CFUNCTYPE(
    None, *(ctypes.c_void_p if kind.startswith("ptr") else ctypes.c_int64 for kind in _ARGUMENTS)
)


def _loop(name: str, first: str, stop: str, body: str, stride: int = 1) -> str:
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
        loops = _loop(name, "0", "%packed", pack, _PACK) + _loop(
            f"rest{size}", "%packed", "%count", rest
        )
        return f"size{size}:{loops}\n  ret void\n"

    cases = " ".join(f"i64 {size}, label %size{size}" for size in _SIZES)
    return f"""
define internal void @{name}(ptr %row, ptr %buffer, ptr %places, i64 %first, i64 %count)
    noinline {{
  %start = load ptr, ptr %row
  %sized = getelementptr i64, ptr %row, i64 1
  %size = load i64, ptr %sized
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


def _regrouper() -> str:
    """A function that lists the cells that wait for a stage, by a counting sort of their ranks."""

    def for_each(name: str, action: str) -> str:
        body = f"""
  %{name}.entry = getelementptr i64, ptr %from, i64 %{name}
  %{name}.cell = load i64, ptr %{name}.entry
  %{name}.staged = getelementptr i8, ptr %stages, i64 %{name}.cell
  %{name}.stage = load i8, ptr %{name}.staged
  %{name}.waits = icmp eq i8 %{name}.stage, %stage
  br i1 %{name}.waits, label %{name}.taken, label %{name}.passed
{name}.taken:
  %{name}.ranked = getelementptr i16, ptr %ranks, i64 %{name}.cell
  %{name}.rank = load i16, ptr %{name}.ranked
  %{name}.capped = call i16 @llvm.umin.i16(i16 %{name}.rank, i16 {_RANKS - 1})
  %{name}.counter = getelementptr i64, ptr %counters, i16 %{name}.capped
  %{name}.seen = load i64, ptr %{name}.counter
  %{name}.one_more = add i64 %{name}.seen, 1
  store i64 %{name}.one_more, ptr %{name}.counter{action}
  br label %{name}.passed
{name}.passed:"""
        return _loop(name, "%first", "%stop", body)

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
define internal i64 @regroup(ptr %from, i64 %first, i64 %stop, ptr %to, i8 %stage, ptr %stages,
                             ptr %ranks) {{
  %counters = alloca [{_RANKS} x i64]
  %total = alloca i64
  call void @llvm.memset.p0.i64(ptr %counters, i8 0, i64 {8 * _RANKS}, i1 false)
  store i64 0, ptr %total{for_each("counted", "")}
  {_loop("rank", "0", str(_RANKS), summing)}{for_each("placed", placing)}
  %found = load i64, ptr %total
  ret i64 %found
}}"""


def _runner() -> str:
    """A function that takes some cells once through the kernel."""

    def row(index: str) -> str:
        return f"""
  %row.{index} = getelementptr [2 x i64], ptr %rows, i64 %{index}
  %buffer.{index} = getelementptr [{PITCH} x i8], ptr %buffer, i64 %{index}"""

    # Copies of the last cell fill its block, and never keep the block's loops running longer.
    # Each store's bytes beyond the number are overwritten by the next, or never read.
    padding = """
  %spare.at = mul i64 %spare, %size
  %spare.place = getelementptr i8, ptr %buffer.read, i64 %spare.at
  store i64 %repeated, ptr %spare.place, align 1"""
    read = f"""{row("read")}
  call void @gather(ptr %row.read, ptr %buffer.read, ptr %places, i64 %group, i64 %count)
  %sized = getelementptr i64, ptr %row.read, i64 1
  %size = load i64, ptr %sized
  %last.at = mul i64 %last, %size
  %last.place = getelementptr i8, ptr %buffer.read, i64 %last.at
  %repeated = load i64, ptr %last.place, align 1{_loop("spare", "%count", "%padded", padding)}"""
    written = f"""{row("written")}
  call void @scatter(ptr %row.written, ptr %buffer.written, ptr %places, i64 %group, i64 %count)"""
    group = f"""
  %left = sub i64 %stop, %group
  %count = call i64 @llvm.smin.i64(i64 %left, i64 {GROUP})
  %last = sub i64 %count, 1
  %beyond = add i64 %last, %block
  %blocks = sdiv i64 %beyond, %block
  %padded = mul i64 %blocks, %block{_loop("read", "0", "%reads", read)}
  call void %kernel(ptr %buffer, ptr %shared, i64 %padded)
  {_loop("written", "%reads", "%all_rows", written)}"""
    return f"""
define internal void @run({", ".join(_ARGUMENTS[:10])}) {{
  {_loop("group", "%first", "%stop", group, GROUP)}
  ret void
}}"""


def assembly() -> str:
    return f"""
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
declare i1 @llvm.vector.reduce.and.v{_PACK}i1(<{_PACK} x i1>)
declare i64 @llvm.smin.i64(i64, i64)
declare i16 @llvm.umin.i16(i16, i16)
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
{_copier("gather", "array", "buffer")}
{_copier("scatter", "buffer", "array")}
{_regrouper()}
{_runner()}
define void @{SYMBOL}({", ".join(_ARGUMENTS)}) nounwind {{
entry:
  %control = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %control)
  %usual = load i32, ptr %control
  %flushing = or i32 %usual, {_FLUSH_TO_ZERO}
  store i32 %flushing, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control)
  %wanted = trunc i64 %stage to i8
  br label %take
take:
  %turn = phi i64 [1, %entry], [%next, %regroup]
  %cells = phi ptr [%places, %entry], [%free, %regroup]
  %free = phi ptr [%spare, %entry], [%cells, %regroup]
  %low = phi i64 [%first, %entry], [0, %regroup]
  %high = phi i64 [%stop, %entry], [%left, %regroup]
  call void @run({", ".join(_ARGUMENTS[:7])}, ptr %cells, i64 %low, i64 %high)
  %may_repeat = icmp slt i64 %turn, %turns
  br i1 %may_repeat, label %regroup, label %done
regroup:
  %left = call i64 @regroup(ptr %cells, i64 %low, i64 %high, ptr %free, i8 %wanted, ptr %stages,
                            ptr %ranks)
  %next = add i64 %turn, 1
  %any = icmp sgt i64 %left, 0
  br i1 %any, label %take, label %done
done:
  store i32 %usual, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control)
  ret void
}}"""
