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
    planes = padded.reshape(-1, 1).view(np.uint8).T
    # Run-length matching alone is three times as fast here, and the low bytes are noise anyway.
    compressor = zlib.compressobj(_LEVEL, strategy=zlib.Z_RLE)
    return compressor.compress(planes.tobytes()) + compressor.flush()


def decode(data: bytes, field: Field, chunk: tuple[int, ...]) -> NDArray[Any]:
    dtype = np.dtype(field.dtype)
    planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(dtype.itemsize, -1)
    return np.ascontiguousarray(planes.T).view(dtype).reshape(field.shape(chunk))
