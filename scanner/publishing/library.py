"""The papers whose figures come with the scanner."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scanner.errors import InputError, unknown
from scanner.text.tables import as_integer
from scanner.text.toml import read_toml


@dataclass(frozen=True)
class Paper:
    folder: Path
    about: dict[str, Any]  # its paper.toml

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def files(self) -> dict[int, Path]:
        paths = sorted(self.folder.glob("fig-*.toml"))
        return {int(path.stem.removeprefix("fig-")): path for path in paths}

    @property
    def omitted(self) -> dict[int, str]:
        """Why each figure without a file has none."""
        return {int(number): why for number, why in self.about.get("omitted", {}).items()}


def papers() -> dict[str, Paper]:
    installed = Path(__file__).with_name("papers")
    root = installed if installed.is_dir() else Path(__file__).parents[2] / "jobs" / "papers"
    found = sorted(root.glob("*/paper.toml"))
    return {path.parent.name: Paper(path.parent, read_toml(path)) for path in found}


def select_papers(names: Sequence[str]) -> list[Paper]:
    """By name, or by the start of one. No names means all."""
    known, chosen = papers(), {}
    for name in names or known:
        matches = [full for full in known if full.startswith(name.lower())]
        if len(matches) != 1:
            raise unknown("paper", name, known)
        chosen[matches[0]] = known[matches[0]]
    return list(chosen.values())


def select_figures(chosen: list[Paper], numbers: Sequence[int]) -> list[tuple[Paper, int]]:
    wanted = [as_integer(number, "--figure", 1, 999) for number in numbers]
    found = [(paper, n) for paper in chosen for n in paper.files if n in wanted or not wanted]
    for number in set(wanted) - {n for _, n in found}:
        for paper in chosen:
            if number in paper.omitted:
                raise InputError(f"Fig. {number} cannot be rebuilt. {paper.omitted[number]}")
        raise InputError(f"there is no Fig. {number}. 'scanner figures --list' names them all.")
    return found
