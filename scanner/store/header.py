"""What a stored scan is: enough to read or merge it without loading its model."""

import dataclasses
import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from scanner.common.errors import InputError, unknown
from scanner.common.tables import Table
from scanner.common.wording import variables_of
from scanner.job.axes import Axis, read_axis
from scanner.job.job import Job
from scanner.job.tiles import Tiling, choose_tiling
from scanner.measures import MEASURES
from scanner.measures.base import Catalogue, Field, Measure

FORMAT_VERSION = 1

# Where tiles were computed: the device, the back end, and the versions of the libraries.
Provenance = dict[str, str]


@dataclass(frozen=True)
class Header:
    job: Table
    fingerprint: str
    fields: tuple[Field, ...]
    tile: int  # cells along a tile's side
    # What earlier releases gave for the same job. It is not stored.
    former_fingerprint: str = dataclasses.field(default="", compare=False)

    def __post_init__(self) -> None:
        # In a job, a model given as text can name a Python file. A stored one never does.
        if not isinstance(self.job["model"], dict):
            raise TypeError("a stored model must be a table")

    @classmethod
    def of(cls, job: Job, side: int | None, shares: int = 1, *, for_gpu: bool = False) -> Self:
        header = cls(job.describe(), job.fingerprint, job.fields, 1, job.fingerprint_of_values)
        steps = sum(measure.steps for measure in job.measures) * job.model.kind.effort
        tiling = choose_tiling(
            job.shape, side, steps, header.bytes_per_cell, header._spanned, shares, for_gpu
        )
        return replace(header, tile=tiling.side)

    @classmethod
    def from_data(cls, data: Table, origin: object) -> Self:
        check_version(data["format_version"], origin)
        fields = tuple(
            Field(**f | {"classes": tuple(f["classes"]), "bits": tuple(f["bits"])})
            for f in data["fields"]
        )
        return cls(data["job"], data["fingerprint"], fields, data["tile"])

    def shorter_in(self, later: "Header") -> tuple[Field, ...]:
        """Returns a later release's fields that have fewer values than these.

        That is the spectrum of a map with a step counter, to which 0.1.0 gave an exponent.
        """
        lengths = {own.name: own.length for own in self.fields}
        return tuple(new for new in later.fields if new.length < lengths.get(new.name, 0))

    def can_take(self, later: "Header") -> bool:
        """Says whether a later release's tiles hold all these fields, in shapes that fit."""
        lengths = {new.name: new.length for new in later.fields}
        return all(0 < lengths.get(own.name, 0) <= own.length for own in self.fields)

    def with_classes(self, later: "Header") -> Self:
        """For a later release's tiles. It may know more classes, after the same first ones."""
        known = {field.name: field.classes for field in later.fields}
        fields = tuple(replace(f, classes=known.get(f.name, f.classes)) for f in self.fields)
        return replace(self, fields=fields)

    def as_data(self) -> Table:
        stored = {key: x for key, x in asdict(self).items() if key != "former_fingerprint"}
        return {"format_version": FORMAT_VERSION, **stored}

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(read_axis(name, table) for name, table in self.job["axes"].items())

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(tuple(map(len, self.axes)), self.tile, self._spanned)

    @property
    def cells(self) -> int:
        return math.prod(self.tiling.shape)

    @property
    def bytes_per_cell(self) -> int:
        return sum(np.dtype(field.dtype).itemsize * field.length for field in self.fields)

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of(self.job["model"])

    @property
    def measures(self) -> list[type[Measure]]:
        """Less any that only a later release has, whose fields can still be read."""
        return [MEASURES[name] for name in self.job["measure"] if name in MEASURES]

    @property
    def catalogues(self) -> list[Catalogue]:
        return [measure.catalogue for measure in self.measures if measure.catalogue]

    @property
    def _spanned(self) -> int | None:
        names = (m.spanned_axis(self.job.get(m.name, {})) for m in self.measures)
        return next((list(self.job["axes"]).index(name) for name in names if name), None)

    def field(self, name: str) -> Field:
        for field in self.fields:
            if field.name == name:
                return field
        raise unknown("field", name, [field.name for field in self.fields])


def check_version(version: int, origin: object) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{origin} has format version {version}, and this scanner reads up to "
            f"{FORMAT_VERSION}. Upgrade the scanner."
        )


def combine(records: list[Provenance]) -> Provenance:
    """One record for a scan whose tiles may have come from several machines."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {
        key: ", ".join(dict.fromkeys(x for r in records if key in r for x in r[key].split(", ")))
        for key in keys
    }
