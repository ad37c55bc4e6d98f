"""An HDF5 file whose structure h5py writes, and whose chunks any thread writes by itself."""

import io
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scanner.store.chunks import Chunk


class HollowFile(io.FileIO):
    """The file to give h5py. It also keeps a failure until it is asked: once a write has failed,
    HDF5 cannot close its file, and can crash the process as it exits."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._path, self._lock = path, threading.Lock()
        self._failure: OSError | None = None
        self._skipped: memoryview | None = None  # the chunk that HDF5 is being shown
        self._place: int | None = None

    def store(self, chunks: Sequence[tuple[Any, tuple[int, ...], Chunk]]) -> list[int]:
        """Each chunk, in that dataset at that corner. Returns their places in the file."""
        with self._lock:
            places = [self._reserve(*chunk) for chunk in chunks]
            self.check()
        with self._path.open("r+b") as file:
            for place, (_, _, chunk) in zip(places, chunks, strict=True):
                file.seek(place)
                file.write(chunk.data)
            if hasattr(os, "posix_fadvise"):  # the disk starts on them, so a later sync is short
                file.flush()
                os.posix_fadvise(
                    file.fileno(), min(places), file.tell() - min(places), os.POSIX_FADV_DONTNEED
                )
        return places

    def _reserve(self, dataset: Any, corner: tuple[int, ...], chunk: Chunk) -> int:
        corner += (0,) * (dataset.rank - len(corner))
        self._skipped, self._place = chunk.data, None
        dataset.write_direct_chunk(corner, chunk)
        self._skipped = None
        # Should HDF5 ever write it in pieces, the chunk is merely written twice.
        return self._place or dataset.get_chunk_info_by_coord(corner).byte_offset

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        if self._skipped is not None and _is_same(rest, self._skipped):
            self._place = self.tell()
            return size
        with self._keeping_failure():
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._keeping_failure():
            return super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        self.check()

    @contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error


def _is_same(data: memoryview, chunk: memoryview) -> bool:
    """A chunk starts with zlib's header and ends with its checksum, unlike HDF5's own records."""
    return len(data) == len(chunk) and data[:8] == chunk[:8] and data[-8:] == chunk[-8:]
