"""The folder that holds an unfinished scan: a manifest, and one file for each finished tile."""

import glob
import json
import logging
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from scanner.common.arrays import Values
from scanner.common.errors import InputError, ScannerError
from scanner.common.files import rename, replacing, temporary_name, write_text
from scanner.common.tables import Table
from scanner.measures.base import Field
from scanner.store import tile_file
from scanner.store.header import Header
from scanner.store.tiles import Labels, PackedTile, Tile, packed, unpacked

log = logging.getLogger(__name__)

MOST_NAMED = 12
_QUICKLY_READ = 2**30
_MANIFEST = "manifest.json"
_TILES_A_FOLDER = 1000
_REMOVING_THREADS = 4


class DamagedTileError(ScannerError):
    pass


def folder_for(output: Path) -> Path:
    return output.with_name(output.name + ".tiles")


def is_tile_folder(path: Path) -> bool:
    return (path / _MANIFEST).is_file()


def remove_folder(path: Path) -> None:
    """Renamed first, so that a kill never leaves half a scan under the real name."""
    with suppress(FileNotFoundError):  # another process may have removed it first
        rename(path, path.with_name(f".{path.name}.{uuid.uuid4().hex}.removed"))
    clear_removed(path)


def clear_removed(path: Path) -> None:
    for doomed in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.removed"):
        # Freeing a file's blocks takes the system a while, so threads share the folders' files.
        with suppress(OSError), ThreadPoolExecutor(_REMOVING_THREADS) as pool:
            for inner in doomed.glob("[0-9]*"):
                files = list(inner.glob("tile-*.h5"))
                shares = (files[first::_REMOVING_THREADS] for first in range(_REMOVING_THREADS))
                list(pool.map(_remove_files, shares))
        shutil.rmtree(doomed, ignore_errors=True)


def _remove_files(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


@dataclass(frozen=True)
class TileFolder:
    path: Path
    header: Header
    replaces: str  # identifies the file that the merge was given leave to overwrite
    short_fields: tuple[Field, ...] = ()  # that new tiles have; see `Header.shorter_in`

    @classmethod
    def open(cls, path: Path) -> Self:
        try:
            data = json.loads((path / _MANIFEST).read_text(encoding="utf-8"))
            return cls(path, Header.from_data(data, path), data["replaces"])
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} has no readable {_MANIFEST}, so its job is unknown. "
                "Move the folder away, or choose another output."
            ) from None

    @classmethod
    def create(cls, path: Path, header: Header, replaces: str) -> Self:
        """Returns the folder as it then stands: another process may have made it first."""
        draft = temporary_name(path.parent)
        draft.mkdir()
        try:
            cls(draft, header, replaces).write_manifest()
            draft.rename(path)
        except OSError:
            if not path.exists():
                raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return cls.open(path)

    def write_manifest(self) -> None:
        data = self.header.as_data() | {"replaces": self.replaces}
        write_text(self.path / _MANIFEST, json.dumps(data, indent=1))

    def tile_path(self, tile: int) -> Path:
        return self.path / f"{tile // _TILES_A_FOLDER:05d}" / f"tile-{tile:08d}.h5"

    def finished(self) -> NDArray[np.bool_]:
        present = np.zeros(len(self.header.tiling), bool)
        for path in self.path.glob("[0-9]*/tile-*.h5"):
            match = re.fullmatch(r"tile-(\d{8})\.h5", path.name)
            if match and int(match[1]) < present.size:
                present[int(match[1])] = True
        return present

    @property
    def is_small(self) -> bool:
        """Whether reading every tile through takes no more than seconds."""
        return self.header.cells * self.header.bytes_per_cell <= _QUICKLY_READ

    def sound(self, tiles: Values, *, thorough: bool = True) -> NDArray[np.bool_]:
        """Which of these tiles are finished and fit to keep. The unfit are named in the log.

        Unless `thorough`, a truncated or foreign tile is noticed but a flipped bit is not.
        """
        is_sound, unfit = self.finished()[tiles], 0
        for place in np.flatnonzero(is_sound):
            try:
                self.read(int(tiles[place]), None if thorough else [])
            except DamagedTileError as error:
                is_sound[place], unfit = False, unfit + 1
                if unfit <= MOST_NAMED:
                    log.warning("%s, and counts as missing.", error)
        return is_sound

    def set_aside(self, tile: int) -> None:
        """So that even a quick look finds an unfit tile missing."""
        path = self.tile_path(tile)
        with suppress(OSError):
            path.replace(path.with_suffix(".rejected"))

    def write(self, tile: int, computed: Tile | PackedTile) -> None:
        shape = self.header.tiling.tile_shape
        encoded, provenance = packed(computed, shape)
        path, stored = self.tile_path(tile), {name: encoded[name] for name in self._names}
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as temporary:
            label = self._label(tile) | {"provenance": provenance}
            tile_file.write(temporary, self.header.fields, shape, stored, label)

    @property
    def _names(self) -> list[str]:
        return [f.name for f in self.header.fields] + [c.group for c in self.header.catalogues]

    def read(self, tile: int, names: list[str] | None = None) -> PackedTile:
        """The tile's compressed chunks, checked against their checksums and this scan's job."""
        path = self.tile_path(tile)
        names = self._names if names is None else names
        try:
            stored, label = tile_file.read(path, names)
            provenance = label.pop("provenance")
        except Exception:  # HDF5 reports a damaged file in many ways
            raise DamagedTileError(f"{path} is damaged") from None
        if label.get("fingerprint") != self.header.fingerprint:
            raise DamagedTileError(f"{path} comes from another job or from other equations")
        if label != self._label(tile):
            raise DamagedTileError(f"{path} belongs to another place in the grid")
        return PackedTile(stored, provenance)

    def labels(self, tiles: Sequence[int]) -> Labels:
        """From those tiles that are sound."""

        def entries_in(group: str) -> Iterator[tuple[int, list[Table]]]:
            for tile in tiles:
                with suppress(DamagedTileError):
                    yield tile, unpacked(self.read(tile, [group]), self.header, tile).entries[group]

        return Labels(self.header, entries_in)

    def _label(self, tile: int) -> Table:
        return {"fingerprint": self.header.fingerprint, "side": self.header.tile, "index": tile}
