"""scanner tongues and scanner attractors"""

from pathlib import Path

import click

import scanner
from scanner.cli.options import format_options, result_argument
from scanner.cli.tables import print_listing


@click.command()
@result_argument
@click.option("--most", type=click.IntRange(1), metavar="N", help="Keep only the N largest.")
@format_options
def tongues(result: Path, most: int | None, form: str) -> None:
    """List the Arnold tongues, with area, an interior point and Farey parents."""
    found = scanner.tongues(result)
    largest = sorted(found, key=lambda tongue: -tongue["area"])[:most]
    found = sorted(largest, key=lambda tongue: tongue["rotation"])
    rows = []
    for tongue in found:
        parents = tongue["parents"] or [[None, None]] * 2
        # A spreadsheet would read 1/5 as a date.
        if form == "csv":
            names = ("lower_p", "lower_q", "upper_p", "upper_q")
            first = [("p", tongue["p"]), ("q", tongue["q"])]
            last = list(zip(names, parents[0] + parents[1], strict=True))
        else:
            first = [("tongue", "{p}/{q}".format(**tongue))]
            last = [("parents", " ".join(f"{p}/{q}" for p, q in tongue["parents"]) or None)]
        middle = [(key, tongue[key]) for key in ("rotation", "area", "share")]
        periods = ("periods", " ".join(map(str, tongue["periods"])))
        rows.append([*first, *middle, *tongue["interior"].items(), *last, periods])
    print_listing(found, rows, form, "No cell has a locked rotation number.")


@click.command()
@result_argument
@format_options
def attractors(result: Path, form: str) -> None:
    """List a basin scan's attractors: kind, share and a point on each."""
    found = scanner.attractors(result)
    keys = ("label", "kind", "period", "pieces", "lyapunov", "share")
    rows = [[*((key, item[key]) for key in keys), *item["point"].items()] for item in found]
    for item in found:
        del item["points"]
    print_listing(found, rows, form, "No start led to an attractor.")
