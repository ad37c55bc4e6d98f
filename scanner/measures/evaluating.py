"""Kernels that work out a cell's parameters."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from scanner.model.expression import Expression, evaluate_all


class _RoundingEachResult(ModuleType):
    """`jax.numpy` with no fused products. As in NumPy, 1 - 0.1*10 is then 0 and not negative."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *arguments: lax.optimization_barrier(getattr(jnp, name)(*arguments))


def evaluate(
    step: None,
    values: Array,
    *,
    given: tuple[str, ...],
    definitions: tuple[tuple[str, Expression], ...],
    wanted: tuple[str, ...],
) -> Array:
    known = dict(zip(given, values, strict=True))
    found = evaluate_all(dict(definitions), known, _RoundingEachResult("rounding"))
    return jnp.stack([found[name] for name in wanted])


def with_last_rows(step: None, values: Array, rows: Array) -> Array:
    return jnp.concatenate([values[: -len(rows)], rows])
