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
        shape,
        field.dtype,
        chunks=chunk,
        shuffle=True,
        compression="gzip",
        compression_opts=_LEVEL,
    )


def encode(values: NDArray[Any], chunk: tuple[int, ...]) -> bytes:
    padded = np.zeros(chunk, values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    planes = padded.reshape(-1, 1).view(np.uint8).T
    # Run-length matching alone is three times as fast here, and the low bytes are noise anyway.
    compressor = zlib.compressobj(_LEVEL, strategy=zlib.Z_RLE)
    return compressor.compress(planes.tobytes()) + compressor.flush()


def decode(data: bytes, dtype: str, chunk: tuple[int, ...]) -> NDArray[Any]:
    planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(np.dtype(dtype).itemsize, -1)
    return np.ascontiguousarray(planes.T).view(dtype).reshape(chunk)
