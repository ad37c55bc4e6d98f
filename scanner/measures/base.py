"""The contract between a measure and the rest of the scanner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from scanner.errors import InputError, suggest, unknown
from scanner.job.axes import Axis
from scanner.measures.cells import Cells
from scanner.models.model import Model
from scanner.text.names import canonical_name

if TYPE_CHECKING:
    from scanner.backend.engine import Engine

# Arrays by field name. Under other keys, a measure may pass records on to later ones.
Fields = dict[str, Any]


@dataclass(frozen=True)
class Context:
    """What a measure may read of its job."""

    model: Model
    precision: str
    tables: Mapping[str, Any]
    axes: tuple[Axis, ...]
    names: tuple[str, ...]  # the axes, and every name with a value
    swept: tuple[str, ...]  # the axes that change the map, and not just the start

    def parameter(self, given: object, where: str) -> str:
        name = canonical_name(given, where)
        parameters = [n for n in self.names if n not in self.model.variables + self.model._targets]
        if name not in parameters:
            raise InputError(
                f"{where} must be a parameter, not '{name}'. {suggest(name, parameters)}"
            )
        return name

    def variable(self, given: object, where: str) -> str:
        name = canonical_name(given, where)
        if name not in self.model.variables:
            raise unknown("state variable", name, self.model.variables, where)
        return name


@dataclass(frozen=True)
class Field:
    name: str
    dtype: str
    long_name: str
    classes: tuple[str, ...] = ()  # what the values 0, 1, 2, ... mean
    bits: tuple[str, ...] = ()  # what the bits 1, 2, 4, ... mean
    index: str = ""  # the name of a last dimension, after the axes
    length: int = 1  # of that dimension

    def shape(self, cells: tuple[int, ...]) -> tuple[int, ...]:
        return (*cells, self.length) if self.index else cells


def as_fields(fields: tuple[Field, ...], values: Fields) -> Fields:
    """Each field in its own type, with cells moved from the last axis to the first."""
    return {field.name: values[field.name].T.astype(field.dtype, copy=False) for field in fields}


class Measure(Protocol):
    """Constructing one checks its table and imports no JAX, so bad input fails at once."""

    name: str
    needs: tuple[str, ...]  # measures whose fields it reads
    settings: dict[str, Any]  # its table in a job, with defaults filled in
    fields: tuple[Field, ...]
    steps: int  # roughly, for one cell

    def __init__(self, context: Context) -> None: ...

    def compute(self, engine: "Engine", cells: Cells, known: Fields) -> Fields:
        """Each field, with cells first. No cell may affect another's values.

        `known` holds what the measures listed before this one returned.
        """
        ...
