"""HDF5's shuffle and gzip filters, and its reading and writing of chunks, done outside h5py.

h5py works under the interpreter's lock, whereas NumPy, ISA-L and plain files let every thread work.
And since a tile is one chunk of the result, merging copies these bytes without compressing again.
"""

import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby, islice

import h5py
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from scanner.common.arrays import Values
from scanner.measures.base import Field

Chunk = NDArray[np.uint8]

_LEVEL = 1  # higher levels gain almost nothing on floating-point fields
_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"  # RFC 1950 and 1951
_STORED_BLOCK = 2**15  # bytes; at most 65,535
_SAMPLED = 512


def create_dataset(
    file: h5py.File, field: Field, shape: tuple[int, ...], chunk: tuple[int, ...]
) -> h5py.Dataset:
    return file.create_dataset(
        field.name,
        field.shape(shape),
        field.dtype,
        chunks=field.shape(chunk),
        shuffle=True,
        compression="gzip",
        compression_opts=_LEVEL,
    )


def read(dataset: h5py.Dataset) -> Chunk:
    """The first chunk, which in a tile's file is the only one. Raises if it is damaged."""
    data = dataset.id.read_direct_chunk((0,) * dataset.ndim)[1]
    zlib.decompress(data)
    return np.frombuffer(data, np.uint8)


def checksum(chunk: Chunk) -> int:
    return isal_zlib.crc32(chunk.data)


def encode(fields: Sequence[Values], chunk: tuple[int, ...]) -> list[Chunk]:
    """For each, one zlib stream of its planes of bytes. A float's low bytes are noise, and are
    only copied.

    Like planes go together, since every call here holds the interpreter's lock for a moment.
    """
    verdicts = iter(_are_noise(fields))
    return [_encoded(values, chunk, list(islice(verdicts, values.itemsize))) for values in fields]


def _encoded(values: Values, chunk: tuple[int, ...], are_noise: list[bool]) -> Chunk:
    planes = _planes(values, chunk + values.shape[len(chunk) :])
    # Room for planes that grow when they are compressed. What is not used is never touched.
    stream, end, first = np.empty(2 * planes.size + 1024, np.uint8), 0, 0

    def add(piece: bytes) -> int:
        stream.data[end : end + len(piece)] = piece
        return end + len(piece)

    end = add(_ZLIB_HEADER)
    for is_noise, alike in groupby(are_noise):
        data = planes[first : (first := first + len(list(alike)))].reshape(-1)
        if is_noise:
            end += _store(data, stream[end:])
        else:
            compressor = isal_zlib.compressobj(_LEVEL, wbits=-zlib.MAX_WBITS)
            end = add(compressor.compress(data.data) + compressor.flush(zlib.Z_SYNC_FLUSH))
    return stream[: add(_LAST_BLOCK + isal_zlib.adler32(planes.data).to_bytes(4, "big"))]


def _store(data: Chunk, stream: Chunk) -> int:
    """As blocks that are not compressed. Returns the bytes written."""
    end, whole = 0, data.size - data.size % _STORED_BLOCK
    for part, length in ((data[:whole], _STORED_BLOCK), (data[whole:], data.size - whole)):
        if part.size:
            header = np.frombuffer(struct.pack("<BHH", 0, length, 0xFFFF - length), np.uint8)
            blocks = np.ndarray((part.size // length, header.size + length), np.uint8, stream, end)
            blocks[:, : header.size], blocks[:, header.size :] = header, part.reshape(-1, length)
            end += blocks.size
    return end


def _planes(values: Values, shape: tuple[int, ...]) -> Chunk:
    """Every number's first byte, every number's second, and so on; 0 beyond the values."""
    if values.shape != shape:
        values = np.pad(values, [(0, n - m) for n, m in zip(shape, values.shape, strict=True)])
    size, data = values.itemsize, np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    planes = np.empty((size, values.size), np.uint8)
    # Cutting whole words down to their first byte is vectorised, which a strided copy is not.
    words = np.ndarray((size, values.size - 1), f"<u{size}", data, strides=(1, size))
    planes[:, :-1], planes[:, -1] = words, data[-size:]
    return planes


def _are_noise(fields: Sequence[Values]) -> list[bool]:
    """For each field's each plane: whether no byte fills most of it, and the others are hardly
    ever equal to each other. The commonest is set apart, since it may only mark cells of NaN."""
    samples = [values.take(_sampled(values.size)).view(np.uint8) for values in fields]
    planes = np.hstack([sample.reshape(_SAMPLED, -1) for sample in samples])
    bins = 256 * planes.shape[1]
    counts = np.bincount((planes + np.arange(0, bins, 256)).ravel(), None, bins).reshape(-1, 256)
    most, pairs = counts.max(axis=1), np.vecdot(counts, counts)
    others = _SAMPLED - most
    return list((most < 2 * others) & (32 * (pairs - most**2) < others**2))


@lru_cache(maxsize=8)
def _sampled(size: int) -> NDArray[np.intp]:
    """Multiples of the golden ratio spread evenly, and line up with no row of a tile."""
    return np.sort(np.arange(_SAMPLED) * 0.6180339887498949 % 1 * size).astype(np.intp)


def decode(data: Chunk, field: Field, chunk: tuple[int, ...]) -> Values:
    dtype = np.dtype(field.dtype)
    planes = np.frombuffer(isal_zlib.decompress(data.data), np.uint8).reshape(dtype.itemsize, -1)
    return np.ascontiguousarray(planes.T).view(dtype).reshape(field.shape(chunk))
