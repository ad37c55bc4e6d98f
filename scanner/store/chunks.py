"""HDF5's shuffle and gzip filters, and its reading and writing of chunks, done outside h5py.

h5py works under the interpreter's lock, whereas NumPy, ISA-L and plain files let every thread work.
And since a tile is one chunk of the result, merging copies these bytes without compressing again.
"""

import struct
import zlib
from functools import lru_cache
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from scanner.measures.base import Field

Chunk = NDArray[np.uint8]

_LEVEL = 1  # higher levels gain almost nothing on floating-point fields
_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"  # RFC 1950 and 1951
_STORED_BLOCK = 2**16 - 1  # bytes, at most
_SAMPLED = 1024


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


def create_bare_dataset(file: h5py.File, name: str, dtype: str, shape: tuple[int, ...]) -> Any:
    """Of one chunk. It skips h5py's checks, which would cost a cheap tile more than its cells."""
    return h5py.h5d.create(file.id, name.encode(), *_description(dtype, shape))


@lru_cache(maxsize=64)
def _description(dtype: str, shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_chunk(shape)
    settings.set_shuffle()
    settings.set_deflate(_LEVEL)
    settings.set_obj_track_times(False)
    return h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple(shape), settings


def read(dataset: h5py.Dataset) -> Chunk:
    """The first chunk, which in a tile's file is the only one. Raises if it is damaged."""
    data = dataset.id.read_direct_chunk((0,) * dataset.ndim)[1]
    zlib.decompress(data)
    return np.frombuffer(data, np.uint8)


def checksum(chunk: Chunk) -> int:
    return isal_zlib.crc32(chunk.data)


def encode(values: NDArray[Any], chunk: tuple[int, ...]) -> Chunk:
    """One zlib stream, made of a piece for each plane of bytes. A float's low bytes are noise, and
    are only copied."""
    planes = _planes(values, chunk + values.shape[len(chunk) :])
    pieces: list[Any] = [_ZLIB_HEADER]
    for plane, is_noise in zip(planes, _are_noise(planes), strict=True):
        if is_noise:
            for first in range(0, len(plane), _STORED_BLOCK):
                block = plane[first : first + _STORED_BLOCK]
                pieces += [struct.pack("<BHH", 0, len(block), _STORED_BLOCK - len(block)), block]
        else:
            compressor = isal_zlib.compressobj(_LEVEL, wbits=-zlib.MAX_WBITS)
            pieces += [compressor.compress(plane.data), compressor.flush(zlib.Z_SYNC_FLUSH)]
    pieces += [_LAST_BLOCK, isal_zlib.adler32(planes.data).to_bytes(4, "big")]
    return np.concatenate([np.frombuffer(piece, np.uint8) for piece in pieces])


def _planes(values: NDArray[Any], shape: tuple[int, ...]) -> Chunk:
    """Every number's first byte, every number's second, and so on; 0 beyond the values."""
    if values.shape != shape:
        values = np.pad(values, [(0, n - m) for n, m in zip(shape, values.shape, strict=True)])
    size, data = values.itemsize, np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    planes = np.empty((size, values.size), np.uint8)
    # Cutting whole words down to their first byte is vectorised, which a strided copy is not.
    words = np.ndarray((size, values.size - 1), f"<u{size}", data, strides=(1, size))
    planes[:, :-1], planes[:, -1] = words, data[-size:]
    return planes


def _are_noise(planes: Chunk) -> NDArray[np.bool_]:
    """Whether no byte fills most of a plane, and the others are hardly ever equal to each other.

    The commonest byte is set apart, since it may only mark the cells that hold NaN.
    """
    sample = (
        planes[:, :: planes.shape[1] // _SAMPLED + 1 | 1] + 256 * np.arange(len(planes))[:, None]
    )
    counts = np.bincount(sample.ravel(), minlength=256 * len(planes)).reshape(-1, 256)
    commonest = counts.max(axis=1)
    others, pairs = sample.shape[1] - commonest, (counts * counts).sum(axis=1) - commonest**2
    return (commonest < 2 * others) & (32 * pairs < others**2)


def decode(data: Chunk, field: Field, chunk: tuple[int, ...]) -> NDArray[Any]:
    dtype = np.dtype(field.dtype)
    planes = np.frombuffer(isal_zlib.decompress(data.data), np.uint8).reshape(dtype.itemsize, -1)
    return np.ascontiguousarray(planes.T).view(dtype).reshape(field.shape(chunk))
