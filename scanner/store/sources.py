"""The places where a result's fields can be."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scanner.common.arrays import Masked, Values
from scanner.common.errors import InputError, ScannerError
from scanner.common.tables import Table
from scanner.job.tiles import Region, region_shape
from scanner.measures.base import Summary
from scanner.store import result_file
from scanner.store.header import Header, Provenance, combine
from scanner.store.tile_folder import DamagedTileError, TileFolder
from scanner.store.tiles import Entries, Labels, PackedTile, Tile, unpacked

Blocks = Iterator[tuple[Region, Values]]
Wanted = Callable[[Region], bool]

_CELLS_A_READ = 2**16
_TILES_DESCRIBED = 1000  # from which an unfinished scan's devices and versions are told


def _everywhere(region: Region) -> bool:
    return True


class Source(ABC):
    """A result as the scanner's own code sees it. `Result` is the same for users."""

    header: Header
    provenance: Provenance
    entries: Entries
    tiles_done: int
    cells_done: int
    model: object = None  # the Python model of a scan that this program has just run

    @abstractmethod
    def blocks(self, name: str, is_wanted: Wanted = _everywhere) -> Blocks:
        """The computed parts of a field, in pieces of modest size. Others need not be read."""

    @property
    def is_complete(self) -> bool:
        return self.cells_done == self.header.cells

    def select(
        self, name: str, picks: Sequence[NDArray[np.intp]], pause: Callable[[], None] = lambda: None
    ) -> Masked:
        """The field at these ascending positions along each axis. Memory and time follow the
        selection. `pause` is called between reads, and may raise."""

        def place_of(region: Region) -> Region:
            pairs = zip(picks, region, strict=True)
            return tuple(slice(*pick.searchsorted([part.start, part.stop])) for pick, part in pairs)

        field = self.header.field(name)
        values = np.zeros(field.shape(tuple(pick.size for pick in picks)), field.dtype)
        missing = np.ones(values.shape, bool)
        for region, block in self.blocks(name, lambda region: all(region_shape(place_of(region)))):
            pause()
            target = place_of(region)
            local = [p[t] - part.start for p, t, part in zip(picks, target, region, strict=True)]
            is_whole = math.prod(index.size for index in local) * field.length == block.size
            values[target], missing[target] = block if is_whole else block[np.ix_(*local)], False
        return np.ma.MaskedArray(values, missing)

    def shares(self, summary: Summary) -> dict[str, float]:
        """Of the computed cells: each class's share, or that of each whole number that occurs."""
        counts: Counter[int] = Counter()
        for _, block in self.blocks(summary.field):
            counts.update(dict(enumerate(np.bincount(block.ravel()).tolist())))
        names = dict(enumerate(self.header.field(summary.field).classes))
        values = names or [v for v in sorted(+counts) if v or not summary.is_zero_absent]
        return {names.get(v, str(v)): counts[v] / (counts.total() or 1) for v in values}

    def __getstate__(self) -> Table:
        """Leaves the model out, since a function may not pickle, and a stored one never runs."""
        return {name: value for name, value in vars(self).items() if name != "model"}

    def __setstate__(self, state: Table) -> None:
        vars(self).update(state)
        if "entries" not in state:  # pickled by release 0.1, which kept each group as objects
            groups = (catalogue.group for catalogue in self.header.catalogues)
            self.entries = {group: list(map(asdict, state[group])) for group in groups}


class MemorySource(Source):
    def __init__(self, header: Header) -> None:
        self.header = header
        self._records: list[Provenance] = []
        self.tiles_done, self.cells_done = len(header.tiling), header.cells
        shape = header.tiling.shape
        self._arrays = {f.name: np.empty(f.shape(shape), f.dtype) for f in header.fields}
        self._found: dict[int, Entries] = {}

    def write(self, tile: int, given: Tile | PackedTile) -> None:
        computed = unpacked(given, self.header, tile)
        if computed.provenance not in self._records:
            self._records.append(computed.provenance)
        self._found[tile] = computed.entries
        for name, array in computed.values.items():
            self._arrays[name][self.header.tiling.region(tile)] = array

    def finish(self) -> None:
        self.provenance = combine(self._records)
        tiles = sorted(self._found)
        labels = Labels(self.header, lambda group: ((t, self._found[t][group]) for t in tiles))
        for name, tile in product(labels.merged, tiles):
            part = self._arrays[name][self.header.tiling.region(tile)]
            part[...] = labels.relabel(name, tile, part)
        self.header, self.entries = labels.header, labels.entries
        self._found.clear()

    def blocks(self, name: str, is_wanted: Wanted = _everywhere) -> Blocks:
        yield tuple(slice(0, length) for length in self.header.tiling.shape), self._arrays[name]


class BlankSource(Source):
    """A scan that has not begun, on which a chart can be tried."""

    def __init__(self, header: Header) -> None:
        self.header, self.provenance, self.tiles_done, self.cells_done = header, {}, 0, 0
        self.entries = {catalogue.group: [] for catalogue in header.catalogues}

    def blocks(self, name: str, is_wanted: Wanted = _everywhere) -> Blocks:
        return iter(())


class FileSource(Source):
    def __init__(self, path: Path, header: Header | None = None) -> None:
        """The header need not be read by the scan that has just written it."""
        self.header = header or result_file.read_header(path)
        self._path = path.absolute()
        self.tiles_done, self.cells_done = len(self.header.tiling), self.header.cells
        with result_file.reading(path) as file:
            self.provenance = result_file.read_provenance(file)
            self.entries = result_file.read_entries(file, self.header)

    def blocks(self, name: str, is_wanted: Wanted = _everywhere) -> Blocks:
        tiling, length = self.header.tiling, self.header.field(name).length
        while math.prod(tiling.tile_shape) * length < _CELLS_A_READ and len(tiling) > 1:
            tiling = replace(tiling, side=2 * tiling.side)
        with result_file.reading(self._path) as file:
            if file.attrs["fingerprint"] != self.header.fingerprint:
                raise InputError(f"{self._path} now holds another scan. Open it again.")
            dataset = file[name]
            for region in filter(is_wanted, map(tiling.region, range(len(tiling)))):
                yield region, dataset[region]


class TileSource(Source):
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
        self._labels = folder.labels(self._tiles)
        self.header, self.entries = self._labels.header, self._labels.entries

    def blocks(self, name: str, is_wanted: Wanted = _everywhere) -> Blocks:
        tiles = [tile for tile in self._tiles if is_wanted(self.header.tiling.region(tile))]
        for tile, found in self._read(tiles, [name]):
            values = unpacked(found, self.header, tile).values[name]
            yield self.header.tiling.region(tile), self._labels.relabel(name, tile, values)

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
