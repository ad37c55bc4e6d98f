"""Running a job: one function computes a tile, and runners share the tiles out."""

from collections.abc import Callable, Iterable
from typing import Protocol

from scanner.job.tiles import Tiling
from scanner.run.progress import Progress
from scanner.store.tiles import PackedTile, Tile

Save = Callable[[int, Tile | PackedTile], None]


class Runner(Protocol):
    """What `scan` needs of a way to compute tiles."""

    place: str  # where it computes, for messages
    is_on_gpu: bool

    def run(
        self, tiling: Tiling, tiles: Iterable[int], cells: int, save: Save, progress: Progress
    ) -> None:
        """Compute and save the tiles, which hold `cells` in all. Few are in memory at a time."""
        ...
