"""A computed tile: as arrays, and as the compressed chunks that are stored and sent.

A field with a catalogue holds labels that count within its own tile. The tile then also has that
catalogue's entries, and `Labels` makes all tiles agree.
"""

import json
import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scanner.common.arrays import Values
from scanner.common.tables import Table
from scanner.job.tiles import region_shape
from scanner.measures.base import Field, Fields
from scanner.store import chunks
from scanner.store.header import Header, Provenance

Entries = dict[str, list[Table]]  # by each catalogue's group


class Tile(NamedTuple):
    values: Fields
    entries: Entries
    provenance: Provenance


class PackedTile(NamedTuple):
    chunks: dict[str, chunks.Chunk]  # by field, or by group
    provenance: Provenance


def packed(tile: Tile | PackedTile, shape: tuple[int, ...]) -> PackedTile:
    """`shape` is a whole tile's."""
    if isinstance(tile, PackedTile):
        return tile
    encoded = dict(zip(tile.values, chunks.encode(list(tile.values.values()), shape), strict=True))
    for group, entries in tile.entries.items():
        text = json.dumps(entries, default=np.ndarray.tolist)
        encoded[group] = np.frombuffer(zlib.compress(text.encode(), 1), np.uint8)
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
    groups = (found.group for found in header.catalogues if found.group in tile.chunks)
    entries = {group: json.loads(zlib.decompress(tile.chunks[group].data)) for group in groups}
    return Tile(values, entries, tile.provenance)


def with_zero_exponents(tile: Tile | PackedTile, short: Field, header: Header) -> PackedTile:
    """Lengthens a spectrum to the header's, with an exponent of 0 for each step counter."""
    shape = header.tiling.tile_shape
    encoded, provenance = packed(tile, shape)
    values = chunks.decode(encoded[short.name], short, shape).reshape(*shape, -1)
    zeros = np.where(np.isnan(values[..., :1]), np.nan, 0).astype(values.dtype)
    added = np.repeat(zeros, header.field(short.name).length - short.length, axis=-1)
    (chunk,) = chunks.encode([-np.sort(-np.concatenate([values, added], axis=-1))], shape)
    return PackedTile(encoded | {short.name: chunk}, provenance)


class Labels:
    """The merged catalogues of a scan. `entries_in` gives a group's entries, tile by tile."""

    def __init__(
        self, header: Header, entries_in: Callable[[str], Iterable[tuple[int, list[Table]]]]
    ) -> None:
        self.merged = {c.field: c.merge(entries_in(c.group)) for c in header.catalogues}
        self.entries: Entries = {c.group: self.merged[c.field].entries for c in header.catalogues}
        fields = (
            replace(f, classes=self.merged[f.name].classes) if f.name in self.merged else f
            for f in header.fields
        )
        self.header = replace(header, fields=tuple(fields))

    def relabel(self, field: str, tile: int, values: Values) -> Values:
        if field not in self.merged:
            return values
        return np.array(self.merged[field].labels[tile], values.dtype)[values]
