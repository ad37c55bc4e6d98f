"""One tile's file: HDF5, with each field as a dataset of one chunk.

All tiles of a scan have the same structure, and h5py would hold the interpreter's lock for
milliseconds to write it each time. So h5py writes it once, as a template. A tile's file is that
template with its few varying numbers filled in, followed by the chunks. HDF5's earliest format has
no checksums over those numbers (HDF5 File Format Specification 3.0, sections II.A and III.A.1).
"""

import io
import json
import struct
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np

from scanner.common.tables import Table
from scanner.measures.base import Field
from scanner.store import chunks
from scanner.store.chunks import Chunk

_FILE_LENGTH_AT = 40  # in a superblock of version 0
_LABEL_BLOCK = 1024  # characters. A label is padded, so that most share a template.
_INDEX_ENTRY = 64  # characters, beside the name: ample for a place, a size and a checksum
_STAND_IN = b"the place of a chunk"


class _Template(NamedTuple):
    data: bytes
    chunk_numbers: dict[str, tuple[int, int]]  # where each field's size and address stand
    label: slice
    chunk_index: slice


def write(
    path: Path,
    fields: tuple[Field, ...],
    shape: tuple[int, ...],
    stored: Mapping[str, Chunk],
    label: Table,
) -> None:
    """What is `stored` under a name that is no field's can be found only through `read`."""
    label_text = json.dumps(label).encode()
    room = -(-len(label_text) // _LABEL_BLOCK) * _LABEL_BLOCK
    template = _template(fields, shape, tuple(stored), room)
    head, end, index = bytearray(template.data), len(template.data), {}
    for name, chunk in stored.items():
        if name in template.chunk_numbers:
            size_at, address_at = template.chunk_numbers[name]
            struct.pack_into("<I", head, size_at, chunk.size)
            struct.pack_into("<Q", head, address_at, end)
        index[name] = (end, chunk.size, chunks.checksum(chunk))
        end += chunk.size
    struct.pack_into("<Q", head, _FILE_LENGTH_AT, end)
    index_text = json.dumps(index).encode()
    for span, text in ((template.label, label_text), (template.chunk_index, index_text)):
        head[span] = text.ljust(span.stop - span.start)
    with path.open("wb") as file:
        file.writelines([head, *(chunk.data for chunk in stored.values())])


@lru_cache(maxsize=8)
def _template(
    fields: tuple[Field, ...], shape: tuple[int, ...], names: tuple[str, ...], label_room: int
) -> _Template:
    index_room = sum(len(json.dumps(name)) + _INDEX_ENTRY for name in names)
    label, index = "<" * label_room, ">" * index_room
    memory, keys = io.BytesIO(), {}
    with h5py.File(memory, "w", libver="earliest") as file:
        file.attrs.update(tile=label, chunks=index)
        for field in fields:
            dataset = chunks.create_dataset(file, field, shape, shape)
            dataset.id.write_direct_chunk((0,) * dataset.ndim, _STAND_IN)
            # The B-tree's entry: size, filter mask, the chunk's corner, and then its address.
            address = dataset.id.get_chunk_info(0).byte_offset
            entry = f"<I4x{8 * (dataset.ndim + 1)}xQ"
            keys[field.name] = struct.pack(entry, len(_STAND_IN), address)
    data = memory.getvalue()

    def span(part: bytes) -> slice:
        first = data.index(part)
        return slice(first, first + len(part))

    numbers = {name: (span(key).start, span(key).stop - 8) for name, key in keys.items()}
    return _Template(data, numbers, span(label.encode()), span(index.encode()))


def read(path: Path, names: list[str]) -> tuple[dict[str, Chunk], Table]:
    """These chunks, checked, and the label. HDF5 reports a damaged file by many exceptions."""
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        if "chunks" in file.attrs:
            index = json.loads(file.attrs["chunks"])
            stored = {name: _read_chunk(raw, *index[name]) for name in names}
        else:  # the first release wrote no index
            stored = {name: chunks.read(file[name]) for name in names}
        return stored, json.loads(file.attrs["tile"])


def _read_chunk(file: BinaryIO, place: int, size: int, checksum: int) -> Chunk:
    file.seek(place)
    chunk = np.frombuffer(file.read(size), np.uint8)
    if chunk.size != size or chunks.checksum(chunk) != checksum:
        raise ValueError("the chunk is not what was written")
    return chunk
