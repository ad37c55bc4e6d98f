"""Opening a scan's result, finished or not, and reading its fields."""

import copy
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
from numpy.typing import NDArray

from scanner.common import display
from scanner.common.arrays import Values
from scanner.common.errors import InputError, ScannerError
from scanner.common.files import PathLike
from scanner.common.tables import Table
from scanner.common.text import missing_file
from scanner.store import result_file
from scanner.store.arrays import from_xarray, is_xarray
from scanner.store.header import FORMAT_VERSION
from scanner.store.sources import FileSource, Source, TileSource
from scanner.store.tile_folder import TileFolder, folder_for, is_tile_folder

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)


class Result:
    """What `scan` and `open_result` return. A stored field is read only when it is asked for.

    `result["period"]` is a NumPy array with one dimension for each axis, in the job's order. A
    field with several values a cell, such as the spectrum, has them on one more dimension. If the
    scan is unfinished, it is a masked array.

    >>> result = scan(model="logistic", axes={"r": [2.8, 3.2, 3.5]})
    >>> result["r"].tolist(), result.classes("regime")[result["regime"][0]]
    ([2.8, 3.2, 3.5], 'periodic')
    >>> result.info()["regimes"]["periodic"]
    1.0
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._header = source.header

    @property
    def axes(self) -> dict[str, NDArray[np.float64]]:
        """Each axis's values, by name, in the order of the fields' dimensions."""
        return {axis.name: axis.values.copy() for axis in self._header.axes}

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the arrays that it holds."""
        return tuple(field.name for field in self._header.fields)

    @property
    def job(self) -> Table:
        """The resolved job, with its equations, in the tables of a job file."""
        return copy.deepcopy(self._header.job)

    @property
    def complete(self) -> bool:
        """Whether every cell has been computed."""
        return self._source.is_complete

    def classes(self, field: str) -> tuple[str, ...]:
        """What the values 0, 1, 2, ... of a class field mean; empty for any other field."""
        return self._header.field(field).classes

    def __contains__(self, name: object) -> bool:
        return name in self.fields or name in self._header.job["axes"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __getitem__(self, name: str) -> Values:
        if name in self._header.job["axes"]:
            return self.axes[name]
        values = self._source.select(name, [np.arange(len(axis)) for axis in self._header.axes])
        return values.data if self.complete else values

    def __repr__(self) -> str:
        grid = " x ".join(f"{axis.name}[{len(axis)}]" for axis in self._header.axes)
        return f"<Result of {self._header.job['model']['name']} on {grid}: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        """For a notebook."""
        return display.as_html(self)

    def to_xarray(self) -> "xarray.Dataset":
        """All the fields in memory, with the coordinates and attributes that the file has.

        If the scan is unfinished, every field is a float, with NaN where it is not computed.
        """
        try:
            import xarray
        except ImportError:
            raise ScannerError("to_xarray needs xarray. Run: pip install xarray") from None
        header, fields = self._header, {}
        coordinates: Table = {
            name: (name, values, {"long_name": result_file.axis_meaning(name, header)})
            for name, values in self.axes.items()
        }
        for field in header.fields:
            dimensions = list(header.job["axes"])
            if field.index:
                dimensions.append(result_file.free_name(field.index, header))
                coordinates[dimensions[-1]] = np.arange(1, field.length + 1)
            fields[field.name] = (dimensions, self[field.name], result_file.attributes_of(field))
        origin = result_file.provenance_attributes(self._source.provenance)
        return xarray.Dataset(fields, coordinates, result_file.header_attributes(header) | origin)

    def info(self) -> Table:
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
            **{"regimes": {}, "periods": {}},
            **{
                s.key: source.shares(s)
                for m in header.measures
                for s in m.summaries
                if s.field in self.fields
            },
            **(
                {"no_exponent": self._share_without_exponent()} if "lyapunov" in self.fields else {}
            ),
            "device": versions.pop("device", None),
            "backend": versions.pop("backend", None),
            "versions": versions,
        }

    def _share_without_exponent(self) -> float:
        """Counts the orbits that were sampled, and whose exponent has an infinite error."""
        pairs = zip(*map(self._source.blocks, ("lyapunov", "lyapunov_error")), strict=True)
        cells = sum(
            int((np.isnan(value) & np.isinf(error)).sum()) for (_, value), (_, error) in pairs
        )
        return cells / (self._source.cells_done or 1)


def open_result(path: PathLike) -> Result:
    """Open the output of a scan, or what it has finished so far. This never runs a model.

    >>> _ = scan({"model": "logistic", "axes": {"r": [2.8, 3.2]}}, "line.h5")
    >>> open_result("line.h5")["period"].tolist()
    [1, 2]

    Args:
        path: The path that the scan was given, or its folder of tiles.

    Returns:
        The `Result`. If it is not `complete`, its fields are masked where tiles are missing.
    """
    path = Path(path).expanduser()
    if is_tile_folder(path):
        return Result(TileSource(TileFolder.open(path)))
    tiles = folder_for(path.resolve() if path.is_symlink() or not path.name else path)
    if path.exists():
        if is_tile_folder(tiles):
            log.warning("this is the finished %s; a newer scan is unfinished in %s.", path, tiles)
        return Result(FileSource(path))
    if tiles.exists():
        return Result(TileSource(TileFolder.open(tiles)))
    raise missing_file(path)


def is_result(path: PathLike) -> bool:
    """Whether a path is meant as a scan's output, and not as a job file."""
    path = Path(path).expanduser()
    return path.suffix.lower() in (".h5", ".hdf5") or is_tile_folder(path) or h5py.is_hdf5(path)


def source_of(result: Result | PathLike) -> Source:
    """What the scanner's own listings and charts read a result through."""
    if is_xarray(result):
        return from_xarray(result)
    if not isinstance(result, Result | str | os.PathLike):
        raise InputError(
            f"a result is a Result, a path or an xarray object, and not {type(result).__name__}. "
            "To draw a plain array over a result's axes, call plot(result, field=array)."
        )
    opened = result if isinstance(result, Result) else open_result(result)
    return opened._source  # noqa: SLF001 - the one way in
