"""A block's state as kernels carry it, and arithmetic on such states.

A state is a tuple of groups, each of shape (variables, cells). A small map has one group for
each variable, which gives XLA the simplest loops. A large one has a single group, so that the
number of loops to compile does not grow with its dimension.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

State = tuple[Array, ...]

MOST_SEPARATE_VARIABLES = 4


def split(array: Array) -> State:
    """The groups of an array whose last two axes are variables and cells."""
    dimension = array.shape[-2]
    if dimension > MOST_SEPARATE_VARIABLES:
        return (array,)
    return tuple(array[..., i : i + 1, :] for i in range(dimension))


def join(state: State) -> Array:
    return jnp.concatenate(state, axis=-2)


def each(function: Callable[..., Array], *states: State) -> State:
    return tuple(function(*groups) for groups in zip(*states, strict=True))


def largest(state: State) -> Array:
    """Each cell's greatest magnitude, over the variables and any leading axes."""
    rows = [jnp.abs(group).reshape(-1, group.shape[-1]) for group in state]
    if sum(map(len, rows)) > MOST_SEPARATE_VARIABLES:
        return reduce(jnp.maximum, rows).max(axis=0)
    # `jnp.maximum` takes several instructions. The zero term brings back the NaN that this drops.
    magnitudes = [row for group in rows for row in group]
    return reduce(lambda a, b: lax.select(b > a, b, a + 0 * b), magnitudes)


def squared_length(state: State) -> Array:
    return reduce(jnp.add, map(jnp.square, state)).sum(axis=0)


def widen(low: State, high: State, state: State) -> tuple[State, State]:
    """Unlike `jnp.minimum` this ignores NaN, and so is one instruction."""
    return (
        each(lambda a, b: lax.select(b < a, b, a), low, state),
        each(lambda a, b: lax.select(b > a, b, a), high, state),
    )


def where(cells: Array, then: Any, otherwise: Any) -> Any:
    """Choose, cell by cell, between two like structures of arrays."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(cells, a, b), then, otherwise)


def first_of(*cases: tuple[Array | bool, Any], otherwise: Any) -> Array:
    """In each cell, the value of the first case whose condition holds."""
    for condition, value in reversed(cases):
        otherwise = jnp.where(condition, value, otherwise)
    return otherwise


def identity_like(like: Array) -> Array:
    size, cells = like.shape
    return jnp.broadcast_to(jnp.eye(size, dtype=like.dtype)[..., None], (size, size, cells))


def descending(keys: Sequence[Array], *values: Array) -> list[Array]:
    """The rows of `values`, sorted in each cell by the first key and then the next. Ties keep
    their order. Counting each row's betters needs no sort, which cannot be translated."""
    row = jnp.arange(len(keys[0]))
    precedes = (row[:, None] < row)[..., None]
    for key in reversed(keys):
        key = jnp.where(jnp.isnan(key), -jnp.inf, key)
        precedes = (key[:, None] > key) | ((key[:, None] == key) & precedes)
    is_at = precedes.sum(axis=0, dtype=jnp.int32) == row[:, None, None]
    return [jnp.where(is_at, rows, 0).sum(axis=1) for rows in values]


def repeat(count: Array, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    """A loop whose length is not compiled in."""
    return lax.fori_loop(jnp.zeros_like(count), count, body, carry)
