"""Writing each instruction out for every vector of a block, in an order that keeps a core busy.

A step is one long chain, in which each instruction waits about four cycles for the last. Several
vectors fill those waits. They are staggered, since in strict lockstep they would all queue for
the divider at once, and then all hold their most values at once.
"""

import re
from collections.abc import Iterable, Iterator

from scanner.native.assembly import EACH, NAME

# It has no effect but its result, and names no one vector.
_MOVABLE = re.compile(r"  %v\S+ = (?!phi|alloca|call .*masked|.*%v\d+\.\d)")
# These mostly vanish, or merge with the instruction after them.
_FREE = re.compile(r"= (bitcast|fcmp|or|shl|fneg)")
_STAGGER = 4.5  # links of the chain by which each vector follows the last
# A large map has many chains. Starting them all at once would only spill registers.
_MOST_CHAINS = 5


def interleaved(lines: Iterable[str], vectors: int) -> Iterator[str]:
    run = []
    for line in lines:
        if _MOVABLE.match(line):
            run.append(line)
            continue
        yield from _staggered(run, vectors)
        run = []
        yield from (line.replace(EACH, str(i)) for i in range(vectors if EACH in line else 1))


def _staggered(run: list[str], vectors: int) -> Iterator[str]:
    yield from (line for line in run if EACH not in line)
    run = [line for line in run if EACH in line]
    ready: dict[str, int] = {}
    order = []
    for place, line in enumerate(run):
        result, *operands = NAME.findall(line)
        depth = max((ready.get(operand, 0) for operand in operands), default=0)
        depth = max(depth, place // _MOST_CHAINS)
        ready[result] = depth + (not _FREE.search(line))
        order += [(depth + _STAGGER * vector, place, vector) for vector in range(vectors)]
    yield from (run[place].replace(EACH, str(vector)) for _, place, vector in sorted(order))
