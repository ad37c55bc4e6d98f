"""How a model's variables, each a number or an array of sites, lie in the one vector of a state."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shape = tuple[int, ...]


class Variables:
    def __init__(self, shapes: Sequence[Shape]) -> None:
        self.shapes, self.sizes = tuple(shapes), [math.prod(shape) for shape in shapes]
        *self.first_rows, self.rows = accumulate(self.sizes, initial=0)

    @property
    def sites(self) -> tuple[range, ...]:
        pairs = zip(self.first_rows, self.shapes, strict=True)
        return tuple(self.rows_of(first) for first, shape in pairs if shape)

    def __len__(self) -> int:
        return len(self.shapes)

    def unpacked(self, state: Array) -> list[Array]:
        if not any(self.shapes):
            return list(jnp.unstack(state))
        parts = lax.split(state, self.sizes) if self.sizes[1:] else [state]
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def rows_of(self, first_row: int) -> range:
        return range(first_row, first_row + self.sizes[self.first_rows.index(first_row)])

    def for_rows(self, values: Any) -> Any:
        """Gives each row the value of its variable. They are a list, or a NumPy or JAX vector."""
        if not isinstance(values, Array):
            return np.repeat(values, self.sizes)
        if not any(self.shapes):
            return values
        return packed([jnp.full(size, x) for size, x in zip(self.sizes, values, strict=True)])


def packed(values: Sequence[Array]) -> Array:
    if not any(np.ndim(value) for value in values):
        return jnp.stack(values)
    return jnp.concatenate([jnp.ravel(value) for value in values])


def on_circles(function: Any, state: Array, circles: Sequence[float | None]) -> Array:
    """Applies function(rows, length) to the rows that wrap. They are on the state's first axis."""
    lengths = np.array([length or 0 for length in circles]).reshape(-1, *[1] * (state.ndim - 1))
    for length in filter(None, dict.fromkeys(circles)):
        is_on = lengths == length
        state = (
            function(state, length)
            if is_on.all()
            else jnp.where(is_on, function(state, length), state)
        )
    return state


def wrapped(state: Array, circles: Sequence[float | None]) -> Array:
    return on_circles(lambda x, length: x - length * jnp.floor(x * (1 / length)), state, circles)


def without_rows(array: Array, rows: Sequence[int], axis: int = 0) -> Array:
    edges = [-1, *sorted(rows), array.shape[axis]]
    runs = ((before + 1, after) for before, after in pairwise(edges) if after > before + 1)
    return jnp.concatenate([lax.slice_in_dim(array, *run, axis=axis) for run in runs], axis)


def with_rows(array: Array, rows: Sequence[int], values: Array, axis: int = 0) -> Array:
    """Undoes `without_rows`. `values` has those rows, in their given order."""
    for row, place in sorted((row, place) for place, row in enumerate(rows)):
        before, after = jnp.split(array, [row], axis)
        parts = (before, lax.index_in_dim(values, place, axis), after)
        array = jnp.concatenate([part for part in parts if part.shape[axis]], axis)
    return array
