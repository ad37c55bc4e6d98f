"""The attractors of a basin scan: storing each tile's own, and giving all tiles the same labels."""

import json
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from scanner.measures.basins.attractors import FIELD, OUTCOMES, UNDECIDED, Attractor, has_room
from scanner.store.header import Header

GROUP = "attractors"
_ARRAYS = ("points", "scale", "circles")
_KINDS = ("periodic", "long_period", "quasiperiodic", "chaotic")


def pack(attractors: list[Attractor]) -> bytes:
    records = [{f.name: getattr(a, f.name) for f in fields(a)} for a in attractors]
    return zlib.compress(json.dumps(records, default=np.ndarray.tolist).encode(), 1)


def unpack(data: bytes) -> list[Attractor]:
    return [
        Attractor(**record | {name: np.array(record[name], float) for name in _ARRAYS})
        for record in json.loads(zlib.decompress(data))
    ]


class Catalogue:
    """Labels run through the cycles by period and then the other kinds, whatever the tiling."""

    def __init__(self, tiles: Iterable[tuple[int, list[Attractor]]]) -> None:
        found: list[Attractor] = []
        places = {tile: [_enter(found, a) for a in attractors] for tile, attractors in tiles}
        order = sorted(
            range(len(found)),
            key=lambda i: (_KINDS.index(found[i].kind), found[i].period, found[i].first),
        )
        self.attractors = [found[place] for place in order]
        labels = {None: UNDECIDED} | {place: i for i, place in enumerate(order, len(OUTCOMES))}
        self._labels = {
            tile: [*range(len(OUTCOMES)), *map(labels.__getitem__, local)]
            for tile, local in places.items()
        }

    def relabel(self, tile: int, values: NDArray[Any]) -> NDArray[Any]:
        return np.array(self._labels[tile], values.dtype)[values]

    def describe(self, header: Header) -> Header:
        """The header, with a class for each attractor."""
        names = [f"period_{a.period}" if a.period else a.kind for a in self.attractors]
        totals, seen = Counter(names), Counter[str]()
        for index, name in enumerate(names):
            seen[name] += 1
            names[index] += f".{seen[name]}" if totals[name] > 1 else ""
        labelled = replace(header.field(FIELD), classes=(*OUTCOMES, *names))
        return replace(
            header, fields=tuple(labelled if f.name == FIELD else f for f in header.fields)
        )


def _enter(found: list[Attractor], attractor: Attractor) -> int | None:
    for place, known in enumerate(found):
        if known.is_same(attractor):
            cells = known.cells + attractor.cells
            found[place] = known if known.first < attractor.first else attractor
            found[place].cells = cells
            return place
    if not has_room(found, for_cycle=bool(attractor.period)):
        return None
    found.append(attractor)
    return len(found) - 1


def write_group(file: h5py.File, attractors: list[Attractor]) -> None:
    """A dataset of points for each attractor, named by its label."""
    group = file.create_group(GROUP)
    for label, attractor in enumerate(attractors, len(OUTCOMES)):
        dataset = group.create_dataset(str(label), data=attractor.points.astype(float))
        dataset.attrs.update(
            {f.name: getattr(attractor, f.name) for f in fields(attractor) if f.name != "points"}
        )


def read_group(file: h5py.File) -> list[Attractor]:
    attractors = []
    for label in sorted(file.get(GROUP, ()), key=int):
        dataset = file[GROUP][label]
        record = {n: v.item() if isinstance(v, np.generic) else v for n, v in dataset.attrs.items()}
        attractors.append(Attractor(points=dataset[:], **record))
    return attractors
