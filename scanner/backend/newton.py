"""The loop of Newton's method for a block of cells, which cycles and equilibria share.

Each use gives its own rule for a step, and says in that step when a cell is done.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from scanner.backend.blocks import BlockMap, where


class Iterate(Protocol):
    @property
    def going(self) -> Array: ...


Record = TypeVar("Record", bound=Iterate)


def iterate(
    step: BlockMap,
    improve: Callable[[Array, Record], Record],
    first: Record,
    most: int,
    *,
    is_long: bool = False,
) -> Record:
    """`improve` takes the count of steps so far. A cell that is no longer going stays as it is.

    A step that `is_long` has loops of its own, so XLA gains nothing by taking several at a time.
    """

    def take_step(so_far: tuple[Array, Record]) -> tuple[Array, Record]:
        count, record = so_far
        return count + 1, where(goes_on(so_far), improve(count, record), record)

    def goes_on(so_far: tuple[Array, Record]) -> Array:
        return (so_far[0] < most) & so_far[1].going

    begun = (jnp.int32(0), first)
    if is_long:
        return lax.while_loop(lambda so_far: goes_on(so_far).any(), take_step, begun)[1]
    return step.until_done(goes_on, take_step, begun)[1]
