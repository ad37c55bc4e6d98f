"""The contract between a measure and the rest of the scanner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, IntFlag
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

from scanner.common import limits
from scanner.common.arrays import Values
from scanner.common.errors import InputError, suggest, unknown
from scanner.common.tables import Table, as_table, as_texts, canonical_name
from scanner.measures.cells import Cells
from scanner.model.map import Map

if TYPE_CHECKING:
    from scanner.backend.engine import Engine
    from scanner.measures.chart import Charts, Choice, Shown
    from scanner.measures.observed import Observed

Fields = dict[str, Values]  # by name, with the cells first
Record = TypeVar("Record")


@dataclass(frozen=True)
class Context:
    """What a measure may read of its job."""

    model: Map
    precision: str
    tables: Mapping[str, Any]
    names: tuple[str, ...]  # the axes, and every name with a value
    ranged: tuple[str, ...]  # the axes with more than one value
    swept: tuple[str, ...]  # those of them that change the map, and not just the start

    def table(self, measure: str, keys: Collection[str] | None = ()) -> Table:
        return as_table(self.tables.get(measure, {}), f"[{measure}]", keys)

    @property
    def measures(self) -> list[str]:
        """Lists those that the job names."""
        return as_texts(self.tables.get("measure", "orbit"), "measure")

    def parameter(self, given: object, where: str) -> str:
        name = canonical_name(given, where)
        parameters = [
            n
            for n in self.names
            if n not in (*self.model.names, *self.model.aims) and n not in self.model.derived
        ]
        if name not in parameters:
            raise InputError(
                f"{where} must be a parameter, not '{name}'. {suggest(name, parameters)}"
            )
        return name

    def variable(self, given: object, where: str) -> str:
        """Takes the name of a variable, or of one of its sites."""
        name = str(given) if given in self.model.variables else canonical_name(given, where)
        if name not in self.model.variables and name not in self.model.sites:
            raise unknown("state variable", name, self.model.fielded, where)
        return name

    def require_few(
        self, subject: str, remedy: str = "Use fewer sites, or another measure."
    ) -> None:
        """For what needs the whole Jacobian."""
        if (count := len(self.model.over_period.variables)) > limits.DENSE_DIMENSION:
            raise InputError(
                f"the model has {count:,} variables, and the limit for {subject} is "
                f"{limits.DENSE_DIMENSION}. {remedy}"
            )

    def require_repeating(self, subject: str) -> None:
        """For what only a map that is the same after some steps can have."""
        if self.model.never_repeats:
            cause = "noise" if self.model.is_noisy else "forcing that never repeats"
            advice = (
                "" if self.model.is_noisy else " If it does repeat, give [model] forcing_period."
            )
            raise InputError(
                f"a map with {cause} has no fixed {subject}. Use the measures orbit, spectrum and "
                f"trajectory.{advice}"
            )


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


def class_names(kinds: type[Enum]) -> tuple[str, ...]:
    return tuple(kind.name.lower() for kind in kinds)


def as_fields(fields: tuple[Field, ...], values: Fields) -> Fields:
    """Each field in its own type, with cells moved from the last axis to the first."""
    return {field.name: values[field.name].T.astype(field.dtype, copy=False) for field in fields}


class Known:
    """What earlier measures found for some cells: their fields, and records, each by its type."""

    def __init__(self, records: Iterable[object] = ()) -> None:
        self.fields: Fields = {}
        self._records = {type(record): record for record in records}

    def add(self, record: object) -> None:
        self._records[type(record)] = record

    def __contains__(self, kind: type) -> bool:
        return kind in self._records

    def __getitem__(self, kind: type[Record]) -> Record:
        return cast(Record, self._records[kind])


class Pass(IntFlag):
    """How a cell is computed, if not by the usual program."""

    FIRST = 0
    SECOND = 1  # by `Engine.second_pass`
    IMPLICIT = 2  # by `Engine.implicit`

    def of(self, engine: "Engine") -> "Engine":
        engine = engine.implicit if Pass.IMPLICIT in self else engine
        return engine.second_pass if Pass.SECOND in self else engine


class Passes(NamedTuple):
    """The `Pass` that each cell needs. Any measure may add to it, and the cell is then redone."""

    cells: Values


class TileCells(Protocol):
    """A whole tile, for a measure that relates cells to each other, numbered in C order."""

    shape: tuple[int, ...]
    axes: tuple[str, ...]

    def cells(self, numbers: Values) -> Cells: ...

    def numbers_in_grid(self) -> Values: ...

    def run(self, work: Callable[["Engine"], Record]) -> Record:
        """On a free engine. If its device fails, the work starts again on another."""


class Labelled(NamedTuple):
    """One tile's labels, and an entry for each thing that they stand for."""

    labels: Values
    entries: list[Table]  # each with an array of `points`; its other values are small


class Merged(NamedTuple):
    entries: list[Table]  # of the whole grid. They take the last of the classes.
    classes: tuple[str, ...]
    labels: dict[int, list[int]]  # by tile: what each of its own labels becomes


class Catalogue(NamedTuple):
    """A kind of field whose labels count within each tile, until a merge makes the tiles agree."""

    field: str
    group: str  # under which its entries are stored
    merge: Callable[[Iterable[tuple[int, list[Table]]]], Merged]  # it never runs the model


class Summary(NamedTuple):
    """A field of whole numbers whose shares `Result.info` reports."""

    key: str
    field: str
    is_zero_absent: bool = False  # 0 means that a cell has no such number


class Measure(ABC):
    """One thing to compute for every cell. A subclass owes `name`, `__init__` and `compute`.

    The static parts serve stored results too, whose models are never loaded.
    """

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()  # measures whose findings it reads
    replaces: ClassVar[tuple[str, ...]] = ()  # measures whose findings and fields it gives instead
    gathers: ClassVar[tuple[type, ...]] = ()  # records that `finish_tile` needs of all its cells
    catalogue: ClassVar[Catalogue | None] = None
    summaries: ClassVar[tuple[Summary, ...]] = ()
    chart_names: ClassVar[tuple[str, ...]] = ()  # of its charts that are no field's

    title: ClassVar[str] = ""  # a few words, by which the explorer offers it

    integrates = True  # a flow, so that it matters which cells are stiff
    observed: "Observed | None" = None  # the job's expressions that it follows along the orbits

    settings: Table  # its table in a job, with defaults filled in
    fields: tuple[Field, ...]
    steps: int  # of the map, roughly, for one cell

    @abstractmethod
    def __init__(self, context: Context) -> None:
        """Checks its table. It imports no JAX, so that bad input fails at once."""

    @abstractmethod
    def compute(self, engine: "Engine", cells: Cells, known: Known) -> Fields:
        """Its fields for a batch of cells, none of which may affect another's values."""

    def start_tile(self, tile: TileCells) -> object:
        """Before any batch: a record of arrays with the tile's cells last, to be `known`."""
        return None

    def finish_tile(self, tile: TileCells, known: Known) -> Labelled | None:
        """After all batches: the field of its `catalogue`."""
        return None

    @property
    def tables(self) -> dict[str, Table]:
        """Returns what a stored job keeps for it."""
        return {self.name: self.settings}

    @property
    def identity(self) -> dict[str, Table]:
        """Returns those tables in a form that spacing and typography do not affect."""
        return self.tables

    @classmethod
    def needed(cls, context: Context) -> tuple[str, ...]:
        """Returns `needs`, unless its table decides."""
        return cls.needs

    @classmethod
    def served_by(cls, context: Context) -> str:
        """Names the measure that does its work for this model."""
        return cls.name

    @staticmethod
    def expressions(table: Table) -> Table:
        """Picks the expressions of the state out of its table, by their keys."""
        return {}

    @staticmethod
    def is_implied(context: Context, others: Collection[str]) -> bool:
        """Whether a job with these measures gets this one unasked."""
        return False

    @staticmethod
    def spanned_axis(settings: Table) -> str | None:
        """An axis that tiles may not cut."""
        return None

    @staticmethod
    def method(job: Table) -> str:
        """Sentences for a paper, from a stored job. They must hold for every release's results."""
        return ""

    @staticmethod
    def charts(shown: "Shown") -> "Charts":
        """By name. A field that has none is drawn plainly, as its kind suggests."""
        return {}

    @staticmethod
    def default_chart(shown: "Shown") -> "Choice | None":
        return None


def compute_all(
    engine: "Engine", measures: Iterable[Measure], cells: Cells, known: Known, which: Pass
) -> None:
    """Adds to what is `known`. Only orbits need the engine of the second pass."""
    for measure in measures:
        follows_orbit = measure.observed or "orbit" in (measure.name, *measure.needs)
        own = which if follows_orbit else which & Pass.IMPLICIT
        known.fields |= measure.compute(own.of(engine), cells, known)
