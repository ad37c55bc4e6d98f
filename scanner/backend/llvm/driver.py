"""The native loop that feeds every kernel: it gathers a group of cells, and scatters the results.

    void drive(void *kernel, int64 block, Row *rows, int64 reads, int64 all_rows, char *buffer,
               void **shared, int64 *places, int64 first, int64 stop)

A Row is the address of one number's array over all cells, and that number's size in bytes. The
first `reads` rows are read and the others written. The cells are `places[first:stop]`, or, if
`places` is null, those from `first` to `stop`. The interpreter is not needed meanwhile.
"""

SYMBOL = "drive"

GROUP = 384  # cells gathered at once: a multiple of every block, whose rows stay in the cache
PITCH = 8 * GROUP + 64  # of the buffer; the odd cache line keeps its rows from evicting each other
# As XLA does, treat subnormal numbers as 0: each one would cost a hundred cycles.
_FLUSH_TO_ZERO = 0x8040
_SIZES = (8, 4, 2, 1)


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

    def scattered(size: int) -> str:
        body = f"""
  %entry{size} = getelementptr i64, ptr %chosen, i64 %i{size}
  %cell{size} = load i64, ptr %entry{size}
  %array{size} = getelementptr i{8 * size}, ptr %start, i64 %cell{size}
  %buffer{size} = getelementptr i{8 * size}, ptr %buffer, i64 %i{size}
  %number{size} = load i{8 * size}, ptr %{source}{size}
  store i{8 * size} %number{size}, ptr %{target}{size}"""
        return f"size{size}:{_loop(f'i{size}', '0', '%count', body)}\n  ret void\n"

    cases = " ".join(f"i64 {size}, label %size{size}" for size in _SIZES)
    return f"""
define internal void @{name}(ptr %row, ptr %buffer, ptr %places, i64 %first, i64 %count) {{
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
  switch i64 %size, label %size1 [{cases}]
{"".join(map(scattered, _SIZES))}}}"""


def assembly() -> str:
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
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare i64 @llvm.smin.i64(i64, i64)
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
{_copier("gather", "array", "buffer")}
{_copier("scatter", "buffer", "array")}
define void @{SYMBOL}(ptr %kernel, i64 %block, ptr %rows, i64 %reads, i64 %all_rows, ptr %buffer,
                      ptr %shared, ptr %places, i64 %first, i64 %stop) nounwind {{
  %control = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %control)
  %usual = load i32, ptr %control
  %flushing = or i32 %usual, {_FLUSH_TO_ZERO}
  store i32 %flushing, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control){_loop("group", "%first", "%stop", group, GROUP)}
  store i32 %usual, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control)
  ret void
}}"""
