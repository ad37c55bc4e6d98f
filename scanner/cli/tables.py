"""Printing a listing as a table, as CSV or as JSON."""

import csv
import io
import json
import math
from typing import Any

import click

from scanner.text.layout import aligned

Row = list[tuple[str, Any]]


def print_json(data: Any) -> None:
    click.echo(json.dumps(_finite(data), indent=1))


def print_listing(
    data: Any, rows: list[Row], form: str, if_empty: str = "", digits: int = 6
) -> None:
    if form == "json":
        print_json(data)
    elif not rows:
        click.echo(if_empty, err=True, nl=bool(if_empty))
    elif form == "csv":
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(name for name, _ in rows[0])
        writer.writerows([value for _, value in row] for row in rows)
        click.echo(text.getvalue(), nl=False)
    else:
        cells = [[_shown(value, digits) for _, value in row] for row in rows]
        click.echo("\n".join(aligned([[name for name, _ in rows[0]], *cells])))


def _shown(value: Any, digits: int) -> str:
    return (
        f"{value:.{digits}g}" if isinstance(value, float) else "-" if value is None else str(value)
    )


def _finite(data: Any) -> Any:
    """JSON has no infinity and no NaN, so they become text and null."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list):
        return list(map(_finite, data))
    if isinstance(data, float) and not math.isfinite(data):
        return None if math.isnan(data) else str(data)
    return data
