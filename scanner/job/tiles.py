"""Dividing a grid into tiles."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanner import limits
from scanner.errors import InputError
from scanner.text.tables import as_integer

Region = tuple[slice, ...]

# A default tile is a few seconds' work for a core: little to lose, and few files.
_DEFAULT_STEPS = 2**28
_DEFAULT_CELLS = (2**10, 2**16)


@dataclass(frozen=True)
class Tiling:
    """Tiles are numbered in C order. Those on the far edges may be smaller than `tile_shape`."""

    shape: tuple[int, ...]
    side: int

    @cached_property
    def tile_shape(self) -> tuple[int, ...]:
        return tuple(min(self.side, length) for length in self.shape)

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // self.side) for length in self.shape)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def region(self, tile: int) -> Region:
        corner = [int(i) * self.side for i in np.unravel_index(tile, self.counts)]
        return tuple(
            slice(first, min(first + self.side, length))
            for first, length in zip(corner, self.shape, strict=True)
        )

    def cells(self, tile: int) -> int:
        return math.prod(region_shape(self.region(tile)))


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def choose_tiling(shape: tuple[int, ...], side: int | None, steps_per_cell: int) -> Tiling:
    """The default depends on the job alone, so that every machine divides it alike."""
    if side is None:
        fewest, most = _DEFAULT_CELLS
        cells = max(min(max(_DEFAULT_STEPS // steps_per_cell, fewest), most), _least_cells(shape))
        sides = range(1, max(shape))
        side = 1 + bisect_left(sides, cells, key=lambda s: math.prod(Tiling(shape, s).tile_shape))
    tiling = Tiling(shape, as_integer(side, "the tile side", 1, limits.TILE_CELLS))
    if math.prod(tiling.tile_shape) > limits.TILE_CELLS:
        raise InputError(
            f"a tile of side {side} holds more than the limit of {limits.TILE_CELLS:,} cells. "
            "Use a smaller --tile."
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
