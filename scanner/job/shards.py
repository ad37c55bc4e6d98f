"""Dividing a scan's tiles among tasks that share nothing but a folder."""

import re
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from scanner import limits
from scanner.errors import InputError, shorten
from scanner.job.tiles import Tiling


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
