"""The three places where a result's fields can be."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner.errors import InputError
from scanner.job.tiles import Region, region_shape
from scanner.measures.basins.attractors import FIELD, Attractor
from scanner.store import catalogue, chunks, result_file
from scanner.store.header import Header, Provenance, combine
from scanner.store.tile_folder import DamagedTileError, Tile, TileFolder

log = logging.getLogger(__name__)

Blocks = Iterator[tuple[Region, NDArray[Any]]]

_CELLS_A_READ = 2**16


class MemorySource:
    def __init__(self, header: Header, provenance: Provenance) -> None:
        self.header, self.provenance = header, provenance
        self.tiles_done, self.cells_done = len(header.tiling), header.cells
        shape = header.tiling.shape
        self._arrays = {f.name: np.empty(f.shape(shape), f.dtype) for f in header.fields}
        self._found: dict[int, list[Attractor]] = {}
        self.attractors: list[Attractor] = []

    def write(self, tile: int, computed: Tile) -> None:
        self._found[tile] = computed.attractors
        for name, array in computed.values.items():
            self._arrays[name][self.header.tiling.region(tile)] = array

    def finish(self) -> None:
        if self.header.has_basins:
            labels = catalogue.Catalogue(sorted(self._found.items()))
            for tile in self._found:
                part = self._arrays[FIELD][self.header.tiling.region(tile)]
                part[...] = labels.relabel(tile, part)
            self.header, self.attractors = labels.describe(self.header), labels.attractors
        self._found.clear()

    def blocks(self, name: str) -> Blocks:
        yield tuple(slice(0, length) for length in self.header.tiling.shape), self._arrays[name]


class FileSource:
    def __init__(self, path: Path) -> None:
        self.header, self.provenance = result_file.read_header(path)
        self._path = path.absolute()
        self.tiles_done, self.cells_done = len(self.header.tiling), self.header.cells
        with result_file.reading(path) as file:
            self.attractors = catalogue.read_group(file)

    def blocks(self, name: str) -> Blocks:
        tiling, length = self.header.tiling, self.header.field(name).length
        while math.prod(tiling.tile_shape) * length < _CELLS_A_READ and len(tiling) > 1:
            tiling = replace(tiling, side=2 * tiling.side)
        with result_file.reading(self._path) as file:
            if file.attrs["fingerprint"] != self.header.fingerprint:
                raise InputError(f"{self._path} now holds another scan. Open it again.")
            dataset = file[name]
            for region in map(tiling.region, range(len(tiling))):
                yield region, dataset[region]


class TileSource:
    """The sound tiles that an unfinished scan had when it was opened."""

    def __init__(self, folder: TileFolder) -> None:
        self.header, self._folder = folder.header, folder
        self._tiles: list[int] = []
        records: list[Provenance] = []
        for tile in np.flatnonzero(folder.finished()).tolist():
            try:
                record = folder.read(tile).provenance
            except DamagedTileError as error:
                log.warning("%s, and counts as missing.", error)
                continue
            self._tiles.append(tile)
            records += [record] * (record not in records)
        self.provenance = combine(records)
        self.tiles_done = len(self._tiles)
        self.cells_done = sum(map(self.header.tiling.cells, self._tiles))
        self._labels = folder.attractors(self._tiles) if self.header.has_basins else None
        self.attractors = self._labels.attractors if self._labels else []
        if self._labels:
            self.header = self._labels.describe(self.header)

    def blocks(self, name: str) -> Blocks:
        tiling, field = self.header.tiling, self.header.field(name)
        for tile in self._tiles:
            try:
                data = self._folder.read(tile, [name]).chunks[name]
            except DamagedTileError:
                raise InputError(
                    f"{self._folder.path} changed while it was read; the scan may have finished. "
                    "Open it again."
                ) from None
            region = tiling.region(tile)
            inside = tuple(map(slice, region_shape(region)))
            values = chunks.decode(data, field, tiling.tile_shape)[inside]
            if self._labels and name == FIELD:
                values = self._labels.relabel(tile, values)
            yield region, values
