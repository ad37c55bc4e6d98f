"""The contract between a measure and the rest of the scanner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from numpy.typing import NDArray

from scanner.models.model import Model

if TYPE_CHECKING:
    from scanner.engine.engine import Engine

Fields = dict[str, NDArray[Any]]


class Cells(NamedTuple):
    parameters: NDArray[Any]  # (parameter, cell)
    start: NDArray[Any]  # (variable, cell)


@dataclass(frozen=True)
class Field:
    name: str
    dtype: str
    long_name: str
    classes: tuple[str, ...] = ()  # what the values 0, 1, 2, ... mean
    bits: tuple[str, ...] = ()  # what the bits 1, 2, 4, ... mean


class Measure(Protocol):
    """Constructing one checks its table and imports no JAX, so bad input fails at once."""

    name: str
    settings: dict[str, Any]  # its table in a job, with defaults filled in
    fields: tuple[Field, ...]
    steps: int  # roughly, for one cell

    def __init__(self, model: Model, table: Mapping[str, Any], precision: str) -> None: ...

    def compute(self, engine: "Engine", cells: Cells) -> Fields:
        """Each field, with one value a cell. No cell may affect another's values."""
        ...
