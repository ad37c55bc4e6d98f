"""The order in which a block's vectors take their instructions, which keeps a core busy.

A step is one long chain, in which each instruction waits about four cycles for the last. Several
vectors fill those waits. They are staggered, since in strict lockstep they would all queue for
the divider at once, and then all hold their most values at once.
"""

from collections.abc import Sequence

from scanner.backend.ir.form import COMPARISONS, Value

# These mostly vanish, or merge with the instruction after them.
_FREE = ("bitcast", "or", "shl", "neg", "rounded", *COMPARISONS)
# A large map has many chains. Starting them all at once would only spill registers.
_MOST_CHAINS = 5


def interleaved(run: Sequence[Value], vectors: int, stagger: float) -> list[tuple[Value, int]]:
    """Each instruction of a straight run with each vector's number; what all share comes first.

    `stagger` is the links of the chain by which each vector follows the last.
    """
    ready: dict[Value, int] = {}
    varying, order = [value for value in run if value.varies], []
    for place, value in enumerate(varying):
        depth = max([place // _MOST_CHAINS, *(ready.get(x, 0) for x in value.operands)])
        ready[value] = depth + (value.operation not in _FREE)
        order += [(depth + stagger * vector, place, vector) for vector in range(vectors)]
    shared = [(value, 0) for value in run if not value.varies]
    return shared + [(varying[place], vector) for _, place, vector in sorted(order)]
