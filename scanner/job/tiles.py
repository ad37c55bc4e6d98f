"""Dividing a grid into tiles, and the tiles among shards, which share nothing but a folder."""

import math
import re
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from scanner.common import limits
from scanner.common.errors import InputError, shorten
from scanner.common.tables import as_integer

Region = tuple[slice, ...]  # one that is stored has no steps

# A default tile is about a second's work for a core: little to lose, and few files.
_DEFAULT_STEPS = 2**28
_DEFAULT_CELLS = (2**10, 2**16)
_DEFAULT_BYTES = 2**26
# A GPU's block needs larger tiles. So does a vast plane, where one process saves for many cores.
_LARGER, _VAST = 4, 2**26
_TILES_A_SHARE, _SMALLEST_SHARED = 8, 64
_LINES_A_TILE = 32  # followed side by side, they fill a block


@dataclass(frozen=True)
class Tiling:
    """Tiles are numbered in C order. Those on the far edges may be smaller than `tile_shape`."""

    shape: tuple[int, ...]
    side: int
    whole: int | None = None  # an axis that every tile spans, because a measure works along it

    @cached_property
    def tile_shape(self) -> tuple[int, ...]:
        return tuple(
            length if axis == self.whole else min(self.side, length)
            for axis, length in enumerate(self.shape)
        )

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-n // side) for n, side in zip(self.shape, self.tile_shape, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def region(self, tile: int) -> Region:
        places = [tile // math.prod(self.counts[i + 1 :]) % n for i, n in enumerate(self.counts)]
        return tuple(
            slice(i * side, min((i + 1) * side, length))
            for i, side, length in zip(places, self.tile_shape, self.shape, strict=True)
        )

    def cells(self, tile: int) -> int:
        return math.prod(region_shape(self.region(tile)))


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(len(range(part.start, part.stop, part.step or 1)) for part in region)


def choose_tiling(
    shape: tuple[int, ...],
    side: int | None,
    steps_per_cell: int,
    bytes_per_cell: int = 1,
    whole: int | None = None,
    shares: int = 1,
    for_gpu: bool = False,
) -> Tiling:
    """The default follows from the arguments alone, so that every machine divides a job alike.

    `shares` is the number of tasks that the tiles must go round.
    """
    if side is None:
        fewest, most = _DEFAULT_CELLS
        cells = min(max(_DEFAULT_STEPS // steps_per_cell, fewest), most)
        cells *= _LARGER if for_gpu or math.prod(shape) >= _VAST else 1
        if whole is not None:
            cells = max(cells, min(_LINES_A_TILE * shape[whole], 16 * most))
        if shares > 1:
            cells = min(cells, max(math.prod(shape) // (_TILES_A_SHARE * shares), _SMALLEST_SHARED))
        cells = max(min(cells, _DEFAULT_BYTES // bytes_per_cell), _least_cells(shape))
        side = 1 + bisect_left(
            range(1, max(shape)), cells, key=lambda s: math.prod(Tiling(shape, s, whole).tile_shape)
        )
    tiling = Tiling(shape, as_integer(side, "the tile side", 1, limits.TILE_CELLS), whole)
    most = min(limits.TILE_CELLS, limits.TILE_BYTES // bytes_per_cell)
    if math.prod(tiling.tile_shape) > most:
        raise InputError(
            f"a tile of side {side} holds more than the limit of {most:,} cells. Use a smaller "
            f"--tile{'' if whole is None else ', or fewer points along the followed axis'}."
        )
    if len(tiling) > limits.TILES:
        raise InputError(
            f"a side of {side} gives {len(tiling):,} tiles; the limit is {limits.TILES:,}. "
            "Use a larger --tile."
        )
    return tiling


def _least_cells(shape: tuple[int, ...]) -> int:
    """Keeps a vast grid under the limit on tiles, with room for partial ones at the edges."""
    return 8 * math.prod(shape) // limits.TILES


class Shard(NamedTuple):
    number: int
    total: int

    @classmethod
    def read(cls, given: Any) -> Self:
        text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
        parts = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not parts or not int(parts[1]) < int(parts[2]) <= limits.SHARDS:
            raise InputError(
                f"the shard must be I/N, with I from 0 to N - 1 and N at most {limits.SHARDS:,}, "
                f"not {shorten(given)}. The four shards of four are 0/4, 1/4, 2/4 and 3/4."
            )
        return cls(int(parts[1]), int(parts[2]))

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    def tiles(self, tiling: Tiling) -> NDArray[np.intp]:
        return np.flatnonzero(owners(tiling, self.total) == self.number)


def owners(tiling: Tiling, shards: int) -> NDArray[np.intp]:
    """Each tile's shard. Tiles are dealt out largest first, and otherwise scattered, so that
    every shard gets a like number of cells from all over the grid."""
    cells = np.ones((), np.int64)
    for length, side in zip(tiling.shape, tiling.tile_shape, strict=True):
        cells = np.multiply.outer(cells, np.minimum(side, length - np.arange(0, length, side)))
    scatter = np.arange(len(tiling), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    laps, seats = np.divmod(np.arange(len(tiling)), shards)
    found = np.empty(len(tiling), np.intp)
    # Dealing to and fro keeps the first shard from always getting the larger tile.
    found[np.lexsort((scatter, -cells.ravel()))] = np.where(laps % 2, shards - 1 - seats, seats)
    return found
