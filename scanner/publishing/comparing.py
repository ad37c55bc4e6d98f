"""A paper's printed numbers against those computed now."""

import runpy
from decimal import Decimal, InvalidOperation
from typing import Any

from scanner.publishing.library import Paper

_LAST_DIGIT_UNITS = 2  # rounding, truncation, and inputs that were themselves rounded
_CLOSEST = 1e-9  # relative: what a bifurcation search is held to


def compare_numbers(paper: Paper) -> list[dict[str, Any]]:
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
    return (
        "not computed"
        if value is None
        else f"{value:.10g}"
        if isinstance(value, float)
        else str(value)
    )
