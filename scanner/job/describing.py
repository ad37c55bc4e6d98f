"""A job's values in words."""

from typing import Any


def describe_axis(table: dict[str, Any]) -> str:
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
