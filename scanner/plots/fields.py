"""Which fields a chart's name stands for."""

import re
from dataclasses import replace

from scanner.errors import InputError, unknown
from scanner.measures.base import Field
from scanner.store.result import Result
from scanner.text.names import spell_out

TONGUES = Field("tongues", "int16", "tongues")

_MOST_STACKED, _MOST_EXPONENTS = 6, 4
_DEFAULTS = ("coexisting", "paradox", "period", "stability")


def default_name(result: Result, *, is_line: bool, lines: bool) -> str:
    if is_line and "trajectory" in result.job["measure"]:
        return "diagram"
    if "paradox" in result and (lines or is_line):
        return f"equilibrium_{result.job['paradox']['of']}"
    if result._source.attractors:
        return "attractor"
    if "rotation" in result and "coexisting" not in result:
        return "rotation" if lines or is_line else "tongues"
    return next(name for name in _DEFAULTS if name in result.fields)


def is_diagram(name: str) -> bool:
    return name == "diagram" or name.startswith("trajectory_")


def find_fields(result: Result, name: str, *, is_line: bool) -> list[Field]:
    """One for each panel. NAME_2 is the second value of a field that has several in a cell."""
    header, name = result._header, spell_out(name)
    if name == "diagram" and "trajectory" in header.job["measure"]:
        stacked = [f"trajectory_{variable}" for variable in header.variables[:_MOST_STACKED]]
        return [
            header.field(n) for n in (*stacked, "spectrum" if "spectrum" in result else "lyapunov")
        ]
    if name == "tongues" and "rotation" in result:
        return [header.field("rotation") if is_line else TONGUES]
    if name == "spectrum" and name in result and not is_line:
        count = min(header.field(name).length, _MOST_EXPONENTS)
        return [_part(header.field(name), rank) for rank in range(1, count + 1)]
    whole, rank = split_rank(result, name)
    if whole not in result.fields:
        charts = {"tongues": "rotation", "diagram": "trajectory"}
        if name in charts:
            raise InputError(f'this chart needs a scan with measure = "{charts[name]}".')
        raise unknown("field", name, result.fields)
    field = header.field(whole)
    if rank is not None:
        return [_part(field, rank)]
    if field.index and name not in ("spectrum", "coexisting_period") and not is_diagram(name):
        raise InputError(f"'{name}' has {field.length} values a cell. Choose one, as in {name}_1.")
    return [field]


def split_rank(result: Result, name: str) -> tuple[str, int | None]:
    parts = re.fullmatch(r"(.+)_(\d{1,9})", name)
    if name in result.fields or not parts or parts[1] not in result.fields:
        return name, None
    field = result._header.field(parts[1])
    return (parts[1], int(parts[2])) if field.index and not is_diagram(name) else (name, None)


def _part(field: Field, rank: int) -> Field:
    if not 1 <= rank <= field.length:
        raise InputError(f"'{field.name}' has values 1 to {field.length}. Choose one of those.")
    long_name = f"{field.long_name}, number {rank}"
    return replace(field, name=f"{field.name}_{rank}", long_name=long_name, index="", length=1)
