"""A scan's fields, wherever they are kept."""

import copy
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from scanner.job.tiles import Region
from scanner.measures.basins.attractors import Attractor
from scanner.store.header import FORMAT_VERSION, Header, Provenance

_SUMMARISED = ("stability", "paradox", "hyperchaos", "attractor")


class Source(Protocol):
    """Memory, a result file, or the tiles of an unfinished scan."""

    header: Header
    provenance: Provenance
    tiles_done: int
    cells_done: int
    attractors: list[Attractor]  # of a basin scan, in the order of their labels

    def blocks(self, name: str) -> Iterator[tuple[Region, NDArray[Any]]]:
        """The computed parts of a field, in pieces of modest size."""
        ...


class Result:
    """What `scan` and `open_result` return. A stored field is read only when it is asked for.

    `result["period"]` is a NumPy array with one dimension for each axis, in the job's order.
    A field with several values a cell, such as the spectrum, has them on one more dimension.
    If the scan is unfinished, it is a masked array.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._header = source.header

    @property
    def axes(self) -> dict[str, NDArray[np.float64]]:
        return {axis.name: axis.values.copy() for axis in self._header.axes}

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(field.name for field in self._header.fields)

    @property
    def job(self) -> dict[str, Any]:
        """The resolved job, with its equations, in the tables of a job file."""
        return copy.deepcopy(self._header.job)

    @property
    def complete(self) -> bool:
        return self._source.cells_done == self._header.cells

    def classes(self, field: str) -> tuple[str, ...]:
        """What the values 0, 1, 2, ... of a class field mean; empty for any other field."""
        return self._header.field(field).classes

    def __contains__(self, name: object) -> bool:
        return name in self.fields or name in self._header.job["axes"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name in self._header.job["axes"]:
            return self.axes[name]
        values = self._select(name, [np.arange(len(axis)) for axis in self._header.axes])
        return values.data if self.complete else values

    def __repr__(self) -> str:
        grid = " x ".join(f"{axis.name}[{len(axis)}]" for axis in self._header.axes)
        return f"<Result of {self._header.job['model']['name']} on {grid}: {', '.join(self)}>"

    def info(self) -> dict[str, Any]:
        """The job, the progress, and each regime's and period's share of the computed cells."""
        source, header = self._source, self._header
        versions = dict(source.provenance)
        return {
            "format_version": FORMAT_VERSION,
            "job": self.job,
            "shape": list(header.tiling.shape),
            "fields": list(self.fields),
            "complete": self.complete,
            "progress": {
                "cells": header.cells,
                "cells_done": source.cells_done,
                "tiles": len(header.tiling),
                "tiles_done": source.tiles_done,
            },
            "regimes": self._class_shares("regime"),
            **{name: self._class_shares(name) for name in _SUMMARISED if name in self.fields},
            "periods": {str(p): share for p, share in sorted(self._shares("period").items()) if p},
            **self._coexistence(),
            "device": versions.pop("device", None),
            "backend": versions.pop("backend", None),
            "versions": versions,
        }

    def _coexistence(self) -> dict[str, Any]:
        shares = sorted(self._shares("coexisting").items())
        return {"coexisting": {str(count): share for count, share in shares}} if shares else {}

    def _class_shares(self, name: str) -> dict[str, float]:
        shares, classes = self._shares(name), self.classes(name) if name in self.fields else ()
        return {meaning: shares.get(value, 0.0) for value, meaning in enumerate(classes)}

    def _shares(self, name: str) -> dict[int, float]:
        counts: Counter[int] = Counter()
        if name in self.fields:
            for _, block in self._source.blocks(name):
                counts.update(dict(enumerate(np.bincount(block.ravel()).tolist())))
        return {value: count / counts.total() for value, count in counts.items() if count}

    def _select(
        self, name: str, picks: Sequence[NDArray[np.intp]]
    ) -> "np.ma.MaskedArray[Any, Any]":
        """The field at these ascending positions along each axis. Memory follows the selection."""
        field = self._header.field(name)
        values = np.zeros(field.shape(tuple(pick.size for pick in picks)), field.dtype)
        missing = np.ones(values.shape, bool)
        for region, block in self._source.blocks(name):
            target = tuple(
                slice(*np.searchsorted(pick, [part.start, part.stop]))
                for pick, part in zip(picks, region, strict=True)
            )
            local = [p[t] - part.start for p, t, part in zip(picks, target, region, strict=True)]
            is_whole = math.prod(index.size for index in local) * field.length == block.size
            values[target], missing[target] = block if is_whole else block[np.ix_(*local)], False
        return np.ma.MaskedArray(values, missing)
