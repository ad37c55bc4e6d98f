"""Variables that live on a circle."""

from typing import TYPE_CHECKING, TypeVar

from scanner.common.types import Values

if TYPE_CHECKING:
    from jax import Array

Offsets = TypeVar("Offsets", Values, "Array")


def short_way(offset: Offsets, length: float | Values) -> Offsets:
    """A difference of two places, the short way round a circle. A length of 0 means a line."""
    per_length = (length > 0) / (length + 1.0 * (length == 0))
    return offset - length * (offset * per_length).round()
