"""A computed tile: as arrays, and as the compressed chunks that are stored and sent."""

from typing import NamedTuple

import numpy as np

from scanner.job.tiles import region_shape
from scanner.measures.base import Fields
from scanner.measures.basins.attractors import Attractor
from scanner.store import catalogue, chunks
from scanner.store.header import Header, Provenance


class Tile(NamedTuple):
    values: Fields
    attractors: list[Attractor]  # what a basin scan's labels mean within this tile
    provenance: Provenance


class PackedTile(NamedTuple):
    chunks: dict[str, chunks.Chunk]  # by field; under catalogue.GROUP, the attractors
    provenance: Provenance


def packed(tile: Tile | PackedTile, shape: tuple[int, ...]) -> PackedTile:
    """`shape` is a whole tile's."""
    if isinstance(tile, PackedTile):
        return tile
    encoded = dict(zip(tile.values, chunks.encode(list(tile.values.values()), shape), strict=True))
    encoded[catalogue.GROUP] = np.frombuffer(catalogue.pack(tile.attractors), np.uint8)
    return PackedTile(encoded, tile.provenance)


def unpacked(tile: Tile | PackedTile, header: Header, index: int) -> Tile:
    if isinstance(tile, Tile):
        return tile
    inside = tuple(map(slice, region_shape(header.tiling.region(index))))
    values = {
        field.name: chunks.decode(tile.chunks[field.name], field, header.tiling.tile_shape)[inside]
        for field in header.fields
        if field.name in tile.chunks
    }
    found = tile.chunks.get(catalogue.GROUP)
    return Tile(values, [] if found is None else catalogue.unpack(found.tobytes()), tile.provenance)
