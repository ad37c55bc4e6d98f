"""HDF5's shuffle and gzip filters, applied outside h5py.

h5py compresses under one global lock, whereas zlib lets every thread work. And since a tile is
one chunk of the result, merging copies these bytes without compressing them again.
"""

import zlib
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from scanner.measures.base import Field

_LEVEL = 1  # higher levels gain almost nothing on floating-point fields
_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"  # RFC 1950 and 1951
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


def write(dataset: h5py.Dataset, corner: tuple[int, ...], data: bytes) -> None:
    dataset.id.write_direct_chunk(corner + (0,) * (dataset.ndim - len(corner)), data)


def read(dataset: h5py.Dataset) -> bytes:
    """The first chunk, which in a tile's file is the only one."""
    return dataset.id.read_direct_chunk((0,) * dataset.ndim)[1]


def encode(values: NDArray[Any], chunk: tuple[int, ...]) -> bytes:
    padded = np.zeros(chunk + values.shape[len(chunk) :], values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    planes = np.ascontiguousarray(padded.reshape(-1, 1).view(np.uint8).T)
    # One zlib stream, made of a piece for each plane of bytes. A float's low bytes are noise and
    # are only copied; on the rest, matching runs alone is three times as fast as the full search.
    pieces = [_ZLIB_HEADER]
    for plane in planes:
        level = 0 if _is_noise(plane) else _LEVEL
        compressor = zlib.compressobj(level, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
        pieces += [compressor.compress(plane.data), compressor.flush(zlib.Z_SYNC_FLUSH)]
    return b"".join([*pieces, _LAST_BLOCK, zlib.adler32(planes.data).to_bytes(4, "big")])


def _is_noise(plane: NDArray[np.uint8]) -> bool:
    """Whether no byte fills most of it, and the others are hardly ever equal to each other.

    The commonest byte is set apart, since it may only mark the cells that hold NaN.
    """
    counts = np.sort(np.bincount(plane[:: len(plane) // _SAMPLED + 1 | 1]))
    commonest, others = counts[-1], counts[:-1]
    return bool(commonest < 2 * others.sum() and others @ others < others.sum() ** 2 / 32)


def decode(data: bytes, field: Field, chunk: tuple[int, ...]) -> NDArray[Any]:
    dtype = np.dtype(field.dtype)
    planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(dtype.itemsize, -1)
    return np.ascontiguousarray(planes.T).view(dtype).reshape(field.shape(chunk))
