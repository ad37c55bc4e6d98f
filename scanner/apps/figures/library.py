"""The papers whose figures come with the scanner, and checking the numbers that they print."""

import runpy
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from scanner.common.errors import InputError, unknown
from scanner.common.tables import Table, as_integer
from scanner.common.text import read_toml

_LAST_DIGIT_UNITS = 2  # rounding, truncation, and inputs that were themselves rounded
_CLOSEST = 1e-9  # relative: what a bifurcation search is held to


@dataclass(frozen=True)
class Paper:
    folder: Path
    about: Table  # its paper.toml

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
    root = installed if installed.is_dir() else Path(__file__).parents[3] / "jobs" / "papers"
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


def compare_numbers(paper: Paper) -> list[Table]:
    computed = runpy.run_path(str(paper.folder / "computed.py"))["compute"]()
    rows = []
    for key, entry in paper.about["printed"].items():
        value = computed.get(key)
        is_equal = value is not None and agrees(entry["value"], value)
        verdict = "input unstated" if entry.get("unstated") else "agrees" if is_equal else "differs"
        rows.append(
            {
                "paper": paper.name,
                "key": key,
                "where": entry["where"],
                "quantity": entry["quantity"],
                "printed": entry["value"],
                "computed": value,
                "verdict": verdict,
                "note": entry.get("note", ""),
            }
        )
    return rows


def agrees(printed: str | list[str], computed: Any) -> bool:
    """`printed` is text, so that its digits tell its precision. Whole numbers must be equal."""
    if isinstance(printed, list):
        is_alike = isinstance(computed, list) and len(computed) == len(printed)
        return is_alike and all(map(agrees, printed, computed))
    try:
        number = Decimal(printed)
    except InvalidOperation:
        return printed == computed
    if not isinstance(computed, int | float):
        return False
    last_digit = int(number.as_tuple().exponent)
    allowed = _LAST_DIGIT_UNITS * 10.0**last_digit if last_digit < 0 else 0
    return abs(computed - float(number)) <= max(allowed, _CLOSEST * abs(computed))


def shown(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(shown, value))})"
    if isinstance(value, float):
        return f"{value:.10g}"
    return "not computed" if value is None else str(value)
