"""The three places where a result's fields can be."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner.errors import InputError, ScannerError
from scanner.job.tiles import Region
from scanner.measures.basins.attractors import FIELD, Attractor
from scanner.store import catalogue, result_file
from scanner.store.header import Header, Provenance, combine
from scanner.store.tile_folder import DamagedTileError, TileFolder
from scanner.store.tiles import PackedTile, Tile, unpacked

Blocks = Iterator[tuple[Region, NDArray[Any]]]

_CELLS_A_READ = 2**16
_TILES_DESCRIBED = 1000  # from which an unfinished scan's devices and versions are told


class MemorySource:
    def __init__(self, header: Header) -> None:
        self.header = header
        self.provenance: Provenance = {}
        self._records: list[Provenance] = []
        self.tiles_done, self.cells_done = len(header.tiling), header.cells
        shape = header.tiling.shape
        self._arrays = {f.name: np.empty(f.shape(shape), f.dtype) for f in header.fields}
        self._found: dict[int, list[Attractor]] = {}
        self.attractors: list[Attractor] = []

    def write(self, tile: int, given: Tile | PackedTile) -> None:
        computed = unpacked(given, self.header, tile)
        self._records += [computed.provenance] * (computed.provenance not in self._records)
        self._found[tile] = computed.attractors
        for name, array in computed.values.items():
            self._arrays[name][self.header.tiling.region(tile)] = array

    def finish(self) -> None:
        self.provenance = combine(self._records)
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
    def __init__(self, path: Path, header: Header | None = None) -> None:
        """The header need not be read by the scan that has just written it."""
        self.header = header or result_file.read_header(path)
        self._path = path.absolute()
        self.tiles_done, self.cells_done = len(self.header.tiling), self.header.cells
        with result_file.reading(path) as file:
            self.provenance = result_file.read_provenance(file)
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
    """The sound tiles that an unfinished scan had when it was opened, or else those given."""

    def __init__(self, folder: TileFolder, tiles: list[int] | None = None) -> None:
        self.header, self._folder = folder.header, folder
        if tiles is None:
            every = np.arange(len(self.header.tiling))
            tiles = np.flatnonzero(folder.sound(every, thorough=folder.is_small)).tolist()
        self._tiles: list[int] = tiles
        spread = self._tiles[:: len(self._tiles) // _TILES_DESCRIBED + 1]
        self.provenance = combine([found.provenance for _, found in self._read(spread, [])])
        self.tiles_done = len(self._tiles)
        self.cells_done = sum(map(self.header.tiling.cells, self._tiles))
        self._labels = folder.attractors(self._tiles) if self.header.has_basins else None
        self.attractors = self._labels.attractors if self._labels else []
        if self._labels:
            self.header = self._labels.describe(self.header)

    def blocks(self, name: str) -> Blocks:
        for tile, found in self._read(self._tiles, [name]):
            values = unpacked(found, self.header, tile).values[name]
            if self._labels and name == FIELD:
                values = self._labels.relabel(tile, values)
            yield self.header.tiling.region(tile), values

    def _read(self, tiles: list[int], names: list[str]) -> Iterator[tuple[int, PackedTile]]:
        for tile in tiles:
            try:
                yield tile, self._folder.read(tile, names)
            except DamagedTileError as error:
                if self._folder.tile_path(tile).exists():
                    raise ScannerError(f"{error}. Run the scan again to mend it.") from None
                raise InputError(
                    f"{self._folder.path} changed while it was read; the scan may have finished. "
                    "Open it again."
                ) from None
