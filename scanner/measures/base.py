"""The contract between a measure and the rest of the scanner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import NDArray

from scanner.errors import InputError, suggest
from scanner.measures.cells import Cells
from scanner.models.model import Model
from scanner.text.names import canonical_name

if TYPE_CHECKING:
    from scanner.engine.engine import Engine

Fields = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Context:
    """What a measure may read of its job."""

    model: Model
    precision: str
    tables: Mapping[str, Any]
    names: tuple[str, ...]  # the axes, and every name with a value

    def parameter(self, given: object, where: str) -> str:
        name = canonical_name(given, where)
        parameters = [n for n in self.names if n not in self.model.variables + self.model._targets]
        if name not in parameters:
            raise InputError(
                f"{where} must be a parameter, not '{name}'. {suggest(name, parameters)}"
            )
        return name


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
    needs: tuple[str, ...]  # measures whose fields it reads
    settings: dict[str, Any]  # its table in a job, with defaults filled in
    fields: tuple[Field, ...]
    steps: int  # roughly, for one cell

    def __init__(self, context: Context) -> None: ...

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        """Each field, with one value a cell. No cell may affect another's values.

        `known` holds the fields of the measures listed before this one.
        """
        ...
