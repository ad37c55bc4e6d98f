"""Numbers and tables as short, plain text."""

from collections.abc import Iterable, Sequence
from itertools import groupby, islice

from scanner.common.types import Table


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_ranges(numbers: Iterable[int], separator: str = ", ", most: int | None = None) -> str:
    """Ascending numbers as in "0-3, 7", cut short after the `most` runs."""
    groups = groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in group] for _, group in groups)
    named = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in islice(runs, most)]
    return separator.join(named + ["..."] * (next(runs, None) is not None))


def describe_axis(table: Table) -> str:
    values = table.get("values")
    if values is None:
        first, last = (describe_value(table[end]) for end in ("from", "to"))
        text = f"{table['points']:,} points from {first} to {last}"
    elif len(values) <= 8:
        text = ", ".join(map(describe_value, values))
    else:
        first, last = (describe_value(end(values)) for end in (min, max))
        text = f"{len(values):,} listed values from {first} to {last}"
    return text + (", log scale" if table["scale"] == "log" else "")


def describe_value(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)
